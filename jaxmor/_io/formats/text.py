"""Text files of numbers, wherever they lie and however they were saved."""

import contextlib
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import chardet
import numpy as np
from jaxtyping import Float

from ..._support import MAX_ENTRIES
from .variables import FileError, damaged, reported_by

COMMENT_BYTES = 2**24
"""The text that a file may hold beside its entries; a small archive can unpack to far more."""

_LINE_BYTES = 256
"""The text allowed per entry: several times what five numbers in full precision take."""

_CHUNK = 2**22
"""Characters parsed at once: enough to hide Python's overhead, and little memory."""

_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
"""Windows-1252 covers Latin-1. A few letters among numbers cannot tell more code pages apart."""

_EXAMINED = 2**20
"""The bytes that decide the encoding of a file of numbers, which may be too large to read twice."""

GLANCE = 2**12
"""Those for a look at its start, of which the search for a model takes dozens."""

_MARKS = dict.fromkeys("\x1a\xa0\u202f", " ") | dict.fromkeys("\ufeff\u200b", "") | {"\u2212": "-"}
_NUMBER = rb"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf|infinity)"
# Fortran leaves out the letter of an exponent with three digits.
_BARE_EXPONENT = re.compile(rb"(\.\d*)([-+]\d{3})\b")


class SourceFile(NamedTuple):
    """A file in a folder or in an archive."""

    name: str
    size: int
    open: Callable[[], IO[bytes]]

    @staticmethod
    def at(path: Path) -> "SourceFile":
        return SourceFile(path.name, path.stat().st_size, lambda: path.open("rb"))


def _unpacking(name: str) -> contextlib.AbstractContextManager[None]:
    packing = EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError
    reader = f"gzip or the archive of `{name}`"
    return reported_by(reader, *packing, tarfile.TarError, zipfile.BadZipFile)


def is_gzip(member: SourceFile) -> bool:
    with _unpacking(member.name), member.open() as file:
        return file.read(2) == b"\x1f\x8b"


def as_text(file: IO[bytes], examined: int = -1) -> IO[str]:
    """The text, with newlines for any line ends, in the encoding of its first `examined` bytes.

    By default all are examined. What cannot be decoded is replaced, for the parser to report.
    """
    sample = file.read(examined)
    file.seek(0)
    found = chardet.detect(sample, include_encodings=_ENCODINGS, max_bytes=len(sample) + 1)
    # chardet names no encoding for what looks binary, and Python's default then reads its ASCII.
    return io.TextIOWrapper(file, found["encoding"], errors="replace")  # type: ignore[type-var]


@contextlib.contextmanager
def open_text(member: SourceFile, examined: int = _EXAMINED) -> Iterator[IO[str]]:
    """The text of a plain or gzipped file."""
    packed = is_gzip(member)
    with _unpacking(member.name), member.open() as raw:
        file = gzip.open(raw) if packed else raw  # noqa: SIM115
        yield as_text(file, examined)  # type: ignore[arg-type]


def start_of(member: SourceFile, size: int = 2**16) -> str:
    with open_text(member, min(size, GLANCE)) as text:
        return text.read(size).lstrip("\ufeff")


def plain_characters(text: str) -> str:
    """Without the marks that editors, word processors and DOS leave."""
    for mark, plain in _MARKS.items():
        text = text.replace(mark, plain)
    return text


def chunks(text: IO[str]) -> Iterator[str]:
    """Whole lines in plain characters, a few megabytes at a time."""
    while chunk := text.read(_CHUNK):
        yield plain_characters(chunk + text.readline(COMMENT_BYTES))


def check_length(name: str, characters: int, entries: int) -> None:
    """Stop reading a file that unpacks to little but padding, or to too much."""
    if characters > COMMENT_BYTES + _LINE_BYTES * entries:
        raise damaged(f"`{name}` is far longer than its {entries:,} entries need")
    if entries > MAX_ENTRIES:
        raise FileError(f"`{name}` has more entries than the limit of {MAX_ENTRIES:,}.")


def _parse(body: bytes, width: int) -> np.ndarray:
    if not re.search(rb"(?m)^[ \t]*[^%\s]", body):
        return np.zeros((0, width))
    table = np.loadtxt(io.BytesIO(body), comments="%", ndmin=2)
    if table.shape[1] != width:
        raise ValueError
    return table


def _bad_line(chunk: str, body: bytes, first: int, width: int, name: str) -> FileError:
    good = re.compile(rb"\s*(?:(?:%b(?:\s+|$)){%d})?" % (_NUMBER, width), re.IGNORECASE)
    for index, (line, original) in enumerate(zip(io.BytesIO(body), io.StringIO(chunk)), first):
        numbers = line.split(b"%")[0]
        if len(numbers) > _LINE_BYTES or not good.fullmatch(numbers):
            hint = " (write decimal points)" * bool(re.search(rb"\d[,?]\d", numbers))
            return damaged(
                f"line {index} of `{name}` must be {width} number(s){hint}, got "
                f"{original.strip()[:80]!r}"
            )
    return damaged(f"the entries of `{name}` are not numbers")


def read_table(
    text: IO[str], name: str, width: int, line: int, standardize: Callable[[str], str] = str
) -> Iterator[Float[np.ndarray, "rows width"]]:
    """The rest of the text, which starts at this `line`, in blocks of rows.

    Once standardized, line for line, it has decimal points, blanks between numbers, and `%` before
    comments.
    """
    characters = entries = 0
    for chunk in chunks(text):
        # Fortran marks exponents with D.
        body = standardize(chunk).replace("D", "e").replace("d", "e").encode("ascii", "replace")
        try:
            table = _parse(body, width)
        except ValueError:
            try:
                table = _parse(body := _BARE_EXPONENT.sub(rb"\1e\2", body), width)
            except ValueError:
                raise _bad_line(chunk, body, line, width, name) from None
        characters, entries = characters + len(chunk), entries + len(table)
        check_length(name, characters, entries)
        line += body.count(b"\n")
        yield table
