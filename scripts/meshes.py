"""Models on 2-D and 3-D grids, of any size, for the demo, the benchmark and the tests.

Trilinear bricks on a box are tensor products of 1-D elements, so each matrix is a sum of Kronecker
products. All is in SI units.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from numpy.lib.stride_tricks import sliding_window_view

import jaxmor as jm


def _line(cells: int, length: float, weights: Any = 1.0) -> dict[tuple[bool, bool], Any]:
    """The integrals of products of hat functions, by which of the two is differentiated."""
    h, (left, right) = length / cells, (sp.eye_array(cells, cells + 1, k=k) for k in (0, 1))
    mean, slope = (left + right) / 2, (right - left) / h
    weight = sp.diags_array(h * np.broadcast_to(weights, cells))
    parts = {False: mean, True: slope}
    table = {(a, b): parts[a].T @ weight @ parts[b] for a in parts for b in parts}
    table[False, False] = table[False, False] + h**2 / 12 * table[True, True]
    return table


def _integral(lines: list[Any], first: int | None = None, second: int | None = None) -> Any:
    """Of the derivatives of two shape functions along these axes; `None` takes the value."""
    factors = [line[axis == first, axis == second] for axis, line in enumerate(lines)]
    return functools.reduce(lambda a, b: sp.kron(a, b, format="csr"), factors)


def _units(n: int, rows: Any) -> np.ndarray:
    columns = np.zeros((n, len(rows)))
    columns[rows, range(len(rows))] = 1
    return columns


def _stiffness(lines: list[Any]) -> Any:
    lame, shear, unit = 121e9, 80.8e9, np.eye(3)
    K: Any = 0
    for i, j in itertools.product(range(3), repeat=2):
        pair = np.outer(unit[i], unit[j])
        law = sp.csr_array(lame * pair + shear * (pair.T + (i == j) * unit))
        K = K + sp.kron(_integral(lines, i, j), law, format="csr")
    return (K + K.T) / 2


def steel_slice(k: int, cells: int, left_held: bool, right_held: bool) -> tuple[Any, Any]:
    """M and K of so many layers of `steel_block(k)`. The states go face by face."""
    lines = [_line(*axis) for axis in zip((cells, k, k), (0.4 * (cells / (3 * k)), 0.12, 0.1))]
    M = sp.kron(7850 * _integral(lines), sp.eye_array(3), format="csr")
    face = 3 * (k + 1) ** 2
    free = slice(face * left_held, M.shape[0] - face * right_held)
    return M[free, free], _stiffness(lines)[free, free]


def steel_block(k: int, clamped: bool = True) -> tuple[Any, ...]:
    """`M, D, K, B, C` of a 40 x 12 x 10 cm block on 3k x k x k bricks, with Rayleigh damping.

    One end is clamped. Three forces act on a far corner, and its displacements are the outputs.
    """
    M, K = steel_slice(k, 3 * k, clamped, False)
    B = _units(M.shape[0], [-3, -2, -1])
    return M, 20 * M + 2e-7 * K, K, B, B.T


def block_of_elements(k: int) -> tuple[Callable[[Any], jm.System], int]:
    """`steel_block` as a function of one stiffness factor for each brick, and their number.

    The damping stays that of the uniform block.
    """
    M, D, _, B, C = steel_block(k)
    brick = _stiffness([_line(1, side) for side in (0.4 / 3 / k, 0.12 / k, 0.1 / k)]).toarray()
    nodes = np.arange((3 * k + 1) * (k + 1) ** 2).reshape(3 * k + 1, k + 1, k + 1) - (k + 1) ** 2
    corners = sliding_window_view(nodes, (2, 2, 2)).reshape(-1, 8, 1)
    states = (3 * corners + np.arange(3)).reshape(-1, 24)
    rows, columns = np.broadcast_arrays(states[:, :, None], states[:, None])
    free = (rows >= 0) & (columns >= 0)
    owners, values = np.nonzero(free)[0], np.broadcast_to(brick, free.shape)[free]
    indices = np.c_[rows[free], columns[free]].astype(np.int32)
    owners, values, indices = jax.device_put((owners, values, indices))

    def build(factors: Any) -> jm.System:
        K = BCOO((jnp.asarray(factors)[owners] * values, indices), shape=M.shape)
        return jm.second_order(M, D, K, B, C)

    return build, len(states)


def _die(k: int, weights: tuple[Any, ...] = (1.0, 1.0, 1.0)) -> tuple[Any, Any, np.ndarray]:
    lines = [_line(*axis) for axis in zip((k, 2 * k, 2 * k), (4e-3, 1e-2, 1e-2), weights)]
    side, spots = 2 * k + 1, np.array([[1, 1], [1, 2], [2, 3], [3, 2]]) * k // 2
    conduction = sum(_integral(lines, axis, axis) for axis in range(3))
    A, E = (X[side**2 :, side**2 :] for X in (-148 * conduction, 1.66e6 * _integral(lines)))
    return A, E, _units(k * side**2, spots @ [side, 1] - side**2)


def silicon_die(k: int) -> tuple[Any, ...]:
    """`A, B, C, E` of a 10 x 10 x 4 mm die on a cold plate, heated and measured at four points."""
    A, E, B = _die(k)
    return A, B, B.T, E


def four_materials(k: int) -> jm.System:
    """The die, with the conductivity of each quarter multiplied by a parameter."""
    halves = [1.0 * (np.arange(2 * k) // k == half) for half in (0, 1)]
    quarters = [_die(k, (1.0, *pair))[0] for pair in itertools.product(halves, repeat=2)]
    _, B, C, E = silicon_die(k)
    A = jm.affine(*((jm.parameter(i), quarter) for i, quarter in enumerate(quarters)))
    return jm.first_order(A, B, C, E=E)


def _staggered(k: int) -> tuple[Any, Any, Any]:
    """On a unit square: a difference, the gradient from cells to faces, and the cells' identity."""
    step, cells = k * (sp.eye_array(k + 1, k) - sp.eye_array(k + 1, k, k=-1)), sp.eye_array(k)
    return step, sp.vstack([sp.kron(step, cells), sp.kron(cells, step)]), sp.eye_array(k * k)


