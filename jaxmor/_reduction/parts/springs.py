"""A nonlinear part: its terms, and vectors from the search in time with its interface on springs.

The springs are a copy of the interface's own stiffness, times a parameter that goes from nearly
free to nearly clamped. So the probes see the part bend while a partner stretches it, which neither
of those two ends shows.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Array, Float, Int

from ..._linalg import Entries, Matrix, as_matrix
from ..._model import (
    Coefficient,
    MatrixSum,
    Motion,
    System,
    Terms,
    affine,
    force,
    mapped,
    parameter,
    port_rows,
    rebuild,
)
from ..._support import along, first_order_only, quick_jit, real_dtype, stopped, to_dense
from ..automatic import Request, reduce_automatically
from ..modal import free_vibrations
from ..projection import realize
from ..result import Reduction
from .mounts import WidePart

_SPRINGS = np.array([[0.01], [100.0]])
"""The range of the factor on the part's own stiffness."""
_ABOVE = 3
"""On the softest springs, a rigid motion then has a third of the part's first frequency."""
_PARTNER_SHARE = 0.5
"""Of the largest load that the inputs put on the interface, the partner adds in each direction."""
_UNLOADED = 1e-3
"""A direction with less than this share of the inputs' load is at rest by symmetry."""
_SPREAD = np.array([0.1, 1, 3, 10])
"""Times the first frequency, the real points at which the loads and the shapes are sampled."""
_MOST_SHAPES = 4
"""They have ten derivatives, and a cubic tensor grows with the fourth power of the order."""
_WATCHED = 6
"""So many of the interface's softest motions are outputs. The static shapes will hold the rest."""


def _with_ports(total: MatrixSum, kept: np.ndarray, added: sp.csr_array, kind: str) -> MatrixSum:
    """Only these rows of C, or columns of B, and then further ones, which are given as rows."""

    def stored(own: sp.csr_array, more: sp.csr_array) -> Matrix:
        rows = sp.vstack([own, more])
        return as_matrix(rows if kind == "row" else rows.T, "a port", kind)

    terms = [sp.csr_array(matrix.to_host()) for matrix in total.matrices]
    own = [(term if kind == "row" else term.T.tocsr())[kept] for term in terms]
    matrices = [*(stored(rows, 0 * added) for rows in own), stored(0 * own[0], added)]
    return MatrixSum((*total.coefficients, Coefficient()), tuple(matrices))


def _softest(wide: WidePart) -> Float[np.ndarray, "modes boundary"]:
    """The interface's own first modes."""
    own = slice(wide.boundary)
    K, M = wide.part.small(wide.K[:, own, own])
    return free_vibrations(K, M, wide.vectors[own])[1][:_WATCHED]


def _partner_loads(
    wide: WidePart, softest: np.ndarray, sizes: np.ndarray, omega: float
) -> Float[np.ndarray, "count modes"]:
    """On the interface's softest modes, in all the directions in which the inputs load it.

    A partner mixes those in its own way: it turns a part that the inputs would only shift.
    """
    b = slice(wide.boundary)
    i = slice(wide.boundary, None)
    K, B, _ = wide.at(omega * _SPREAD + 0j)
    reactions = B[:, b] - K[:, b, i] @ np.linalg.solve(K[:, i, i], B[:, i])
    loads = np.hstack(list(softest @ reactions.real * sizes))
    directions, values, _ = np.linalg.svd(loads, full_matrices=False)
    largest = np.linalg.norm(loads, axis=0).max()
    return _PARTNER_SHARE * largest * directions.T[values > _UNLOADED * values[0]]


