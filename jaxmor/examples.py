"""Example systems.

The first three follow Goyal, Pontes Duff and Benner, "Dominant Subspaces of High-Fidelity Nonlinear
Structured Parametric Dynamical Systems and Model Reduction". The paper does not print all their
matrices, so they are reconstructions.
"""

import jax as _jax
import numpy as _np
import scipy.sparse as _sp

from . import _model
from ._support import as_count as _as_count

__all__ = [
    "burgers",
    "chafee_infante",
    "diode_ladder",
    "fractional_rod",
    "heated_rod",
    "mass_spring",
    "von_karman_beam",
]


def _tridiagonal(n: int, beside: float, diagonal: float) -> _sp.csr_array:
    values = [float(beside), float(diagonal), float(beside)]
    return _sp.diags_array(values, offsets=[-1, 0, 1], shape=(n, n), format="csr")


def _units(n: int, *indices: int) -> _np.ndarray:
    rows = _np.zeros((len(indices), n))
    rows[range(len(indices)), indices] = 1
    return rows


def chafee_infante(n: int = 500) -> _model.System:
    """The reaction-diffusion equation `v' = v_xx + p v - v^3` on (0, 1), for p in [0.25, 2].

    The input is `v(0)`, the right end is insulated, and the output is `v(1)`.
    """
    n = _as_count(n, "n", minimum=2)
    I = _sp.eye_array(n)
    A = n**2 * _tridiagonal(n, 1, -2)
    A[-1, -1] = -(n**2)
    A = _model.affine((1, A), (_model.parameter(0), I))
    H = [_model.hadamard(I, I, I, coefficient=-1)]
    return _model.first_order(A, n**2 * _units(n, 0).T, _units(n, -1), H=H)


def mass_spring(n: int = 1000) -> _model.System:
    """A damped chain of masses whose two end forces also change the springs' stiffness."""
    n = _as_count(n, "n", minimum=4)
    M, D, K = 100 * _sp.eye_array(n), _tridiagonal(n, -5, 15), _tridiagonal(n, -2, 6)
    B, C = _units(n, 0, -1).T * [1, -1], _units(n, 1, n - 4)
    falling, rising = (_sp.diags_array(_np.linspace(a, b, n)) for a, b in ((0.2, 0), (0, 0.2)))
    return _model.second_order(M, D, K, B, C, N=[-falling @ K @ falling, rising @ K @ rising])


def heated_rod(n: int = 5000) -> _model.System:
    """The rod `v' = v_xx - p sin(x) (v(t) - v(t - 1)) + (1 + v) u` on (0, pi), for p in [1, 10].

    Both ends are held at zero, and the output is the mean temperature.
    """
    n = _as_count(n, "n", minimum=2)
    h, p = _np.pi / (n + 1), _model.parameter(0)
    feedback = _sp.diags_array(_np.sin(h * _np.arange(1, n + 1)))
    A = _model.affine((1, _tridiagonal(n, 1, -2) / h**2), (-p, feedback))
    B, C = _np.ones((n, 1)), _np.full((1, n), 1 / n)
    delays = {1.0: _model.affine((p, feedback))}
    return _model.time_delay(A, B, C, delays=delays, N=[_sp.eye_array(n)])


def fractional_rod(n: int = 2000, alpha: float = 0.4) -> _model.System:
    """Heat conduction with memory, `v' = I^alpha v_xx + (g(x) - v) u` on (0, 1), for |alpha| < 1.

    Both ends are held at zero. The source `g` is a bump at x = 0.3, and the output is `v(0.7)`.
    """
    n = _as_count(n, "n", minimum=4)
    x = _np.arange(1, n + 1) / (n + 1)
    A, B = (n + 1) ** 2 * _tridiagonal(n, 1, -2), _np.exp(-100 * (x - 0.3) ** 2)
    return _model.fractional(A, B, _units(n, int(0.7 * n)), alpha=alpha, N=[-_sp.eye_array(n)])


