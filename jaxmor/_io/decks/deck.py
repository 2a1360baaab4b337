"""What the keywords of a deck define: its nodes, elements, sets and surfaces, by instance.

The order is that of CalculiX: first all nodes and elements, then the sets, then the surfaces.
meshio's reader knows no parts, instances or surfaces, and keeps only the last *NODE block.
"""

import dataclasses
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from .keywords import Keyword, Line, canonical, read_keywords

Label = tuple[str, int]
"""The scope, and the number in it. A scope is an instance's name in capitals, or empty outside."""

_NODE_COUNT = re.compile(r"(?:C3D|COH3D|CIN3D|GK3D|Q3D|CCL)(\d+)")
"""The name of a volume element gives its number of nodes, which may take several lines."""

_GENERATORS = "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT"
"""These make or move nodes and elements, so nothing that follows can be read without them."""


class Element(NamedTuple):
    type: str
    nodes: list[Label]
    line: Line


class Group(NamedTuple):
    """A set or a surface."""

    name: str
    members: dict[tuple[Label, str], None]
    """Each once, in order. For an element of a surface, the second is its face."""
    line: Line

    @property
    def labels(self) -> list[Label]:
        return [label for label, _ in self.members]


@dataclasses.dataclass
class Deck:
    keywords: list[tuple[str, Keyword]] = dataclasses.field(default_factory=list)
    """All that count, each with its scope. Those of a part come once for each of its instances."""
    instances: dict[str, Keyword] = dataclasses.field(default_factory=dict)
    nodes: dict[Label, np.ndarray] = dataclasses.field(default_factory=dict)
    elements: dict[Label, Element] = dataclasses.field(default_factory=dict)
    groups: dict[tuple[str, str, str], Group] = dataclasses.field(default_factory=dict)
    """By kind, scope and name, all in capitals."""
    numbers: dict[tuple[str, str], set[int]] = dataclasses.field(default_factory=dict)
    """Those in use, by the kind of set that holds them and by scope."""

    def named(self, *names: str) -> Iterator[tuple[str, Keyword]]:
        return (pair for pair in self.keywords if pair[1].name in names)

    def spelled(self, scope: str, name: object) -> str:
        """A name or a number as the file writes it from outside its instance."""
        return f"{self.instances[scope].option('NAME')}.{name}" if scope else str(name)

    def in_use(self, kind: str, scope: str) -> set[int]:
        return self.numbers.setdefault((kind, scope), set())

    def group(self, kind: str, scope: str, name: str, line: Line) -> Group:
        """One that is defined twice grows."""
        return self.groups.setdefault((kind, scope, name.upper()), Group(name, {}, line))

    def label(self, scope: str, word: str) -> Label | None:
        """That of a number, with or without an instance."""
        if word.isdecimal():
            return scope, int(word)
        instance, _, number = word.upper().rpartition(".")
        if instance in self.instances and number.isdecimal():
            return instance, int(number)
        return None

    def _own_members(self, kind: str, scope: str, word: str) -> list[Label] | None:
        if label := self.label(scope, word):
            return [label] if label[1] in self.in_use(kind, label[0]) else None
        instance, _, name = word.upper().rpartition(".")
        for key in ((kind, scope, word.upper()), (kind, instance, name)):
            if key in self.groups:
                return self.groups[key].labels
        return None

    def find(self, kind: str, scope: str, word: str, line: Line) -> list[Label]:
        """The members that a number or a set stands for. A deleted number stands for none."""
        found = self._own_members(kind, scope, word)
        if found is None and self.label(scope, word) is None:
            raise line.error(f"{word!r} is neither a number nor an earlier *{kind}")
        return found or []

    def members(self, kind: str, scope: str, word: str) -> list[Label] | None:
        """Those of a number or a set of the finished deck, or `None` if it has no such thing.

        Outside the instances, a part's set stands for those of all its instances, and a number for
        the one instance that has it.
        """
        found = self._own_members(kind, scope, word)
        if found is not None or scope:
            return found
        parts = [x for name in self.instances if (x := self._own_members(kind, name, word))]
        if not parts or (word.isdecimal() and len(parts) > 1):
            return None
        return [label for part in parts for label in part]

    def named_groups(self) -> Iterator[tuple[str, str, Group]]:
        """Each with its kind and a name. A part's goes by `Instance.Set`, and by `Set` too."""
        of_assembly = {key for _, scope, key in self.groups if not scope}
        for (kind, scope, key), group in self.groups.items():
            if scope and key not in of_assembly:
                yield kind, group.name, group
            yield kind, self.spelled(scope, group.name), group

    def nodes_of(self, label: Label) -> list[Label]:
        element = self.elements[label]
        for _, number in (node for node in element.nodes if node not in self.nodes):
            raise element.line.error(f"element {label[1]} has node {number}, which is not defined")
        return element.nodes


