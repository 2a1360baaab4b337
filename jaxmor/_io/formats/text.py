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
_LAST_NUMBER = re.compile(r"\d(\.\d*(?:[DEde][-+]?\d*)?|)$")
"""Its group is what follows the whole part of the number that ends a line."""

_COMPARED_LINES = 3
_FIXED_FORMAT = 5
"""So many lines whose last numbers are spelled alike, in so many characters from the point on, come
from a program that prints a fixed number of digits."""


class SourceFile(NamedTuple):
    """A file in a folder or in an archive."""

    name: str
    size: int
    open: Callable[[], IO[bytes]]
    path: Path | None = None
    """`None` in an archive."""

    @staticmethod
    def at(path: Path) -> "SourceFile":
        return SourceFile(path.name, path.stat().st_size, lambda: path.open("rb"), path)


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


def _ending(line: str) -> str | None:
    """How its last number is spelled from the point on, as `.000E+00`; `None` without one."""
    found = _LAST_NUMBER.search(line[-_LINE_BYTES:].rstrip())
    return found and re.sub(r"\d", "0", found[1]).replace("-", "+")


def _layout(line: str) -> tuple[int, bool]:
    """What tells a line of entries from a header between them."""
    return len(line.split()), line[:1].isalpha()


def _check_last_number(text: str, name: str) -> None:
    """Refuse a last line without an end, if its number stops short of those above it."""
    *above, last = text.rsplit("\n", _COMPARED_LINES + 1)
    alike = [line for line in above[-_COMPARED_LINES:] if _layout(line) == _layout(last)]
    spellings = set(map(_ending, alike))
    own = _ending(last)
    if own is None or len(spellings) != 1:
        return
    usual = spellings.pop() or ""
    if len(usual) >= _FIXED_FORMAT and len(own) < len(usual) and usual.startswith(own):
        raise damaged(
            f"`{name}` stops within a number, at {last.strip()[-80:]!r}. If that is the whole "
            "number, end the line"
        )


def chunks(text: IO[str], name: str) -> Iterator[str]:
    """Whole lines in plain characters, a few megabytes at a time."""
    while chunk := text.read(_CHUNK):
        chunk = plain_characters(chunk + text.readline(COMMENT_BYTES))
        if not chunk.endswith("\n"):
            _check_last_number(chunk, name)
        yield chunk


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
    for chunk in chunks(text, name):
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
