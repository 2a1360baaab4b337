"""How a list of entries is spelled: its titles, separators, quotes and decimal marks.

What separates the first entry's indices separates all fields. A comma that does not is a part of
a number.
"""

import contextlib
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..text import SourceFile, open_text, plain_characters, read_table, start_of
from ..variables import FileError

_MAX_TITLES = 10
"""Lines of text above the entries. A file with more is taken for a report or a log."""

_CONFIRMING = 3
"""Lines that must be mostly numbers where the first is none, for the same reason."""

_MAX_LINE = 1000
"""A longer line is no entry and no title, and is not searched."""

_COMMENT = re.compile(r"""(?m)(?:^[ \t"']*|(?<=[\s,;]))(?:\*\*|//|[#%!](?!N/A|[A-Z/0]+[!?])).*""")
"""A spreadsheet's `#REF!` is no comment, and neither is the end of `1.#INF` or `50%`."""

_QUOTED = re.compile(r'"[^"\n]*"')
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([de]?[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_FIRST_SEPARATOR = re.compile(
    r"""[\s"'|]*[-+]?\d[\d.e+]*(?:,0+(?:e\+0+)?(?=[;\t"]))?["']? *([,;|\t]?)""", re.IGNORECASE
)
"""The first index, which a spreadsheet may write as `1,00`, and what follows it."""

_SPACED_THOUSANDS = re.compile(r"(?<![\d.,])\d{1,3}(?:[ '’]\d{3})+(?!\d)")
_BLANKS = str.maketrans(dict.fromkeys(";|\"'", " "))
_HEADINGS = ("rows?|i", "col(umn)?s?|j")


class Dialect(NamedTuple):
    first_line: int
    """That of the first entry, counted from 1."""
    separator: str
    """Empty for blanks."""
    order: tuple[int, ...]
    """The fields of a line that are the 2 or 4 indices and the value."""
    remarks: bool
    """Whether a column of text follows the value."""


def _spaced(text: str, separator: str, remarks: bool = False) -> str:
    """With blanks for separators and quotes, and no comments. Commas that remain are in numbers."""
    if any(mark in text for mark in "*/#%!"):
        text = _COMMENT.sub("", text)
    if remarks:
        cell = rf'(?:"[^"\n]*"|[^{separator}"\n]*)'
        entry = rf"(?:{cell}[{separator}]){{2}}{cell}"
        text = re.sub(rf'(?m)^({entry})[{separator}] *"?[^\W\d].*', r"\1", text)
    if separator == ",":
        if '"' in text:
            text = _QUOTED.sub(_cell, text)
        text = text.replace(",", " ").replace("\r", ",")
    elif separator == "\t" and " " in text:
        lines = text.split("\n")
        text = "\n".join(_without_spaced_thousands(x) if x.count("\t") > 1 else x for x in lines)
    elif separator:
        text = _without_spaced_thousands(text)
    elif "," in text:
        text = re.sub(r",(?!\d)", " ", text)
    return text.translate(_BLANKS)


def _without_spaced_thousands(text: str) -> str:
    if not any(mark in text for mark in " '’"):
        return text
    return _SPACED_THOUSANDS.sub(lambda number: re.sub(r"\D", "", number[0]), text)


def _cell(quoted: re.Match[str]) -> str:
    """A carriage return, which reading has removed, stands in for a comma within a number."""
    starts_line = quoted.string[quoted.start() - 1 : quoted.start()] in ("", "\n")
    if starts_line and quoted[0].count(",") > 1:
        return quoted[0]  # A spreadsheet has put the whole line in one cell.
    return _without_spaced_thousands(quoted[0]).replace(",", "\r")


def _fields(line: str) -> tuple[str, list[str]]:
    """The separator that a line uses, and its fields."""
    found = _FIRST_SEPARATOR.match(line)
    separator = found[1] if found else ""
    if separator == "\t" and not re.match(r"\s*\S+ *\t\s*\S+ *\t", line):
        separator = ""  # Tabs and blanks are mixed.
    fields = _spaced(line, separator).split()
    # In `1,1 2,1 4.0` and `1 1,4.0`, blanks and commas both separate.
    if not separator and any(re.search(r",(?!0+$)", x) for x in fields[:2]):
        return ",", _spaced(line, ",").split()
    return separator, fields


def _is_entry(fields: list[str]) -> bool:
    with contextlib.suppress(ValueError):
        whole = all(float(x.replace(",", ".")).is_integer() for x in fields[:-1])
        return whole and len(fields) in (3, 5) and bool(_NUMBER.fullmatch(fields[-1]))
    return False


def _column_order(headings: list[str], width: int) -> list[int]:
    """By the title row, if that names the columns, or has none for a first that counts lines."""
    named = [k for x in _HEADINGS for k, word in enumerate(headings) if re.fullmatch(x, word, re.I)]
    start = int(not headings[0])
    # The third column holds the values, whatever its heading. A list of nodes has five.
    if len(named) == 2 and max(named) < start + 3 and not (len(headings) == width >= 5):
        return named + [k for k in range(start, start + 3) if k not in named]
    return list(range(int(len(headings) == width in (4, 6) and not headings[0]), width))


def _content(file: SourceFile) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(plain_characters(start_of(file)).split("\n"), 1):
        if re.search(r"[^\s,;|\"']", _COMMENT.sub("", line[:_MAX_LINE])):
            yield number, line[:_MAX_LINE]


def _is_title(line: str) -> bool:
    """A line that is mostly numbers is never skipped, since it may be a damaged entry."""
    numbers = [bool(_NUMBER.fullmatch(word)) for word in re.findall(r"[^\s,;|\"']+", line)]
    return 2 * sum(numbers) <= len(numbers) and not all(numbers[:2])


def find_dialect(file: SourceFile) -> Dialect | None:
    """That of a list of entries, and `None` for any other file."""
    lines, title = list(itertools.islice(_content(file), _MAX_TITLES + _CONFIRMING + 1)), ""
    for _ in range(min(_MAX_TITLES, len(lines) - 1)):
        if not _is_title(lines[0][1]):
            break
        title = lines.pop(0)[1]
        if title.startswith("*") or "\0" in title:  # Abaqus's keywords, or no text at all.
            return None
    # A first line that is damaged belongs to the list too, so that the error names it.
    for skipped in range(min(2, len(lines))):
        separator, fields = _fields(lines[skipped][1])
        headings = [x.strip(" \"'") for x in re.split(re.escape(separator) or " +", title.rstrip())]
        order = _column_order(headings, len(fields))
        # Only a title row can say that what follows the value is a remark.
        remarks = bool(separator) and sorted(order) == [0, 1, 2] and len(headings) > 3
        fields = _spaced(lines[skipped][1], separator, remarks).split()
        below = lines[skipped + 1 : skipped + (_CONFIRMING if title or skipped else 1)]
        if (
            len(fields) == max(order, default=0) + 1
            and _is_entry([fields[k] for k in order])
            and not any(_is_title(line) for _, line in below)
        ):
            return Dialect(lines[0][0], separator, tuple(order), remarks)
    return None


def _thousands(mark: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![\d.,])[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?![\d{mark}eEdD])")


def _decimal_mark(text: str, separator: str) -> str:
    """The mark that cannot be one between thousands; empty if the text does not tell."""
    marks = [mark for mark in ".," if mark in text]
    for mark in marks:
        if mark in _thousands(mark).sub("", text):
            return mark
    # A spreadsheet separates by semicolons where the comma is its decimal mark.
    return "," if marks == [","] and separator == ";" else ""


def _in_doubt(number: str, name: str) -> FileError:
    mark = "comma" if "," in number else "point"
    return FileError(
        f"In `{name}`, the {mark} of {number} may be a decimal mark or separate thousands. Save "
        "the numbers without separators of thousands, and with decimal points that are followed "
        "by more or fewer than three digits."
    )


def read_list(file: SourceFile, dialect: Dialect) -> np.ndarray:
    """One row per entry: its indices, and then its value."""
    decimal = ""
    doubtful = ""  # A number such as 20.000, taken for twenty until the file confirms that.

    def standardize(chunk: str) -> str:
        nonlocal decimal, doubtful
        text = _spaced(chunk, dialect.separator, dialect.remarks)
        decimal = decimal or _decimal_mark(text, dialect.separator)
        if not decimal:
            if found := _thousands(",").search(text):
                raise _in_doubt(found[0], file.name)
            if found := _thousands(".").search(text):
                doubtful = found[0]
        if (other := "." if decimal == "," else ",") in text:
            text = _thousands(other).sub(lambda number: number[0].replace(other, ""), text)
        # What remains of the other mark, and a percent sign, make their lines fail.
        return text.replace(other, "?").replace("%", "?").replace(",", ".")

    with open_text(file) as text:
        for _ in range(dialect.first_line - 1):
            text.readline()
        width = max(dialect.order) + 1
        blocks = list(read_table(text, file.name, width, dialect.first_line, standardize))
    if doubtful and decimal != ".":
        raise _in_doubt(doubtful, file.name)
    return np.vstack([block[:, dialect.order] for block in blocks])