def _add(deck: Deck, kind: str, scope: str, keyword: Keyword, labels: list[Label]) -> None:
    """Put the labels in the set that the keyword names."""
    group = deck.group(kind, scope, keyword.option(kind), keyword.line)
    group.members.update(dict.fromkeys((label, "") for label in labels))


def _register(deck: Deck, kind: str, scope: str, keyword: Keyword, labels: list[Label]) -> None:
    """Note the numbers of new nodes or elements, and put them in their set if they have one."""
    deck.in_use(kind, scope).update(number for _, number in labels)
    if kind in keyword.options:
        _add(deck, kind, scope, keyword, labels)


def _point(line: Line) -> np.ndarray:
    """The coordinates of a node. A normal or zeros may follow them."""
    numbers = line.numbers(1)
    may_follow = len(numbers) == 6 or not any(numbers[3:])
    if len(numbers) > 3 and not (may_follow and "." in line.text):
        raise line.error(
            f"expected a node's number and three coordinates, got {line.text!r}. If it has decimal "
            "commas, write decimal points"
        )
    return np.array([*numbers, 0, 0, 0][:3], float)


def _read_nodes(deck: Deck, keyword: Keyword, scope: str) -> None:
    """A node that is defined again moves, as in CalculiX."""
    if keyword.options.get("SYSTEM", "R").upper() != "R":
        raise keyword.line.error("the nodes must have Cartesian coordinates, with no SYSTEM=")
    labels = []
    for line in keyword.data:
        number = line.fields[0] if line.fields else ""
        if not number.isdecimal():
            raise line.error(f"expected a node's number and coordinates, got {line.text!r}")
        labels.append((scope, int(number)))
        deck.nodes[labels[-1]] = _point(line)
    _register(deck, "NSET", scope, keyword, labels)


def _rows(deck: Deck, keyword: Keyword, scope: str) -> Iterator[tuple[list[Label], Line]]:
    """Each element and its nodes. It goes on over several lines until it has all of them."""
    found = _NODE_COUNT.search(canonical(keyword.option("TYPE")))
    size = int(found[1]) if found else None
    row: list[Label] = []
    for line in keyword.data:
        labels = [deck.label(scope, word) for word in line.fields]
        if None in labels or not labels:
            raise line.error(f"expected whole numbers between commas, got {line.text!r}")
        row += filter(None, labels)
        if size is None or len(row) > size or line is keyword.data[-1]:
            if size not in (None, len(row) - 1):
                raise line.error(f"element {row[0][1]} must have {size} nodes")
            yield row, line
            row = []


def _read_elements(deck: Deck, keyword: Keyword, scope: str) -> None:
    kind = canonical(keyword.option("TYPE"))
    labels = []
    for (label, *nodes), line in _rows(deck, keyword, scope):
        earlier = deck.elements.setdefault(label, Element(kind, nodes, line))
        if earlier.type != kind or earlier.nodes != nodes:
            raise line.error(f"element {label[1]} is defined twice")
        labels.append(label)
    _register(deck, "ELSET", scope, keyword, labels)


def _generated(line: Line, in_use: set[int]) -> list[int]:
    """The numbers of a range that are in use. Its cost does not grow with a range beyond those."""
    numbers = line.integers()
    if len(numbers) == 2:
        numbers.append(1)
    if len(numbers) != 3 or numbers[1] < numbers[0] or numbers[2] < 1:
        raise line.error("GENERATE needs the first number, the last and a positive step")
    first, last, step = numbers
    span = range(first, last + 1, step)
    if (last - first) // step > len(in_use):
        return [number for number in in_use if number in span]
    return [number for number in span if number in in_use]


def _read_set(deck: Deck, keyword: Keyword, scope: str) -> None:
    kind = keyword.name
    source = keyword.options.get("INSTANCE", scope).upper()
    if source and source not in deck.instances:
        raise keyword.line.error(f"there is no instance {keyword.options['INSTANCE']!r}")
    labels = []
    if kind == "NSET" and "ELSET" in keyword.options:
        for label in deck.find("ELSET", source, keyword.option("ELSET"), keyword.line):
            labels += [node for node in deck.elements[label].nodes if node in deck.nodes]
    for line in keyword.data:
        if "GENERATE" in keyword.options:
            labels += [(source, k) for k in _generated(line, deck.in_use(kind, source))]
            continue
        for word in filter(None, line.fields):
            labels += deck.find(kind, source, word, line)
    _add(deck, kind, scope, keyword, labels)


