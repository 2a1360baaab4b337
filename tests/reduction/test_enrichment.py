"""Meshes reduced for large inputs and along curves, against SciPy on the full model.

The model is a wire of 120 masses that resists bending, and whose tension grows with each link's own
stretch.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

import jaxmor as jm
from jaxmor._reduction.curves.along import _start
from jaxmor._reduction.curves.reference import PeriodicReference
from jaxmor._reduction.surrogate import ForceLoads
from jaxmor._simulation import Forced
from reference import relative

N = 120
DOFS, SPRINGS = np.c_[np.arange(-1, N), np.r_[:N, -1]], np.linspace(1, 2, N + 1)
SLOPE = N * sp.csr_array(sp.eye_array(N + 1, N) - sp.eye_array(N + 1, N, k=-1))
BENDING = 0.1 * (SLOPE.T @ SLOPE) @ (SLOPE.T @ SLOPE)
B, C, DAMPING = np.ones(N), np.eye(N)[[N // 2, N // 5]], 0.3


def quartic(x, k):
    d = N * (x[1] - x[0])
    return k * (d**2 / 2 + d**4 / 4)


def hyperbolic(x, k):
    return k * (jnp.cosh(N * (x[1] - x[0])) - 1)


TENSIONS = {quartic: lambda d: d + d**3, hyperbolic: np.sinh}
STIFFENING = {quartic: lambda d: 1 + 3 * d**2, hyperbolic: np.cosh}


def wire(energy=quartic, springs=SPRINGS, C=C):
    I, term = sp.eye_array(N), jm.elements(DOFS, springs, energy=energy)
    return jm.second_order(I, DAMPING * I, BENDING, B, C, H=[term])


def drive(t):
    return 1.5 * jnp.sin(5.1 * t)


def integrate(energy, u, ts, x0=0 * B, v0=0 * B, damping=DAMPING, rtol=1e-5):
    I, slope, bending = np.eye(N), SLOPE.toarray(), BENDING.toarray()

    def f(t, z):
        restoring = bending @ z[:N] + (SPRINGS * TENSIONS[energy](slope @ z[:N])) @ slope
        return np.concatenate([z[N:], B * u(t) - damping * z[N:] - restoring])

    def jacobian(t, z):
        K = bending + slope.T * (SPRINGS * STIFFENING[energy](slope @ z[:N])) @ slope
        return sp.csc_array(np.block([[0 * I, I], [-K, -damping * I]]))

    options = {"rtol": rtol, "atol": 10 * rtol, "jac": jacobian}
    return solve_ivp(f, ts[[0, -1]], np.r_[x0, v0], "Radau", ts, **options).y[:N].T


@pytest.mark.parametrize("energy", [quartic, hyperbolic])
def test_a_mesh_is_reduced_to_the_reported_error_and_saved(energy, tmp_path):
    result, ts = jm.reduce(wire(energy), error=1e-2, band=(3, 8), amplitude=1.5), np.r_[0:8:201j]
    jm.save(tmp_path / "a.jaxmor", result)
    functions = {} if energy is quartic else {"hyperbolic": hyperbolic}
    rom = jm.load(tmp_path / "a.jaxmor", functions=functions)
    truth = integrate(energy, lambda t: 1.5 * np.sin(5.1 * t), ts) @ C.T
    linear = jm.System(rom.K, rom.B, rom.C)
    ours, without = (jm.simulate(x, drive, ts, dt=0.02).y for x in (rom, linear))
    assert relative(ours, truth) < 3 * result.error_estimate < relative(without, truth) / 5
    assert result.converged and rom.order < 20 and result.galerkin
    if energy is quartic:
        jm.export(tmp_path / "a.c", rom, dt=0.02)
    # Neither kind of term grows with the mesh.
    assert not any(N in x.shape or N + 1 in x.shape for x in jax.tree.leaves(rom))
    with pytest.warns(jm.AccuracyWarning, match="outside the range -1.5 to 1.5"):
        jm.simulate(rom, 2 * np.sin(ts), ts, dt=0.02)


def test_contact_beyond_a_gap_is_seen_with_a_one_signed_input():
    """A rod that is heated until a switch at its middle starts to draw heat."""
    K, I, ts = sp.csc_array(SLOPE.T @ SLOPE), sp.eye_array(N), np.linspace(0, 3, 61)
    law = jm.pointwise(lambda x: -4e3 * jnp.maximum(x - 0.05, 0), C[:1], left=C[:1].T)
    result = jm.reduce(jm.first_order(-K, B, C, E=I, H=law), order=6, inputs=(0, 1))
    # At rest again, the switch is a conductance to the temperature of its gap.
    steady = splu(sp.csc_array(K + 4e3 * np.outer(C[0], C[0]))).solve(B + 200 * C[0])
    y = jm.simulate(result.rom, np.ones(61), ts, dt=0.01).y[-1]
    assert relative(y, C @ steady) < result.error_estimate <= 1e-3 and y[0] < 0.6 / 8
    assert "for inputs from 0 to 1" in repr(result)


def stray(curve, i, u, damping=DAMPING):
    """How far the full model is from point i of a curve, over one period that starts on it."""
    rom, omega, V = curve.reduction.rom, float(curve.omega[i]), np.asarray(curve.reduction.V)
    s, ts = 1j * omega * np.arange(curve.harmonics.shape[1]), np.r_[0 : 2 * np.pi / omega : 40j]
    # The outputs of this model are its states.
    X = np.asarray(curve.harmonics[i])[:, 2:]
    start = X.sum(axis=0).real, (s @ X).real
    assert V.shape == (N, rom.order) and rom.order < 40
    y = integrate(quartic, lambda t: u(omega * t), ts, *start, damping, rtol=1e-7) @ C.T
    exact = (np.exp(np.outer(ts, s)) @ np.asarray(curve.harmonics[i])[:, :2]).real
    return abs(y - exact).max() / float(curve.peak.max())


def observed():
    return wire(C=np.vstack([C, np.eye(N)]))


def test_a_large_model_is_reduced_along_its_curve():
    curve = jm.forced_response(observed(), 0.3, (4, 6.5))
    top = int(curve.peak[:, 0].argmax())
    assert len(curve.folds) == 2 and not curve.stable[curve.folds[0] + 3]
    for i in (0, top, int(curve.folds[1]) - 3):
        assert stray(curve, i, lambda phase: 0.3 * np.cos(phase)) < 2 * curve.error_estimate < 2e-3
    with pytest.warns(jm.AccuracyWarning) as said:
        jm.forced_response(curve.reduction.rom, 0.4, (4, 6.5), harmonics=5, error=0.1)
    assert "outside the range" in str(said[0].message) and "only up to" in str(said[1].message)


def test_a_large_backbone_and_its_gradient():
    curve = jm.backbone(observed().with_solver("sparse"), [0.05, 0.2])
    assert stray(curve, 1, lambda phase: 0, damping=0) < 3 * curve.error_estimate < 3e-3

    def frequency(springs):
        return jm.backbone(wire(springs=springs), 0.2).omega[0]

    slopes = jax.grad(frequency)(SPRINGS)
    change = 0.02 * np.cos(np.linspace(0, 5, N + 1))
    difference = (frequency(SPRINGS + change) - frequency(SPRINGS - change)) / 2
    assert slopes @ change == pytest.approx(float(difference), rel=0.02)


def test_the_peak_has_a_gradient_through_the_reduction():
    def peak(springs):
        return jm.forced_response(wire(springs=springs), 0.3, (4, 6.5)).peak.max()

    change = 0.02 * np.sin(np.linspace(0, 2, N + 1))
    difference = (peak(SPRINGS + change) - peak(SPRINGS - change)) / 2
    assert jax.grad(peak)(SPRINGS) @ change == pytest.approx(float(difference), rel=0.02)


def test_a_large_delayed_model_with_a_parameter_has_the_curve_of_its_transfer_function():
    K, I = SLOPE.T @ SLOPE, sp.eye_array(N)
    inertia = (lambda s, p: s**2, I), (lambda s, p: 0.3 * s, I)
    parts = *inertia, (jm.parameter(0), K), (jm.delay(0.2), 0.5 * I)
    system = jm.System(jm.structured(*parts), B, C)
    curve = jm.forced_response(system, 2.0, (2, 15), p=1.3, error=1e-5)
    z = 1j * np.asarray(curve.omega)
    shifts = z * z + 0.3 * z + 0.5 * np.exp(-0.2 * z)
    exact = [C @ splu(sp.csc_array(x * I.tocsc() + 1.3 * K)).solve(B + 0j) for x in shifts]
    assert relative(curve.harmonics[:, 1], 2 * np.array(exact)) < 1e-5 and curve.stable is None
    assert curve.reduction.rom.order < 25


def test_the_vectors_for_a_curve_come_from_true_responses_at_high_harmonics():
    """After one round, the surrogate's own error would be chosen as what the model lacks."""
    n, I, p = 400, sp.eye_array(400, format="csc"), np.zeros(0)
    K = n**2 * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    dofs = np.c_[np.arange(-1, n), np.r_[:n, -1]]
    term = jm.elements(dofs, np.ones(n + 1), energy=lambda x, k: k * (x[1] - x[0]) ** 4)
    system = jm.second_order(I, DAMPING * I, K, np.ones(n), np.ones(n), H=[term])
    model, order = _start(Forced(np.ones(1) + 0j, (2, 4)), system, p, 1e-2, False, lambda _: None)
    model.V = model._reserve[:order]
    s, forces = (0.02 + 1j) * np.linspace(3, 45, 24), np.random.default_rng(0).normal(size=(n, 24))
    loads = ForceLoads(s, np.zeros((24, 0)), forces)
    exact = [
        splu(sp.csc_array(z * (z + DAMPING) * I + K)).solve(f + 0j) for z, f in zip(s, forces.T)
    ]

    def error(rounds):
        model.lacking(loads, 1e-3, 6, rounds)
        surrogate = model.surrogate.model
        assert model.is_structure and surrogate.order < n / 4
        return relative(surrogate.bases[0].lift(loads.respond(surrogate).T).T, np.array(exact))

    assert error(1) > 0.1 and error(PeriodicReference._rounds) < 2e-3
