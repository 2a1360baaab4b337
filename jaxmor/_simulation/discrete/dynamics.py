"""A small model's equations `sum(K_k x^(k)) = B u + force(x, u, x')`, on dense matrices."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Inexact

from ..._model import (
    MatrixSum,
    Motion,
    System,
    Terms,
    check_box,
    check_inputs,
    check_parameter_count,
    coefficients_of,
    companion,
    force,
    power_blocks,
    read_system,
    refuse_loss_factor,
    replaced,
    tangent,
    uses_velocity,
    validity_of,
    with_delays,
)
from ..._support import (
    AnyArray,
    as_numbers,
    as_real,
    complex_dtype,
    is_traced,
    real_dtype,
    stopped,
)
from ..problem import mass_uses_p, terms, time_order
from ..stiffness import is_invertible, typical_parameters

_LARGEST_SPARSE = 400
"""The most states of a sparse model that is made dense."""
_MASS_ACCURACY = 1e-6
"""A mass matrix counts as singular if its inverse could lose more than this."""


def part(total: MatrixSum | None, tau: float) -> MatrixSum | None:
    """The terms that have this delay, without it. Zero stands for none."""
    pairs = [
        (c, matrix) for c, matrix in terms(total) if float(0 if c.tau is None else c.tau) == tau
    ]
    if not pairs:
        return None
    coefficients = tuple(dataclasses.replace(c, tau=None) for c, _ in pairs)
    return MatrixSum(coefficients, tuple(matrix for _, matrix in pairs))


def undelayed(system: System) -> System:
    """The system without its delayed terms."""
    parts = {}
    for name in "KBCD":
        total = getattr(system, name)
        parts[name] = part(total, 0)
        if parts[name] is None and total is not None:
            parts[name] = part(total, float(total.coefficients[0].tau)).times(0.0)  # type: ignore[union-attr]
    return replaced(system, **parts)


def blocks(total: MatrixSum, p: Any, count: int) -> Inexact[Array, "count rows columns"]:
    """The matrices of the first powers of s."""
    return jnp.stack(power_blocks(total, p, range(count)))


class Dynamics(NamedTuple):
    """The equations at one input and one vector of parameters."""

    K: Inexact[Array, "d+1 n n"]
    drive: Inexact[Array, " n"]
    terms: Terms
    u: Inexact[Array, " m"]
    p: Float[Array, " parameters"]

    @classmethod
    def of(cls, system: System, u: Array, p: Array) -> "Dynamics":
        K = blocks(system.K, p, time_order(system) + 1)
        return cls(K, blocks(system.B, p, 1)[0] @ u, Terms(system.H, system.N), u, p)

    def nonlinear(self, levels: Inexact[Array, "levels n"]) -> Inexact[Array, " n"]:
        return force(self.terms, Motion(levels[0], self.u, levels[1]), self.p)

    def imbalance(self, levels: Inexact[Array, "d+1 n"]) -> Inexact[Array, " n"]:
        """By how much `x, x', ..., x^(d)` miss the equations."""
        return (self.K * levels[:, None]).sum(axis=(0, 2)) - self.drive - self.nonlinear(levels)

    def slopes(self, levels: Inexact[Array, "d+1 n"]) -> Inexact[Array, "d+1 n n"]:
        """The derivatives of the imbalance by each level."""
        at = Motion(levels[0], self.u, levels[1])
        slopes = list(self.K)
        for level in range(1 + uses_velocity(self.terms)):  # type: ignore[arg-type]
            slopes[level] = slopes[level] - tangent(self.terms, at, self.p, by_velocity=level > 0)
        return jnp.stack(slopes)


def finite_poles(K: list[Any]) -> Inexact[np.ndarray, " poles"]:
    """Those of a matrix polynomial, from its concrete blocks."""
    blocks = [np.asarray(block) for block in K]
    if not np.isfinite(blocks).all():
        return np.zeros(0, complex)
    poles = scipy.linalg.eigvals(*companion(blocks))
    return poles[np.isfinite(poles)]


def typical_poles(system: System) -> Inexact[np.ndarray, " poles"]:
    """Those at rest of a model without delays, as far as no transformation hides them."""
    powers = range(time_order(system) + 1)
    with jax.ensure_compile_time_eval():
        Ks = [power_blocks(stopped(system.K), p, powers) for p in typical_parameters(system)]
    return np.zeros(0, complex) if is_traced(Ks) else np.concatenate(list(map(finite_poles, Ks)))


def has_regular_mass(system: System) -> bool | None:
    """Whether E or M can be inverted; `None` if a transformation hides it."""
    d = time_order(system)
    rows = typical_parameters(system)
    for p in rows if mass_uses_p(system) else rows[:1]:
        with jax.ensure_compile_time_eval():
            (mass,) = power_blocks(stopped(_of_power(system.K, d)), p, [d])
        if is_traced(mass):
            return None
        if not is_invertible(
            np.asarray(mass), max(_MASS_ACCURACY, np.finfo(real_dtype()).eps ** 0.4)
        ):
            return False
    return True


def _of_power(total: MatrixSum, power: int) -> MatrixSum:
    """Without the other terms, which may be traced while these are not."""
    pairs = [(c, matrix) for c, matrix in terms(total) if c.power == power] or terms(total)
    return MatrixSum(tuple(c for c, _ in pairs), tuple(matrix for _, matrix in pairs))


def is_large(system: System) -> bool:
    return system.solver != "dense" and system.order > _LARGEST_SPARSE


def read_small(given: object, function: str) -> System:
    """A system whose state is a vector of modest length, or a refusal in the name of `function`."""
    system = read_system(given)
    if any(c.is_opaque and c.uses_p for c in coefficients_of(system)):
        raise ValueError(
            f"`{function}` cannot serve `system`: a coefficient is a function of both s and p, "
            "such as a delay that depends on p. Use `simulate`, or write a fixed `delay`."
        )
    typical = typical_parameters(system)
    if any(c.is_opaque for c in coefficients_of(system)):
        system = with_delays(system, typical[0])
    if is_large(system):
        raise ValueError(
            f"`{function}` works on dense matrices, and `system` is sparse with {system.order:,} "
            f"states, above the limit of {_LARGEST_SPARSE}. Reduce it first, or use `simulate`."
        )
    if not system.K.is_real and is_traced(system.K):
        raise ValueError(
            f"`{function}` cannot tell a traced complex K from a loss factor, which has no meaning "
            "in time. Call it outside the transformation, and let the numbers enter through `p`."
        )
    with jax.ensure_compile_time_eval():
        refuse_loss_factor(None, system, typical)
    for c in coefficients_of(system):
        if c.has_memory:
            kind = "a general function of s" if c.is_opaque else "a fractional power of s"
            raise ValueError(
                f"`{function}` cannot serve `system`: it holds {kind}, whose state is the whole "
                "past. Use `simulate`."
            )
    if any(c.power for c in system.B.coefficients):
        raise ValueError(
            f"`{function}` cannot serve `system`: its B has a power of s, which differentiates the "
            "input. Use `simulate`, or make that rate an input of its own."
        )
    return system


def read_vector(value: Any, name: str, size: int, meaning: str) -> AnyArray:
    """NaN passes, since it is how an earlier step has failed."""
    is_array = isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "fc"
    vector = value if is_array and name == "z" else as_numbers(value, name)
    if vector.shape != (size,) and not (size == 1 and vector.shape == ()):
        raise ValueError(
            f"`{name}` must have shape {(size,)}, {meaning}, got {vector.shape}. Use `jax.vmap` "
            "for many."
        )
    return vector if vector.ndim else vector.reshape(1)


def read_input_and_parameters(system: System, u: Any, p: Any) -> tuple[AnyArray, AnyArray]:
    """Only concrete values are held against a reduced model's ranges, so nothing calls the host."""
    u = read_vector(u, "u", system.n_inputs, "one value per input")
    p = as_real(() if p is None else p, "p")
    if p.ndim > 1:
        raise ValueError(f"`p` must be a vector, got shape {p.shape}. Use `jax.vmap` for many.")
    check_parameter_count(system, p.size, "p")
    p = p.reshape(p.size)
    known = validity_of(system)
    if not is_traced(p, known):
        check_box(system, p, p)
    if not is_traced(u, known):
        check_inputs(system, u[None], u)
    return u, p


def state_dtype(system: System, *arrays: AnyArray) -> np.dtype:
    is_real = system.is_real and not any(map(jnp.iscomplexobj, arrays))
    return real_dtype() if is_real else complex_dtype()
