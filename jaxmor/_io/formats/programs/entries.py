"""Lists of entries whose rows are labelled by a node and a direction."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from ..variables import DIRECTIONS, Labels, Variable, check_declared, damaged, mirrored

_MAX_NODE = 2**50
"""It keeps a label within 64 bits."""


def as_labels(pairs: Float[np.ndarray, "count 2"], name: str) -> Labels:
    """Each node and direction as one number, which sorts as the pairs do."""
    nodes, directions = pairs.T
    whole = (pairs == np.rint(pairs)).all(axis=1) & (np.abs(nodes) < _MAX_NODE)
    for k in np.flatnonzero(~(whole & (directions >= 0) & (directions < DIRECTIONS)))[:1]:
        raise damaged(f"`{name}` has node {nodes[k]:g} with direction {directions[k]:g}")
    return nodes.astype(np.int64) * DIRECTIONS + directions.astype(np.int64)


def all_labels(lists: Iterable[Labels]) -> Labels:
    return np.unique(np.concatenate([np.zeros(0, np.int64), *map(np.unique, lists)]))


def assemble(
    name: str,
    shape: tuple[int, int],
    rows: Int[np.ndarray, " count"],
    columns: Int[np.ndarray, " count"],
    values: np.ndarray,
    symmetric: bool,
) -> sp.coo_array:
    """A `symmetric` matrix that lists no entry on both sides of its diagonal is mirrored.

    A program's own order of the rows may differ from ours, so that need not look like a triangle.
    """
    check_declared(name, shape, len(values))
    listed = sp.coo_array((np.ones(len(values), np.float32), (rows, columns)), shape=shape).tocsr()
    if listed.nnz < len(values):
        raise damaged(f"`{name}` lists an entry more than once")
    if symmetric and listed.multiply(listed.T).nnz == (rows == columns).sum():
        rows, columns, values = mirrored(rows, columns, values, values)
    return sp.coo_array((values, (rows, columns)), shape=shape)


def matrix_variable(
    name: str, matrix: sp.coo_array, alias: str, labels: Labels | None = None, file: str = ""
) -> Variable:
    return Variable(name, matrix.shape, lambda: matrix, file=file, alias=alias, labels=labels)
