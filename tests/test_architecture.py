"""The folders are the layers of docs/architecture.md, and imports keep to them."""

import ast
import graphlib
import pathlib

import pytest

PACKAGE = pathlib.Path(__file__).parents[1] / "jaxmor"
LAYERS = "_support _linalg _model _simulation _reduction _io fem plot _cli".split()  # noqa: SIM905
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
}
FOLDERS = sorted({module[:-1] for module in TREES})


def imported(module):
    """The modules of the package that this one imports, for annotations or late ones too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert "jaxmor" not in ast.unparse(node), f"{module} must import by relative paths"
        if isinstance(node, ast.ImportFrom) and node.level:
            for name in [node.module] if node.module else [alias.name for alias in node.names]:
                target = (*module[: -node.level], *name.split("."))
                yield target if target in TREES else (*target, "__init__")


GRAPH = {module: set(imported(module)) for module in TREES}
EDGES = [(module, target) for module, targets in GRAPH.items() for target in targets]


def test_the_top_holds_only_the_layers():
    assert {folder[0] for folder in FOLDERS if folder} == set(LAYERS)
    assert {module[0] for module in TREES if len(module) == 1} == {
        "__init__",
        "__main__",
        "examples",
    }


def test_imports_point_only_backwards():
    assert len(EDGES) > 300 and {target for _, target in EDGES} <= set(TREES)
    for module, target in EDGES:
        if len(module) > 1:
            assert LAYERS.index(target[0]) <= LAYERS.index(module[0]), (module, target)


def test_no_files_import_each_other():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(GRAPH)


def test_a_folder_is_entered_through_its_interface():
    for module, target in EDGES:
        folder = target[:-2] if target[-1] == "__init__" else target[:-1]
        assert module[:-1][: len(folder)] == folder, (module, target)


def test_private_attributes_stay_in_their_layer():
    def private(layer, kind):
        nodes = (node for m, tree in TREES.items() if m[0] == layer for node in ast.walk(tree))
        return {name for node in nodes if (name := kind(node)) and name[0] == "_" != name[1:2]}

    def used(node):
        return getattr(node, "attr", None)

    def defined(node):
        stored = isinstance(getattr(node, "ctx", None), ast.Store)
        return getattr(node, "name", None) or (stored and (used(node) or getattr(node, "id", None)))

    for layer in LAYERS:
        foreign = private(layer, used) - private(layer, defined)
        assert foreign <= {"_replace", "_asdict", "_getframe"}, layer


@pytest.mark.parametrize("folder", FOLDERS, ids="/".join)
def test_a_folder_is_small_and_says_what_belongs_there(folder):
    assert sum(module[:-1] == folder for module in TREES) - 1 <= 12
    assert ast.get_docstring(TREES[(*folder, "__init__")])
