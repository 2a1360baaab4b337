"""Imports follow the layers in docs/architecture.md."""

import ast
import graphlib
import pathlib
import re

ROOT = pathlib.Path(__file__).parents[1]
PACKAGE = ROOT / "jaxmor"


def imports():
    """For each module, as a tuple of names, the modules of the package that it imports."""
    paths = [path for path in PACKAGE.rglob("*.py") if not path.match("jaxmor/__*__.py")]
    graph = {path.relative_to(PACKAGE).with_suffix("").parts: set() for path in paths}
    for path, (module, targets) in zip(paths, graph.items()):
        tree = ast.parse(path.read_text())
        # An import for annotations alone does not run.
        tree.body = [n for n in tree.body if not ast.unparse(n).startswith("if TYPE_CHECKING")]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                for name in [node.module] if node.module else [a.name for a in node.names]:
                    target = (*module[: -node.level], *name.split("."))
                    targets.add(target if target in graph else (*target, "__init__"))
    assert len(graph) > 50 and set().union(*graph.values()) <= set(graph)
    return graph


def test_imports_point_only_backwards():
    text = (ROOT / "docs/architecture.md").read_text()
    rows = re.findall(r"^\| [\w ]+ \| (`.*?`) \|", text, re.M)
    order = [name for row in rows[:8] for name in re.findall(r"`(\w+)`", row)]
    for module, targets in imports().items():
        for target in targets:
            assert order.index(target[0]) <= order.index(module[0]), (module, target)


def test_no_files_import_each_other():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)
