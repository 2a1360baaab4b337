"""Building a system from a right-hand side, about an equilibrium.

An `f(x, u, p)` that is affine in u and in p is a sum of *parts*: functions of x alone, each times 1
or one parameter, and times 1 or one input. A part's slope goes into A, B or N. The rest of it is a
term, which is a polynomial if the part is one, and otherwise keeps `f` itself.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import SMALL, sparse_jacobian
from .._support import (
    HostMatrix,
    Numbers,
    Snapshot,
    as_vector,
    derivatives,
    epsilon,
    is_eager,
    to_device,
)
from .coefficients import Coefficient, parameter
from .equations import forms_of, replaced
from .functions import name_of
from .structures import first_order
from .sums import MatrixSum, SumLike, affine
from .system import System
from .terms import (
    Form,
    Remainder,
    Slice,
    Taylor,
    Term,
    by_degree,
    freeze,
    polynomial_degree,
    read_degree,
    summands,
)

Summands = list[tuple[Coefficient, HostMatrix]]

_TRACED = (
    "`from_rhs` finds a sparsity pattern, so call it outside `jit` and `grad`. What you "
    "differentiate by can be an entry of `p`."
)

_value = jax.jit(lambda f, part: part(f, part.x0))
_apply = jax.jit(lambda form, x: form.apply([x] * form.degree))


@jax.jit
def _pull(form: Taylor, w: Array) -> Array:
    # A complex Jacobian has no pullback to real vectors, so go through the complex extension.
    w = w if form.is_real else w + 0j
    return jax.vjp(lambda x: form.apply([x]), w)[1](w)[0]


def _finite(values: Any) -> np.ndarray:
    values = np.asarray(values)
    if not np.isfinite(values).all():
        raise ValueError("`f` or one of its derivatives is NaN or Inf at (`x0`, `u0`).")
    return values


class _Equilibrium(NamedTuple):
    x: Float[np.ndarray, " n"]
    u: Float[np.ndarray, " m"]
    p: Float[np.ndarray, " d"] | None


def _random_step(z: np.ndarray, random: np.random.RandomState) -> np.ndarray:
    """Each entry has the size of that of `z`, or 1 where that is zero."""
    return (np.where(z == 0, 1, np.abs(z)) * random.standard_normal(len(z))).astype(z.dtype)


def _is_affine(f: Snapshot, at: _Equilibrium, name: str) -> bool:
    """Whether `f` is affine in the named argument: by its operations, or else by its values."""
    centre = getattr(at, name)

    def along_argument(z: Array, x: Array) -> Array:
        return f(*at._replace(**{"x": x, name: z}))  # type: ignore[arg-type]

    if polynomial_degree(along_argument, centre, at.x) in (0, 1):
        return True

    def is_curved(step: Array, x: Array) -> Array:
        value, slope = jax.jvp(lambda z: along_argument(z, x), (centre,), (step,))
        moved = along_argument(centre + step, x)
        size = jnp.abs(moved) + jnp.abs(value) + jnp.abs(slope)
        return jnp.abs(moved - value - slope) > epsilon() ** 0.6 * (size + 1e-3 * size.max())

    # A saturation shows only in a long step.
    random = np.random.RandomState(0)
    lengths = np.outer([1, -1], np.geomspace(1e-2, 1e6, 9)).ravel().astype(centre.dtype)
    steps = np.array([length * _random_step(centre, random) for length in lengths])
    states = np.array([at.x + 0.1 * _random_step(at.x, random) for _ in lengths])
    return not jax.jit(jax.vmap(is_curved))(steps, states).any()


def _has_kink(f: Snapshot, at: _Equilibrium, degree: int) -> bool:
    """Whether a derivative up to `degree` jumps at the equilibrium, as those of `abs` do."""
    random = np.random.RandomState(0)
    dx = _random_step(at.x, random)
    du = _random_step(at.u, random)

    def slopes(t: Array) -> Array:
        return derivatives(lambda t: f(at.x + t * dx, at.u + t * du, at.p), t, degree + 1)[1:]

    steps = epsilon() ** 0.6 * np.array([100, -100, 1, -1], at.x.dtype)
    values = np.asarray(jax.jit(jax.vmap(slopes))(steps))
    far, near = np.abs(values[::2] - values[1::2])
    # A smooth function's change shrinks with the step.
    return bool(np.any((near > far / 2) & (near > epsilon() ** 0.7 * np.abs(values).max())))


def _check_form(f: Snapshot, at: _Equilibrium, degree: int) -> None:
    if _has_kink(f, at, degree):
        raise ValueError(
            f"`f` is not smooth at (`x0`, `u0`): a derivative up to order {degree} jumps there, as "
            "for `abs` or `maximum`, so it has no such expansion. Use a smooth or polynomial fit."
        )
    for name in "u" if at.p is None else "up":
        if not _is_affine(f, at, name):
            raise ValueError(
                f"`f` must be affine in `{name}`. Make each nonlinear expression in `{name}` "
                f"an entry of `{name}` of its own."
            )


def _check_equilibrium(value: np.ndarray, A: HostMatrix, B: HostMatrix, at: _Equilibrium) -> None:
    """One part's `value` must be no more than the rounding errors of what was summed for it."""
    size = abs(A) @ np.abs(at.x) + np.abs(B) @ np.abs(at.u)
    allowed = epsilon() ** 0.6 * size + 8 * epsilon() * max(abs(A).max(), size.max())
    worst = np.argmax(np.abs(value) - allowed)
    if abs(value[worst]) > allowed[worst]:
        raise ValueError(
            f"(`x0`, `u0`) is not an equilibrium{'' if at.p is None else ' for every `p`'}: "
            f"entry {worst} of `f` is off by {abs(value[worst]):.3g}."
        )


