"""The README and the manual: their code runs, their links work, the reference is whole."""

import inspect
import pathlib
import re

import matplotlib.pyplot as plt
import pytest

import jaxmor as jm

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_every_python_block_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    namespace = {"__name__": "manual"}
    try:
        for i, block in enumerate(blocks(page)):
            exec(compile(block, f"{page.name}, block {i + 1}", "exec"), namespace)
    finally:
        plt.close("all")
    assert namespace["jm"] is jm


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_has_every_public_name_with_its_true_arguments():
    text = (ROOT / "docs" / "api.md").read_text()
    for name in jm.__all__:
        found = re.search(rf"`{name}(?:\((.*?)\))?`", text)
        assert found, name
        if found[1] is not None:
            listed = re.findall(r"\w+", found[1])
            assert listed == list(inspect.signature(getattr(jm, name)).parameters), name
