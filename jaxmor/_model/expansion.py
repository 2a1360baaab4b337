"""Building a system from a right-hand side, by its Taylor expansion about an equilibrium."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg import SMALL, sparse_jacobian
from .._support import (
    Numbers,
    along,
    as_vector,
    derivatives,
    epsilon,
    is_eager,
    real_dtype,
    to_device,
)
from .coefficients import Coefficient, parameter
from .equations import terms_of
from .functions import name_of
from .structures import first_order
from .sums import SumLike, affine
from .system import System
from .terms import Remainder, Slice, Taylor, Term, freeze, read_degree

_value = jax.jit(lambda f, part: part(f, part.x0))
_apply = jax.jit(lambda form, x: form.apply([x] * form.degree))


@jax.jit
def _pull(form: Taylor, w: Array) -> Array:
    # A complex Jacobian has no pullback to real vectors, so go through the complex extension.
    w = w if form.is_real else w + 0j
    return jax.vjp(lambda x: form.apply([x]), w)[1](w)[0]


def _is_curved(f: Any, at: list[Any], argument: int, degree: int) -> bool:
    """Whether a term up to `degree` in `(x, u)` is nonlinear in `at[argument]`."""
    # Curvature in u is itself of degree 2.
    count = degree + 1 - 2 * (argument == 1)
    random = np.random.RandomState(0)
    dx, du, step = (
        to_device(random.uniform(1, 2, len(z)).astype(z.dtype)) for z in (*at[:2], at[argument])
    )

    def curvature(t: Array) -> Array:
        moved = [at[0] + t * dx, at[1] + t * du, at[2]]
        bent = along(along(lambda z: f(*moved[:argument], z, *moved[argument + 1 :]), step), step)
        return bent(moved[argument])

    def orders(t: Array) -> Array:
        return jnp.abs(derivatives(curvature, t, count)).sum()

    return count > 0 and bool(jax.jit(orders)(np.zeros((), real_dtype())) != 0)


def _has_kink(f: Any, x0: Any, u0: Any, p: Any, degree: int) -> bool:
    """Whether a derivative up to `degree` jumps at the equilibrium, as those of `abs` do."""
    random = np.random.RandomState(0)
    dx, du = (
        (np.where(z == 0, 1, np.abs(z)) * random.standard_normal(len(z))).astype(z.dtype)
        for z in (x0, u0)
    )

    def slopes(t: Array) -> Array:
        return derivatives(lambda t: f(x0 + t * dx, u0 + t * du, p), t, degree + 1)[1:]

    steps = epsilon() ** 0.6 * np.array([100, -100, 1, -1], x0.dtype)
    values = np.asarray(jax.jit(jax.vmap(slopes))(steps))
    far, near = np.abs(values[::2] - values[1::2])
    # A smooth function's change shrinks with the step.
    return bool(np.any((near > far / 2) & (near > epsilon() ** 0.7 * np.abs(values).max())))


def _finite(values: Any) -> np.ndarray:
    if not np.isfinite(values := np.asarray(values)).all():
        raise ValueError("`f` or one of its derivatives is NaN or Inf at (`x0`, `u0`).")
    return values


def _affine_parts(x0: Any, u0: Any, p: Any) -> list[tuple[Coefficient, Slice]]:
    def part(dp: Any, gain: float) -> Slice:
        return Slice(*jax.tree.map(to_device, (x0, u0, None, p, dp, np.asarray(gain, x0.dtype))))

    if p is None:
        return [(Coefficient(), part(None, 1))]
    slopes = [(parameter(i), part(unit, 0)) for i, unit in enumerate(np.eye(len(p), dtype=p.dtype))]
    return [(Coefficient(), part(-p, 1)), *slopes]


def _driven(part: Slice) -> list[Slice]:
    """Its derivative to each input."""
    units = np.eye(len(part.u), dtype=part.u.dtype)
    return [dataclasses.replace(part, du=to_device(unit)) for unit in units]


def _remembering(system: System, f: Callable[..., Array], x0: Any, u0: Any, p: Any) -> System:
    """The expansion, with the terms of `f` that its H and N stand for."""
    parts = [
        [Term((coefficient,), (Remainder(f, x),)) for x in (part, *_driven(part))]
        for coefficient, part in _affine_parts(x0, u0, p)
    ]
    H, *N = zip(*parts)
    return eqx.tree_at(lambda x: x._unexpanded, system, (H, tuple(N)), is_leaf=lambda x: x is None)


def as_expansion(system: System) -> System:
    """A loaded system as `from_rhs` gave it, if all its nonlinear terms come from one `f`."""
    forms = [form for term in terms_of(system) for form in term.forms if form.degree > 1]
    parts = [(x, x.about) for x in forms if isinstance(x, Taylor) and x.about is not None]
    others = len(parts) < len(forms) or not all(term.is_polynomial for term in system.H)
    if others or len({form.name for form, _ in parts}) != 1:
        return system
    form, about = parts[0][0], jax.device_get(parts[0][1])
    return _remembering(system, form.function, about.x0, about.u, about.p)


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
    """The expansion of `E x' = f(x, u, p)`, `y = C x`, about the equilibrium `(x0, u0)`.

    The states, inputs and outputs of the result are deviations from that equilibrium. It has the
    terms `x^k` up to `k = degree` and `u x^k` up to `k = degree - 1`, and its Jacobian is sparse
    wherever that of `f` is. `reduce` with `amplitude` checks its result against `f` itself.

    Args:
        f: a JAX function that is smooth at the equilibrium, and affine in `u` and in `p`.
        p: any valid parameter vector. The result takes a `p` of that length, and `(x0, u0)` must
            be an equilibrium for every one. If it is left out, `f` receives `None`.
    """
    if not is_eager(x0, u0, p):
        raise TypeError("`from_rhs` finds a sparsity pattern, so call it outside `jit` and `grad`.")
    degree = read_degree(degree)
    x0, u0 = as_vector(x0, "x0", real=True), as_vector(u0, "u0", real=True)
    p, n, name = None if p is None else as_vector(p, "p", real=True), len(x0), name_of(f)
    function = freeze(f, (x0, u0, p), n, "`f(x, u, p)`")
    is_real = function.result.dtype.kind != "c"
    probe = np.random.RandomState(0).uniform(1, 2, n).astype(x0.dtype)

    def form(part: Slice, k: int) -> Taylor:
        return Taylor(function, name, k, is_real, part)

    def terms(coefficient: Coefficient, part: Slice, degrees: range) -> list[Term]:
        forms = (form(part, k) for k in degrees)
        return [Term((coefficient,), (x,)) for x in forms if _finite(_apply(x, probe)).any()]

    def jacobian(part: Slice) -> Any:
        linear = form(part, 1)
        matrix = sparse_jacobian(
            lambda x: _finite(_apply(linear, x)), lambda w: _finite(_pull(linear, w)), n
        )
        return matrix.toarray() if n <= SMALL else matrix

    A, B, H, residuals = [], [], [], []
    N: list[list[Any]] = [[] for _ in u0]
    for coefficient, part in _affine_parts(x0, u0, p):
        driven = _driven(part)
        A.append((coefficient, jacobian(part)))
        B.append((coefficient, np.stack([_finite(_value(function, d)) for d in driven], axis=1)))
        residuals.append(np.abs(_finite(_value(function, part))))
        H += terms(coefficient, part, range(2, degree + 1))
        for entries, d in zip(N, driven):
            if terms(coefficient, d, range(1, min(degree, 2))):
                entries.append(affine((coefficient, jacobian(d))))
            entries += terms(coefficient, d, range(2, degree))
    if _has_kink(function, x0, u0, p, degree):
        raise ValueError(
            f"`f` is not smooth at (`x0`, `u0`): a derivative up to order {degree} jumps there, as "
            "for `abs` or `maximum`, so it has no such expansion. Use a smooth or polynomial fit."
        )
    for argument, letter in [(1, "u")] + [(2, "p")] * (p is not None):
        if _is_curved(function, [x0, u0, p], argument, degree):
            raise ValueError(
                f"`f` must be affine in `{letter}`. Make each nonlinear expression in `{letter}` "
                f"an entry of `{letter}` of its own."
            )
    for residual, (_, a), (_, b) in zip(residuals, A, B):
        size = abs(a) @ np.abs(x0) + np.abs(b) @ np.abs(u0)
        excess = residual - epsilon() ** 0.6 * size - 8 * epsilon() * max(abs(a).max(), size.max())
        if excess.max() > 0:
            raise ValueError(
                f"(`x0`, `u0`) is not an equilibrium{'' if p is None else ' for every `p`'}: "
                f"entry {excess.argmax()} of `f` is off by {residual[excess.argmax()]:.3g}."
            )

    def nonzero(pairs: list[Any], also: Any) -> Any:
        return affine(*(pair for i, pair in enumerate(pairs) if i in also or abs(pair[1]).max()))

    # The last parameter's term always stays, since it fixes the length of p.
    system = first_order(nonzero(A, [0]), nonzero(B, [0, len(B) - 1]), C, E=E, H=H, N=N)
    return _remembering(system, function, x0, u0, p)