def reduce_on_springs(
    request: Request, wide: WidePart, ports: Int[np.ndarray, " k"], omega: float
) -> Reduction:
    """`omega` is that of the part's first mode. It gives the springs of its rigid motions."""
    system = request.system
    assert request.inputs is not None and request.amplitude is not None
    G = port_rows(system, ports, "system").to_scipy()
    own = slice(wide.boundary)
    K, M = wide.part.small(wide.K[:, own, own])
    springs = G.T @ sp.csr_array(K + (_ABOVE * omega) ** 2 * M) @ G
    if system.solver == "dense":
        springs = to_dense(springs)

    softest = _softest(wide)
    inertia = softest @ M
    watched = sp.csr_array(inertia * np.abs(softest).max(axis=1, keepdims=True)) @ G
    partner = sp.csr_array(_partner_loads(wide, softest, request.amplitude, omega) @ inertia) @ G
    count = partner.shape[0]
    driven = np.flatnonzero(request.amplitude)
    mounted = rebuild(
        system,
        K=system.K.plus(affine((parameter(0), (springs + springs.T) / 2))),
        B=_with_ports(system.B, driven, partner, "column"),
        C=_with_ports(system.C, np.delete(np.arange(system.n_outputs), ports), watched, "row"),
        D=None,
        N=[*(system.N[j] for j in driven), *[None] * count] if any(system.N) else (),
    )
    damping = request.damping
    if damping is not None:
        # The modes that are damped are still those of the part alone.
        damping = dataclasses.replace(damping, gains=np.pad(damping.gains, ((0, 0), (0, 1))))
    on_springs = request._replace(
        system=mounted,
        box=_SPRINGS,
        galerkin=True,
        inputs=np.hstack([request.inputs[:, driven], np.outer([-1, 1], np.ones(count))]),
        damping=damping,
        jumps=False,
    )
    return reduce_automatically(on_springs).reduction


def _bent_shapes(request: Request, wide: WidePart, omega: float) -> Float[np.ndarray, "count r"]:
    """The leading shapes of the part while a partner moves its interface."""
    assert request.amplitude is not None
    b = slice(wide.boundary)
    i = slice(wide.boundary, None)
    softest = _softest(wide)
    u = (_partner_loads(wide, softest, request.amplitude, omega) @ softest).T
    K, _, _ = wide.at(omega * _SPREAD[:2] + 0j)
    states = np.hstack([np.vstack([u, -np.linalg.solve(x[i, i], x[i, b] @ u).real]) for x in K])
    squares, mix = np.linalg.eigh(states.T @ wide.part.small(wide.K)[1] @ states)
    count = min(_MOST_SHAPES, np.count_nonzero(squares > _UNLOADED**2 * squares.max(initial=0)))
    return (states @ mix).T[::-1][:count]


@quick_jit()
def _second_derivatives(terms: Terms, pairs: Float[Array, "count 2 n"]) -> Float[Array, "count n"]:
    def of_state(x: Array) -> Array:
        return force(terms, Motion(x, jnp.zeros(0), jnp.zeros_like(x)), jnp.zeros(0))

    def at_rest(pair: Array) -> Array:
        return along(along(of_state, pair[0]), pair[1])(jnp.zeros_like(pair[0]))

    return jax.lax.map(at_rest, pairs)


def quadratic_forces(
    request: Request, wide: WidePart, V: Float[np.ndarray, "n r"], omega: float
) -> Float[np.ndarray, "n count"]:
    """The loads whose responses are the modal derivatives of the shapes that a partner gives.

    A partner can bend a part far more than any probe does. Without the stretching that relieves
    such a shape, the part would lock (Wu and Tiso, "Nonlinear Model Order Reduction for Flexible
    Multibody Dynamics: A Modal Derivatives Approach", Multibody Syst. Dyn. 36, 2016).
    """
    shapes = _bent_shapes(request, wide, omega) @ V.T
    if not len(shapes):
        return np.zeros((len(V), 0))
    shapes /= np.abs(shapes).max(axis=1, keepdims=True)
    pairs = shapes[np.transpose(np.triu_indices(len(shapes)))].astype(real_dtype())
    forces = _second_derivatives(Terms(request.system.H, ()), pairs)
    return np.nan_to_num(np.asarray(forces, float), posinf=0, neginf=0).T


def with_terms(rom: System, system: System, V: Float[np.ndarray, "n r"]) -> System:
    """The linear part `rom`, with the terms of `system` projected on V.

    Each static shape strains the mesh sharply, and a smooth motion is a sum in which that cancels.
    A tensor in those coordinates would drown it in rounding errors. So the terms get the
    coordinates of the modes, and a map from the states to those.
    """
    stiffness = np.asarray(stopped(rom.K)(0.0)).real
    metric = V.T @ V
    mix = scipy.linalg.eigh(stiffness, metric)[1]
    modal = V @ mix
    projected = realize(first_order_only(system, "A reduced model"), modal, modal).system
    terms = mapped(projected, Entries.of_array(mix.T @ metric))
    return rebuild(rom, H=terms.H, N=terms.N)