def burgers(n: int = 1000) -> _model.System:
    """Burgers' equation `v' = p v_xx - v v_x - u_2 v^2` on (0, 1), for a viscosity p in [0.05, 1].

    The first input is `v(0)`, and the second sets a quadratic drag. The right end has zero slope,
    and the output is the mean of `v`.
    """
    n = _as_count(n, "n", minimum=2)
    I, p = _sp.eye_array(n), _model.parameter(0)
    diffusion = n**2 * _tridiagonal(n, 1, -2)
    diffusion[-1, -1] = -(n**2)
    corner, inlet = (_sp.csr_array(([n / 2], ([i], [i])), shape=(n, n)) for i in (n - 1, 0))
    slope = n / 2 * (_sp.eye_array(n, k=1) - _sp.eye_array(n, k=-1)) + corner
    A, B = _model.affine((p, diffusion)), _model.affine((p, n**2 * _units(n, 0, 0).T * [1, 0]))
    convection, drag = (_model.hadamard(I, factor, coefficient=-1) for factor in (slope, I))
    return _model.first_order(A, B, _np.full((1, n), 1 / n), H=[convection], N=[inlet, drag])


def _diode(v: _jax.Array) -> _jax.Array:
    return _jax.numpy.expm1(40 * v)


def diode_ladder(n: int = 200) -> _model.System:
    """A ladder of unit capacitors, joined by resistors that pass `exp(40 v) - 1 + v`.

    One more such resistor grounds the first node. The input is a current into that node, and the
    output is its voltage.
    """
    n = _as_count(n, "n", minimum=2)
    # Row 0 is the voltage across the grounding resistor, and row i that from node i - 1 to node i.
    across = _sp.diags_array([_np.r_[1, -_np.ones(n - 1)], _np.ones(n - 1)], offsets=[0, -1])
    diodes = _model.pointwise(_diode, across, left=-across.T)
    return _model.first_order(-across.T @ across, _units(n, 0).T, _units(n, 0), H=[diodes])


def von_karman_beam(elements: int = 60) -> _model.System:
    """A steel beam of 1 m by 10 mm by 10 mm, clamped at both ends, that stretches as it bends.

    Each node has an axial displacement, a deflection and a slope. The input is a force in newtons
    at 30% of the span, and the output is the deflection there. The first resonance is at
    330 rad/s, and `300 sin(400 t)` bends the beam by more than its thickness.
    """
    elements = _as_count(elements, "elements", minimum=4)
    area, modulus, density, h = 1e-4, 210e9, 7850, 1 / elements
    points, weights = _np.polynomial.legendre.leggauss(5)
    z = _np.polynomial.Polynomial([0, 1 / h])
    axial = {0: 1 - z, 3: z}
    bending = {1: 1 - z**2 * (3 - 2 * z), 2: h * z * (1 - z) ** 2}
    bending |= {4: z**2 * (3 - 2 * z), 5: h * z**2 * (z - 1)}

    def field(shapes: dict[int, _np.polynomial.Polynomial], order: int) -> _sp.csr_array:
        """From the free degrees of freedom to a derivative at the points of all elements."""
        local = _np.zeros((len(points), 6))
        for k, shape in shapes.items():
            local[:, k] = shape.deriv(order)(h * (points + 1) / 2)
        first, second = (_sp.eye_array(elements, elements + 1, k=k) for k in (0, 1))
        whole = _sp.kron(first, local[:, :3]) + _sp.kron(second, local[:, 3:])
        return _sp.csr_array(whole)[:, 3:-3]

    u, strain = (field(axial, order) for order in range(2))
    w, slope, curvature = (field(bending, order) for order in range(3))
    dx = _sp.diags_array(_np.tile(h * weights / 2, elements))
    M, stretch = density * area * (u.T @ dx @ u + w.T @ dx @ w), modulus * area * dx
    K = strain.T @ stretch @ strain + area / 12 * curvature.T @ stretch @ curvature
    # The axial force is E A (u' + w'^2 / 2). It pulls along the beam, and across it by w'.
    H = [
        _model.hadamard(slope, slope, left=strain.T @ stretch, coefficient=-0.5),
        _model.hadamard(strain, slope, left=slope.T @ stretch, coefficient=-1),
        _model.hadamard(slope, slope, slope, left=slope.T @ stretch, coefficient=-0.5),
    ]
    port = _units(M.shape[0], 3 * round(0.3 * elements) - 2)
    return _model.second_order(M, 10 * M + 1e-5 * K, K, port.T, port, H=H)
