"""What a deck may hold beside its mesh. All else would make another structure, and is refused."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

from .deck import Deck, Label
from .keywords import Keyword, Line, canonical

SOLID = re.compile(r"C3D(4|10|8|20|27)(?!\d)")
SURFACE = re.compile(r"D?S\d|STRI|CP[SE]|CAX|M3D|R3D|SFM3D|DC2D")
CURVE = re.compile(r"T[23]D|B[23]\d|DC1D")
_POINT = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|GAP|CONN[23]D|DCOUP3D")
"""Like surfaces and curves, these elements do nothing until a keyword gives them a section."""


def _names(text: str) -> set[str]:
    return {canonical(name) for name in text.split(",")}


_HARMLESS = set.union(
    # The layout of the file, and the output that it asks for.
    _names(
        """HEADING, PREPRINT, PARAMETER, ASSEMBLY, END ASSEMBLY, SURFACE, OUTPUT, NODE OUTPUT,
        ELEMENT OUTPUT, CONTACT OUTPUT, ENERGY OUTPUT, INTEGRATED OUTPUT, NODE FILE, EL FILE,
        CONTACT FILE, ENERGY FILE, MODAL FILE, NODE PRINT, EL PRINT, CONTACT PRINT, ENERGY PRINT,
        FACE PRINT, SECTION PRINT, MODAL PRINT, MODAL OUTPUT, PRINT, MONITOR, FILE FORMAT,
        TIME POINTS, MATRIX OUTPUT, ELEMENT MATRIX OUTPUT, SUBSTRUCTURE MATRIX OUTPUT"""
    ),
    # The analyses, whose place jaxmor takes.
    _names(
        """STEP, END STEP, STATIC, DYNAMIC, FREQUENCY, COMPLEX FREQUENCY, BUCKLE, MODAL DYNAMIC,
        STEADY STATE DYNAMICS, RANDOM RESPONSE, RESPONSE SPECTRUM, SELECT EIGENMODES, VISCO,
        HEAT TRANSFER, COUPLED TEMPERATURE-DISPLACEMENT, UNCOUPLED TEMPERATURE-DISPLACEMENT,
        MATRIX GENERATE, SUBSTRUCTURE GENERATE, RETAINED NODAL DOFS, NO ANALYSIS, CONTROLS,
        SOLVER CONTROLS, SECTION CONTROLS, HOURGLASS STIFFNESS, BULK VISCOSITY, LOAD CASE,
        END LOAD CASE"""
    ),
    # Supports and loads, for which `fixed` and `drive` stand.
    _names(
        """BOUNDARY, CLOAD, DLOAD, DSLOAD, BASE MOTION, AMPLITUDE, SPECTRUM, TEMPERATURE, CFLUX,
        DFLUX, DSFLUX, FILM, SFILM, RADIATE, SRADIATE, PHYSICAL CONSTANTS"""
    ),
    # An isotropic material, for which `young`, `poisson` and `density` stand, and its heat.
    _names("MATERIAL, DENSITY, ORIENTATION, EXPANSION, CONDUCTIVITY, SPECIFIC HEAT"),
    # These only give details of a contact or a coupling, which is refused by its own keyword.
    _names(
        """SURFACE INTERACTION, SURFACE BEHAVIOR, FRICTION, CONTACT DAMPING, GAP CONDUCTANCE,
        CONTACT INCLUSIONS, CONTACT EXCLUSIONS, CONTACT PROPERTY ASSIGNMENT, KINEMATIC,
        DISTRIBUTING"""
    ),
)

_HARMLESS_OPTIONS = {
    "NODE": _names("NSET, INPUT, SYSTEM"),
    "ELEMENT": _names("TYPE, ELSET, INPUT"),
    "NSET": _names("NSET, ELSET, INSTANCE, GENERATE, INTERNAL, UNSORTED, FREQUENCY"),
    "ELSET": _names("ELSET, INSTANCE, GENERATE, INTERNAL, UNSORTED"),
    "PART": _names("NAME"),
    "INSTANCE": _names("NAME, PART"),
    "SOLIDSECTION": _names("ELSET, MATERIAL, ORIENTATION, CONTROLS, STACK DIRECTION"),
    "ELASTIC": _names("TYPE=ISO, TYPE=ISOTROPIC, DEPENDENCIES, MODULI"),
    "INITIALCONDITIONS": _names("TYPE=TEMPERATURE, TYPE=VELOCITY, TYPE=DISPLACEMENT"),
    "RESTART": _names("WRITE, FREQUENCY, OVERLAY, NUMBER INTERVAL, TIME MARKS"),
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


def with_section(deck: Deck, ignored: Collection[str]) -> set[Label]:
    """The elements that a *SOLID SECTION covers, which may also be trusses or plane ones."""
    sections = () if "SOLIDSECTION" in ignored else deck.named("SOLIDSECTION")
    return {label for scope, keyword in sections for label in _members(deck, scope, keyword)}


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
    covered = with_section(deck, ignored)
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
            "A solid consists of C3D4, C3D10, C3D8, C3D20 or C3D27 elements, joined where they "
            "share nodes, and takes its material from the arguments. To go on without the rest, "
            f"give `ignore` the names {list(faults)}. To keep it, have the solver write its "
            "matrices, and load those."
        )
    return [label for label in deck.elements if label not in left_out]
