"""What can be learnt about a user's elementwise function by calling it near rest."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._linalg import Matrix
from ..._support import (
    Snapshot,
    along,
    derivatives,
    epsilon,
    fail_if,
    is_traced,
    real_dtype,
    stopped,
)
from .monomials import monomials

MOST_ARGUMENTS = 6
_ORDERS = 6
"""The value and five derivatives are looked at."""


@functools.partial(jax.jit, static_argnums=(1, 2))
def _series(g: Snapshot, count: int, degree: int) -> Array:
    indices, orderings = monomials(count, degree)

    def coefficient(directions: Array) -> Array:
        return functools.reduce(along, directions, lambda z: g(*z))(jnp.zeros(count))

    return jax.vmap(coefficient)(jnp.eye(count)[indices]) * orderings / math.factorial(degree)


def series(g: Snapshot, count: int, degree: int) -> Float[Array, " monomials"]:
    """The Taylor coefficients at rest of a function of `count` scalars, ordered as `monomials`."""
    with jax.ensure_compile_time_eval():
        return _series(g, count, degree)


def _on_ray(g: Snapshot, direction: Array, t: Array) -> Float[Array, " orders"]:
    factorials = np.cumprod([1, *range(1, _ORDERS)])
    return derivatives(lambda t: g(*(t * direction)), t, _ORDERS) / factorials


def radius(g: Snapshot, direction: Float[Array, " arguments"]) -> Float[Array, ""]:
    """The multiple of `direction` at which a Taylor term first rivals a lower one; or else 1."""
    sizes = jnp.abs(_on_ray(g, direction, jnp.zeros(())))[1:]
    low, high = np.triu_indices(len(sizes), 1)
    radii = (sizes[low] / sizes[high]) ** (1 / (high - low))
    least = jnp.where(radii > 0, radii, jnp.inf).min()
    return jnp.where(jnp.isfinite(least), least, 1)


def _has_kink(series: Float[Array, "directions orders steps"]) -> Bool[Array, ""]:
    """Whether one of the first derivatives jumps at rest, from the steps of `_inspect`."""
    at_rest = series[:, :4, 0]
    # The last axes are the scale, far or near, and the side.
    beside = series[:, :4, 1:].reshape(len(series), 4, 2, 2, 2)
    gaps = jnp.abs(beside[..., 0] - beside[..., 1])
    far = gaps[..., 0]
    near = gaps[..., 1]
    rounding = epsilon() ** 0.7 * jnp.abs(beside).max(axis=(-1, -2))
    # A smooth function's change shrinks with the step.
    jumps = (near > far / 2) & (near > rounding)
    return (jumps | ~jnp.isfinite(near)).all(axis=-1).any() | ~jnp.isfinite(at_rest).all()


def _is_steep(values: Float[Array, "directions steps"], at_rest: Array) -> Bool[Array, ""]:
    """A corner has a finite slope on each side; a jump or a root has none."""
    changes = jnp.abs(values[:, 1:] - at_rest).reshape(-1, 2, 2, 2)
    far = changes[:, :, 0]
    near = changes[:, :, 1]
    steep = (near > far / 30) & (near > 1e3 * epsilon() * abs(at_rest))
    return steep.all(axis=1).any() | ~jnp.isfinite(changes[:, 0]).all()


@jax.jit
def _inspect(g: Snapshot, directions: Array) -> tuple[Array, Bool[Array, " orders"], Array, Array]:
    """The value and the slopes at rest, which orders are there, whether a derivative jumps, and
    whether the slope is unbounded."""
    # A kink shows at both scales. Rounding errors show only at the smaller, and a tiny unit only
    # at the larger.
    scales = np.array([[epsilon() ** 1.7], [epsilon() ** 0.5]], real_dtype())
    steps = np.append(0, scales * [100, -100, 1, -1]).astype(real_dtype())
    along_ray = jax.vmap(functools.partial(_on_ray, g), (None, 0), 1)
    series = jax.vmap(along_ray, (0, None))(directions, jnp.asarray(steps))
    value, slopes = jax.value_and_grad(lambda z: g(*z))(jnp.zeros_like(directions[0]))
    tangent = jnp.append(value, slopes)
    present = (jnp.nan_to_num(series[..., 0]) != 0).any(axis=0)
    broken = _is_steep(series[:, 0], value) | ~jnp.isfinite(tangent).all()
    return tangent, present, _has_kink(series), broken


@jax.jit
def _mixes_entries(g: Snapshot, whole: Snapshot, z: Array) -> Array:
    one_by_one = jax.vmap(jax.vmap(g))(*z)
    at_once = jax.vmap(whole)(*z)
    size = jnp.nan_to_num(jnp.abs(at_once), posinf=0).max(axis=1, keepdims=True)
    return (jnp.abs(one_by_one - at_once) > epsilon() ** 0.5 * size).any()


def _shaping_degrees(present: Bool[Array, " orders"], kink: Array) -> tuple[int, ...] | None:
    """2 and 3, or else the lowest that there is. A kink has no Taylor terms."""
    kink = stopped(kink)
    if not is_traced(kink) and kink:
        return None
    if is_traced(present):
        return 2, 3
    degrees = [k for k in range(2, _ORDERS) if np.asarray(present)[k]]
    return tuple(k for k in degrees if k <= max(3, degrees[0]))


def read_elementwise(
    g: Callable[..., Array], name: str, count: int
) -> tuple[Snapshot, Float[Array, " 1+count"], tuple[int, ...] | None]:
    """`g` for scalars, its value and slopes at rest, and the degrees that shape a basis."""
    what = f"The function `{name}` of `pointwise`"
    mixes = (
        f"{what} is not elementwise: each entry of its result must come from that entry of its "
        "arguments, by one rule. Put sums and factors that differ by row into `left` and the `A_i`."
    )
    not_smooth = (
        f"{what} is not smooth at rest: it jumps at 0, or its slope there is not finite, as for "
        "`sign` or `sqrt`. Round it, as `tanh` and `softplus` do."
    )
    random = np.random.RandomState(0)
    z = random.uniform(-1, 1, (count, 5, 7)) * np.geomspace(1e-3, 1e2, 5)[:, None]
    z = z.astype(real_dtype())
    snapshots = []
    problems = []
    for example in (z[:, 0, 0], z[:, 0]):
        try:
            snapshots.append(Snapshot(g, *example))
        except Exception as error:
            problems.append(error)
    if not snapshots:
        raise TypeError(f"{what} must be a JAX function of {count} array(s): {problems[0]}")
    if [x.result.shape for x in snapshots] != [(), z.shape[2:]]:
        raise ValueError(mixes)
    of_scalars, of_vectors = snapshots
    if of_scalars.result.dtype.kind != "f":
        raise ValueError(f"{what} must give real numbers, got {of_scalars.result.dtype}.")

    directions = np.vstack([random.standard_normal((2, count)), np.eye(count)]).astype(z.dtype)
    with jax.ensure_compile_time_eval():
        tangent, present, kink, broken = _inspect(of_scalars, directions)
        mixed = _mixes_entries(of_scalars, of_vectors, z)
    tangent = fail_if(tangent, mixed, mixes)
    tangent = fail_if(tangent, broken, not_smooth)
    return of_scalars, tangent, _shaping_degrees(present, kink)


def check_constant(tangent: Array, name: str, left: Matrix | None) -> Array:
    """`tangent`, unless the term is a force even at rest."""
    share = 1.0
    if left is not None and not is_traced(left):
        matrix = left.to_host()
        ones = np.ones(left.shape[1])
        share = np.abs(matrix @ ones).max() / ((abs(matrix) @ ones).max() or 1)
    sizes = jnp.abs(tangent) if is_traced(tangent) else np.abs(np.asarray(tangent))
    return fail_if(
        tangent,
        share * sizes[0] > 1e3 * epsilon() * sizes.sum(),
        f"The function `{name}` of `pointwise` does not vanish at rest, so x = 0 is no "
        "equilibrium. Subtract its value at 0, as `expm1` does, and make that force an input.",
    )