def _parts_by_parameter(at: _Equilibrium) -> list[tuple[Coefficient, Slice]]:
    """`f` at p = 0, and then its derivative to each parameter."""

    def part(dp: np.ndarray | None, gain: float) -> Slice:
        arrays = at.x, at.u, None, at.p, dp, np.asarray(gain, at.x.dtype)
        return Slice(*jax.tree.map(to_device, arrays))

    if at.p is None:
        return [(Coefficient(), part(None, 1))]
    units = np.eye(len(at.p), dtype=at.p.dtype)
    slopes = [(parameter(i), part(unit, 0)) for i, unit in enumerate(units)]
    return [(Coefficient(), part(-at.p, 1)), *slopes]


def _parts_by_input(part: Slice) -> list[Slice]:
    """Its derivative to each input."""
    units = np.eye(len(part.u), dtype=part.u.dtype)
    return [dataclasses.replace(part, du=to_device(unit)) for unit in units]


class _RightHandSide(NamedTuple):
    function: Snapshot
    name: str
    degree: int

    @property
    def is_real(self) -> bool:
        return self.function.result.dtype.kind != "c"

    def _taylor(self, part: Slice, degree: int) -> Taylor:
        return Taylor(self.function, self.name, degree, self.is_real, part)

    def value(self, part: Slice) -> np.ndarray:
        return _finite(_value(self.function, part))

    def jacobian(self, part: Slice) -> HostMatrix:
        linear = self._taylor(part, 1)
        n = len(part.x0)
        matrix = sparse_jacobian(
            lambda x: _finite(_apply(linear, x)), lambda w: _finite(_pull(linear, w)), n
        )
        return matrix.toarray() if n <= SMALL else matrix

    def _kernel_degrees(self, part: Slice) -> range:
        """An input counts towards the degree of the terms that it multiplies."""
        return range(2, self.degree + 1) if part.du is None else range(1, self.degree)

    def _is_own_expansion(self, part: Slice) -> bool:
        """Read off its operations, since values could miss a law with a gap."""
        bound = polynomial_degree(lambda x: part(self.function, x), part.x0)
        return bound is not None and bound < self._kernel_degrees(part).stop

    def terms(self, coefficient: Coefficient, part: Slice) -> list[Term | MatrixSum]:
        """All of the part that belongs neither in A nor in B."""
        probe = np.random.RandomState(0).uniform(1, 2, len(part.x0)).astype(part.x0.dtype)
        degrees = []
        for degree in self._kernel_degrees(part):
            if _finite(_apply(self._taylor(part, degree), probe)).any():
                degrees.append(degree)
        if not self._is_own_expansion(part):
            if not self.is_real:
                raise ValueError(
                    "`f` is complex, and is only ever called on real states, so it must be a "
                    f"polynomial of at most `degree`, which is {self.degree}. Write it for the "
                    "real and the imaginary parts of the state, or give its Taylor polynomial."
                )
            remainder = Remainder(self.function, part, self.name, tuple(degrees))
            return [Term((coefficient,), (remainder,))]
        terms: list[Term | MatrixSum] = []
        for degree in degrees:
            if degree == 1:
                terms.append(affine((coefficient, self.jacobian(part))))
            else:
                terms.append(Term((coefficient,), (self._taylor(part, degree),)))
        return terms