def stokes(k: int) -> tuple[Any, Any]:
    """`A, E` of a slow flow: a saddle point, whose pressure rows have no diagonal."""
    step, gradient, cells = _staggered(k)
    faces, centres = step @ step.T, step.T @ step
    viscous = sp.block_diag([sp.kronsum(centres, faces), sp.kronsum(faces, centres)])
    A = sp.block_array([[-viscous, gradient], [gradient.T, None]])
    return A, sp.block_diag([sp.eye_array(viscous.shape[0]), 0 * cells])


def convection(k: int, diffusion: float = 1e-5) -> tuple[Any, Any]:
    """`A, E` of a transport by central differences, which leave almost nothing on the diagonal."""
    step = _staggered(k)[0]
    spread, drift = (
        -diffusion * step.T @ step,
        k / 2 * (sp.eye_array(k, k=1) - sp.eye_array(k, k=-1)),
    )
    return sp.kronsum(spread - drift, spread - 0.6 * drift), sp.eye_array(k * k)


def channel_flow(k: int, peclet: float = 500) -> tuple[Any, ...]:
    """`A, B, C` of a tracer in a parabolic flow through a 4 x 1 channel, on 4k x k upwind cells.

    It is fed at two places of the inlet, and its mean is measured at the outlet.
    """
    height, (along, across) = (
        (np.arange(k) + 0.5) / k,
        (sp.csr_array(_staggered(x)[0]) / x for x in (4 * k, k)),
    )
    spread = -(k**2) / peclet * sp.kronsum(across[1:-1].T @ across[1:-1], along[:-1].T @ along[:-1])
    speed = 6 * height * (1 - height)
    A = spread - k * sp.kron(along[:-1], sp.diags_array(speed))
    B, C = np.zeros((4 * k, k, 2)), np.zeros((4 * k, k))
    B[0], C[-1] = k * speed[:, None] * np.c_[abs(height - 0.5) < 0.1, height < 0.25], speed / k
    return sp.csr_array(A), B.reshape(-1, 2), C.reshape(1, -1)


def rlc_network(k: int, resistance: float = 3.0, ports: int = 9) -> tuple[Any, ...]:
    """`A, B, C, E` of a power grid on k x k nodes by modified nodal analysis: 3 k^2 - 2 k states.

    Each link has about 1 nH, and the `resistance` in series. Seven in ten nodes have a
    capacitor, so E is singular.
    """
    random, step = np.random.default_rng(0), sp.csr_array(_staggered(k)[0])[1:-1] / k
    links = sp.vstack([sp.kron(step, sp.eye_array(k)), sp.kron(sp.eye_array(k), step)])
    L = 1e-9 * random.uniform(0.5, 2, links.shape[0])
    capacitors = 1e-12 * random.uniform(0.5, 2, k * k) * (random.random(k * k) < 0.7)
    leaks, R = 1e-4 * random.uniform(0.5, 2, k * k), resistance * random.uniform(0.4, 2, len(L))
    A = sp.block_array(
        [[-sp.diags_array(leaks), -links.T], [links, -sp.diags_array(R)]], format="csr"
    )
    B = _units(A.shape[0], random.choice(k * k, ports, replace=False))
    return A, B, B.T, sp.diags_array(np.r_[capacitors, L], format="csr")


def acoustics(k: int, loss: float = 0.01) -> tuple[Any, Any]:
    """`A, E` of sound in velocity and pressure, which is nearly skew-symmetric."""
    _, gradient, cells = _staggered(k)
    A = sp.block_array([[None, gradient], [-gradient.T, -loss * cells]])
    return A, sp.eye_array(A.shape[0])
