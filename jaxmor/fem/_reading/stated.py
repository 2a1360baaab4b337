"""The isotropic materials and the supports that a deck gives its solid elements."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from ..._io import Deck, Keyword, Label, canonical, supports

_PLACES = {"young": ("ELASTIC", 0), "poisson": ("ELASTIC", 1), "density": ("DENSITY", 0)}
"""The keyword of each constant, and its field there."""


def _materials(deck: Deck) -> dict[str, dict[str, Keyword]]:
    """The keywords of each one, by their names."""
    materials: dict[str, dict[str, Keyword]] = {}
    current: dict[str, Keyword] = {}
    for _, keyword in deck.named("MATERIAL", "ELASTIC", "DENSITY"):
        if keyword.name == "MATERIAL":
            current = materials[canonical(keyword.option("NAME"))] = {}
        current[keyword.name] = keyword
    return materials


def _value(material: Mapping[str, Keyword], name: str, ignored: Collection[str]) -> float:
    wanted, field = _PLACES[name]
    keyword = material.get(wanted)
    if keyword is None or not keyword.data or wanted in ignored:
        opening = material["MATERIAL"]
        raise opening.line.error(
            f"the material {opening.option('NAME')} has no *{wanted} to use. Give `{name}`"
        )
    rows = [[*line.numbers(), 0.0] for line in keyword.data]
    if len({row[field] for row in rows}) > 1:
        raise keyword.line.error(
            f"*{wanted} changes with the temperature. Give `{name}`, or use `load` for the linear "
            "model"
        )
    return rows[0][field]


def constant(
    deck: Deck, sections: Sequence[Keyword], ignored: Collection[str], name: str
) -> Float[np.ndarray, " elements"]:
    """`young`, `poisson` or `density`, for the elements with these sections."""
    materials = _materials(deck)
    values = {}
    for line, section in {section.line: section for section in sections}.items():
        material = materials.get(canonical(section.option("MATERIAL")))
        if material is None:
            raise line.error(f"there is no material {section.option('MATERIAL')}. Give `{name}`")
        values[line] = _value(material, name, ignored)
    return np.array([values[section.line] for section in sections])


def held(
    deck: Deck, numbers: Mapping[Label, int], ignored: Collection[str]
) -> list[Int[np.ndarray, " nodes"]]:
    """The `numbers` of the nodes that are held along x, y and z. A solid's nodes do not turn."""
    by_direction: list[list[int]] = [[], [], []]
    local: set[Label] = set()
    for scope, keyword in deck.named("TRANSFORM"):
        local.update(deck.members("NSET", scope, keyword.option("NSET")) or ())
    for nodes, directions in () if "BOUNDARY" in ignored else supports(deck):
        axes = {1, 2, 3}.intersection(directions)
        if 0 < len(axes) < 3 and not local.isdisjoint(nodes):
            raise ValueError(
                "The deck has supports along the axes of a *TRANSFORM. Give `fixed`, or use `load` "
                "for the linear model."
            )
        for axis in axes:
            by_direction[axis - 1] += [numbers[node] for node in nodes]
    return [np.unique(np.array(nodes, int)) for nodes in by_direction]
