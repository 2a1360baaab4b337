"""The DMIG cards of a Nastran punch file or deck.

A matrix has one header, `NAME 0 IFO TIN TOUT POLAR (blank) NCOL`, and cards for its columns,
`NAME GJ CJ (blank)` followed by `G C A B` for each entry: node, direction and the two parts of
the value. Every field that is filled has to find its place in that scheme.
"""

import array
import collections
import dataclasses
import math
import re
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..text import SourceFile, start_of
from ..variables import (
    STRUCTURAL_CARDS,
    FileError,
    Labels,
    Variable,
    check_declared,
    damaged,
    mirrored,
)
from .bulk import Card, bad_line, read_cards, to_numbers
from .entries import all_labels, as_labels, assemble, matrix_variable
from .nastran import NUMBERED, RECTANGULAR, SQUARE, SYMMETRIC, usual_name

_SEARCHED = 2**26
"""Characters in which the first DMIG card is looked for, since a mesh may come before it."""

_PRINTED, _ROUNDED = 1e-6, 1e-12
"""How far two sides of a symmetric matrix may differ: by the last of an entry's seven digits, and
by the rounding errors of the largest entry."""

_STRUCTURAL = re.compile(
    r"C(QUAD|TRI|SHEAR|HEXA|TETRA|PENTA|PYRA|BAR|BEAM|BEND|ROD|TUBE|ONROD|ELAS|DAMP|MASS|ONM|BUSH"
    r"|VISC|GAP|WELD|FAST|SEAM)\w*|GENEL|RBE\d|RBAR1?|RROD|RSPLINE|RSSCON|RTRPLT1?|RJOINT|MPC|SPC1?"
)
"""The cards of elements and constraints, which a solver would add to the DMIG matrices."""


class _Header(NamedTuple):
    form: int
    is_complex: bool
    polar: bool
    columns: int


class _Entries(NamedTuple):
    rows: Labels
    columns: Labels
    values: np.ndarray


