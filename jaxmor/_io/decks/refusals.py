"""What a deck may hold that CalculiX's stiffness and mass matrices would lack."""

from collections.abc import Iterator

from ..._support import warn
from .deck import Deck
from .flat import MESH
from .keywords import Keyword, canonical
from .steps import History
from .vocabulary import LAYOUT, keyword_names

_CYCLIC = "has complex matrices, one pair for each nodal diameter. Mesh the whole structure"
_DAMPER = "is in neither of CalculiX's matrices. Delete it, and add the damper with `feedback`"
_LACKING = {
    "CYCLICSYMMETRYMODEL": _CYCLIC,
    "SELECTCYCLICSYMMETRYMODES": _CYCLIC,
    "DASHPOT": _DAMPER,
    "CONTACTDAMPING": _DAMPER,
}

_WITH_AXES = keyword_names("ORIENTATION, TRANSFORM")
_WITH_DIRECTIONS = keyword_names("BEAM SECTION, BEAM GENERAL SECTION, SPRING")
_IN_A_PART = set.union(
    keyword_names("SOLID SECTION, SHELL SECTION, MEMBRANE SECTION, MASS"),
    *(MESH, LAYOUT, _WITH_AXES, _WITH_DIRECTIONS),
)
"""These refer to their part by names only, so they can be written once for each instance."""

_TURN = 7
"""The numbers in the line that turns an instance."""


def _in_a_part(instance: Keyword, keyword: Keyword) -> str:
    if keyword.name not in _IN_A_PART:
        return "stands in a part, and CalculiX knows no parts. Move it to the assembly"
    moves = [line.numbers() for line in instance.data]
    is_moved = any(map(any, moves))
    is_turned = any(len(numbers) == _TURN and numbers[-1] for numbers in moves)
    if (is_moved and keyword.name in _WITH_AXES) or (
        is_turned and keyword.name in _WITH_DIRECTIONS
    ):
        return (
            f"would not follow the instance {instance.option('NAME')} into its position. Write the "
            "deck without parts and assemblies"
        )
    return ""


def _objection(deck: Deck, scope: str, keyword: Keyword, has_rayleigh: bool) -> str:
    if keyword.name in _LACKING:
        return _LACKING[keyword.name]
    if keyword.name == "TIE" and {"CYCLICSYMMETRY", "MULTISTAGE"} & keyword.options.keys():
        return f"with cyclic symmetry {_CYCLIC}"
    if keyword.name == "RESTART" and "READ" in keyword.options:
        return "reads the model from another job. Load that job's deck"
    if keyword.name == "DAMPING" and not has_rayleigh:
        return (
            "is in neither of CalculiX's matrices. Give its ALPHA and BETA as `rayleigh`, or zeros "
            "for no damping"
        )
    return _in_a_part(deck.instances[scope], keyword) if scope else ""


def _friction(history: History) -> Iterator[Keyword]:
    """That of all interactions but the tied ones, for which it only gives a stiffness."""
    interactions: list[list[Keyword]] = [[]]
    for _, keyword in history.model:
        if keyword.name == "SURFACEINTERACTION":
            interactions.append([])
        interactions[-1].append(keyword)
    for cards in history.in_steps:
        interactions.append([keyword for _, keyword in cards])
    for keywords in interactions:
        laws = [canonical(x.options.get("PRESSURE-OVERCLOSURE", "")) for x in keywords]
        for keyword in keywords:
            has_coefficient = keyword.name == "FRICTION" and keyword.data
            if has_coefficient and keyword.data[0].numbers()[0] > 0 and "TIED" not in laws:
                yield keyword


def _refuse_contact(deck: Deck, history: History) -> None:
    pair = next((keyword for _, keyword in deck.named("CONTACTPAIR")), None)
    if pair is None:
        return
    if history.frequency is not None and not history.frequency.is_perturbation:
        raise pair.line.error(
            "CalculiX leaves *CONTACT PAIR out of a frequency step without PERTURBATION. Add that "
            "to the *STEP, or delete the contact"
        )
    for keyword in _friction(history):
        raise keyword.line.error(
            "*FRICTION makes the stiffness unsymmetric, and CalculiX writes half of it. Use *TIE "
            "or tied contact for surfaces that stick, or delete it for those that slide"
        )


def refuse_what_is_lacking(deck: Deck, history: History, has_rayleigh: bool) -> None:
    for scope, keyword in deck.keywords:
        if reason := _objection(deck, scope, keyword, has_rayleigh):
            raise keyword.line.error(f"*{keyword.title} {reason}")
    _refuse_contact(deck, history)


def warn_of_other_steps(deck: Deck, history: History, has_rayleigh: bool) -> None:
    """They are analyses of their own, but a user may take them for a part of the model."""
    if history.frequency is not None and len(list(deck.named("FREQUENCY"))) > 1:
        line = history.frequency.opening.line
        warn(f"Of several frequency steps, that of {line.place} gives the model.", UserWarning)
    for _, keyword in [] if has_rayleigh else list(deck.named("MODALDAMPING"))[:1]:
        warn(
            f"*MODAL DAMPING ({keyword.line.place}) belongs to an analysis, and the model is "
            "undamped. Give it as `rayleigh`, or as `damping` when reducing.",
            UserWarning,
        )
    for _, keyword in list(deck.named("COMPLEXFREQUENCY"))[:1]:
        warn(
            f"*COMPLEX FREQUENCY ({keyword.line.place}) belongs to an analysis, and the model has "
            "no Coriolis forces.",
            UserWarning,
        )
