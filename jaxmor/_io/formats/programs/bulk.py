"""Nastran's bulk data: from lines in small, large and free field format to cards.

A line has a name or a continuation marker, then 8 data fields (4 if it is marked by `*`), then the
marker of the line that continues it. Fields are cut by column, or at commas if the line has any.
Each line of a card chooses its own format.

pyyeti's `rddmig` silently misreads a card that mixes formats, and makes every matrix dense.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ...._support import warn
from ..text import SourceFile, check_length, chunks, open_text
from ..variables import FileError

_DATA_START, _DATA_END, _LINE_END = 8, 72, 80
_SMALL, _LARGE = 8, 16
"""The columns of a field."""

_COLUMNS = {
    width: [slice(k, k + width) for k in range(_DATA_START, _DATA_END, width)]
    for width in (_SMALL, _LARGE)
}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ED][-+]?\d+|[-+]\d+)?")
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+])")
_CARD_NAME = re.compile(r"[A-Z][A-Z0-9]*(?![.\d+-])\b")


class Card(NamedTuple):
    line: int
    """Where it starts, counted from 1."""
    fields: list[str]
    """Those of all its lines, with the blanks around each."""


def bad_line(line: int, problem: str) -> FileError:
    return FileError(f"Line {line} {problem}.")


def _misplaced(line: int, first: str) -> FileError:
    return bad_line(
        line,
        f"starts with {first!r}, which is neither a card's name nor a continuation. Put each "
        "field in its own 8 columns, or separate the bare fields by commas",
    )


def to_numbers(fields: list[str], line: int) -> list[float]:
    """NaN for a blank field. `7.0`, `.7E1`, `.7D+1`, `.7+1` and `70.-1` are all seven."""
    text = ",".join(fields).replace("D", "E")
    # Python would also take NAN, INF and 1_0.
    if "N" not in text and "_" not in text:
        try:
            return [float(x.strip() or "nan") for x in text.split(",")]
        except ValueError:
            pass
    for field in map(str.strip, fields):
        if field and not _NUMBER.fullmatch(field):
            raise bad_line(line, f"starts a card that has {field[:40]!r} in place of a number")
    return [float(x.strip() or "nan") for x in _BARE_EXPONENT.sub("E", text).split(",")]


def _lines(file: SourceFile) -> Iterator[tuple[int, str]]:
    """Numbered, in capitals, and without comments and blank lines."""
    number = characters = count = 0
    with open_text(file) as text:
        for chunk in chunks(text, file.name):
            for line in chunk.upper().removesuffix("\n").split("\n"):
                number += 1
                line = line.partition("$")[0].rstrip()
                if line and not line.startswith(("#", "//")):
                    count += 1
                    yield number, line
            check_length(file.name, characters := characters + len(chunk), count)


def _first_field(line: str) -> str:
    if "," in line and len(free := line.partition(",")[0].strip()) <= _DATA_START:
        return free
    return line[:_DATA_START].expandtabs()[:_DATA_START].strip()


def _tabs_separate(cells: list[str], fields: list[str], width: int) -> bool:
    """A tab moves to the next multiple of 8 columns, unless that would join or cut numbers."""
    joined = any(" " in field.strip() for field in fields)
    return joined or any(len(x) > width and _NUMBER.fullmatch(x) for x in map(str.strip, cells))


def _split(line: str, number: int, large: bool) -> tuple[list[str], str]:
    """The data fields of a line, and the marker that ends it."""
    width = _LARGE if large else _SMALL
    columns, cells = _COLUMNS[width], line.split(",")
    if len(cells) == 1:
        spaced = line.expandtabs()
        fields = [spaced[k] for k in columns]
        if "\t" not in line or not _tabs_separate(cells := line.split("\t"), fields, width):
            marker = spaced[_DATA_END:].strip()
            # A whole number there counts the lines.
            if len(spaced) > _LINE_END or ("." in marker and _NUMBER.fullmatch(marker)):
                raise bad_line(
                    number, f"has {marker[:40]!r} beyond its data, which end at column 72"
                )
            return fields, marker
    first, *cells = map(str.strip, cells)
    if len(first) > _DATA_START or first != _first_field(line):
        raise bad_line(number, "mixes fields in fixed columns with commas or tabs between fields")
    count = len(columns)
    # Some programs put all 8 fields on a large line in free format.
    if large and any(_NUMBER.fullmatch(x) and x[0] != "+" for x in cells[count:]):
        count *= 2
    marker, *surplus = cells[count:] or [""]
    if any(surplus) or (_NUMBER.fullmatch(marker) and not re.fullmatch(r"\+\d+", marker)):
        raise bad_line(
            number,
            f"has more than {count} data fields, which solvers read in different ways. Move the "
            "rest to a new line that starts with a comma",
        )
    return [f" {x}" for x in cells[:count]] + [""] * (count - len(cells)), marker


def _bulk_lines(file: SourceFile, name: str, has_begin: bool) -> Iterator[tuple[int, str, str]]:
    """The lines between BEGIN BULK and ENDDATA, each with its number and its first field."""
    outside = "before BEGIN BULK" if has_begin else ""
    ignored: dict[str, int] = {}
    for number, line in _lines(file):
        first = _first_field(line)
        if first.startswith("INCLUDE") and outside != "after ENDDATA":
            raise bad_line(number, "is an INCLUDE, which is not followed")
        if outside:
            if first.rstrip("* ") == name:
                ignored.setdefault(outside, number)
            elif outside != "after ENDDATA" and line.split()[:2] == ["BEGIN", "BULK"]:
                outside = ""
        elif line.lstrip().startswith("ENDDATA"):
            outside = "after ENDDATA"
        else:
            yield number, first, line
    for where, number in ignored.items():
        problem = f"`{file.name}` has {name} cards {where}, from line {number}"
        warn(f"{problem}. They are not bulk data, and were not read.", UserWarning)


def read_cards(file: SourceFile, name: str, has_begin: bool, others: set[str]) -> Iterator[Card]:
    """The cards of this `name`. `has_begin` says that the file has a line BEGIN BULK.

    A line continues the card that ends in its marker, wherever that is, or else the line above.
    The names of the cards that are skipped are added to `others`.
    """
    card: Card | None = None
    expected = ""
    waiting: dict[str, Card] = {}
    unclaimed: set[str] = set()
    for number, first, line in _bulk_lines(file, name, has_begin):
        continues = first[:1] in "+*" or first == expected
        marker = first.lstrip("+* ") if continues else ""
        if not continues or (marker != expected and marker in waiting):
            if card and expected:
                waiting[expected] = card
            elif card:
                yield card
            if continues:
                card = waiting.pop(marker)
            elif first.rstrip("* ") == name:
                card = Card(number, [])
            elif card and not _CARD_NAME.match(first):
                raise _misplaced(number, first)
            else:
                card = None
                others.add(first.rstrip("* "))
        elif marker and marker != expected:
            if expected:
                raise bad_line(
                    number, f"continues {marker!r}, but the line above ends in {expected!r}"
                )
            unclaimed.add(marker)
        expected = ""
        if card:
            fields, end = _split(line, number, "*" in (first[:1], first[-1:]))
            card.fields.extend(fields)
            expected = "" if end.isdigit() else end.lstrip("+* ")
            if expected in waiting:
                yield waiting.pop(expected)
        elif name in line and re.match(rf'[\s"]*{name}\b', line):
            raise _misplaced(number, first)
    if card and expected:
        waiting[expected] = card
    elif card:
        yield card
    for marker in waiting.keys() & unclaimed:
        raise bad_line(waiting[marker].line, f"must come before its continuation {marker!r}")
    for marker, card in waiting.items():
        raise bad_line(
            card.line,
            f"starts a card that ends in the marker {marker!r}, but no line continues it. The file "
            "may have been cut short; if it is whole, delete the marker",
        )