def _without_zeros(pairs: Summands, kept: list[int]) -> MatrixSum:
    return affine(*(pair for i, pair in enumerate(pairs) if i in kept or abs(pair[1]).max()))


def from_rhs(
    f: Callable[[Array, Array, Array | None], Array],
    x0: Numbers,
    u0: Numbers,
    C: SumLike,
    *,
    degree: int,
    p: Numbers | None = None,
    E: SumLike | None = None,
) -> System:
    """The system `E x' = f(x, u, p)`, `y = C x`, about the equilibrium `(x0, u0)`.

    The states, inputs and outputs of the result are deviations from that equilibrium. It keeps `f`
    itself, and its Jacobian is sparse wherever that of `f` is.

    `simulate`, `linearize`, `forced_response`, `project`, `export` and native files use `f` itself.
    `reduce` with `amplitude`, `inputs` or `x0` measures its error against `f`, and gives a
    polynomial if that meets it. Any other reduction gives a polynomial, for small signals.
    `to_numpy`, plain files and the converters give the Taylor terms, with a warning unless those
    are all of `f`.

    A complex `f` must be a polynomial of at most `degree`. Write any other in real and imaginary
    parts.

    Args:
        f: a JAX function that is smooth at the equilibrium, and affine in `u` and in `p`.
        degree: the Taylor terms `x^k` up to `k = degree`, and `u x^k` up to `k = degree - 1`, give
            the bases of a reduction. For small signals they are also the reduced model's terms.
        p: any valid parameter vector. The result takes a `p` of that length, and `(x0, u0)` must
            be an equilibrium for every one. If it is left out, `f` receives `None`.
    """
    if not is_eager(x0, u0, p):
        raise TypeError(_TRACED)
    degree = read_degree(degree)
    at = _Equilibrium(
        np.asarray(as_vector(x0, "x0", real=True)),
        np.asarray(as_vector(u0, "u0", real=True)),
        None if p is None else np.asarray(as_vector(p, "p", real=True)),
    )
    rhs = _RightHandSide(freeze(f, at, len(at.x), "`f(x, u, p)`"), name_of(f), degree)
    if not is_eager(rhs.function):
        raise TypeError(_TRACED)
    parts = _parts_by_parameter(at)
    A: Summands = []
    B: Summands = []
    H: list[Any] = []
    N: list[list[Any]] = [[] for _ in at.u]
    for coefficient, part in parts:
        driven = _parts_by_input(part)
        A.append((coefficient, rhs.jacobian(part)))
        B.append((coefficient, np.stack([rhs.value(x) for x in driven], axis=1)))
        H += rhs.terms(coefficient, part)
        for terms, by_input in zip(N, driven):
            terms += rhs.terms(coefficient, by_input)
    _check_form(rhs.function, at, degree)
    for (_, part), (_, slope), (_, gains) in zip(parts, A, B):
        _check_equilibrium(rhs.value(part), slope, gains, at)
    # The last parameter's term always stays, since it fixes the length of p.
    inputs = _without_zeros(B, [0, len(B) - 1])
    return first_order(_without_zeros(A, [0]), inputs, C, E=E, H=H, N=N)


def keeps_rhs(system: System) -> bool:
    """Whether a term calls the `f` of `from_rhs`."""
    return any(isinstance(form.core, Remainder) for form in forms_of(system))


def expanded(system: System) -> System:
    """For small signals: with the Taylor terms of its `degree` in place of a right-hand side."""
    if not keeps_rhs(system):
        return system

    def expand(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        pairs: list[tuple[Coefficient, Form]] = []
        for coefficient, form in summands(terms):
            if isinstance(form.core, Remainder):
                pairs += summands(form.taylor(coefficient))
            else:
                pairs.append((coefficient, form))
        return by_degree(pairs)

    return replaced(system, H=expand(system.H), N=tuple(map(expand, system.N)))
