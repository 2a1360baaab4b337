"""Run the notebooks, and save their outputs in them with the figures kept small."""

import argparse
import base64
import io
import pathlib
import time

import nbformat
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient
from PIL import Image

NOTEBOOKS = sorted((pathlib.Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def execute(
    notebook: nbformat.NotebookNode, kernel: AsyncKernelManager | None = None
) -> nbformat.NotebookNode:
    """In a kernel of its own, unless one is given."""
    client = NotebookClient(notebook, kernel, timeout=240, record_timing=False)
    # Acting as the widgets' front end sends messages mid-cell, and the kernel can stall on them.
    client.comm_open_handlers["jupyter.widget"] = lambda message: None
    try:
        client.execute()
    finally:
        if client.kc is not None:
            client.kc.stop_channels()
    notebook.metadata.pop("widgets", None)
    return notebook


def shrink(encoded: str) -> str:
    """A PNG with a palette, which is about a third of the size."""
    image, buffer = Image.open(io.BytesIO(base64.b64decode(encoded))), io.BytesIO()
    image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(buffer, "PNG", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=pathlib.Path, default=NOTEBOOKS)
    for path in parser.parse_args().paths:
        start, notebook = time.perf_counter(), execute(nbformat.read(path, as_version=4))
        for cell in notebook.cells:
            if cell.cell_type != "code":
                continue
            # Progress bars and live widgets mean nothing in a saved file.
            cell.outputs = [
                output
                for output in cell.outputs
                if "\r" not in output.get("text", "")
                and not any("widget" in kind for kind in output.get("data", {}))
            ]
            for output in cell.outputs:
                if "image/png" in output.get("data", {}):
                    output.data["image/png"] = shrink(output.data["image/png"])
        nbformat.write(notebook, path)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s, {path.stat().st_size // 1000} kB")


if __name__ == "__main__":
    main()
