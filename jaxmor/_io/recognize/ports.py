"""Inputs, outputs and damping for a file that has none, and the rows that it leaves empty."""

import numbers
import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..._linalg import as_matrix
from ..._model import Coefficient, MatrixSum
from ..._support import Numbers, as_real, warn
from ..formats import DIRECTIONS, FileError, Labels, Variable, label_text
from .lookup import RoleLookup

RowsLike: TypeAlias = int | str | Sequence[int | str] | np.ndarray
"""Rows, counted from 0, or labels such as `"101:3"`."""

_LISTED = 6
"""The empty rows that a warning names: one node's worth."""


class Ports(NamedTuple):
    """The inputs, outputs and damping that the caller adds to a file's matrices."""

    drive: list[int | str] | None = None
    sense: list[int | str] | None = None
    rayleigh: tuple[float, float] | None = None
    optional: bool = False
    """Whether a model without ports is given stand-ins, so that it can be described."""


def _read_rows(given: object, name: str) -> list[int | str] | None:
    if given is None:
        return None
    rows = given.tolist() if hasattr(given, "tolist") else given
    rows = list(rows) if isinstance(rows, list | tuple | range) else [rows]
    for row in rows or [given]:
        whole = isinstance(row, numbers.Integral) and not isinstance(row, bool)
        if not (whole or isinstance(row, str) and re.fullmatch(r"-?[0-9]{1,15}:[0-9]{1,2}", row)):
            raise ValueError(
                f"`{name}` must give rows, counted from 0, or labels such as '101:3' for a node "
                f"and a direction. Got {row!r}."
            )
    return [row if isinstance(row, str) else int(row) for row in rows]


def read_ports(drive: object, sense: object, rayleigh: Numbers | None) -> Ports:
    damping = None
    if rayleigh is not None:
        pair = np.asarray(as_real(rayleigh, "rayleigh"))
        if pair.shape != (2,) or (pair < 0).any():
            raise ValueError(
                "`rayleigh` must be two numbers that are not negative, for the damping "
                f"alpha M + beta K. Got {rayleigh!r}."
            )
        damping = float(pair[0]), float(pair[1])
    inputs = _read_rows(drive, "drive")
    return Ports(inputs, _read_rows(sense, "sense") or inputs, damping)


def describe_labels(labels: Labels) -> str:
    nodes, directions = np.divmod(labels, DIRECTIONS)
    return (
        f"{len(np.unique(nodes))} nodes from {nodes.min()} to {nodes.max()}, with the directions "
        + " ".join(map(str, np.unique(directions)))
    )


def _row_of(row: int | str, name: str, n: int, labels: Labels | None) -> int:
    if isinstance(row, int):
        if not 0 <= row < n:
            raise FileError(f"`{name}` has row {row}, but the rows count from 0 to {n - 1}.")
        return row
    if labels is None:
        raise FileError(
            f"`{name}` has the label {row!r}, but the file names no nodes. Give rows, from 0."
        )
    node, direction = map(int, row.split(":"))
    for found in np.flatnonzero(labels == node * DIRECTIONS + direction):
        return int(found)
    own = ", ".join(map(label_text, labels[labels // DIRECTIONS == node]))
    there = f"That node has {own}" if own else f"It has {describe_labels(labels)}"
    raise FileError(f"`{name}` has {row!r}, which is not in the model, or is held fixed. {there}.")


def add_ports(
    lookup: RoleLookup, ports: Ports, n: int, labels: Labels | None
) -> list[tuple[str, int | str, int]]:
    """Give B and C their rows, and list those with the argument that each came from."""
    found = []
    for role, name, given in (("B", "drive", ports.drive), ("C", "sense", ports.sense)):
        if given is None or (given is ports.drive and role == "C" and "C" in lookup.given):
            continue
        if lookup.given.get(role) is not None:
            raise ValueError(f"`names` and `{name}` both give {role}. Leave one out.")
        rows = [_row_of(row, name, n, labels) for row in given]
        C = sp.coo_array((np.ones(len(rows)), (range(len(rows)), rows)), shape=(len(rows), n))
        matrix = C.T if role == "B" else C
        lookup.given[role] = Variable(name, matrix.shape, matrix.copy)
        found += [(name, *pair) for pair in zip(given, rows)]
    return found


def with_rayleigh(K: MatrixSum, alpha: float, beta: float) -> MatrixSum:
    """It joins the damping that is there, as one matrix for each way to depend on parameters."""
    shares, terms = {2: alpha, 1: 1.0, 0: beta}, list(zip(K.coefficients, K.matrices))
    found: dict[tuple[int, ...], sp.csr_array] = {}
    for c, matrix in terms:
        if weight := shares[c.power] * float(np.real(c.scale)):
            part = weight * sp.csr_array(matrix.to_host())
            found[c.parameters] = found.get(c.parameters, 0) + part
    terms = [term for term in terms if term[0].power != 1]
    terms += [(Coefficient(parameters=key, power=1), as_matrix(x, "D")) for key, x in found.items()]
    return MatrixSum(*zip(*sorted(terms, key=lambda term: -term[0].power)))


def used_rows(total: MatrixSum, axes: tuple[int, ...]) -> np.ndarray:
    """Which rows (axis 0) or columns (axis 1) have an entry in any matrix of the sum."""
    used = np.zeros(total.shape[axes[0]], bool)
    for matrix in total.matrices:
        entries = matrix.entries()
        for axis in axes:
            used[entries[axis][entries[2] != 0]] = True
    return used


def without_empty_rows(
    K: MatrixSum, B: MatrixSum, C: MatrixSum, used: np.ndarray, labels: Labels | None
) -> tuple[MatrixSum, MatrixSum, MatrixSum]:
    empty, kept = np.flatnonzero(~used), np.flatnonzero(used)
    names = [str(k) if labels is None else label_text(labels[k]) for k in empty[:_LISTED]]
    listed = ", ".join(names) + ", ..." * (len(empty) > _LISTED)
    warn(
        f"{len(empty):,} of {len(used):,} rows are empty in every matrix, as fixed degrees of "
        f"freedom often are, and were dropped: {listed}. `drive` and `sense` still count the rows "
        "of the file.",
        UserWarning,
    )

    def cut(
        total: MatrixSum, rows: np.ndarray | slice, columns: np.ndarray | slice, vector: str | None
    ) -> MatrixSum:
        parts = (sp.csr_array(x.to_host())[rows][:, columns] for x in total.matrices)
        return MatrixSum(total.coefficients, tuple(as_matrix(x, "K", vector) for x in parts))

    every = slice(None)
    return cut(K, kept, kept, None), cut(B, kept, every, "column"), cut(C, every, kept, "row")
