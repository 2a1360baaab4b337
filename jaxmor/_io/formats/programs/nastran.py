"""Nastran's punch files (DMIG cards) and OUTPUT4 files, through pyyeti."""

import contextlib
import io
import re
import struct
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...._support import require
from ..text import SourceFile, check_length, chunks, open_text, start_of
from ..variables import FileError, Labels, Variable, as_float, check_declared, damaged, reported_by
from .entries import all_labels, as_labels, assemble, matrix_variable

_SYMMETRIC, _SQUARE, _NUMBERED = 6, (1, 6), 9
"""Nastran's numbers for the forms of a matrix."""
_SETS = "aax?|gg|xx|hh|dd|ll|ff|nn|jj|2gg|2pp"
_ALIASES = {
    "K": rf"k({_SETS})|stif+(ness)?",
    "M": rf"m({_SETS})|mass",
    "damping": rf"b({_SETS})|damp",
}
_OP4_HEADER = re.compile(r"\s*\d+\s*-?\d+ +\d{1,2} +[1-4][A-Za-z][^\n]{0,40}\n[ \d]{20,}\n")


def _alias(name: str) -> str:
    return next((k for k, text in _ALIASES.items() if re.fullmatch(text, name, re.IGNORECASE)), "")


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    """pyyeti checks little, so damage shows as whatever it then runs into."""
    faults = ValueError, LookupError, TypeError, ArithmeticError, RuntimeError, RuntimeWarning
    with (
        reported_by("pyyeti", *faults, MemoryError, OSError, struct.error),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("error", "Premature end")
        yield


def _without_gaps(chunk: str) -> str:
    """pyyeti takes a blank line for the end of a card, or of the file."""
    return "".join(x for x in chunk.splitlines(keepends=True) if x.strip() and x[0] != "$")


def _content(member: SourceFile) -> Iterator[str]:
    """The lines that are neither blank nor comments, a few megabytes at a time."""
    characters = lines = 0
    with open_text(member) as text:
        for chunk in chunks(text):
            characters, chunk = characters + len(chunk), _without_gaps(chunk)
            check_length(member.name, characters, lines := lines + chunk.count("\n"))
            yield chunk


def _cards(member: SourceFile, bulk: Any) -> Iterator[list[Any]]:
    """`rddmig` makes dense matrices, so only the cards are taken from pyyeti."""

    def parse(lines: str) -> list[list[Any]]:
        if found := re.search(r"(?im)^INCLUDE\b.*", lines):
            raise FileError(f"It has the line {found[0][:80]!r}, which is not followed.")
        with _reading():
            options = {"return_var": "list", "blank": 0, "keep_name": True}
            return bulk.rdcards(io.StringIO(lines), "dmig", follow_includes=False, **options) or []

    waiting: list[str] = []
    for chunk in _content(member):
        # The last card may go on in the next chunk.
        if last := chunk.upper().rfind("\nDMIG") + 1:
            yield from parse("".join([*waiting, chunk[:last]]))
            waiting = []
        waiting.append(chunk[last:])
    yield from parse("".join(waiting))


def _numbers(fields: list[Any], name: str) -> np.ndarray:
    for field in (x for x in fields if isinstance(x, str)):
        raise damaged(f"a DMIG card of `{name}` has {field!r} in place of a number")
    return np.array(fields, float)


def _gather(member: SourceFile, bulk: Any) -> dict[str, tuple[np.ndarray, list[np.ndarray]]]:
    """By name, the header's fields, and rows of: column's node and direction, row's, value."""
    headers: dict[str, np.ndarray] = {}
    columns: dict[str, list[np.ndarray]] = {}
    for kind, name, *fields in (card + [0] * (2 - len(card)) for card in _cards(member, bulk)):
        name = str(name).upper()
        if str(kind).upper().rstrip("* ") != "DMIG":
            continue
        numbers = _numbers(fields + [0] * max(7 - len(fields), (3 - len(fields)) % 4), name)
        if numbers[0] == 0:
            if name in headers:
                raise damaged(f"`{name}` has two DMIG headers")
            headers[name] = numbers
        else:
            entries = numbers[3:].reshape(-1, 4)
            entries = entries[entries.any(axis=1)]
            columns.setdefault(name, []).append(
                np.hstack([np.tile(numbers[:2], (len(entries), 1)), entries])
            )
    for name in columns.keys() - headers.keys():
        raise damaged(f"`{name}` has DMIG columns but no header")
    return {name: (header, columns.get(name, [])) for name, header in headers.items()}


def _entries(name: str, header: np.ndarray, parts: list[np.ndarray]) -> tuple[Labels, Labels, Any]:
    table, (_, form, kind, _, polar, *_) = np.vstack([np.zeros((0, 6)), *parts]), header
    if form not in (*_SQUARE, 2, _NUMBERED) or kind not in (1, 2, 3, 4) or (table[:, 2] < 1).any():
        raise damaged(f"the DMIG header of `{name}` has an unknown form or type, or a row no node")
    first, second = table[:, 4:].T
    if kind < 3 and second.any():
        raise damaged(f"`{name}` is declared real, but has imaginary parts")
    values = first
    if kind >= 3:
        values = first * np.exp(1j * np.radians(second)) if polar else first + 1j * second
    return as_labels(table[:, 2:4], name), as_labels(table[:, :2], name), values


def read_punch(member: SourceFile) -> list[Variable] | None:
    """The DMIG matrices, or `None` if the file has none."""
    if not re.search(r"(?im)^DMIG[ ,*\t]", start_of(member, 2**26)):
        return None
    bulk = require("pyyeti.nastran.bulk", "nastran", f"The Nastran file {member.name}")
    found = _gather(member, bulk)
    lists = {name: _entries(name, *parts) for name, parts in found.items()}
    # A mass matrix leaves out the degrees of freedom that have no mass.
    square = [name for name in found if found[name][0][1] in _SQUARE]
    model = [name for name in square if _alias(name)] or square
    shared = all_labels(side for name in model for side in lists[name][:2])
    variables = []
    for name, (rows, columns, values) in lists.items():
        own = all_labels([rows, columns] if name in square else [rows])
        labels = shared if np.isin(own, shared).all() else own
        across = labels if name in square else all_labels([columns])
        where = np.searchsorted(labels, rows), np.searchsorted(across, columns)
        shape, symmetric = (len(labels), len(across)), found[name][0][1] == _SYMMETRIC
        matrix = assemble(name, shape, *where, values, symmetric)
        variables.append(matrix_variable(name, matrix, _alias(name), labels))
    return variables


def _is_binary(start: bytes) -> bool:
    """The first record, a header, has 24 or 48 bytes."""
    return start[:4] in [struct.pack(order, size) for order in ("<i", ">i") for size in (24, 48)]


@contextlib.contextmanager
def _plain_copy(path: Path) -> Iterator[Path]:
    """pyyeti reads only from a path, and only ASCII with one kind of exponent."""
    with path.open("rb") as file:
        if _is_binary(file.read(4)):
            yield path
            return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "plain.op4")
        with copy.open("w", encoding="ascii", errors="replace") as out:
            for chunk in _content(SourceFile.at(path)):
                out.write(re.sub("[Dd](?=[-+][0-9])", "E", chunk))
        yield copy