@dataclasses.dataclass
class _Cards:
    """What has been read of one matrix, packed, since it may have millions of entries."""

    header: _Header | None = None
    entries: array.array = dataclasses.field(default_factory=lambda: array.array("d"))
    """G, C, A and B of each entry, with NaN for a blank."""
    columns: list[tuple[float, float, int, int]] = dataclasses.field(default_factory=list)
    """GJ, CJ, the line and the number of entries of each card."""

    def add(self, name: str, card: Card) -> None:
        line, fields = card.line, card.fields[1:]
        numbers = to_numbers(fields, line)
        node, direction, unused = (0 if math.isnan(x) else x for x in numbers[:3])
        if node == 0:
            if self.header is not None:
                raise bad_line(line, f"is a second DMIG header of `{name}`")
            self.header = _header(name, numbers, line)
            return
        if unused:
            raise bad_line(line, f"has {unused:g} in field 5, which a DMIG column leaves blank")
        # The end of `1.5E+10` would pass for an imaginary part of zero.
        for real, imaginary in zip(fields[5::4], fields[6::4]):
            if imaginary[:1] == "0" and "." not in imaginary and real[-1] != " ":
                value = (real + imaginary).strip()
                raise bad_line(line, f"starts a card in which {value} is too long for its field")
        self.entries.extend(numbers[3:])
        self.columns.append((node, direction, line, len(numbers) // 4))


def _header(name: str, numbers: list[float], line: int) -> _Header:
    _, form, kind, output, polar, blank, columns, *surplus = np.nan_to_num(numbers + [0] * 4)
    if form not in (SQUARE, SYMMETRIC, RECTANGULAR, NUMBERED) or kind not in (1, 2, 3, 4):
        raise bad_line(
            line, f"gives `{name}` an unknown form (IFO {form:g}) or type (TIN {kind:g})"
        )
    if blank or any(surplus) or output not in range(5) or columns < 0 or columns % 1:
        raise bad_line(line, "must be a DMIG header: NAME, 0, IFO, TIN, TOUT, POLAR, blank, NCOL")
    return _Header(int(form), kind > 2, bool(polar), int(columns))


def _entries(name: str, header: _Header, cards: _Cards) -> _Entries:
    table, per_card = np.array(cards.entries).reshape(-1, 4), np.reshape(cards.columns, (-1, 4))
    filled = np.nan_to_num(table).any(axis=1)
    owners = np.repeat(per_card[:, :3], per_card[:, 3].astype(int), axis=0)[filled]
    table = table[filled]
    no_value = np.isnan(table[:, 2:]).all(axis=1)
    nodes, _, first, second = (table := np.where(np.isnan(table), 0, table)).T
    for bad, problem in (
        (nodes < 1, "an entry without a node"),
        (no_value, "an entry without a value"),
        ((second != 0) & (not header.is_complex), "an imaginary part, though it is declared real"),
    ):
        for line in owners[bad, 2][:1]:
            raise bad_line(int(line), f"starts a card that gives `{name}` {problem}")
    values = first
    if header.is_complex:
        values = first * np.exp(1j * np.radians(second)) if header.polar else first + 1j * second
    return _Entries(as_labels(table[:, :2], name), as_labels(owners[:, :2], name), values)


def _both_halves(name: str, listed: sp.coo_array) -> sp.coo_array:
    """An entry of a symmetric matrix may be on either side of the diagonal, or equal on both."""
    rows, columns, values = mirrored(listed.row, listed.col, listed.data, listed.data)
    places = rows.astype(np.int64) * listed.shape[0] + columns
    _, first, where = np.unique(places, return_index=True, return_inverse=True)
    allowed = _PRINTED * abs(values) + _ROUNDED * abs(values).max(initial=0)
    if (abs(values - values[first][where]) > allowed).any():
        raise FileError(
            f"`{name}` is declared symmetric, but has different values on the two sides of its "
            "diagonal. If it is not symmetric, write 1 for IFO in its header."
        )
    return sp.coo_array((values[first], (rows[first], columns[first])), shape=listed.shape)


def _column_labels(name: str, header: _Header, columns: Labels) -> Labels:
    """Those of a rectangular matrix. In form 9, a GJ up to NCOL is the column's number."""
    used = all_labels([columns])
    if header.form != NUMBERED or not header.columns:
        return used
    check_declared(name, (header.columns, 1), 0)
    numbered = as_labels(np.outer(np.arange(1.0, header.columns + 1), [1, 0]), name)
    return numbered if np.isin(used, numbered).all() else used


def read_punch(file: SourceFile) -> list[Variable] | None:
    """The DMIG matrices, or `None` if the file has none."""
    start = start_of(file, _SEARCHED).upper()
    if "DMIG" not in start or not re.search(r'(?m)^[ "]*DMIG[ ,*\t;"]', start):
        return None
    has_begin = "BULK" in start and bool(re.search(r"(?m)^[ \t]*BEGIN[ \t]+BULK(?![^\s$])", start))
    found: dict[str, _Cards] = collections.defaultdict(_Cards)
    others: set[str] = set()
    for card in read_cards(file, "DMIG", has_begin, others):
        if not re.fullmatch(r"[^\s\d.+-]\S*", name := card.fields[0].strip()):
            raise bad_line(card.line, f"has {name!r} in place of a matrix's name")
        found[name].add(name, card)
    headers, lists = {}, {}
    for name, cards in found.items():
        if cards.header is None:
            raise damaged(f"`{name}` has DMIG columns but no header")
        headers[name], lists[name] = cards.header, _entries(name, cards.header, cards)
    # A mass matrix leaves out the degrees of freedom that have no mass.
    square = [name for name in found if headers[name].form in (SQUARE, SYMMETRIC)]
    has_stiffness = "K" in map(usual_name, square)
    model = [name for name in square if usual_name(name) or not has_stiffness]
    shared = all_labels(side for name in model for side in lists[name][:2])
    variables = []
    for name, (rows, columns, values) in lists.items():
        own = all_labels([rows, columns] if name in square else [rows])
        labels = shared if np.isin(own, shared).all() else own
        across = labels if name in square else _column_labels(name, headers[name], columns)
        i, j = labels.searchsorted(rows), across.searchsorted(columns)
        matrix = assemble(name, (len(labels), len(across)), i, j, values, symmetric=False)
        if headers[name].form == SYMMETRIC:
            matrix = _both_halves(name, matrix)
        variables.append(matrix_variable(name, matrix, usual_name(name), labels))
    structural = sorted(filter(_STRUCTURAL.fullmatch, others))
    return variables + [Variable(name, (), kind=STRUCTURAL_CARDS) for name in structural]
