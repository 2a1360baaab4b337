"""The scalar functions `kappa(s, p)` that multiply a system's matrices."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from .._support import (
    AnyArray,
    Scalar,
    as_count,
    as_numbers,
    as_real,
    complex_dtype,
    is_traced,
    namespace,
    real_dtype,
)
from .functions import UserFunction, inspect_function


def is_system(operand: object) -> bool:
    """A system's own operators take a coefficient or a sum as a gain."""
    return hasattr(operand, "n_inputs")


class Coefficient(eqx.Module):
    """The product `scale * prod(p[i]) * s**power * s**-alpha * exp(-tau s) * prod(functions)`.

    Keeping the factors apart lets simulation, files and printing read off the structure.
    """

    scale: Any = eqx.field(default_factory=lambda: as_numbers(1.0, "scale"))
    parameters: tuple[int, ...] = eqx.field(static=True, default=())
    power: int = eqx.field(static=True, default=0)
    alpha: Any = None
    tau: Any = None
    functions: tuple[UserFunction, ...] = ()

    # Makes `numpy_scalar * coefficient` use our product.
    __array_ufunc__ = None

    @property
    def is_opaque(self) -> bool:
        """Whether a user's function of `s` is among the factors."""
        return any(function.uses_s for function in self.functions)

    @property
    def has_memory(self) -> bool:
        """Whether it convolves with the whole past, and so may have a branch cut in `s`."""
        return self.alpha is not None or self.is_opaque

    @property
    def is_delay(self) -> bool:
        return self.tau is not None and not self.has_memory

    @property
    def is_monomial(self) -> bool:
        """Whether `s` enters only through `s**power`."""
        return self.tau is None and not self.has_memory

    @property
    def exponent(self) -> float:
        """The whole and the fractional power of `s` together, for concrete values."""
        return self.power - (0 if self.alpha is None else float(self.alpha))

    @property
    def uses_s(self) -> bool:
        return self.power != 0 or not self.is_monomial

    @property
    def uses_p(self) -> bool:
        return bool(self.parameters) or any(f.needs or f.open_ended for f in self.functions)

    @property
    def is_real(self) -> bool:
        """Whether `kappa(conj(s), p) = conj(kappa(s, p))`."""
        return self.scale.dtype.kind != "c" and all(f.is_real for f in self.functions)

    def gain(self, p: Float[AnyArray, " d"] | None) -> Inexact[Array, ""]:
        """The product of the factors that do not depend on `s`."""
        # NumPy compiles nothing, and stays concrete under `jit`.
        value: Any = self.scale if is_traced(self.scale) else np.asarray(self.scale)
        for index in self.parameters:
            value = value * cast(Array, p)[index]
        for function in self.functions:
            if not function.uses_s:
                value = value * function(None, p)
        return value

    def __call__(
        self, s: Inexact[ArrayLike, ""], p: Float[AnyArray, " d"] | None = None
    ) -> Inexact[Array, ""]:
        value, xp = self.gain(p), namespace(self, s) if np.ndim(s) else jnp
        for _ in range(self.power):
            value = value * s
        if self.alpha is not None:
            value = value * xp.power(s, -self.alpha)
        if self.tau is not None:
            value = value * xp.exp(-self.tau * s)
        for function in self.functions:
            if function.uses_s:
                value = value * function(s, p)
        return value

    def __mul__(self, other: Any) -> "Coefficient":
        if is_system(other):
            return NotImplemented
        if not isinstance(other, Coefficient):
            other = constant(other, "coefficient")

        def add(a: Any, b: Any) -> Any:
            return b if a is None else a if b is None else as_real(a + b, "exponent")

        return Coefficient(
            as_numbers(self.scale * other.scale, "coefficient"),
            tuple(sorted(self.parameters + other.parameters)),
            self.power + other.power,
            add(self.alpha, other.alpha),
            add(self.tau, other.tau),
            self.functions + other.functions,
        )

    __rmul__ = __mul__

    def __neg__(self) -> "Coefficient":
        return self * -1

    def __truediv__(self, number: Any) -> "Coefficient":
        return self * (1 / number)

    def __pow__(self, exponent: Any) -> "Coefficient":
        if isinstance(exponent, numbers.Real) and exponent in range(9):
            return math.prod([self] * int(float(exponent)), start=Coefficient())
        if self is not S:
            return NotImplemented
        return Coefficient(alpha=_scalar(as_real(-exponent, "exponent"), "exponent"))

    def __add__(self, other: Any) -> Any:
        if is_system(other):
            return NotImplemented
        raise TypeError("Coefficients only multiply. Write a function, as in `lambda p: 1 + p[0]`.")

    __radd__ = __sub__ = __rsub__ = __rtruediv__ = __add__

    def __hash__(self) -> int:
        return hash((self.parameters, self.power))

    def __bool__(self) -> bool:
        raise TypeError("A coefficient has no truth value.")


