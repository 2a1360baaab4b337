"""A deck written again as CalculiX can read it: one file, without parts and instances.

CalculiX skips *PART and *INSTANCE, reads 16 fields of a line and 20 characters of a number, and
knows one encoding. So each card is written from its fields, and none is copied.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from .deck import Deck, Label
from .keywords import Keyword, Line
from .steps import held_directions
from .vocabulary import keyword_names

_FIELDS = 16
_CHARACTERS = 20
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ED][-+]?\d+)?")

MESH = keyword_names("NODE, ELEMENT, NSET, ELSET, SURFACE, PART, INSTANCE")
"""What `FlatDeck.mesh` writes."""

_NAMES_IN_A_PART = "NAME", "NSET", "ELSET", "ORIENTATION"
_NODE_OPTIONS = "REFNODE", "ROTNODE", "NODE"


def _field(value: object) -> str:
    """Text that stays one field of a line of data, and a number that keeps its exponent."""
    text = re.sub(r"^\*|,", "_", "".join(str(value).split()))
    if len(text) <= _CHARACTERS or not _NUMBER.fullmatch(text.upper()):
        return text
    number = float(text.upper().replace("D", "E"))
    spellings = (f"{number:.{digits}e}" for digits in (14, 13, 12))
    return next(spelling for spelling in spellings if len(spelling) <= _CHARACTERS)


def card(
    name: str, options: Mapping[str, object] | None = None, rows: Iterable[Sequence] = ()
) -> Iterator[str]:
    """The lines of a keyword. A long row goes on in the next line."""
    pairs = (options or {}).items()
    settings = [f"{key}={_field(value)}" if value else key for key, value in pairs]
    yield ",".join([f"*{name}", *settings])
    for row in rows:
        for start in range(0, len(row), _FIELDS):
            yield ",".join(map(_field, row[start : start + _FIELDS]))


class FlatDeck:
    """Each instance's nodes and elements are numbered after those of the instances before it."""

    def __init__(self, deck: Deck):
        self.deck = deck
        self.offsets: dict[str, int] = {}
        self.highest = 0
        """No node or element has a higher number."""
        for scope in ("", *deck.instances):
            self.offsets[scope] = self.highest
            numbers = deck.in_use("NSET", scope) | deck.in_use("ELSET", scope)
            self.highest += max(numbers, default=0)

    @property
    def spare(self) -> int:
        """A number for one more node. Those after it are for the probes."""
        return self.highest + 1

    def number(self, label: Label) -> int:
        return self.offsets[label[0]] + label[1]

    def _elements(self) -> Iterator[str]:
        by_type = itertools.groupby(self.deck.elements.items(), lambda pair: pair[1].type)
        for kind, elements in by_type:
            rows = ([label, *self.deck.nodes_of(label)] for label, _ in elements)
            yield from card("ELEMENT", {"TYPE": kind}, (list(map(self.number, x)) for x in rows))

    def _groups(self) -> Iterator[str]:
        members: dict[tuple[str, str], list[tuple[Label, str]]] = defaultdict(list)
        for kind, name, group in self.deck.named_groups():
            members[kind, name.upper()] += group.members
        for (kind, name), pairs in members.items():
            if kind == "SURFACE ELSET":
                faces = ([self.number(label), face] for label, face in pairs)
                yield from card("SURFACE", {"NAME": name, "TYPE": "ELEMENT"}, faces)
            elif kind == "SURFACE NSET":
                nodes = ([self.number(label)] for label, _ in pairs)
                yield from card("SURFACE", {"NAME": name, "TYPE": "NODE"}, nodes)
            else:
                yield from card(kind, {kind: name}, [[self.number(label) for label, _ in pairs]])

    def mesh(self) -> Iterator[str]:
        nodes = self.deck.nodes.items()
        yield from card("NODE", {}, ([self.number(label), *x.tolist()] for label, x in nodes))
        yield from self._elements()
        yield from self._groups()

    def _option(self, scope: str, key: str, value: str) -> object:
        if scope and key in _NAMES_IN_A_PART:
            return self.deck.spelled(scope, value)
        # Abaqus names a reference node by a set.
        nodes = self.deck.members("NSET", scope, value) if key in _NODE_OPTIONS else None
        return self.number(nodes[0]) if nodes and len(nodes) == 1 else value

    def _row(self, line: Line) -> list[object]:
        """`Instance.7` becomes a number. `Instance.Set` is the name that the set has got."""
        labels = [self.deck.label("", field) for field in line.fields]
        return [self.number(x) if x and x[0] else field for x, field in zip(labels, line.fields)]

    def _supports(self, line: Line) -> list[list[object]]:
        """CalculiX knows no words such as ENCASTRE."""
        directions = held_directions(line)
        row = self._row(line)
        return [row] if line.fields[1].isdecimal() else [[row[0], k] for k in directions]

    def keyword(self, scope: str, keyword: Keyword) -> Iterator[str]:
        options = {key: self._option(scope, key, x) for key, x in keyword.options.items()}
        if keyword.name == "BOUNDARY":
            rows = [row for line in keyword.data for row in self._supports(line)]
        else:
            rows = list(map(self._row, keyword.data))
        return card(keyword.title, options, rows)
