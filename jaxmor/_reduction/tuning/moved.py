"""From a reduction of a small model, or from tuned bases in it, to one of the full model."""

import dataclasses

import jax
import numpy as np

from ..._model import System
from ..._support import to_device
from ..descent import Bases, TunedBases
from ..projection import Realization, mass_matrix, realize
from ..result import Reduction


def bases_of(reduction: Reduction) -> Bases:
    sides = (reduction.V,) if reduction.galerkin else (reduction.V, reduction.W)
    if any(np.iscomplexobj(basis) for basis in sides):
        raise ValueError("`bases` needs a real `system`, or one with a loss factor.")
    return tuple(map(np.asarray, sides))


def _orthonormal(outer: np.ndarray, inner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns that span `outer @ inner`, and their coordinates in `outer`."""
    whole, triangle = np.linalg.qr(np.asarray(outer) @ inner)
    return whole, np.linalg.solve(triangle.T, inner.T).T


def _replaced(reduction: Reduction, small: Realization, full: System, bases: Bases) -> Reduction:
    V, right = _orthonormal(np.asarray(small.V), bases[0])
    is_galerkin = len(bases) == 1 and np.array_equal(small.V, small.W)
    W, left = (V, right) if is_galerkin else _orthonormal(np.asarray(small.W), bases[-1])
    on_device = to_device(V)
    return dataclasses.replace(
        reduction,
        rom=realize(small.system, right, left).system,
        V=on_device,
        W=on_device if is_galerkin else to_device(W),
        galerkin=is_galerkin,
        _source=None,
        _mass=mass_matrix(full, reduction.points.p),
    )


def lifted(reduction: Reduction, small: Realization, full: System) -> Reduction:
    """A reduction of `small`, which is a projection of `full`, as one of `full`."""
    return _replaced(reduction, small, full, bases_of(reduction))


def on_bases(
    reduction: Reduction, small: Realization, full: System, tuned: TunedBases
) -> Reduction:
    """The reduction goes on to these bases within `small`. Its points stay where they are."""
    count = len(tuned.losses)
    losses = np.array(tuned.losses)
    path = jax.tree.map(lambda x: np.broadcast_to(x, (count, *np.shape(x))), reduction.points)
    if reduction.loss_history is not None:
        losses = np.concatenate([reduction.loss_history, losses])
        path = jax.tree.map(lambda *parts: np.concatenate(parts), reduction.point_history, path)
    return dataclasses.replace(
        _replaced(reduction, small, full, tuned.bases),
        loss_history=to_device(losses),
        point_history=jax.tree.map(to_device, path),
    )