S = Coefficient(power=1)

CoefficientLike: TypeAlias = Scalar | Coefficient | Callable[..., Scalar]
"""A number, a product of `parameter` and `delay`, or a JAX function."""


def _scalar(value: Any, name: str) -> Any:
    if value.size != 1:
        raise ValueError(f"`{name}` must be a scalar, got shape {value.shape}.")
    return value.reshape(())


def constant(value: Scalar, name: str) -> Coefficient:
    return Coefficient(_scalar(as_numbers(value, name), name))


def parameter(index: int) -> Coefficient:
    """The coefficient `p[index]`. Multiply it by numbers, other parameters and delays."""
    return Coefficient(parameters=(as_count(index, "index", minimum=0),))


def delay(tau: Scalar) -> Coefficient:
    """The coefficient `exp(-tau s)`: a delay by `tau >= 0` in time."""
    if callable(tau):
        raise TypeError(
            "A delay `tau` must be a number. For one that depends on p, give `structured` the "
            "coefficient `lambda s, p: jnp.exp(-p[0] * s)`."
        )
    tau = _scalar(as_real(tau, "tau"), "tau")
    if not is_traced(tau) and tau < 0:
        raise ValueError(f"A delay `tau` cannot be negative, got {tau}.")
    return Coefficient(tau=tau)


def fractional_integral(alpha: Any) -> Coefficient:
    """The coefficient `s**-alpha`, on the principal branch."""
    return Coefficient(alpha=_scalar(as_real(alpha, "alpha"), "alpha"))


class _Symbols:
    """Stands for `p` while a user's function is tried on symbols."""

    def __getitem__(self, index: int) -> Coefficient:
        return parameter(index)

    def __iter__(self) -> Any:
        raise TypeError("The length of p is not known.")


def as_coefficient(value: Any, name: str, takes_s: bool) -> Coefficient:
    """Read a number, a built-in coefficient, or a function of `p` (or of `s` and `p`)."""
    if isinstance(value, Coefficient):
        result = value
    elif not callable(value):
        result = constant(value, name)
    elif (known := _recognize(value, takes_s)) is not None:
        result = known
    else:
        result = Coefficient(functions=(inspect_function(value, name, takes_s),))
    if result.uses_s and not takes_s:
        raise ValueError(f"`{name}` cannot depend on s; use `structured` for K, B and C.")
    return result


def _recognize(function: Callable[..., Any], takes_s: bool) -> Coefficient | None:
    """A plain product such as `lambda s, p: -p[0] * s**2`, as the built-in coefficient."""
    if not jax.tree_util.all_leaves([function]):
        return None  # A module's arrays must stay leaves of their own.
    try:
        value = function(S, _Symbols()) if takes_s else function(_Symbols())
        return value if isinstance(value, Coefficient) else constant(value, "coefficient")
    except Exception:  # Anything beyond a product fails on symbols, in its own way.
        return None


def parameter_count(coefficients: Iterable[Coefficient]) -> tuple[int, bool]:
    """How many parameters the coefficients need, and whether they would read further ones."""
    count, open_ended = 0, False
    for coefficient in coefficients:
        count = max([count, *(index + 1 for index in coefficient.parameters)])
        for function in coefficient.functions:
            count, open_ended = max(count, function.needs), open_ended or function.open_ended
    return count, open_ended


def evaluate(
    coefficients: Iterable[Coefficient], s: Inexact[ArrayLike, ""], p: Float[AnyArray, " d"] | None
) -> Inexact[Array, " terms"]:
    return jnp.stack([coefficient(s, p) for coefficient in coefficients])


_evaluate_many = jax.jit(jax.vmap(evaluate, (None, 0, 0)))
_BATCH = 64
"""Rows per call. One size serves all counts, so a function is compiled once."""


def tabulate(
    coefficients: tuple[Coefficient, ...],
    s: Inexact[np.ndarray, " count"],
    p: Float[np.ndarray, "count d"],
) -> Complex[np.ndarray, "count terms"]:
    """`evaluate` at paired rows, on the host. Only a user's function is compiled, and only once."""
    s = np.asarray(s, complex)
    if not any(coefficient.functions for coefficient in coefficients):
        with np.errstate(all="ignore"):
            return np.stack([np.broadcast_to(c(s, p.T), s.shape) for c in coefficients], 1) + 0j
    s, p = s.astype(complex_dtype()), p.astype(real_dtype())
    batches = np.minimum(np.arange(len(s) + -len(s) % _BATCH), len(s) - 1).reshape(-1, _BATCH)
    parts = [np.asarray(_evaluate_many(coefficients, s[i], p[i])) for i in batches]
    return np.concatenate(parts)[: len(s)].astype(complex)