def _read_surface(deck: Deck, keyword: Keyword, scope: str) -> None:
    """A surface of another kind is no region, so naming it is an error of its own."""
    kind = {"ELEMENT": "ELSET", "NODE": "NSET"}.get(keyword.options.get("TYPE", "ELEMENT").upper())
    if kind is None or {"COMBINE", "CROP"} & set(keyword.options):
        return
    group = deck.group(f"SURFACE {kind}", scope, keyword.option("NAME"), keyword.line)
    for line in keyword.data:
        word, face = [*line.fields, "", ""][:2]
        if word:
            labels = deck.find(kind, scope, word, line)
        elif scope:
            labels = [(scope, number) for number in deck.in_use(kind, scope)]
        else:
            labels = list(deck.nodes if kind == "NSET" else deck.elements)
        group.members.update(dict.fromkeys((label, face.upper()) for label in labels))


def _position(deck: Deck, instance: Keyword, scope: str) -> None:
    """An instance is first shifted, and then turned about the axis through two points."""
    labels = [(scope, number) for number in deck.in_use("NSET", scope)]
    points = np.reshape([deck.nodes[label] for label in labels], (-1, 3))
    for line in instance.data:
        numbers = np.array(line.numbers())
        if len(numbers) <= 3:
            points = points + np.pad(numbers, (0, 3 - len(numbers)))
        elif len(numbers) == 7 and (axis := numbers[3:6] - numbers[:3]).any():
            angles = numbers[6] * axis / np.linalg.norm(axis)
            turn = scipy.spatial.transform.Rotation.from_rotvec(angles, degrees=True)
            points = (points - numbers[:3]) @ turn.as_matrix().T + numbers[:3]
        else:
            raise line.error(
                "expected a shift, or two points on an axis and an angle, without decimal commas"
            )
    deck.nodes.update(zip(labels, points))


def _body(opening: Keyword, rest: Iterator[Keyword]) -> list[Keyword]:
    """The keywords up to the one that ends a part or an instance."""
    body: list[Keyword] = []
    for keyword in rest:
        if keyword.name == f"END{opening.name}":
            return body
        body.append(keyword)
    raise opening.line.error(f"*{opening.name} has no *END {opening.name}")


def _with_scopes(keywords: list[Keyword]) -> Deck:
    """A deck with only its keywords. In a file without instances, each part is its own."""
    deck = Deck()
    parts: dict[str, list[Keyword]] = {}
    has_instances = any(keyword.name == "INSTANCE" for keyword in keywords)
    rest = iter(keywords)
    for keyword in rest:
        deck.keywords.append(("", keyword))
        if keyword.name not in ("PART", "INSTANCE"):
            continue
        name = keyword.option("NAME").upper()
        body = _body(keyword, rest)
        if name in (parts if keyword.name == "PART" else deck.instances):
            raise keyword.line.error(f"*{keyword.name} {keyword.option('NAME')} is defined twice")
        if keyword.name == "PART":
            parts[name] = body
        elif keyword.option("PART").upper() in parts:
            body = parts[keyword.option("PART").upper()] + body
        else:
            raise keyword.line.error(f"there is no part {keyword.option('PART')!r}")
        if keyword.name == "INSTANCE" or not has_instances:
            deck.instances[name] = keyword
            deck.keywords += [(name, inner) for inner in body]
    return deck


def read_deck(path: Path, ignored: Collection[str]) -> Deck:
    """`ignored` has the canonical names of the keywords that the user leaves out."""
    deck = _with_scopes(read_keywords(path, ignored))
    for _, keyword in deck.named(*_GENERATORS):
        if keyword.name not in ignored:
            raise keyword.line.error(
                f"*{keyword.name} is not supported. Write out all nodes and elements, or leave it "
                f"out by listing {keyword.name!r} in `ignore`"
            )
    stages = (
        {"NODE": _read_nodes, "ELEMENT": _read_elements},
        {"NSET": _read_set, "ELSET": _read_set},
        {"SURFACE": _read_surface},
    )
    for readers in stages:
        for scope, keyword in deck.named(*readers.keys() - set(ignored)):
            readers[keyword.name](deck, keyword, scope)
    for scope, instance in deck.instances.items():
        _position(deck, instance, scope)
    return deck
