"""The job for CalculiX: a deck up to its frequency step, which now writes the matrices."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from .deck import Deck
from .flat import MESH, FlatDeck, card
from .keywords import Keyword, named_file
from .probes import Probe, probe_lines, switch_probes
from .steps import Card, History, Step, supports
from .vocabulary import ANALYSES, LAYOUT, LOADS, keyword_names

_UNKNOWN_TO_CALCULIX = keyword_names(
    "SOLVER CONTROLS, SECTION CONTROLS, HOURGLASS STIFFNESS, BULK VISCOSITY, SPECTRUM"
)
_LEFT_OUT = MESH | LAYOUT | _UNKNOWN_TO_CALCULIX | keyword_names("RESTART, DAMPING, FREQUENCY")
_PASSING = _LEFT_OUT | ANALYSES | LOADS | keyword_names("BOUNDARY, MODAL DAMPING, GREEN")
"""A step with only these hands nothing but its supports to a step that is no perturbation."""

_MODAL = keyword_names("FREQUENCY, MODAL DYNAMIC, STEADY STATE DYNAMICS, COMPLEX FREQUENCY")

_CONSTRAINTS = keyword_names("RIGID BODY, COUPLING, DISTRIBUTING COUPLING, MPC, TIE, EQUATION")
_IDLE = "JAXMOR_IDLE"
_READ_FILES = "INPUT", "FILE"
_WRITTEN_FILES = "OUTPUT", "OUTPUTFILE", "FILENAME"


def is_preloaded(deck: Deck, history: History) -> bool:
    """Whether the model is linearized about the state that the earlier steps leave.

    A frequency step says so itself. An added one takes the load of a linear step for a load case,
    and that of a step with large displacements or contact for a preload.
    """
    if history.frequency is not None:
        return history.frequency.is_perturbation
    has_contact = any(deck.named("CONTACTPAIR"))
    return has_contact or any(step.has_large_displacements for step in history.earlier)


def _has_lasting_effects(history: History) -> bool:
    names = {keyword.name for cards in history.in_steps for _, keyword in cards}
    return not names <= _PASSING or any(step.has_large_displacements for step in history.earlier)


def _is_modal(step: Step) -> bool:
    """Whether it is an analysis by modes that changes no support."""
    names = {keyword.name for _, keyword in step.cards}
    return bool(names & _MODAL) and names <= _PASSING - {"BOUNDARY"}


class Job:
    def __init__(self, flat: FlatDeck, history: History, path: Path):
        self.flat = flat
        self.history = history
        self.path = path
        self.is_preloaded = is_preloaded(flat.deck, history)
        self.runs_steps = self.is_preloaded or _has_lasting_effects(history)
        """Otherwise the earlier steps are skipped, since they may be long or fail."""
        self.steps = (
            list(itertools.dropwhile(_is_modal, history.earlier)) if self.runs_steps else []
        )
        """The earlier ones that CalculiX has to solve."""
        self.files: dict[str, Path] = {}
        """The other files that CalculiX reads, such as temperatures, by their names in the job."""

    def _within_the_folder(self, keyword: Keyword) -> Keyword:
        options = dict(keyword.options)
        for key in options.keys() & _READ_FILES:
            file = named_file(keyword, key, (self.path, keyword.line.path))
            options[key] = f"input{len(self.files)}{file.suffix}"
            self.files[options[key]] = file
        for key in options.keys() & _WRITTEN_FILES:
            options[key] = "output"
        # No output is asked for, at these times or at others.
        options.pop("TIMEPOINTS", None)
        return keyword._replace(options=options)

    def _cards(self, cards: Iterable[Card], left_out: set[str]) -> Iterator[str]:
        for scope, keyword in cards:
            # Without data, *SYSTEM returns to the global axes.
            if keyword.name not in left_out and (keyword.name != "SYSTEM" or keyword.data):
                yield from self.flat.keyword(scope, self._within_the_folder(keyword))

    def _supports(self) -> Iterator[str]:
        rows = []
        for nodes, directions in supports(self.flat.deck):
            rows += [(self.flat.number(node), k) for node in nodes for k in directions]
        return card("BOUNDARY", {}, rows) if rows else iter(())

    def _earlier_step(self, step: Step, extra: Iterable[str]) -> Iterator[str]:
        yield from card("STEP", step.opening.options)
        yield from self._cards(step.cards, _LEFT_OUT - {"FREQUENCY"})
        yield from extra
        yield from card("END STEP")

    def _has_chained_constraints(self, probes: Sequence[Probe]) -> bool:
        """Whether a constraint other than a support, such as a probe's, may depend on another."""
        if any(self.flat.deck.named(*_CONSTRAINTS)):
            return True
        held: dict[int, set[int]] = defaultdict(set)
        for nodes, directions in supports(self.flat.deck):
            for node in nodes:
                held[self.flat.number(node)].update(directions)
        ports = ((held[node], probe.direction) for probe in probes for node in probe.nodes)
        return any(own & {4, 5, 6} and direction not in own for own, direction in ports)

    def _idle_frame(self) -> Iterator[str]:
        """A *TRANSFORM on a node of its own.

        After a step with large displacements, CalculiX 2.20 resolves a chain of constraints only
        if the deck has one. Otherwise it takes the unknowns that they share for zero.
        """
        yield from card("NODE", {"NSET": _IDLE}, [[self.flat.spare, 0, 0, 0]])
        yield from card("TRANSFORM", {"NSET": _IDLE}, [[1, 0, 0, 0, 1, 0]])

    def lines(self, probes: Sequence[Probe]) -> Iterator[str]:
        yield from self.flat.mesh()
        left_out = _LEFT_OUT if self.runs_steps else _LEFT_OUT | {"BOUNDARY"}
        yield from self._cards(self.history.model, left_out)
        if self.steps and self._has_chained_constraints(probes):
            yield from self._idle_frame()
        yield from probe_lines(self.flat, probes)
        # The probes' springs would make a step singular that CalculiX has to solve.
        for step in self.steps:
            is_first = step is self.steps[0]
            yield from self._earlier_step(step, switch_probes(False) if is_first and probes else ())
        yield from card("STEP", {"PERTURBATION": ""} if self.is_preloaded else {})
        yield from card("FREQUENCY", {"SOLVER": "MATRIXSTORAGE"})
        if self.steps and probes:
            yield from switch_probes(True)
        yield from (
            self._cards(self.history.last, _LEFT_OUT) if self.runs_steps else self._supports()
        )
        yield from card("END STEP")
