"""What a deck may hold beside its mesh. All else would make another structure, and is refused."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

from ..._io import ANALYSES, LAYOUT, LOADS, Deck, Keyword, Label, Line, canonical, keyword_names

SOLID = re.compile(r"C3D(4|10|6|15|8|20|27)(?!\d)")
SURFACE = re.compile(r"D?S\d|STRI|CP[SE]|CAX|M3D|R3D|SFM3D|DC2D")
CURVE = re.compile(r"T[23]D|B[23]\d|DC1D")
_POINT = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|GAP|CONN[23]D|DCOUP3D")
"""Like surfaces and curves, these elements do nothing until a keyword gives them a section."""


_HARMLESS = set.union(
    LAYOUT,
    ANALYSES,
    LOADS,
    keyword_names("SURFACE, BOUNDARY"),
    # An isotropic material, and its heat.
    keyword_names("MATERIAL, DENSITY, ORIENTATION, EXPANSION, CONDUCTIVITY, SPECIFIC HEAT"),
    # These only give details of a contact or a coupling, which is refused by its own keyword.
    keyword_names(
        """SURFACE INTERACTION, SURFACE BEHAVIOR, FRICTION, CONTACT DAMPING, GAP CONDUCTANCE,
        CONTACT INCLUSIONS, CONTACT EXCLUSIONS, CONTACT PROPERTY ASSIGNMENT, KINEMATIC,
        DISTRIBUTING"""
    ),
)

_HARMLESS_OPTIONS = {
    "NODE": keyword_names("NSET, INPUT, SYSTEM"),
    "ELEMENT": keyword_names("TYPE, ELSET, INPUT"),
    "NSET": keyword_names("NSET, ELSET, INSTANCE, GENERATE, INTERNAL, UNSORTED, FREQUENCY"),
    "ELSET": keyword_names("ELSET, INSTANCE, GENERATE, INTERNAL, UNSORTED"),
    "PART": keyword_names("NAME"),
    "INSTANCE": keyword_names("NAME, PART"),
    "SOLIDSECTION": keyword_names("ELSET, MATERIAL, ORIENTATION, CONTROLS, STACK DIRECTION"),
    "ELASTIC": keyword_names("TYPE=ISO, TYPE=ISOTROPIC, DEPENDENCIES, MODULI"),
    "INITIALCONDITIONS": keyword_names("TYPE=TEMPERATURE, TYPE=VELOCITY, TYPE=DISPLACEMENT"),
    "RESTART": keyword_names("WRITE, FREQUENCY, OVERLAY, NUMBER INTERVAL, TIME MARKS"),
}
"""The keywords that are harmless with only these options. One without a value may have any."""


def _objection(keyword: Keyword) -> str:
    """The keyword as a message names it, or nothing if it is harmless."""
    # Without data, *SYSTEM returns to the global axes.
    if keyword.name in _HARMLESS or (keyword.name == "SYSTEM" and not keyword.data):
        return ""
    if keyword.name not in _HARMLESS_OPTIONS:
        return f"*{keyword.title}"
    for option, value in keyword.options.items():
        setting = canonical(f"{option}={value}") if value else option
        if _HARMLESS_OPTIONS[keyword.name].isdisjoint([option, setting]):
            return f"*{keyword.title} with {setting}"
    return ""


def _members(deck: Deck, scope: str, keyword: Keyword) -> list[Label]:
    """The elements to which a keyword gives a section or another property."""
    name = keyword.options.get("ELSET")
    if keyword.name in ("ELEMENT", "ELSET", "NSET") or not name:
        return []
    try:
        return deck.find("ELSET", scope, name, keyword.line)
    except ValueError:
        # Other keywords are refused or ignored as a whole, and some define the set themselves.
        if keyword.name == "SOLIDSECTION":
            raise
        return []


def sections(deck: Deck, ignored: Collection[str]) -> dict[Label, Keyword]:
    """The last *SOLID SECTION of each element that has one, which may also be a truss or plane."""
    cards = () if "SOLIDSECTION" in ignored else deck.named("SOLIDSECTION")
    return {label: keyword for scope, keyword in cards for label in _members(deck, scope, keyword)}


def _left_out(deck: Deck, ignored: Collection[str]) -> set[Label]:
    """The elements of an ignored type, and those that exist only for an ignored keyword."""
    labels = {label for label, element in deck.elements.items() if element.type in ignored}
    for scope, keyword in deck.named(*ignored):
        members = _members(deck, scope, keyword)
        labels.update(x for x in members if not SOLID.match(deck.elements[x].type))
    return labels


def _faults(
    deck: Deck, ignored: Collection[str], left_out: set[Label]
) -> Iterator[tuple[str, str, Line]]:
    """All that is refused: its name for `ignore`, the words for it, and where it stands."""
    for scope, keyword in deck.keywords:
        if keyword.name in ignored:
            continue
        members = _members(deck, scope, keyword)
        if members and left_out.issuperset(members):
            continue
        if words := _objection(keyword):
            yield keyword.title, words, keyword.line
    covered = sections(deck, ignored)
    for label, (kind, _, line) in deck.elements.items():
        if label in left_out or SOLID.match(kind):
            continue
        is_marker = any(pattern.match(kind) for pattern in (SURFACE, CURVE, _POINT))
        if label in covered or not is_marker:
            yield kind, f"elements of the type {kind}", line


def kept_elements(deck: Deck, ignored: Collection[str], path: Path) -> list[Label]:
    """The solid elements, and those that only mark regions. Anything else must be `ignored`."""
    left_out = _left_out(deck, ignored)
    faults: dict[str, str] = {}
    for name, words, line in _faults(deck, ignored, left_out):
        file = "" if line.path == path else f" of {line.path.name}"
        faults.setdefault(name, f"{words} (line {line.number}{file})")
    if faults:
        raise ValueError(
            f"Cannot read {path}: it has {', '.join(faults.values())}, which the model would lack. "
            "A solid consists of tetrahedra, wedges and bricks of an isotropic material, joined "
            "where they share nodes. For the linear model of the whole deck, use `load`. To go on "
            f"without the rest, give `ignore` the names {list(faults)}."
        )
    return [label for label in deck.elements if label not in left_out]
