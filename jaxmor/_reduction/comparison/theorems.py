"""The interpolation conditions, checked on the transfer functions and their JAX derivatives."""

import functools
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._linalg import sweep
from ..._model import FUNCTIONS, System, plan_transfer, read_system, resident
from ..._support import AnyArray, complex_dtype, is_traced, namespace, ratio, to_device
from ..interpolatory import PointBatch, as_rows, complete, refuse_singular
from ..points import Points
from ..result import Reduction, check_reduction
from .pairs import TransferFunction, functions_of, read_rom, table

Sample = tuple[Array, Array]
"""Values of a transfer function, and where K is singular."""


class Verification(eqx.Module):
    """The result of `verify`. It prints as a table."""

    _names: tuple[str, ...] = eqx.field(static=True)
    _residuals: Float[Array, "conditions points"]

    @property
    def residuals(self) -> dict[str, AnyArray]:
        """By condition: the largest mismatch at any point, over the largest value at any point."""
        return dict(zip(self._names, namespace(self).asarray(self._residuals).max(axis=1)))

    @property
    def max_residual(self) -> AnyArray:
        """The largest of all `residuals`."""
        return namespace(self).asarray(self._residuals).max()

    def __repr__(self) -> str:
        if is_traced(self):
            return "Verification(traced)"
        residuals = np.asarray(self._residuals)
        rows = [(n, f"{r.max():.1e}", str(r.argmax())) for n, r in zip(self._names, residuals)]
        return table(("condition", "residual", "worst point"), rows)


@functools.cache
def _evaluator(function: TransferFunction, derivatives: bool) -> Callable[..., Sample]:
    """For `sweep`: the value at a row `(s, p)`, then its derivative in each entry of both."""

    def evaluate(system: System, row: tuple[Array, Array]) -> Sample:
        def at(s: Array, p: Array) -> Sample:
            return FUNCTIONS[function.kind](system, (s, p))

        if not derivatives:
            value, singular = at(*row)
            return value[None], singular

        # The functions are analytic, so a real step in s gives the complex derivative.
        def slope(step: Array) -> tuple[Array, ...]:
            ds = step[: function.slots].astype(row[0].dtype)
            dp = step[function.slots :]
            return jax.jvp(at, row, (ds, dp), has_aux=True)

        steps = jnp.eye(function.slots + len(row[1]))
        value, slopes, singular = jax.vmap(slope, out_axes=(None, 0, None))(steps)
        return jnp.concatenate([value[None], slopes]), singular

    return evaluate


def _along(values: AnyArray, c: AnyArray | None, b: AnyArray, times: int) -> AnyArray:
    """Apply `c` (if given) to the output axis, and `b` to the last `times` factors."""
    xp = namespace(values, b, c)
    for axis, direction in [(1, c)] * (c is not None) + [(-1 - i, b) for i in range(times)]:
        moved = xp.einsum("i...j,ijk->i...k", xp.moveaxis(values, axis, -1), direction)
        values = xp.moveaxis(moved, -1, axis)
    return values.reshape(len(values), -1)


def _conditions(
    model: System, function: TransferFunction, rows: PointBatch, galerkin: bool, strict: bool
) -> Iterator[tuple[str, AnyArray]]:
    """The name of each promised condition, and the model's side of it at every point."""
    k = function.degree
    b, c = (rows.b, rows.c)
    hermite = rows.mu is None and not galerkin

    def sample(last: AnyArray, derivatives: bool) -> AnyArray:
        """The values at `(sigma, ..., sigma, last)`, with one axis for each Kronecker factor."""
        slots = [rows.sigma] * (function.slots - 1) + [last]
        s = namespace(rows).stack(slots, axis=1).astype(complex_dtype())
        copies = 1 + derivatives * (function.slots + rows.p.shape[1])
        plan = plan_transfer(model, function.kind, s.shape, copies)
        evaluate = _evaluator(function, derivatives)
        values, singular = sweep(evaluate, resident(model), (s, rows.p), plan)
        factors = (model.n_inputs,) * (k + (function.kind == "N"))
        values = namespace(values).asarray(values).reshape(len(last), copies, -1, *factors)
        flags = namespace(singular).stack([singular & (last is s) for s in rows[:2]], axis=1)
        return refuse_singular(values, flags, rows) if strict else values

    def name(last: str, free: int, left: bool) -> str:
        arguments = ",".join(["σ"] * (function.slots - 1) + [last])
        factors = ["I"] * (free + (function.kind == "N")) + ["b"] * (k - free)
        right = factors[0] if len(factors) == 1 else f"({'⊗'.join(factors)})"
        right = f" {right}" if model.n_inputs > 1 and "b" in factors else ""
        return f"{'cᵀ' * (left and model.n_outputs > 1)}{function.name}({arguments}){right}"

    values = sample(rows.sigma, hermite)
    yield name("σ", 0, False), _along(values[:, 0], None, b, k)
    if galerkin:
        return
    # With one input and one output, and mu = sigma, this would repeat the first condition.
    if not hermite or model.n_inputs * model.n_outputs > 1:
        at_mu = values if hermite else sample(rows.mu, False)
        yield name("σ" if hermite else "μ", 1, True), _along(at_mu[:, 0], c, b, k - 1)
    if hermite:
        variables = ["s"] if function.slots == 1 else [f"s{j + 1}" for j in range(function.slots)]
        variables += [f"p[{i}]" for i in range(rows.p.shape[1])]
        for i, variable in enumerate(variables, start=1):
            yield f"∂/∂{variable} {name('σ', 0, True)}", _along(values[:, i], c, b, k)


def verify(
    system: System,
    reduction: Reduction,
    *,
    points: Points | None = None,
    galerkin: bool | None = None,
) -> Verification:
    """The residual of every interpolation condition that the reduction's projection promises.

    After `interpolate` they are at rounding level. After `reduce` they show how nearly the
    conditions survive the truncation. Derivatives are promised only if `mu = sigma` throughout.

    Args:
        points: check at these points, and not at the reduction's own.
        galerkin: check the conditions of this kind of projection, and not of the one used.
    """
    check_reduction(reduction)
    system = read_system(system)
    rom = read_rom(system, reduction, "reduction")
    rows = as_rows(system, complete(system, reduction.points if points is None else points))
    galerkin = reduction.galerkin if galerkin is None else galerkin
    names = []
    residuals = []
    for function in functions_of(system):
        sides = [_conditions(x, function, rows, galerkin, x is system) for x in (system, rom)]
        for (name, exact), (_, reduced) in zip(*sides):
            xp = namespace(exact, reduced)
            error = ratio(xp.abs(exact - reduced).max(axis=1), xp.abs(exact).max())
            names.append(name)
            residuals.append(xp.where(xp.isfinite(error), error, np.inf))
    return Verification(tuple(names), to_device(namespace(residuals).stack(residuals)))
