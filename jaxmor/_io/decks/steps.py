"""The steps of a deck, the one whose state is the model, and the supports that hold in it."""

from collections.abc import Iterator
from typing import NamedTuple

from .deck import Deck, Label
from .keywords import Keyword, Line, canonical

Card = tuple[str, Keyword]
"""A keyword with its scope."""

_KINDS = {
    "ENCASTRE": (1, 2, 3, 4, 5, 6),
    "PINNED": (1, 2, 3),
    "XSYMM": (1, 5, 6),
    "YSYMM": (2, 4, 6),
    "ZSYMM": (3, 4, 5),
    "XASYMM": (2, 3, 4),
    "YASYMM": (1, 3, 5),
    "ZASYMM": (1, 2, 6),
}
"""The directions that Abaqus's named supports hold."""

_HIGHEST_DIRECTION = 30


class Step(NamedTuple):
    opening: Keyword
    cards: list[Card]
    """Those between *STEP and *END STEP."""

    def named(self, name: str) -> list[Keyword]:
        return [keyword for _, keyword in self.cards if keyword.name == name]

    @property
    def is_perturbation(self) -> bool:
        return "PERTURBATION" in self.opening.options

    @property
    def has_large_displacements(self) -> bool:
        return self.opening.options.get("NLGEOM", "NO").upper() != "NO"


class History(NamedTuple):
    """A deck, cut at the step that gives its model."""

    model: list[Card]
    """All that stands outside the steps."""
    earlier: list[Step]
    last: list[Card]
    """What that step adds."""
    frequency: Step | None
    """The step itself, unless it has to be added."""

    @property
    def in_steps(self) -> list[list[Card]]:
        return [*(step.cards for step in self.earlier), self.last]


def _split(deck: Deck) -> tuple[list[Card], list[Step]]:
    model: list[Card] = []
    steps: list[Step] = []
    is_open = False
    for scope, keyword in deck.keywords:
        if keyword.name == "STEP" and is_open:
            raise keyword.line.error("the step before this *STEP has no *END STEP")
        if keyword.name == "STEP":
            steps.append(Step(keyword, []))
            is_open = True
        elif keyword.name == "ENDSTEP" and not is_open:
            raise keyword.line.error("*END STEP has no *STEP")
        elif keyword.name == "ENDSTEP":
            is_open = False
        else:
            (steps[-1].cards if is_open else model).append((scope, keyword))
    if is_open and (unfinished := steps.pop()).cards:
        raise unfinished.opening.line.error("*STEP has no *END STEP")
    return model, steps


def _boundaries(cards: list[Card]) -> list[Card]:
    return [(scope, keyword) for scope, keyword in cards if keyword.name == "BOUNDARY"]


def _writes_matrices(step: Step) -> bool:
    solvers = (keyword.options.get("SOLVER", "") for keyword in step.named("FREQUENCY"))
    return "MATRIXSTORAGE" in map(canonical, solvers)


def read_history(deck: Deck) -> History:
    """Of several frequency steps, one that writes the matrices counts, or else the last.

    An added one takes the place and the supports of the first *DYNAMIC step, or else comes last.
    """
    model, steps = _split(deck)
    if candidates := [k for k, step in enumerate(steps) if step.named("FREQUENCY")]:
        chosen = next((k for k in candidates if _writes_matrices(steps[k])), candidates[-1])
        return History(model, steps[:chosen], steps[chosen].cards, steps[chosen])
    for k, step in enumerate(steps):
        if step.named("DYNAMIC"):
            return History(model, steps[:k], _boundaries(step.cards), None)
    return History(model, steps, [], None)


def held_directions(line: Line) -> tuple[int, ...]:
    """Those of a line of *BOUNDARY, counted from 1."""
    first, last = [*line.fields, "", "", ""][1:3]
    if first.upper() in _KINDS:
        return _KINDS[first.upper()]
    last = last or first
    if not (
        first.isdecimal() and last.isdecimal() and int(first) <= int(last) <= _HIGHEST_DIRECTION
    ):
        raise line.error(
            "expected a node or a set, and then its first and last direction or a word such as "
            f"ENCASTRE, got {line.text!r}"
        )
    return tuple(range(int(first), int(last) + 1))


def _in_force(history: History) -> list[Card]:
    """Supports carry over, until the first *BOUNDARY of a step has OP=NEW."""
    cards: list[Card] = []
    for own in map(_boundaries, [history.model, *history.in_steps]):
        is_new = own and own[0][1].options.get("OP", "").upper() == "NEW"
        cards = own if is_new else cards + own
    return cards


def supports(deck: Deck) -> Iterator[tuple[list[Label], tuple[int, ...]]]:
    """The nodes and directions that are held in the step that gives the model."""
    for scope, keyword in _in_force(read_history(deck)):
        for line in keyword.data:
            directions = held_directions(line)
            nodes = deck.members("NSET", scope, line.fields[0])
            if nodes is None:
                raise line.error(f"there is no node and no *NSET {line.fields[0]!r}")
            yield nodes, directions
