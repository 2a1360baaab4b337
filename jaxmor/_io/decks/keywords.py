"""The syntax of Abaqus input files: keywords with options, each followed by lines of data."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from ..formats import SourceFile, open_text, start_of
from ..paths import protect

_OPTION = re.compile(r"[A-Za-z ]+=|(generate|internal|unsorted)\s*(,|$)", re.IGNORECASE)
_READ_ELSEWHERE = "NODE", "ELEMENT"

_NO_CONTENT = re.compile(r"\*\*|[\s,\x1a]*$")
"""A comment, or a line that is blank but for a spreadsheet's commas or DOS's end of a file."""


_OF_A_DECK = re.compile(r"^\s*\*(NODE|INCLUDE|HEADING)\s*(,|$)", re.IGNORECASE | re.MULTILINE)


def is_deck(path: Path) -> bool:
    return bool(_OF_A_DECK.search(start_of(SourceFile.at(path))))


def canonical(name: str) -> str:
    """A keyword, an option or a type as it is compared: in capitals, without star and blanks."""
    return "".join(name.upper().split()).removeprefix("*")


class Line(NamedTuple):
    text: str
    path: Path
    number: int

    @property
    def fields(self) -> list[str]:
        """The entries between commas. A trailing comma adds none."""
        parts = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', self.text) if '"' in self.text else None
        fields = [part.strip().replace('"', "") for part in parts or self.text.split(",")]
        while fields and not fields[-1]:
            fields.pop()
        return fields

    @property
    def place(self) -> str:
        return f"line {self.number} of {self.path.name}"

    def error(self, reason: str) -> ValueError:
        return ValueError(f"Cannot read {self.path}, line {self.number}: {reason}.")

    def numbers(self, start: int = 0) -> list[float]:
        """An empty field is zero, and an exponent may be Fortran's."""
        fields = self.fields[start:]
        if any("," in field for field in fields):
            raise self.error(
                f"write decimal points in place of the decimal commas in {self.text!r}"
            )
        try:
            return [float(x.upper().replace("D", "E") or 0) for x in fields]
        except ValueError:
            raise self.error(f"expected numbers between commas, got {self.text!r}") from None

    def integers(self) -> list[int]:
        try:
            return [int(x) for x in self.fields]
        except ValueError:
            raise self.error(f"expected whole numbers between commas, got {self.text!r}") from None


class Keyword(NamedTuple):
    name: str
    """Canonical, as are the names of the options."""
    options: dict[str, str]
    line: Line
    data: list[Line]

    @property
    def title(self) -> str:
        """The name with its blanks, for messages."""
        return " ".join(self.line.fields[0][1:].upper().split())

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise self.line.error(f"*{self.title} needs {name}=")
        return self.options[name]


def _keyword(line: Line) -> Keyword:
    name, *fields = line.fields
    options = {}
    for field in filter(None, fields):
        key, _, value = field.partition("=")
        key = canonical(key)
        # Abaqus allows an option to be shortened, and people do that to this one.
        if key.startswith("GEN") and "GENERATE".startswith(key):
            key = "GENERATE"
        options[key] = value.strip()
    return Keyword(canonical(name), options, line, [])


def _own_lines(path: Path) -> list[Line]:
    with open_text(SourceFile.at(path), examined=-1) as text:
        content = text.read()
    protect(path)
    lines = (Line(text.strip(), path, k) for k, text in enumerate(content.split("\n"), 1))
    return [line for line in lines if not _NO_CONTENT.match(line.text)]


def named_file(keyword: Keyword, option: str, readers: tuple[Path, ...]) -> Path:
    """The file that an option names. `readers` lead to the keyword, the deck first."""
    name = keyword.option(option).replace("\\", "/")
    for reader in readers:
        file = reader.parent / name
        if not file.is_file():
            continue
        if any(map(file.samefile, readers)):
            raise keyword.line.error(f"{name} includes itself")
        protect(file)
        return file
    raise keyword.line.error(f"the included file {name} is missing")


def _lines(readers: tuple[Path, ...], ignored: Collection[str]) -> Iterator[Line]:
    """The lines that count in the last of these files, with those of the files that it includes."""
    lines = _own_lines(readers[-1])[::-1]
    while lines:
        line = lines.pop()
        if not line.text.startswith("*"):
            yield line
            continue
        # Some programs end every keyword with a comma, and go on with its data.
        while line.text.endswith(",") and lines and _OPTION.match(lines[-1].text):
            line = line._replace(text=line.text + lines.pop().text)
        keyword = _keyword(line)
        if keyword.name != "INCLUDE":
            yield line
        has_input = keyword.name in _READ_ELSEWHERE and "INPUT" in keyword.options
        if (keyword.name == "INCLUDE" or has_input) and keyword.name not in ignored:
            yield from _lines((*readers, named_file(keyword, "INPUT", readers)), ignored)


def read_keywords(path: Path, ignored: Collection[str]) -> list[Keyword]:
    """All keywords. Only the files that the `ignored` ones name are not opened."""
    keywords: list[Keyword] = []
    for line in _lines((path,), ignored):
        if line.text.startswith("*"):
            keywords.append(_keyword(line))
        elif keywords:
            keywords[-1].data.append(line)
    return keywords
