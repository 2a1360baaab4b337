"""The README and the manual: their code runs, their links work, the reference is whole."""

import inspect
import re
import shutil

import pytest

import jaxmor as jm
from manual import PAGES, ROOT, blocks, pictures, run, words


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_every_block_runs_and_draws_the_pictures(page, tmp_path, monkeypatch, request):
    if page.name == "decks.md":
        request.getfixturevalue("ccx")
    if page.name == "export.md" and shutil.which("cc") is None:
        pytest.skip("there is no C compiler")
    monkeypatch.chdir(tmp_path)
    assert len(run(page)) == len(pictures(page))


def test_every_picture_is_shown_and_small():
    files = set((ROOT / "docs" / "pictures").iterdir())
    assert files == {path for page in PAGES for path in pictures(page)}
    assert max(path.stat().st_size for path in files) < 30_000


def test_the_manual_can_be_read_in_an_evening():
    assert sum(words(page)[0] for page in PAGES[1:]) < 20_000


def test_every_page_is_in_the_contents_and_in_the_site():
    contents, site = (ROOT / "docs" / "index.md").read_text(), (ROOT / "mkdocs.yml").read_text()
    for page in PAGES[1:]:
        assert f"({page.name})" in contents or page.name == "index.md", page.name
        assert f" {page.name}\n" in site, page.name


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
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
