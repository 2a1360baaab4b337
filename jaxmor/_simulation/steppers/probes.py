"""Derivatives along generic directions, which stand for the one that the caller takes.

The steps must suit the derivative too, which moves even where the solution rests. But reverse mode
has no direction yet when the steps are chosen: it only tells which arrays change. So each of those
gets a *probe*, a fixed direction that is generic enough to excite whatever any direction does.
Arrays have their own probes because their units differ.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._linalg import Dense, Matrix
from ..._model import Coefficient, coefficients_of
from ..._support import epsilon, flatten, no_tangent, push_forward, ratio, real_dtype, with_rule
from ..problem import TimeProblem, terms

T = TypeVar("T")
Moving = tuple[int, ...]
"""The arrays of a problem that one differentiation changes, by their places among its leaves."""
Orders = tuple[Moving, ...]
"""One for each differentiation so far."""

_FEW = 8
"""A signal's array of up to so many entries may mix units, and gets a probe for each."""


def moving_arrays(tangent: TimeProblem, problem: TimeProblem) -> Moving:
    """Those that matter to the steps. The outputs' own matrices do not."""
    idle = _places(problem, lambda x: (x.system.C, x.system.D))
    if not any(c.is_opaque for c in coefficients_of(problem.system)):
        idle += _places(problem, lambda x: x.p)  # The other coefficients hold it in their scales.
    changes = flatten(problem)[1].flatten_up_to(tangent)
    return tuple(i for i, change in enumerate(changes) if change is not None and i not in idle)


def _places(problem: TimeProblem, part: Callable[[TimeProblem], PyTree]) -> list[int]:
    """Those of the arrays in a part of the problem, among all its leaves."""
    _, structure = flatten(problem)
    return jax.tree.leaves(part(structure.unflatten(range(structure.num_leaves))))


def generic_like(array: Array, phase: int) -> Array:
    """Entries between 1/2 and 1 in size, with signs and sizes that follow no pattern."""
    index = jnp.arange(array.size, dtype=real_dtype()) + phase
    wave = jnp.cos(index**2 + 1)
    return ((wave + jnp.sign(wave)) / 2).reshape(array.shape).astype(array.dtype)


def _of_rates(problem: TimeProblem, least_power: int) -> list[tuple[Coefficient, Matrix]]:
    return [(c, matrix) for c, matrix in terms(problem.system.K) if c.power >= least_power]


def _mass_probe(data: Array, is_dense: bool, phase: int) -> Array:
    """A change of M whose force `dM x''` is as smooth as `M x''`, also if M is singular."""
    size = jnp.abs(data).max(initial=0)
    change = generic_like(data, phase) @ data if is_dense else data
    return jnp.where(size > 0, ratio(change, size), generic_like(data, phase))


def _directions(problem: TimeProblem, moving: Moving) -> tuple[TimeProblem, Array]:
    """The probes, stacked into one tangent; and the unit of the array that each one changes."""
    leaves, structure = flatten(jax.lax.stop_gradient(problem))
    d = len(problem.z0)
    in_signals = _places(problem, lambda x: (x.u, x.schedule, x.history))
    in_rates = _places(problem, lambda x: _of_rates(x, 1))
    masses = _places(problem, lambda x: [m.data for _, m in _of_rates(x, d)])
    dense = _places(problem, lambda x: [m for _, m in _of_rates(x, d) if isinstance(m, Dense)])
    blocks = {}
    units = []
    for i in moving:
        leaf = leaves[i]
        if i in in_signals and leaf.size <= _FEW:
            blocks[i] = jnp.eye(leaf.size, dtype=leaf.dtype).reshape(leaf.size, *leaf.shape)
        elif i in masses:
            blocks[i] = _mass_probe(leaf, i in dense, i)[None]
        else:
            blocks[i] = generic_like(leaf, i)[None]
        # A tiny entry may be a guess near zero, and not a unit. But a mass multiplies the noise.
        size = jnp.abs(leaf).max(initial=0)
        unit = jnp.where(size > 0, size, 1) if i in in_rates else jnp.maximum(size, 1)
        units += [unit] * len(blocks[i])

    stacked: list[Array | None] = [None] * len(leaves)
    before = 0
    for i, block in blocks.items():
        after = len(units) - before - len(block)
        stacked[i] = jnp.pad(block, [(before, after)] + [(0, 0)] * (block.ndim - 1))
        before += len(block)
    return structure.unflatten(stacked), jnp.stack(units)


def with_probes(function: Callable[..., PyTree], orders: Orders) -> Callable[..., PyTree]:
    """`function(problem, *states)`, on rows: the value first, and then its derivatives.

    The states and the results get a leading axis. Each order adds the derivatives of all earlier
    rows along each of its probes.
    """
    if not orders:
        return functools.partial(_row, function)
    *earlier, moving = orders
    lower = with_probes(function, tuple(earlier))
    if not moving:
        return lower

    def extended(problem: TimeProblem, *states: Array) -> PyTree:
        directions, units = _directions(problem, moving)
        groups = [rows.reshape(1 + len(units), -1, *rows.shape[1:]) for rows in states]

        def along_probe(direction: TimeProblem, *changes: Array) -> PyTree:
            values = [group[0] for group in groups]
            return push_forward(lower, (problem, *values), (direction, *changes))

        along_all = jax.vmap(along_probe, out_axes=(None, 0))
        results, changes = along_all(directions, *(group[1:] for group in groups))
        return jax.tree.map(_join, results, changes)

    return extended


def _row(function: Callable[..., PyTree], problem: TimeProblem, *states: Array) -> PyTree:
    return jax.tree.map(lambda a: a[None], function(problem, *(rows[0] for rows in states)))


def _join(rows: Array, changes: Array) -> Array:
    return jnp.concatenate([rows, changes.reshape(-1, *rows.shape[1:])])


def rounding_shares(problem: TimeProblem, orders: Orders) -> Float[Array, " rows"]:
    """For each row of `with_probes`, the share of the solution's size that may be rounding noise.

    At an equilibrium, a derivative can consist of nothing else.
    """
    shares = jnp.full(1, 100 * epsilon())
    for moving in filter(None, orders):
        _, units = _directions(problem, moving)
        shares = _join(shares, shares / units[:, None])
    return shares


def per_order(
    function: Callable[..., T], orders: Orders, problem: TimeProblem, *others: PyTree
) -> T:
    """`function(orders, problem, *others)`, for a check. It has no derivative, but each
    differentiation runs it anew, with one more order."""

    def rule(arguments: PyTree, tangents: PyTree) -> tuple[T, PyTree]:
        moving = moving_arrays(tangents[0], arguments[0])
        result = per_order(function, (*orders, moving), *arguments)
        return result, no_tangent(result)

    return with_rule(functools.partial(function, orders), rule, problem, *others)
