"""Text files of numbers, wherever they lie and however they were saved."""

import codecs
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


@contextlib.contextmanager
def open_text(member: SourceFile) -> Iterator[IO[str]]:
    """The text, plain or gzipped, in UTF-8, UTF-16 or UTF-32, with any kind of line end."""
    packed = is_gzip(member)
    with _unpacking(member.name), member.open() as raw:
        file = gzip.open(raw) if packed else raw  # noqa: SIM115
        start = file.read(4).ljust(4, b" ")
        file.seek(0)
        if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
            encoding = "utf-32"
        elif start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            encoding = "utf-16"
        else:
            encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(start.find(0), "utf-8-sig")
        # Only comments can hold other than ASCII, so their code page does not matter.
        yield io.TextIOWrapper(file, encoding, errors="replace")  # type: ignore[type-var]


def start_of(member: SourceFile, size: int = 2**16) -> str:
    with open_text(member) as text:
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
