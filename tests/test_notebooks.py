"""Every notebook runs without a warning, and is saved small with its figures."""

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbformat.v4 import new_code_cell, new_notebook

from notebooks import NOTEBOOKS, execute


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.fixture(scope="module")
def kernel():
    """One for all, which then import and compile what they share only once."""
    manager = AsyncKernelManager()
    # As in conftest.py, since tracing makes objects by the million.
    start = "import gc, jaxmor, warnings; gc.freeze(); gc.set_threshold(50_000, 10, 10)"
    keep = "warnings.at_start = warnings.filters[:]"
    execute(new_notebook(cells=[new_code_cell(start), new_code_cell(keep)]), manager)
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


# No notebook may lean on another's variables, or on the warnings that another has silenced.
RESET = "import warnings; warnings.resetwarnings(); warnings.filters[:] = warnings.at_start"


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_runs(path, kernel, request):
    if "CalculiX" in path.read_text():
        request.getfixturevalue("ccx")
    fresh, saved = (nbformat.read(path, as_version=4) for _ in range(2))
    fresh.cells.insert(0, new_code_cell(f"{RESET}\n%reset -f"))
    execute(fresh, kernel)
    assert not [output.text for output in outputs(fresh) if "Warning" in output.get("text", "")]
    assert figures(fresh) >= figures(saved) > 0
    assert path.stat().st_size < 400_000
