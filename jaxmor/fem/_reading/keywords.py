"""The syntax of Abaqus input files: keywords with options, each followed by lines of data."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..._io import as_text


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

    def error(self, reason: str) -> ValueError:
        return ValueError(f"Cannot read {self.path}, line {self.number}: {reason}.")

    def numbers(self, start: int = 0) -> list[float]:
        """An empty field is zero, and an exponent may be Fortran's."""
        try:
            return [float(x.upper().replace("D", "E") or 0) for x in self.fields[start:]]
        except ValueError:
            raise self.error(f"expected numbers between commas, got {self.text!r}") from None

    def integers(self) -> list[int]:
        try:
            return [int(x) for x in self.fields]
        except ValueError:
            raise self.error(f"expected whole numbers between commas, got {self.text!r}") from None


class Keyword(NamedTuple):
    name: str
    """In capitals and without blanks, as are the names of the options."""
    options: dict[str, str]
    line: Line
    data: list[Line]

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise self.line.error(f"*{self.name} needs {name}=")
        return self.options[name]


def _keyword(line: Line) -> Keyword:
    name, *rest = line.fields
    pairs = [field.partition("=") for field in rest]
    options = {"".join(key.upper().split()): value.strip() for key, _, value in pairs}
    return Keyword("".join(name[1:].upper().split()), options, line, [])


def _lines(path: Path, parents: tuple[Path, ...]) -> Iterator[Line]:
    """The lines that count, with those of the included files."""
    with path.open("rb") as file:
        content = as_text(file).read()
    lines = [
        Line(text.strip(), path, number)
        for number, text in enumerate(content.split("\n"), 1)
        if text.strip() and not text.lstrip().startswith("**")
    ][::-1]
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
        if (
            keyword.name == "INCLUDE"
            or keyword.name in _READ_ELSEWHERE
            and "INPUT" in keyword.options
        ):
            name = keyword.option("INPUT").replace("\\", "/")
            found = [x for folder in (*parents, path) if (x := folder.parent / name).is_file()]
            if not found:
                raise line.error(f"the included file {name} is missing")
            if any(found[0].samefile(parent) for parent in (*parents, path)):
                raise line.error(f"{name} includes itself")
            yield from _lines(found[0], (*parents, path))


_OPTION = re.compile(r"[A-Za-z ]+=|(generate|internal|unsorted)\s*(,|$)", re.IGNORECASE)
_READ_ELSEWHERE = "NODE", "ELEMENT"


def read_keywords(path: Path) -> list[Keyword]:
    keywords: list[Keyword] = []
    for line in _lines(path, ()):
        if line.text.startswith("*"):
            keywords.append(_keyword(line))
        elif keywords:
            keywords[-1].data.append(line)
    return keywords
