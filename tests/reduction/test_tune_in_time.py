"""Tuning on many runs, and moving the bases, against SciPy on the full model."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import jaxmor as jm
from jaxmor._reduction.descent.quasi_newton import QuasiNewton
from jaxmor._reduction.tuning import projected
from reference import relative

N = 40
S = np.arange(1, N + 1) / (N + 1)
I = np.eye(N)
SECOND = (N + 1) ** 2 * (np.eye(N, k=1) - 2 * I + np.eye(N, k=-1))
SLOPE = (N + 1) / 2 * (np.eye(N, k=1) - np.eye(N, k=-1))
SOURCE, SENSOR = np.exp(-40 * (S - 0.25) ** 2), I[28]
BOX, BAND, TS = (0.05, 0.15), (1, 8), np.linspace(0, 3, 61)
FLOW = jm.first_order(
    jm.affine((jm.parameter(0), sp.csr_array(SECOND))),
    SOURCE,
    SENSOR,
    H=[jm.hadamard(sp.eye_array(N), sp.eye_array(N), left=sp.csr_array(-SLOPE / 2))],
)
POINTS = jm.log_points(0.3, 60, 12, p=BOX)


def flow_outputs(V, W, size, omega, p):
    """Of the projection on these bases, without jaxmor."""
    left = np.linalg.solve(W.T @ V, W.T)

    def rate(t, z):
        x = V @ z
        return left @ (p * SECOND @ x - SLOPE @ x**2 / 2 + SOURCE * size * np.sin(omega * t))

    z = solve_ivp(rate, TS[[0, -1]], 0 * V[0], "LSODA", TS, rtol=1e-8, atol=1e-11).y
    return SENSOR @ V @ z


@pytest.fixture(scope="module")
def flow_errors():
    draws = np.random.default_rng(9).uniform([-4, 1, 0.05], [4, 8, 0.15], (12, 3))
    true = np.array([flow_outputs(I, I, *draw) for draw in draws])
    peaks = np.maximum(abs(true).max(axis=1), abs(true).max() / 10)

    def errors(result):
        y = [flow_outputs(np.asarray(result.V), np.asarray(result.W), *draw) for draw in draws]
        return abs(y - true).max(axis=1) / peaks

    return errors


def test_moved_bases_beat_the_points_and_report_their_error(flow_errors, tmp_path):
    tuned = jm.tune(FLOW, POINTS, 4, amplitude=4, band=BAND, p=BOX, bases=True, steps=200)
    before, after = flow_errors(jm.reduce(FLOW, POINTS, 4)), flow_errors(tuned)
    assert np.median(after) < np.median(before) / 2 and after.max() < before.max() / 3
    assert after.max() < tuned.error_estimate < 30 * after.max() and "in time" in repr(tuned)
    assert tuned.stable and tuned.point_history.sigma.shape == (len(tuned.loss_history), 12)
    assert np.allclose(tuned.V.T @ tuned.V, np.eye(4))

    # The model is the projection on those bases, and remembers its ranges in a file.
    jm.save(tmp_path / "a", tuned, bases=True)
    rom = jm.load(tmp_path / "a").rom
    projection = jm.project(FLOW, tuned.V, tuned.W)
    assert (
        relative(rom.transfer_H((1j, 2j, 3j), 0.1), projection.transfer_H((1j, 2j, 3j), 0.1)) < 1e-9
    )
    with pytest.warns(jm.AccuracyWarning, match="outside the range"):
        rom.transfer(1j, 0.5)


def test_the_automatic_mode_gains_from_an_amplitude(flow_errors):
    plain = flow_errors(jm.reduce(FLOW, order=4, p=BOX))
    large = flow_errors(jm.reduce(FLOW, order=4, p=BOX, amplitude=4, band=BAND))
    assert np.median(large) < np.median(plain) and large.max() < plain.max()


def test_a_galerkin_structure_stays_one_under_an_optax_optimizer_and_a_list_of_inputs():
    K = -sp.csr_array(SECOND)
    bed = jm.pointwise(lambda x: 40 * (jnp.sinh(x) - x), sp.eye_array(N), coefficient=-1)
    system = jm.second_order(sp.eye_array(N), 0.5 * sp.eye_array(N), K, SOURCE, SENSOR, H=[bed])
    u = [lambda t: 30 * jnp.sin(3 * t), 20 * np.sin(7 * TS) ** 2]
    options = {"loss": "time", "u": u, "ts": TS, "galerkin": True, "bases": True, "steps": 60}
    tuned = jm.tune(system, jm.log_points(1, 9, 8), 3, optimizer=optax.adam(0.02), **options)
    assert (
        tuned.galerkin and tuned.stable and tuned.loss_history.min() < 0.95 * tuned.loss_history[0]
    )
    for s in 0.0, 5.0:
        matrix = np.asarray(tuned.rom.K(s)).real
        assert np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix).min() > 0
    error = max(jm.time_error(system, tuned, x, TS, dt=0.01).e_max for x in u)
    assert error / 2 < tuned.error_estimate < 4 * error


def test_a_large_model_with_a_delay_is_never_simulated(monkeypatch):
    monkeypatch.setattr(projected, "LARGE", 100)
    system = jm.examples.heated_rod(320).with_solver("sparse")
    points = jm.log_points(0.1, 30, 6, p=(1, 3))

    def u(t):
        return 2 * jnp.sin(2 * t)

    ts = np.linspace(0, 4, 41)
    tuned = jm.tune(system, points, 2, loss="time", u=u, ts=ts, p=(1, 3), bases=True, steps=12)
    start = jm.reduce(system, points, 2)
    before, after = (jm.time_error(system, x, u, ts, 2.2, dt=0.05).e_max for x in (start, tuned))
    assert after < before / 2 and tuned.V.shape == (320, 2)


def test_the_bases_go_on_from_the_points_in_frequency():
    rates = np.geomspace(1, 100, 12)
    lags = jm.first_order(-np.diag(rates), np.ones(12), np.sqrt(rates) * np.cos(np.arange(12)))
    points, s = jm.log_points(0.1, 1e3, 4), 1j * np.geomspace(0.1, 1e3, 300)
    alone, both = (
        jm.tune(lags, points, 2, galerkin=True, steps=30, bases=bases) for bases in (False, True)
    )
    errors = [jm.frequency_error(lags, x, s).max for x in (alone, both)]
    assert errors[1] < 0.95 * errors[0] and both.galerkin and len(both.loss_history) > 30
    assert both.error_estimate == pytest.approx(errors[1], rel=0.05)


def test_the_quasi_newton_method_ends_in_rosenbrocks_minimum():
    from scipy.optimize import rosen, rosen_der

    method, x = QuasiNewton(), np.array([-1.2, 1.0, 0.5])
    for _ in range(60):
        step = method.step(x, rosen(x), rosen_der(x))
        while not method.accepts(x + step, rosen(x + step)):
            step /= 3
        x = x + step
    assert np.allclose(x, 1, atol=1e-6)
