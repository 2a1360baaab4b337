"""Exact interpolation: projecting onto the whole of V and W."""

import jax
import jax.numpy as jnp

from .._model import System, expanded, read_system, resident
from .._support import AnyArray, Scalar, epsilon, is_eager, is_traced, library, pad_rows
from . import interpolatory
from .at_points import Diagnostics, report
from .interpolatory import NEGLIGIBLE, CompressedBases, DominantSubspaces, WeightedPoints
from .points import Points
from .result import NO_RESPONSE, Reduction, reduce_onto
from .subspaces import DifferentiableSVD, orthonormalize


def interpolate(system: System, points: Points, *, galerkin: bool = False) -> Reduction:
    """The reduced model that interpolates the transfer functions at the points.

    `F_L`, `F_H` and `F_N` match at `(sigma, ..., sigma)` along the input directions. A two-sided
    projection also matches them at `(sigma, ..., sigma, mu)` along the output directions, and where
    `mu = sigma`, their first derivatives in each frequency and in `p`. `verify` lists them all.

    The order is the number of independent vectors. Under `jit`, `vmap` and `grad` it is the number
    of vectors, and dependent ones leave states that no input reaches.

    Args:
        galerkin: use `W = V`, which keeps symmetry and definiteness but only the right conditions.
    """
    system = expanded(read_system(system))
    points = interpolatory.complete(system, points)
    interpolatory.check_reducible(system, points)
    task = interpolatory.unit_weights(system, points, galerkin)
    if not is_eager(system, task.rows):
        return report(task, *interpolate_traced(resident(system), task))
    return _project_onto(system, task, interpolatory.stream_bases(system, task.rows, task.options))


@jax.jit
def interpolate_traced(system: System, task: WeightedPoints) -> tuple[Reduction, Diagnostics]:
    bases = interpolatory.whole_bases(system, task.rows, task.options)
    return _project_onto(system, task, bases), Diagnostics(bases.singular)


def _fill(own: AnyArray, other: AnyArray, count: Scalar) -> AnyArray:
    """Complete the smaller of two orthonormal bases by what it lacks most of the larger one."""
    stack = library(own).vstack([own, (other - (other @ own.conj().T) @ own) / 2])
    return DifferentiableSVD(stack @ stack.conj().T).leading(count, len(own)) @ stack


def _project_onto(system: System, task: WeightedPoints, bases: CompressedBases) -> Reduction:
    sides = [*bases.right, *bases.left]
    spectra = list(map(DifferentiableSVD, sides))
    ranks = [spectrum.rank(NEGLIGIBLE * epsilon()) for spectrum in spectra]
    count: Scalar
    if is_traced(sides):
        count = jnp.maximum(ranks[0], ranks[-1])
        size = max(min(side.shape) for side in sides)
    elif min(ranks) == 0:
        raise ValueError(NO_RESPONSE)
    else:
        count = size = int(max(ranks))
    spans = [s.leading(rank, size) @ side for s, rank, side in zip(spectra, ranks, sides)]
    if len(spans) == 2 and (is_traced(sides) or ranks[0] != ranks[1]):
        right, left = map(orthonormalize, spans)
        spans = [_fill(right, left, count), _fill(left, right, count)]
    length = max(len(spectrum.values) for spectrum in spectra)
    values = [pad_rows(spectra[i].values, length) for i in (-1, 0)]
    left = spans[1] if bases.left else None
    subspaces = DominantSubspaces(spans[0], left, library(values[0]).stack(values), count)
    return reduce_onto(system, task.points, subspaces, count, factorizations=task.factorizations)
