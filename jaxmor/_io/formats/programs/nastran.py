"""Nastran's OUTPUT4 files, through pyyeti, and its names and forms of matrices."""

import contextlib
import re
import struct
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import scipy.sparse as sp

from ...._support import require
from ..text import SourceFile, check_length, chunks, open_text, start_of
from ..variables import Variable, as_float, check_declared, reported_by
from .entries import assemble

SQUARE, RECTANGULAR, SYMMETRIC, NUMBERED = 1, 2, 6, 9
"""Nastran's numbers for the forms of a matrix."""
_SETS = "aax?|gg|xx|hh|dd|ll|ff|nn|jj|2gg|2pp"
_ALIASES = {
    "K": rf"k({_SETS})|stif+(ness)?",
    "M": rf"m({_SETS})|mass",
    "damping": rf"b({_SETS})|damp",
}
_OP4_HEADER = re.compile(r"\s*\d+\s*-?\d+ +\d{1,2} +[1-4][A-Za-z][^\n]{0,40}\n[ \d]{20,}\n")


def usual_name(name: str) -> str:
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
    """pyyeti takes a blank line for the end of the file."""
    return "".join(x for x in chunk.splitlines(keepends=True) if x.strip() and x[0] != "$")


def _content(member: SourceFile) -> Iterator[str]:
    """The lines that are neither blank nor comments, a few megabytes at a time."""
    characters = lines = 0
    with open_text(member) as text:
        for chunk in chunks(text, member.name):
            characters, chunk = characters + len(chunk), _without_gaps(chunk)
            check_length(member.name, characters, lines := lines + chunk.count("\n"))
            yield chunk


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
            used, symmetric = x.data != 0, form == SYMMETRIC and x.shape[0] == x.shape[1]
            values = as_float(x.data[used])
            return assemble(label, x.shape, x.row[used], x.col[used], values, symmetric)

        # A matrix that the model lacks is written as one zero.
        if x.shape != (1, 1) or x.data.any():
            variables.append(Variable(label, x.shape, read, alias=usual_name(name)))
    return variables
