"""Every notebook runs without a warning, and is saved small with its figures."""

import nbformat
import pytest

from notebooks import NOTEBOOKS, execute


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_runs(path, monkeypatch, tmp_path):
    # As in conftest.py, since tracing makes objects by the million.
    (startup := tmp_path / "startup.py").write_text("import gc; gc.set_threshold(50_000, 10, 10)")
    monkeypatch.setenv("PYTHONSTARTUP", str(startup))
    fresh, saved = execute(path), nbformat.read(path, as_version=4)
    assert not [output.text for output in outputs(fresh) if "Warning" in output.get("text", "")]
    assert figures(fresh) >= figures(saved) > 0
    assert path.stat().st_size < 400_000
