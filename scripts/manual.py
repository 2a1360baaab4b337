"""Run the manual's code to redraw its pictures, or count its words."""

import argparse
import contextlib
import io
import pathlib
import re
import shlex
import subprocess
import tempfile

ROOT = pathlib.Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def blocks(page: pathlib.Path) -> list[tuple[str, str]]:
    """The language and the code of each."""
    return _BLOCK.findall(page.read_text())


def pictures(page: pathlib.Path) -> list[pathlib.Path]:
    return [page.parent / name for name in re.findall(r"!\[.*?\]\((.*?)\)", page.read_text())]


def _run_command(line: str) -> None:
    from jaxmor._cli import main

    program, *arguments = shlex.split(line, comments=True)
    if program == "jaxmor":
        assert main(arguments) == 0, line
    elif program == "cc":
        subprocess.run(line, shell=True, check=True)
    elif "scripts/" in program:
        # These install the project, or run its tests or its benchmarks.
        assert (ROOT / program).is_file(), line
    elif program == "python" and arguments[0].startswith("scripts/"):
        assert (ROOT / arguments[0]).is_file(), line
    else:
        assert program == "export", f"no test runs: {line}"


def run(page: pathlib.Path) -> list:
    """Run the blocks in turn, in the working folder. Gives the figures that they drew.

    A C block is written to the file that its first comment names, for a later `cc` to compile.
    """
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    namespace = {"__name__": "manual"}
    try:
        for i, (language, code) in enumerate(blocks(page), 1):
            if language == "python":
                exec(compile(code, f"{page.name}, block {i}", "exec"), namespace)
            elif language == "c":
                pathlib.Path(code.split()[1]).write_text(code)
            elif language == "sh":
                for line in code.replace("\\\n", " ").splitlines():
                    _run_command(line)
            else:
                assert language == "text", f"no test runs block {i} of {page.name}"
        return [plt.figure(number) for number in plt.get_fignums()]
    finally:
        plt.close("all")


def draw(page: pathlib.Path) -> None:
    from PIL import Image

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        figures = run(page)
    for figure, path in zip(figures, pictures(page), strict=True):
        png = io.BytesIO()
        figure.savefig(png, dpi=90, bbox_inches="tight")
        small = Image.open(png).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE)
        small.save(path, optimize=True)


def words(page: pathlib.Path) -> tuple[int, int]:
    """Those in sentences and headings, and those in tables. Code blocks and URLs do not count."""
    counts = [0, 0]
    for line in re.sub(r"\]\(.*?\)", "]", _BLOCK.sub("", page.read_text())).splitlines():
        counts[line.startswith("|")] += sum(bool(re.search(r"\w", word)) for word in line.split())
    return counts[0], counts[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["pictures", "words"])
    parser.add_argument("pages", nargs="*", type=pathlib.Path, help="by default all")
    arguments = parser.parse_args()
    chosen = [page.resolve() for page in arguments.pages]
    if arguments.task == "pictures":
        for page in filter(pictures, chosen or PAGES):
            draw(page)
        return
    counts = {page.name: words(page) for page in chosen or PAGES[1:]}
    counts["total"] = tuple(map(sum, zip(*counts.values())))
    print(f"{'':20}{'prose':>8}{'tables':>8}")
    for name, (prose, tables) in counts.items():
        print(f"{name:20}{prose:8}{tables:8}")


if __name__ == "__main__":
    main()
