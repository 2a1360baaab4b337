"""Imports follow the layers in docs/architecture.md."""

import ast
import pathlib
import re

ROOT = pathlib.Path(__file__).parents[1]


def test_imports_point_only_backwards():
    rows = re.findall(
        r"^\| [\w ]+ \| (`.*?`) \|", (ROOT / "docs/architecture.md").read_text(), re.M
    )
    order = [name for row in rows[:8] for name in re.findall(r"`(\w+)`", row)]
    modules = [p for p in (ROOT / "jaxmor").rglob("*.py") if not p.match("jaxmor/__*__.py")]
    assert len(modules) > 50
    for path in modules:
        parts = path.relative_to(ROOT / "jaxmor").with_suffix("").parts
        tree = ast.parse(path.read_text())
        # An import for annotations alone does not run.
        tree.body = [
            n
            for n in tree.body
            if "TYPE_CHECKING" not in ast.unparse(getattr(n, "test", tree))[:13]
        ]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                for name in names:
                    assert order.index(name.split(".")[0]) < order.index(parts[0]), (path, name)
