"""Bases within a wide model that may still grow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._support import norm, ratio
from ..errors import EnrichedModel, grid_of, run_on_grid
from ..sampling import SAMPLES, training_probes
from ..surrogate import ProjectedModel, as_columns
from ..truncation import compressed, energy_scales, family_of, real_rows
from .bases import Bases, tune_bases
from .runs import runs_loss

_ROOM = 19
"""So many further directions hold nearly all that a descent can gain."""


def width_for(order: int) -> int:
    """The least order of a wide model in which bases of this order have room to move."""
    return order + _ROOM


class WideBases(NamedTuple):
    """They are kept as full vectors, since the wide model's own coordinates change as it grows."""

    vectors: tuple[Float[np.ndarray, "r n"], ...]

    @classmethod
    def of(cls, model: EnrichedModel, bases: Bases) -> "WideBases":
        return cls(tuple(basis.T @ model.V for basis in bases))

    def within(self, model: EnrichedModel) -> Bases:
        rows = model.rows
        return tuple(rows @ model.coordinates(vectors).T for vectors in self.vectors)


def from_snapshots(
    model: EnrichedModel, runs: Sequence[Float[np.ndarray, "samples size"]], order: int, sides: int
) -> list[Bases]:
    """Starts from the wide model's states: by their energy, and balanced against the left vectors.

    With one side, only the first.
    """
    domain = model.domain
    wide = model.surrogate.model.restrict(model.rows, model.rows).linear()
    scales = energy_scales(wide, domain)
    motion = compressed(*(ratio(x, norm(x)) for x in runs if np.isfinite(x).all()))
    V = family_of(wide, scales, motion, None).dominant.right[:order].T
    starts = [(V,) * sides]
    if sides == 2:
        rows = domain.rows(domain.plain(per_decade=4, least=12))
        left = np.nan_to_num(as_columns(wide.solve(rows, two_sided=True).left[0]).T, posinf=0)
        left = compressed(real_rows(left, model.system))
        balanced = family_of(wide, scales, motion, left).dominant
        starts.append((balanced.right[:order].T, np.asarray(balanced.left)[:order].T))
    return [bases for bases in starts if bases[0].shape[1] == order]


def descend_on_probes(
    model: EnrichedModel,
    inputs: Float[np.ndarray, "2 m"],
    rivals: Sequence[ProjectedModel],
    sides: int,
    steps: int,
) -> ProjectedModel:
    """A better model of the rivals' order within the wide one, by its error on many probes.

    The rivals and the result are restrictions of the surrogate.
    """
    domain = model.domain
    surrogate = model.surrogate.model
    wide = model.small.system
    rows = model.rows
    probes, substeps = training_probes(surrogate, domain, inputs)
    y, x = run_on_grid(wide, grid_of(wide, probes, substeps * (SAMPLES - 1)))

    order = rivals[0].order
    starts = from_snapshots(model, list(np.moveaxis(x, 2, 0)), order, sides)
    for rival in rivals:
        if rival.order == order:
            mixes = [np.asarray(basis.mix) for basis in rival.bases[:sides]]
            starts.append(tuple(rows[:, : mix.shape[1]] @ mix.T for mix in mixes))
    samples = domain.spread(0) if domain.box.size else None
    loss = runs_loss(wide, probes, y)
    bases, _ = tune_bases(wide, starts, loss, rate=domain.centre, samples=samples, steps=steps)
    return surrogate.restrict(bases[0].T @ rows, bases[-1].T @ rows)