def read_op4(path: Path, start: bytes) -> list[Variable] | None:
    """The matrices, or `None` if the file, which has this `start`, is of another format."""
    lines = _without_gaps(start_of(SourceFile.at(path), 4096)).replace("|I16", "")
    if not (_is_binary(start) or _OP4_HEADER.match(re.sub(r" +\n", "\n", lines))):
        return None
    op4 = require("pyyeti.nastran.op4", "nastran", f"The Nastran file {path}")
    with _plain_copy(path) as plain, _reading():
        names, matrices, forms, _ = op4.load(str(plain), into="list", sparse=True)
    variables: list[Variable] = []
    for k, (name, matrix, form) in enumerate(zip(names, matrices, forms)):
        x, repeats = sp.coo_array(matrix), names[:k].count(name)
        label = name.upper() + f"_{repeats + 1}" * bool(repeats)

        def read(x: sp.coo_array = x, form: int = form, label: str = label) -> sp.coo_array:
            check_declared(label, x.shape, x.nnz)
            used, symmetric = x.data != 0, form == _SYMMETRIC and x.shape[0] == x.shape[1]
            values = as_float(x.data[used])
            return assemble(label, x.shape, x.row[used], x.col[used], values, symmetric)

        # A matrix that the model lacks is written as one zero.
        if x.shape != (1, 1) or x.data.any():
            variables.append(Variable(label, x.shape, read, alias=_alias(name)))
    return variables
