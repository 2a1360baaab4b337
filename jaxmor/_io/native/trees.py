"""The `data` of elements in the manifest: arrays within tuples, lists, dicts and named tuples."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .nodes import Node

_DEEPEST = 32
"""A limit of the format, far below Python's on recursion."""


def write_tree(
    tree: PyTree, array: Callable[[ArrayLike | None], str | None], depth: int = 0
) -> Any:
    if tree is None or isinstance(tree, jax.Array | np.ndarray):
        return array(tree)
    if depth == _DEEPEST:
        raise ValueError(f"The `data` of `elements` is nested more than {_DEEPEST} deep.")
    entry: dict[str, object]
    if type(tree) in (tuple, list):
        entry, parts = {"kind": type(tree).__name__}, list(tree)
    elif type(tree) is dict and all(type(key) in (str, int) for key in tree):
        entry, parts = {"kind": "dict", "keys": list(tree)}, list(tree.values())
    elif isinstance(tree, tuple) and hasattr(tree, "_asdict"):
        entry, parts = {"kind": "record", "keys": list(tree._asdict())}, list(tree)
    else:
        raise TypeError(
            f"The `data` of `elements` holds a {type(tree).__name__}, which cannot be saved. Use "
            "arrays in tuples, lists, named tuples, and dicts whose keys are strings or integers."
        )
    return entry | {"items": [write_tree(part, array, depth + 1) for part in parts]}


@functools.lru_cache(maxsize=256)
def _record(keys: tuple[str, ...]) -> Callable[..., PyTree]:
    """One class for each set of fields, so that two loaded models share their programs."""
    return collections.namedtuple("Data", keys)  # type: ignore[misc]


def read_tree(node: Node, array: Callable[[Node], ArrayLike], depth: int = 0) -> PyTree:
    if not isinstance(node.value, dict) or depth == _DEEPEST:
        return node.unless_null(array)
    kind = node["kind"].text("tuple", "list", "dict", "record")
    parts = [read_tree(part, array, depth + 1) for part in node["items"].items()]
    if kind in ("tuple", "list"):
        return tuple(parts) if kind == "tuple" else parts
    keys = tuple(key.value for key in node["keys"].items(len(parts)))
    if set(map(type, keys)) not in (set(), {str}, {int}) or len(set(keys)) < len(keys):
        raise node["keys"].invalid("distinct strings, or distinct integers")
    try:
        return dict(zip(keys, parts)) if kind == "dict" else _record(keys)(*parts)
    except (ValueError, SyntaxError):
        raise node["keys"].invalid("the fields of a named tuple") from None
