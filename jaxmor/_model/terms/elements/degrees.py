"""Reading off a traced function whether it is a polynomial in its first argument.

Values could not tell: a law with a gap is a polynomial for as far as one cares to sample it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from ...._support import along

_LINEAR = frozenset(
    """add add_any sub neg reduce_sum cumsum broadcast_in_dim reshape squeeze transpose rev copy
    slice split concatenate stack unstack tile pad gather dynamic_slice dynamic_update_slice
    scatter scatter-add select_n""".split()  # noqa: SIM905
)
"""An index or a condition that depends on the state has an infinite degree, which these pass on."""


def _degree(line: JaxprEqn, given: list[float]) -> float:
    name = line.primitive.name
    if not any(given):
        return 0
    if name == "jit":
        inner = line.params["jaxpr"].jaxpr
        degree = _degrees(inner.eqns, dict(zip(inner.invars, given)))
        return max(map(degree, inner.outvars), default=0)
    if name in _LINEAR or (name == "div" and not given[1]):
        return max(given)
    if name in ("mul", "dot_general"):
        return sum(given)
    if name == "convert_element_type":
        return given[0] if line.outvars[0].aval.dtype.kind == "f" else math.inf  # type: ignore[attr-defined]
    power = {"square": 2, "integer_pow": line.params.get("y")}.get(name)
    if name == "pow" and isinstance(exponent := line.invars[1], Literal):
        power = float(np.asarray(exponent.val))
    return given[0] * power if power and power > 0 and power % 1 == 0 else math.inf


def _degrees(lines: Sequence[JaxprEqn], given: dict[Any, float]) -> Callable[[Any], float]:
    """For any value of the program, a bound on its degree, from the degrees that are given."""
    known = dict(given)

    def degree(value: Any) -> float:
        return 0 if isinstance(value, Literal) else known.get(value, 0)

    for line in lines:
        known |= dict.fromkeys(line.outvars, _degree(line, list(map(degree, line.invars))))
    return degree


def _trace(function: Callable[..., Array], *arguments: Array) -> tuple[Jaxpr, list[Any]]:
    with jax.disable_jit():  # Calls within are then written out.
        traced = jax.make_jaxpr(function)(*arguments)
    needed = set(map(id, traced.jaxpr.outvars))
    lines = []
    for line in reversed(traced.jaxpr.eqns):
        if needed.intersection(map(id, line.outvars)):
            needed.update(map(id, line.invars))
            lines.append(line)
    return traced.jaxpr.replace(eqns=lines[::-1]), list(traced.consts)


def polynomial_degree(function: Callable[..., Array], *arguments: PyTree) -> int | None:
    """A bound on the degree in the first argument; `None` if it is no polynomial."""
    jaxpr, _ = _trace(function, *arguments)
    degree = _degrees(jaxpr.eqns, {jaxpr.invars[0]: 1})(jaxpr.outvars[0])
    return int(degree) if math.isfinite(degree) else None


class Composition(NamedTuple):
    """`f(x, *data) = outer(inner(x, *data), *data)`, cut where its values pass the degree 2."""

    inner: Callable[..., list[Array]]
    outer: Callable[..., Array]
    outer_degree: float
    curved: list[int]
    """Which arrays of `inner` are quadratic."""
    stresses: list[int]
    """Those of them that `outer` multiplies by a linear one."""


def _cut(function: Callable[..., Array], *arguments: Array) -> Composition:
    jaxpr, constants = _trace(function, *arguments)
    state, *data = jaxpr.invars
    degree = _degrees(jaxpr.eqns, {state: 1})
    fixed = [line for line in jaxpr.eqns if degree(line.outvars[0]) == 0]
    early = [line for line in jaxpr.eqns if degree(line.outvars[0]) <= 2]
    late = [line for line in jaxpr.eqns if degree(line.outvars[0]) > 2]
    read = [value for line in late for value in line.invars] + list(jaxpr.outvars)
    cut = list(dict.fromkeys(value for value in read if 0 < degree(value) <= 2))

    def run(lines: list[JaxprEqn], inputs: list[Any], outputs: list[Any], values: list[Any]) -> Any:
        program = jaxpr.replace(eqns=lines, invars=[*inputs, *data], outvars=outputs)
        return jax.core.eval_jaxpr(program, constants, *values)

    def inner(x: Array, *row: Array) -> list[Array]:
        return run(early, [state], cut, [x, *row])

    def outer(z: list[Array], *row: Array) -> Array:
        return run(fixed + late, cut, jaxpr.outvars, [*z, *row])[0]

    products = [line for line in late if degree(line.outvars[0]) > max(map(degree, line.invars))]
    factors = {id(value) for line in products for value in line.invars}
    curved = [k for k, value in enumerate(cut) if degree(value) == 2]
    stresses = [k for k in curved if id(cut[k]) in factors]
    outer_degree = _degrees(late, dict.fromkeys(cut, 1))(jaxpr.outvars[0])
    return Composition(inner, outer, outer_degree, curved, stresses)


def two_quadratics(function: Callable[..., Array], *arguments: Array) -> Composition | None:
    """A cubic as a composition, if the outer function is quadratic too.

    A force that is a deformation gradient times a stress is of this kind.
    """
    parts = _cut(function, *arguments)
    return parts if parts.outer_degree == 2 and parts.stresses else None


def has_quadratic_strain(energy: Callable[..., Array], *arguments: Array) -> bool:
    return bool(_cut(energy, *arguments).curved)


def quadratic_in_strains(energy: Callable[..., Array], *arguments: Array) -> Callable[..., Array]:
    """The energy, with its outer function replaced by the Taylor terms of degree 1 and 2."""
    parts = _cut(energy, *arguments)

    def truncated(x: Array, *data: Array) -> Array:
        rest = parts.inner(jnp.zeros_like(x), *data)
        strains = [z - z0 for z, z0 in zip(parts.inner(x, *data), rest)]
        slope = along(lambda z: parts.outer(z, *data), strains)
        first, second = jax.jvp(slope, (rest,), (strains,))
        return first + second / 2

    return truncated
