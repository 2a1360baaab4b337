"""Leaving out the far part of a long model, where the response has died out.

Along a damped chain or line, the states fall exponentially with the distance from the ports. The
part near the ports then has the same bases as the whole, to rounding, at a cost that does not
depend on the length. That is verified on the bases, and never assumed.
"""

import dataclasses
import math
import mmap
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Int
from scipy.sparse.csgraph import breadth_first_order

from ..._model import Form, MatrixSum, System, rebuild, submatrix, terms_of
from ..._support import add_up
from ..projection import mass_matrix
from .report import Outcome

LONG_MODEL = 100_000
"""A shorter model is reduced whole in about the time that a failed try on a part would take."""
_FIRST = 4096
"""The states of the first part."""
_GROWTH = 8
"""Each further part is so many times larger."""
_LARGEST_SHARE = 1 / 20
"""Up to this share of the whole, all failed tries together cost little."""
_GONE = 1e-30
"""Even its square root is rounding error."""

States = Int[np.ndarray, " count"]


class NearPorts(NamedTuple):
    system: System
    states: States
    """Its states in the whole model, in rising order."""
    rim: States
    """Those of its own states that lie furthest from the ports: half of all."""

    def holds(self, rows: np.ndarray) -> bool:
        """Whether all these vectors have died out before the rim."""
        peaks = np.abs(rows).max(axis=1)
        at_rim = np.abs(rows[:, self.rim]).max(axis=1)
        return bool((at_rim <= _GONE * peaks).all())


def _by_distance(system: System, seeds: States) -> States:
    """The states that K connects to the seeds, the nearest first."""
    n = system.order
    graph = add_up(sp.csr_array(matrix.to_host() != 0) for matrix in system.K.matrices)
    # One more node, joined to all the seeds, is the start.
    indices = np.append(graph.indices, seeds)
    pointers = np.append(graph.indptr, graph.nnz + len(seeds))
    graph = sp.csr_array((np.ones(len(indices)), indices, pointers), shape=(n + 1, n + 1))
    return breadth_first_order(graph, n, directed=False, return_predecessors=False)[1:]


def _near(system: System, nearest: States) -> NearPorts | None:
    """The system on these states, unless one of its terms cannot be cut there."""
    states = np.sort(nearest)
    inner, outer = np.split(nearest, [len(nearest) // 2])

    def total(like: MatrixSum, *where: Any) -> MatrixSum:
        parts = tuple(submatrix(x.to_host(), *where) for x in like.matrices)
        return MatrixSum(like.coefficients, parts)

    forms = {id(x): x.restrict(states, inner) for term in terms_of(system) for x in term.forms}
    if any(form is None for form in forms.values()):
        return None
    K = total(system.K, states, states)
    B = total(system.B, states, slice(None), "column")
    C = total(system.C, slice(None), states, "row")
    part = rebuild(system, lambda form: cast(Form, forms[id(form)]), K=K, B=B, C=C)
    return NearPorts(part, states, np.searchsorted(states, outer))


def neighbourhoods(system: System) -> Iterator[NearPorts]:
    """Ever larger ones, while they are far smaller than the model."""
    # In a mesh of two or three dimensions, few states lie that many steps away.
    long = system.order >= LONG_MODEL and system.solver in ("tridiagonal", "banded", "partitioned")
    if not long:
        return
    driven = [matrix.to_host().nonzero()[0] for matrix in system.B.matrices]
    sensed = [matrix.to_host().nonzero()[1] for matrix in system.C.matrices]
    seeds = np.unique(np.concatenate(driven + sensed))
    size = max(_FIRST, 16 * len(seeds))
    largest = _LARGEST_SHARE * system.order
    if size > largest:
        return
    nearest_first = _by_distance(system, seeds)
    while size <= min(len(nearest_first), largest):
        near = _near(system, nearest_first[:size])
        if near is not None:
            yield near
        size *= _GROWTH


def _untouched_zeros(shape: list[int], dtype: np.dtype) -> np.ndarray:
    """Only the pages that are written take time and memory. NumPy would ask for huge ones."""
    count = math.prod(shape)
    pages = mmap.mmap(-1, max(1, count * dtype.itemsize), access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, dtype, count).reshape(shape)


def for_the_whole(outcome: Outcome, system: System, states: States) -> Outcome:
    """With bases that are zero outside these states."""
    reduction, findings, bases = outcome

    def spread(vectors: Any, axis: int = 1) -> Any:
        if vectors is None:
            return None
        shape = list(vectors.shape)
        shape[axis] = system.order
        whole = _untouched_zeros(shape, vectors.dtype)
        whole.swapaxes(0, axis)[states] = np.swapaxes(np.asarray(vectors), 0, axis)
        return whole

    V = jax.device_put(spread(reduction.V, 0))
    W = V if reduction.galerkin else jax.device_put(spread(reduction.W, 0))
    source = reduction._source
    if source is not None:
        dominant = source.dominant
        dominant = dominant._replace(right=spread(dominant.right), left=spread(dominant.left))
        source = source._replace(system=system, dominant=dominant)
    if bases is not None:
        bases = bases._replace(V=spread(bases.V, 0), W=spread(bases.W, 0))
    mass = mass_matrix(system, reduction.points.p)
    checks = reduction._states
    if checks is not None and checks.lift is not None:
        checks = checks._replace(lift=jax.device_put(spread(checks.lift, 0)))
    reduction = dataclasses.replace(reduction, V=V, W=W, _source=source, _mass=mass, _states=checks)
    return Outcome(reduction, findings, bases)
