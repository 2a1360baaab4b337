"""Every branch of a forced response, on a small model and on one that is being reduced."""

import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._model import System, terms_of
from ..._simulation import Atlas, Branch, Forced, Orbits, judge
from ..._support import serial_blas
from ..errors import EnrichedModel
from .reference import PeriodicReference, SampledOrbits, telling
from .settling import settle

_SAMPLED = 10
"""So many orbits of all further branches together check the basis."""


class Branches(NamedTuple):
    branches: list[Branch]
    aperiodic: Float[np.ndarray, "count 2"]


def find_branches(
    problem: Forced,
    system: System,
    p: np.ndarray,
    first: Orbits,
    error: float,
    harmonics: int | None,
) -> Branches:
    """`first` are the orbits of branch 0."""
    branch = judge(problem, system, p, first)
    with serial_blas(), np.errstate(all="ignore"):
        atlas = Atlas(system, p, branch, error, harmonics)
        atlas.add_from_top()
        if any(branch.stable is None for branch in atlas.branches):
            return Branches(atlas.branches, np.zeros((0, 2)))
        atlas.add_bifurcated()
        aperiodic = settle(atlas)
    return Branches(atlas.branches, aperiodic)


def _samples(branches: list[Branch]) -> list[tuple[Forced, Orbits]]:
    """The most different of the stable orbits of each branch."""
    families = []
    for branch in branches:
        matters = np.ones(len(branch.omega), bool) if branch.stable is None else branch.stable
        if matters.any():
            families.append((branch.problem, branch.orbits.take(np.flatnonzero(matters))))
    each = max(1, _SAMPLED // max(len(families), 1))
    return [(problem, orbits.take(telling(orbits, each))) for problem, orbits in families]


def find_branches_widely(
    reference: PeriodicReference,
    problem: Forced,
    p: np.ndarray,
    error: float,
    harmonics: int | None,
) -> tuple[Branches, EnrichedModel, float]:
    """The branches, a model that has them all, and what its basis may lack for the further ones.

    The reference has branch 0 already. `error` is for the harmonics, and for the basis, each.
    """
    model = reference.model
    if terms_of(model.system) and reference.surrogate.model.degree is not None:
        reference.add_pumped()

    def find() -> Branches:
        first = reference.orbits.widened(model.order)
        return find_branches(problem, model.small.system, p, first, error, harmonics)

    found = find()
    families = _samples(found.branches[1:])
    if not families:
        return found, model, 0.0
    narrow = copy.copy(model)
    further = SampledOrbits(model, list(families), p, error, reference.highest.max())
    further.refine(error)
    if further.widenings <= 1:
        return found, narrow, further.change
    return find(), model, further.change
