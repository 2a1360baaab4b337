"""One Matrix Market file, plain or gzipped.

`scipy.io.mmread` reads `1,5` and `1.0D+03` as 1 without complaint, and can crash the interpreter
on a file that is cut within a line. So the text is parsed here.
"""

import contextlib
import re
from typing import IO, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._support import HostMatrix
from .text import COMMENT_BYTES, GLANCE, SourceFile, is_gzip, open_text, read_table, start_of
from .variables import (
    MAX_INFLATION,
    FileError,
    Variable,
    check_declared,
    damaged,
    entry_positions,
    mirrored,
)

_VALUES = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_BANNER = re.compile(r"\s*%+\s*MatrixMarket", re.IGNORECASE)
_SURPLUS = 10_000
"""Up to so many entries too many are still counted, so that the error can give their number."""


class _Header(NamedTuple):
    shape: tuple[int, int]
    entries: int
    sparse: bool
    values: int
    symmetry: str
    lines: int


def is_market(member: SourceFile) -> bool:
    return bool(_BANNER.match(start_of(member, 256)))


def _header(text: IO[str], name: str) -> _Header:
    lines, budget = 0, COMMENT_BYTES

    def next_line(comments: bool) -> str:
        nonlocal lines, budget
        while budget > 0 and (line := text.readline(budget)):
            lines, budget = lines + 1, budget - len(line)
            line = line.lstrip("\ufeff").strip()
            if line and (comments or not line.startswith("%")):
                return line
        raise damaged(f"`{name}` has no complete Matrix Market header")

    banner = next_line(comments=True)
    words = _BANNER.sub("", banner).lower().split()
    if not (
        _BANNER.match(banner)
        and len(words) == 4
        and words[:2] in (["matrix", "coordinate"], ["matrix", "array"])
        and words[2] in _VALUES
        and words[3] in _SYMMETRIES
        and words[1:3] != ["array", "pattern"]
    ):
        raise FileError(
            f"`{name}` must start with a line like '%%MatrixMarket matrix coordinate real "
            f"general', or list `row column value` lines, got {banner[:80]!r}."
        )
    sparse, symmetry, line = words[1] == "coordinate", words[3], next_line(comments=False)
    sizes = line.split("%")[0].split()
    if len(sizes) != 2 + sparse or not all(re.fullmatch("[0-9]{1,40}", s) for s in sizes):
        wanted = "rows, columns and entries" if sparse else "rows and columns"
        raise FileError(f"Line {lines} of `{name}` must give the {wanted}, got {line[:80]!r}.")
    rows, columns, *stored = map(int, sizes)
    if symmetry != "general" and rows != columns:
        raise damaged(f"`{name}` is declared {symmetry}, but is {rows}x{columns}")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    count = stored[0] if sparse else rows * columns if symmetry == "general" else triangle
    return _Header((rows, columns), count, sparse, _VALUES[words[2]], symmetry, lines)


def _table(text: IO[str], header: _Header, name: str) -> np.ndarray:
    """One row of numbers per entry."""
    width = 2 * header.sparse + header.values
    blocks, count = [np.zeros((0, width))], 0
    for block in read_table(text, name, width, header.lines + 1):
        blocks.append(block)
        if (count := count + len(block)) > 2 * header.entries + _SURPLUS:
            raise damaged(f"`{name}` is far longer than the {header.entries:,} entries it declares")
    if count != header.entries:
        raise damaged(f"`{name}` declares {header.entries:,} entries but has {count:,}")
    return np.vstack(blocks)


def _read(member: SourceFile) -> HostMatrix:
    name = member.name
    most_bytes = member.size * (MAX_INFLATION if is_gzip(member) else 1)
    with open_text(member) as text:
        header = _header(text, name)
        shape = header.shape
        check_declared(name, shape, header.entries if header.sparse else None)
        # An entry takes at least a digit and a line end.
        if 2 * header.entries > most_bytes:
            raise damaged(f"`{name}` declares {header.entries:,} entries, more than it can hold")
        table = _table(text, header, name)
    values = table[:, -1] if header.values else np.ones(len(table))
    if header.values == 2:
        values = table[:, -2] + 1j * values
    if header.sparse:
        rows, columns = entry_positions(name, table[:, :2], shape)
    elif header.symmetry == "general":
        return values.reshape(shape, order="F")
    else:
        columns, rows = np.triu_indices(shape[0], int(header.symmetry == "skew-symmetric"))
    if header.symmetry != "general":
        below, above = (
            np.ravel_multi_index((i[i > j], j[i > j]), shape)
            for i, j in ((rows, columns), (columns, rows))
        )
        if len(above) and np.isin(above, below).any():
            raise FileError(
                f"`{name}` is declared {header.symmetry} but lists both triangles. If it holds "
                "the whole matrix, write 'general' in its first line."
            )
        images = {"hermitian": values.conj(), "skew-symmetric": -values}.get(
            header.symmetry, values
        )
        rows, columns, values = mirrored(rows, columns, values, images)
    matrix = sp.coo_array((values, (rows, columns)), shape=shape)
    return matrix if header.sparse else matrix.toarray()


def market_shape(member: SourceFile) -> tuple[int, int] | None:
    """The declared shape, or `None` for a file without a sound header."""
    with contextlib.suppress(FileError), open_text(member, GLANCE) as text:
        return _header(text, member.name).shape if is_market(member) else None
    return None


def market_variable(member: SourceFile, name: str) -> Variable:
    with open_text(member, GLANCE) as text:
        shape = _header(text, member.name).shape
    return Variable(name, shape, lambda: _read(member), file=member.name)
