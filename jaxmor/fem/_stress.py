"""`stress`: the Cauchy stress at the nodes of a solid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._model import System
from .._support import AnyArray, Numbers, as_numbers
from ._cells import BY_SIZE, Cell, volume_rule
from ._laws import LAWS, Gradient, displacement_gradient
from ._solid import Body, Solid
from ._space import inverses, tangents

_ELEMENTS_AT_ONCE = 2**10


def _first_piola(body: Body, moduli: tuple[Array, ...], G: Gradient) -> Float[Array, "3 3 points"]:
    """The derivative of the energy density. Hooke's law is Kirchhoff's, linearized."""

    def total(G: Gradient) -> Array:
        if body.own_law is not None:
            return jax.vmap(body.own_law, 2)(G[..., None]).sum()
        return LAWS.get(body.law or "", LAWS["kirchhoff"])(G, *moduli).sum()

    return jax.grad(total)(G)


def _cauchy(
    body: Body, moduli: tuple[Array, ...], G: Gradient, is_small: bool
) -> Float[Array, "3 3 points"]:
    """`P F^T / det F`, or its slope at rest times G."""
    piola = functools.partial(_first_piola, body, moduli)
    if is_small:
        return jax.jvp(piola, (jnp.zeros_like(G),), (G,))[1]
    F = G + np.eye(3)[..., None]
    determinant = (F[0] * jnp.cross(F[1], F[2], axis=0)).sum(axis=0)
    return (piola(G)[:, None] * F).sum(axis=2) / determinant


@functools.cache
def _extrapolation(cell: Cell) -> Float[np.ndarray, "nodes points"]:
    """The least-squares fit of the shape functions to values at the quadrature points."""
    rule = volume_rule(cell, cell.mass_degree)
    roots = np.sqrt(rule.weights)
    return np.linalg.pinv(roots[:, None] * rule.values) * roots


def _of_element(
    body: Body, field: Float[Array, "nodes 3"], is_small: bool, element: tuple
) -> Float[Array, "size 3 3"]:
    nodes, moduli = element
    cell = BY_SIZE[len(nodes)]
    rule = volume_rule(cell, cell.mass_degree)
    inverse = inverses(tangents(rule, body.nodes[nodes][None]))[0]
    G = displacement_gradient(rule.slopes, field[nodes], inverse)
    return jnp.tensordot(_extrapolation(cell), _cauchy(body, moduli, G, is_small), (1, 2))


@functools.partial(jax.jit, static_argnums=2)
def _of_real_state(body: Body, x: Float[Array, " n"], is_small: bool) -> Float[Array, "nodes 3 3"]:
    field = jnp.append(x, 0)[body.states]
    of_element = functools.partial(_of_element, body, field, is_small)
    sums = jnp.zeros((len(body.nodes), 3, 3))
    counts = jnp.zeros(len(body.nodes))
    for cells, moduli in zip(body.cells, body.moduli):
        stresses = jax.lax.map(of_element, (cells, moduli), batch_size=_ELEMENTS_AT_ONCE)
        sums = sums.at[cells].add(stresses)
        counts = counts.at[cells].add(1)
    return sums / counts[:, None, None]


def nodal_stress(
    body: Body, x: Inexact[AnyArray, " n"], is_small: bool
) -> Inexact[Array, "nodes 3 3"]:
    """A state that `is_small`, like a complex one, is an amplitude of the linearized model."""
    if np.iscomplexobj(x):
        return _of_real_state(body, x.real, True) + 1j * _of_real_state(body, x.imag, True)
    return _of_real_state(body, x, is_small or body.law == "linear")


def von_mises(stresses: Inexact[np.ndarray, "nodes 3 3"]) -> Float[np.ndarray, " nodes"]:
    """`sqrt(3/2 s : s)` for the deviator s. For complex amplitudes, it is the peak in a period."""
    pressure = np.trace(stresses, axis1=1, axis2=2) / 3
    deviator = stresses - pressure[:, None, None] * np.eye(3)
    steady = (np.abs(deviator) ** 2).sum(axis=(1, 2))
    oscillating = np.abs((deviator**2).sum(axis=(1, 2)))
    return np.sqrt(3 / 4 * (steady + oscillating))


def read_solid(solid: System) -> Solid:
    if not isinstance(solid, Solid):
        raise TypeError(
            "`solid` must be what `jm.fem.solid` returned: a reduced or a loaded model has no mesh."
        )
    return solid


def read_states(solid: Solid, x: Numbers) -> AnyArray:
    states = as_numbers(x, "x")
    if states.ndim not in (1, 2) or states.shape[-1] != solid.order or not states.size:
        raise ValueError(
            f"`x` must be the solid's {solid.order} states, or rows of them, got shape "
            f"{states.shape}. A reduced model's states must first be turned into full ones."
        )
    return states


def stress(solid: System, x: Numbers) -> Inexact[Array, "*rows nodes 3 3"]:
    """The Cauchy stress at the nodes: `P F^T / det F`, with P the law's derivative by F.

    In each element, the shape functions are fitted to the stress at the quadrature points (Hinton
    and Campbell, 1974), and a node gets the mean of its elements' values. The linear law, and any
    law for a complex amplitude, gives the stress of the small strain.

    Args:
        solid: what `solid` returned. The nodes are those of the mesh that it uses, in their order,
            and then those that `degree=2` has added.
        x: one state, or one in each row.
    """
    body = read_solid(solid)._body
    states = read_states(read_solid(solid), x)
    if states.ndim == 1:
        return nodal_stress(body, states, False)
    return jax.lax.map(lambda row: nodal_stress(body, row, False), states)
