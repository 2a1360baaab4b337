"""The strain energy of one element, for each hyperelastic law.

They are the St Venant-Kirchhoff and the compressible neo-Hookean material (Bonet and Wood, 1997).
Tensors are written out by components, since XLA is slow at batches of 3 x 3 products on a CPU.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._io import provide_functions
from .._support import add_up, epsilon, fail_if
from ._cells import CELLS, Cell, volume_rule

Law: TypeAlias = Callable[[Float[Array, "3 3"]], Float[Array, ""]]
Gradient: TypeAlias = Float[Array, "3 3 points"]
"""Entry (j, k) is the derivative of the displacement j by the coordinate k."""
Density: TypeAlias = Callable[..., Float[Array, " points"]]
"""The energy per volume, from a `Gradient` and the law's constants."""
Energy: TypeAlias = Callable[[Float[Array, " states"], tuple[Array, ...]], Float[Array, ""]]

_SERIES_BELOW, _SERIES_TERMS = 0.02, 10
"""Below this change of volume the series is exact to round-off. Above, two digits are lost."""


def _components(gradient: Gradient) -> list[list[Float[Array, " points"]]]:
    return [[gradient[j, k] for k in range(3)] for j in range(3)]


def _kirchhoff(gradient: Gradient, lame: Array, shear: Array) -> Array:
    """`lame / 2 tr(E)^2 + shear E : E` for Green's strain E, as a weighted sum of six squares."""
    G = _components(gradient)

    def twice(i: int, j: int) -> Array:
        return add_up([G[i][j], G[j][i], *(row[i] * row[j] for row in G)])

    a, b, c = (twice(i, i) for i in range(3))
    strain = jnp.stack([a + b + c, a - b, a + b - 2 * c, twice(0, 1), twice(0, 2), twice(1, 2)])
    moduli = lame * np.eye(6)[0] / 8 + shear * np.array([2, 3, 1, 12, 12, 12]) / 24
    return (moduli[:, None] * (strain * strain)).sum(axis=0)


def _excess(change: Array) -> Array:
    """`change - log(1 + change)`, without the cancellation in it and in its derivatives."""
    small = jnp.abs(change) < _SERIES_BELOW
    series = jnp.zeros_like(change)
    for k in range(_SERIES_TERMS, 1, -1):
        series = 1 / k - change * series
    return jnp.where(small, change**2 * series, change - jnp.log1p(change))


def _neo_hooke(gradient: Gradient, lame: Array, shear: Array) -> Array:
    """`shear / 2 (F : F - 3) - shear log J + lame / 2 (log J)^2`.

    The terms of first order in G cancel, and are left out so that small strains keep their digits.
    """
    G, pairs = _components(gradient), ((0, 1), (0, 2), (1, 2))
    trace = G[0][0] + G[1][1] + G[2][2]
    second = add_up(G[i][i] * G[j][j] - G[i][j] * G[j][i] for i, j in pairs)
    third = add_up(
        G[0][k] * (G[1][k - 2] * G[2][k - 1] - G[1][k - 1] * G[2][k - 2]) for k in range(3)
    )
    change, squares = trace + second + third, (gradient * gradient).sum(axis=(0, 1))
    return (
        shear * (squares / 2 - second - third + _excess(change)) + lame / 2 * jnp.log1p(change) ** 2
    )


LAWS = {"kirchhoff": _kirchhoff, "neo-hooke": _neo_hooke}


def displacement_gradient(
    slopes: Float[np.ndarray, "3 points nodes"],
    x: Float[Array, " states"],
    inverse: Float[Array, "3 3 points"],
) -> Gradient:
    local = jnp.tensordot(x.reshape(-1, 3), slopes, (0, 2))
    return add_up(local[:, i, None] * inverse[i] for i in range(3))


def element_energy(cell: Cell, density: Density, name: str) -> Energy:
    slopes = volume_rule(cell, cell.stiffness_degree).slopes

    def energy(x: Array, data: tuple[Array, ...]) -> Array:
        inverse, volumes, *constants = data
        G = displacement_gradient(slopes, x, inverse)
        return (volumes * density(G, *constants)).sum()

    energy.__name__ = name
    return energy


@functools.cache
def named_energy(cell: Cell, law: str) -> Energy:
    """One function for each law and cell, so that compiled programs serve the next solid too."""
    return element_energy(cell, LAWS[law], f"{law} {cell.name}")


def _built_in(name: str, given: object) -> Energy | None:
    """So that a saved solid with one of these laws loads without `functions`."""
    law, _, cell = name.rpartition(" ")
    return named_energy(CELLS[cell], law) if law in LAWS and cell in CELLS else None


provide_functions(_built_in)


def _stress_at_rest(law: Law) -> Float[Array, "3 3"]:
    """It must be negligible, and the stiffness there finite."""
    rest = jnp.eye(3)
    try:
        shape = jax.eval_shape(law, rest).shape
    except Exception as error:
        raise TypeError(
            "`law` must be a JAX function of the 3 x 3 deformation gradient, but calling it "
            f"raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
    if shape != ():
        raise ValueError(f"`law` must give the energy density as a scalar, got shape {shape}.")
    stiffness, stress = jax.jit(jax.jacfwd(lambda F: (jax.grad(law)(F),) * 2, has_aux=True))(rest)
    scale = jnp.abs(stiffness).max()
    stress = fail_if(
        stress,
        ~(jnp.isfinite(scale) & jnp.isfinite(stress).all() & (scale > 0)),
        "`law` has no stiffness at F = I, or one that is NaN or Inf. Write it with invariants: "
        "eigenvalues, and the norm of a strain, cannot be differentiated there.",
    )
    return fail_if(
        stress,
        jnp.abs(stress).max() > 1e3 * epsilon() * scale,
        "`law` has a stress at rest: its derivative at F = I must be zero. Apply a preload as an "
        "input, with `linearize` or `inputs`.",
    )


def user_density(law: Law) -> Density:
    # What is left of the stress at rest is round-off, but as a force its size depends on the units.
    at_rest = _stress_at_rest(law)

    def density(G: Gradient) -> Array:
        return jax.vmap(lambda G: law(np.eye(3) + G) - (at_rest * G).sum(), 2)(G)

    return density
