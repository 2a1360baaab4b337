"""Quadrature weights as a balanced truncation."""

import numpy as np
import pytest
import scipy.linalg

import jaxmor as jm
from jaxmor._reduction.interpolatory.weights import quadrature
from reference import relative, slicot


@pytest.mark.parametrize(("name", "count"), [("building", 10), ("heat", 6)])
def test_the_singular_values_are_the_published_hankel_singular_values(data, name, count):
    stored = slicot(data, name)
    system = jm.first_order(stored["A"], stored["B"], stored["C"])
    points = jm.log_points(1e-3, 1e5, 3000, directions="all")
    values = jm.reduce(system, points, count, weights="quadrature").singular_values
    assert np.abs(values[:, :count] / stored["hsv"].ravel()[:count] - 1).max() < 1e-4


def test_a_complex_mimo_model_matches_the_gramians():
    rng, n = np.random.default_rng(0), 6
    A = np.diag(-1 + 1j * np.arange(n)) + 0.2 * rng.normal(size=(n, n))
    B, C = rng.normal(size=(n, 2)), rng.normal(size=(3, n))
    P = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    Q = scipy.linalg.solve_continuous_lyapunov(A.conj().T, -C.T @ C)
    omega = np.sinh(np.linspace(-12, 12, 900))
    points = jm.Points(1j * omega, directions="all")
    values = jm.reduce(jm.first_order(A, B, C), points, 3, weights="quadrature").singular_values
    assert relative(values[0, :n], np.sort(np.linalg.eigvals(P @ Q).real)[::-1] ** 0.5) < 3e-4


def test_intervals_cover_the_band_and_are_shared_by_equal_frequencies():
    assert quadrature(1j * np.array([4.0, 1, 2, 2]), real=True) == pytest.approx(
        [1, 1.5, 0.75, 0.75]
    )


def oscillator(time=1.0, gain=1.0):
    """One nonlinear delayed oscillator, with time and input in other units."""
    rng, n = np.random.default_rng(0), 20
    K, I, (B, C) = np.diag(np.geomspace(1, 400, n)), np.eye(n), rng.normal(size=(2, n))
    total = jm.structured(
        (lambda s, p: s**2, time**2 * I),
        (lambda s, p: s, time * (I + K / 20)),
        (1, K),
        (jm.delay(0.5 * time), I / 5),
    )
    H, N = [jm.hadamard(I, I, np.roll(I, 1, 0))], [gain * rng.normal(size=(n, n))]
    return jm.System(total, gain * B, C, H=H, N=N)


@pytest.mark.filterwarnings("ignore::jaxmor.StabilityWarning")
def test_the_units_of_time_and_input_do_not_matter():
    def responses(time, gain, **options):
        points = jm.log_points(0.1 / time, 100 / time, 50)
        rom, s = jm.reduce(oscillator(time, gain), points, 6, **options).rom, 2j / time
        return np.hstack([rom.transfer(s) / gain, rom.transfer_H((s,) * 4) / gain**3])

    exact = responses(1, 1, weights="quadrature")
    assert relative(responses(1e-6, 1e3, weights="quadrature"), exact) < 1e-11
    assert relative(responses(1e-6, 1e3), responses(1, 1)) > 0.1


@pytest.mark.filterwarnings("ignore::jaxmor.StabilityWarning")
def test_balance_trades_linear_for_nonlinear_accuracy_and_explicit_weights_repeat_a_result():
    system, points = oscillator(), jm.log_points(0.1, 100, 50)
    linear, nonlinear = (
        jm.reduce(system, points, 12, weights="quadrature", balance=b) for b in (0, 3)
    )
    errors = [jm.frequency_error(system, x, points).errors for x in (linear, nonlinear)]
    assert 10 * errors[0]["F_L"].max() < errors[1]["F_L"].max()
    assert errors[0]["F_H3"].max() > 10 * errors[1]["F_H3"].max()
    again = jm.reduce(system, points, 12, weights=linear.weights[:, 0], balance=0)
    assert relative(again.singular_values, linear.singular_values) < 1e-13
