"""Keeping the LAPACK calls of an implicit diffrax solver out of batches, which can deadlock."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import lineax as lx
from jaxtyping import PyTree

from ..._support import one_at_a_time


def _looped(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`one_at_a_time`, for arguments and results that hold more than arrays."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    others = []

    def on_arrays(arrays: PyTree) -> PyTree:
        result, other = eqx.partition(function(*eqx.combine(arrays, rest)), eqx.is_array)
        others.append(other)
        return result

    return eqx.combine(one_at_a_time(on_arrays)(jax.lax.stop_gradient(arrays)), others[0])


class _UnbatchedSolver(lx.AbstractLinearSolver):
    inner: lx.AbstractLinearSolver

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> PyTree:
        return _looped(self.inner.init, operator, options)

    def compute(self, state: PyTree, vector: PyTree, options: dict[str, Any]) -> Any:
        return _looped(self.inner.compute, state, vector, options)

    def transpose(self, state: PyTree, options: dict[str, Any]) -> Any:
        return self.inner.transpose(state, options)

    def conj(self, state: PyTree, options: dict[str, Any]) -> Any:
        return self.inner.conj(state, options)

    def assume_full_rank(self) -> bool:
        return self.inner.assume_full_rank()


def without_batches(solver: PyTree) -> PyTree:
    def is_linear(part: object) -> bool:
        return isinstance(part, lx.AbstractLinearSolver)

    return jax.tree.map(
        lambda x: _UnbatchedSolver(x) if is_linear(x) else x, solver, is_leaf=is_linear
    )
