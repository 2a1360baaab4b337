"""Abaqus's and CalculiX's lists of entries, which have no header.

A line is `row column value`, or `node, direction, node, direction, value`. CalculiX names the rows
in a file of its own, with lines `node.direction`.
"""

import re
from typing import NamedTuple

import numpy as np

from ...._support import warn
from ..text import SourceFile, check_length, chunks, open_text, read_table, start_of
from ..variables import MAX_DIMENSION, FileError, Labels, Variable, damaged, entry_positions
from .entries import all_labels, as_labels, assemble, matrix_variable

# The point tells it from the sizes of a Matrix Market file that has lost its first line.
_LINE = re.compile(
    r"\s*(?:-?\d+[\s,]+){2}((?:-?\d+[\s,]+){2})?[-+]?\d*\.\d*(?:[deDE]?[-+]?\d+)?[\s,]*"
)
_STRUCTURAL = ("K", "M", "C", "D", "damping", "structural_damping")


class _Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    labelled: bool


def _width(member: SourceFile) -> int | None:
    lines = (line for line in start_of(member).splitlines() if line.strip() and line[:2] != "**")
    found = _LINE.fullmatch(next(lines, "")[:256])
    return None if found is None else 5 if found[1] else 3


def is_triplets(member: SourceFile) -> bool:
    return _width(member) is not None


def _entries(member: SourceFile) -> _Entries:
    name, width = member.name, _width(member) or 3
    with open_text(member) as text:
        table = np.vstack([np.zeros((0, width)), *read_table(text, name, width, "**", commas=True)])
    values = table[:, -1].copy()
    if width == 5:
        return _Entries(as_labels(table[:, :2], name), as_labels(table[:, 2:4], name), values, True)
    rows, columns = entry_positions(name, table[:, :2], (MAX_DIMENSION, MAX_DIMENSION))
    return _Entries(rows, columns, values, False)


def _read_labels(member: SourceFile) -> Labels:
    parts, characters = [np.zeros((0, 2))], 0
    with open_text(member) as text:
        for chunk in chunks(text):
            words = chunk.split()
            for word in (x for x in words if not re.fullmatch(r"[0-9]{1,15}\.[0-9]{1,2}", x)):
                raise damaged(f"`{member.name}` must list node.direction, got {word[:40]!r}")
            parts.append(np.array(chunk.replace(".", " ").split(), float).reshape(-1, 2))
            characters += len(chunk)
            check_length(member.name, characters, sum(map(len, parts)))
    labels = as_labels(np.vstack(parts), member.name)
    if len(np.unique(labels)) < len(labels):
        raise damaged(f"`{member.name}` lists a degree of freedom twice")
    return labels


def read_triplets(
    members: list[tuple[SourceFile, str, str]], dofs: SourceFile | None, size: int
) -> list[Variable]:
    """The files of one model, each with its name and alias, as matrices of one `size` or more."""
    lists = [_entries(member) for member, *_ in members]
    labels = None if dofs is None else _read_labels(dofs)
    if any(x.labelled for x in lists):
        if not all(x.labelled for x in lists):
            raise FileError("Some of its files count rows, and others name nodes and directions.")
        labels = all_labels(side for x in lists for side in x[:2])
        lists = [
            x._replace(rows=labels.searchsorted(x.rows), columns=labels.searchsorted(x.columns))
            for x in lists
        ]
    ends = [1 + int(max(x.rows.max(initial=0), x.columns.max(initial=0))) for x in lists]
    n = max(size, *ends) if labels is None else len(labels)
    if dofs is not None and max(ends) > n:
        raise damaged(f"`{dofs.name}` names {n:,} rows, but the matrices have {max(ends):,}")
    variables = []
    for (member, name, alias), entries, end in zip(members, lists, ends):
        if alias == "K" and end < n:
            text = f"`{member.name}` ends at row {end:,} of {n:,}. It may have been cut short."
            warn(text, UserWarning)
        rows, columns = (1 + int(x.max(initial=0)) for x in entries[:2])
        shape = {"B": (n, columns), "C": (rows, n), "Cp": (rows, n), "Cv": (rows, n)}.get(alias)
        # Only those of a structure are known to be symmetric.
        symmetric = alias in _STRUCTURAL and shape in (None, (n, n))
        shape = shape or (n, n)
        matrix = assemble(member.name, shape, *entries[:3], symmetric)
        variables.append(matrix_variable(name, matrix, alias, labels, member.name))
    return variables
