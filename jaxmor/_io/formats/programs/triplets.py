"""Abaqus's and CalculiX's lists of entries, which have no header.

A line is `row column value`, or `node, direction, node, direction, value`. CalculiX names the rows
in a file of its own, with lines `node.direction`.
"""

import dataclasses
import functools
import re
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..text import SourceFile, check_length, chunks, open_text
from ..variables import (
    DIRECTIONS,
    MAX_DIMENSION,
    FileError,
    Labels,
    Variable,
    damaged,
    entry_positions,
    label_text,
)
from .dialect import find_dialect, read_list
from .entries import all_labels, as_labels, assemble
from .rounding import without_grounding

_STRUCTURAL = ("K", "M", "D", "Damping", "Structural_damping")
"""The roles, capitalized, whose matrices are symmetric unless both triangles are listed."""

_HEADER = "%%MatrixMarket matrix coordinate real"


class _Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    labelled: bool

    @property
    def shape(self) -> tuple[int, int]:
        return 1 + int(self.rows.max(initial=0)), 1 + int(self.columns.max(initial=0))

    def has_diagonal(self, row: int) -> bool:
        return bool(((self.rows == row) & (self.columns == row)).any())


def is_triplets(member: SourceFile) -> bool:
    return find_dialect(member) is not None


def _entries(member: SourceFile) -> _Entries:
    name, dialect = member.name, find_dialect(member)
    if dialect is None:
        raise damaged(f"`{name}` is not a list of entries")
    table = read_list(member, dialect)
    values = table[:, -1].copy()
    if table.shape[1] == 5:
        return _Entries(as_labels(table[:, :2], name), as_labels(table[:, 2:4], name), values, True)
    rows, columns = entry_positions(name, table[:, :2], (MAX_DIMENSION, MAX_DIMENSION))
    if 0 < values[0] == len(table) - 1 and (rows[0], columns[0]) == (rows.max(), columns.max()):
        raise FileError(
            f"The first line of `{name}` may be an entry, or the sizes in a Matrix Market file. As "
            f"that, it must start with a line like '{_HEADER} general'. As an entry, move it down."
        )
    # MATLAB's `spconvert` takes the size from a last entry of zero, which may repeat another.
    if values[-1] == 0 and ((rows == rows[-1]) & (columns == columns[-1])).sum() > 1:
        rows, columns, values = rows[:-1], columns[:-1], values[:-1]
    return _Entries(rows, columns, values, False)


def _cut_short(listed: Variable, row: int) -> FileError:
    index = str(row + 1)
    if listed.labels is not None:
        index = label_text(listed.labels[row]).replace(":", ", ")
    return FileError(
        f"`{listed.file}` lacks the last entry of its diagonal, so it may have been cut short. If "
        f"it is whole, end it with that entry as a zero: {index}, {index}, 0."
    )


def _of_shells(K: sp.coo_array, labels: Labels | None) -> sp.coo_array:
    """Labels repeat only for CalculiX's shells and beams, whose nodes precede the added ones."""
    if labels is None:
        return K
    distinct, counts = np.unique(labels, return_counts=True)
    if counts.max() == 1:
        return K
    last_node = distinct[counts > 1].max() // DIRECTIONS
    return without_grounding(K, labels, labels // DIRECTIONS <= last_node).tocoo()


def _in_role(
    listed: Variable, entries: _Entries, has_corner: bool, role: str, by_names: bool = True
) -> Variable:
    """A list declares neither its shape nor its symmetry, so both follow from its role.

    One triangle stands for a symmetric matrix in a structure, and in whatever a finite-element
    program wrote. The A or E of a first-order model may be truly triangular, so there one
    triangle is refused. `has_corner` says that some list of the model has its last diagonal entry.
    """
    n, (rows, columns), role = listed.shape[0], entries.shape, role.capitalize()
    own = listed.alias.capitalize()
    shape = {"B": (n, columns), "C": (rows, n), "Cp": (rows, n), "Cv": (rows, n)}.get(role, (n, n))
    if shape != (n, n) or role in ("B", "Cp", "Cv") or (role == "C" and by_names):
        symmetric = in_doubt = False
    else:
        # A square C that has only its file's name is the damping.
        known = role in (*_STRUCTURAL, "C") or own in _STRUCTURAL or listed.labels is not None
        in_doubt = not known and role in ("A", "E")
        symmetric = known or (in_doubt and role != own)

    def read() -> sp.coo_array:
        # In any order by rows or by columns, the last entry of the diagonal comes last.
        end = max(rows, columns)
        if role == "K" and (end < n or (has_corner and not entries.has_diagonal(n - 1))):
            raise _cut_short(listed, n - 1)
        # The last rows may have no mass, but a row with any entry has one on the diagonal.
        if role == "M" and not entries.has_diagonal(end - 1):
            raise _cut_short(listed, end - 1)
        matrix = assemble(listed.file, shape, *entries[:3], symmetric)
        is_triangle = (entries.rows > entries.columns).any() != (
            entries.rows < entries.columns
        ).any()
        was_mirrored = matrix.nnz > len(entries.values)
        if in_doubt and (is_triangle or was_mirrored):
            raise FileError(
                f"`{listed.file}` lists one triangle, so {role} may be symmetric or triangular. "
                f"Start the file with the lines '{_HEADER} symmetric' (or 'general') and "
                f"'{n} {n} {len(entries.values)}', and put blanks between its numbers."
            )
        return _of_shells(matrix, listed.labels) if role == "K" else matrix

    return dataclasses.replace(listed, shape=shape, read=read)


def read_dofs(member: SourceFile) -> Labels:
    """CalculiX turns a node of a shell or a beam into several, which all keep its label."""
    parts, characters = [np.zeros((0, 2))], 0
    with open_text(member) as text:
        for chunk in chunks(text, member.name):
            words = (chunk := chunk.replace('"', " ")).split()
            for word in (x for x in words if not re.fullmatch(r"[0-9]{1,15}\.[0-9]{1,2}", x)):
                raise damaged(f"`{member.name}` must list node.direction, got {word[:40]!r}")
            parts.append(np.array(chunk.replace(".", " ").split(), float).reshape(-1, 2))
            characters += len(chunk)
            check_length(member.name, characters, sum(map(len, parts)))
    return as_labels(np.vstack(parts), member.name)


def read_triplets(
    members: list[tuple[SourceFile, str, str]], dofs: SourceFile | None, size: int
) -> list[Variable]:
    """The files of one model, each with its name and alias, as matrices of one `size` or more."""
    lists = [_entries(member) for member, *_ in members]
    labels = None if dofs is None else read_dofs(dofs)
    if any(x.labelled for x in lists):
        if not all(x.labelled for x in lists):
            raise FileError("Some of its files count rows, and others name nodes and directions.")
        labels = all_labels(side for x in lists for side in x[:2])
        lists = [
            x._replace(rows=labels.searchsorted(x.rows), columns=labels.searchsorted(x.columns))
            for x in lists
        ]
    end = max(max(x.shape) for x in lists)
    n = max(size, end) if labels is None else len(labels)
    if dofs is not None and end > n:
        raise damaged(f"`{dofs.name}` names {n:,} rows, but the matrices have {end:,}")
    has_corner = any(x.has_diagonal(n - 1) for x in lists)
    variables = []
    for (member, name, alias), entries in zip(members, lists):
        listed = Variable(name, (n, n), file=member.name, alias=alias, labels=labels)
        in_role = functools.partial(_in_role, listed, entries, has_corner)
        variables.append(dataclasses.replace(in_role(alias, by_names=False), in_role=in_role))
    return variables
