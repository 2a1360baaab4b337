"""Small models at a few sizes, so that those of a whole search share their compiled programs."""

import dataclasses
from typing import cast

import jax
import numpy as np
from jaxtyping import Array

from ..._linalg import Dense, Matrix
from ..._model import STRIDE, Elements, Form, Monomials, Pointwise, System, rebuild
from ..._support import pad_rows, to_device
from ..projection import project_linear


def _rounded_up(count: int) -> int:
    """The next of 8, 12, 16, 20, 24, 32, 40, 48, 64, ...: three sizes to each doubling."""
    sizes = np.outer(2 ** np.arange(30), [16, 20, 24])
    return int(min(size for size in [8, 12, *sizes.ravel()] if size >= count))


def _with_idle_rows(form: Pointwise) -> Pointwise:
    """The function is zero where its arguments are."""
    rows = _rounded_up(max(form.rows, 6 * form.factors[0].shape[1]))

    def longer(matrix: Matrix) -> Matrix:
        return Dense(to_device(pad_rows(np.asarray(matrix.data), rows)))

    left = pad_rows(np.asarray(form.left.data).T, rows).T  # type: ignore[union-attr]
    factors = tuple(map(longer, form.factors))
    return dataclasses.replace(form, factors=factors, left=Dense(to_device(left)))


def _with_idle_elements(form: Elements) -> Elements:
    """Each element gets its own rows of the bases, so that no shape tells which are neighbours."""
    form = form.chunk(0, _rounded_up(form.rows))
    states = np.asarray(form.dofs)
    V, W = (np.pad(basis, ((0, 1), (0, 0)))[states.ravel()] for basis in form.bases or ())
    dofs = np.arange(states.size, dtype=np.int32).reshape(states.shape)
    right = to_device(V)
    bases = right, right if np.array_equal(V, W) else to_device(W)
    return dataclasses.replace(jax.tree.map(to_device, form), dofs=to_device(dofs), bases=bases)


def padded(system: System, least: int) -> System:
    """With further states that no input reaches, up to a multiple of `STRIDE` from `least` on."""
    order = max(least, system.order)
    order += -order % STRIDE
    unit = cast(Array, np.eye(system.order, order))

    def pad(form: Form) -> Form:
        if isinstance(form, Monomials):
            return form.resized(order)
        if isinstance(form, Elements):
            return _with_idle_elements(form.project_elements(unit, unit))
        wider = form.project_cheaply(unit, unit)
        return _with_idle_rows(wider) if isinstance(wider, Pointwise) else wider  # type: ignore[return-value]

    return rebuild(system, pad, **project_linear(system, unit, unit, system.order))
