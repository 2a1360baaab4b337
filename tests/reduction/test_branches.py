"""All the branches of a forced response, against averaging and SciPy's long runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import jaxmor as jm
from steady_states import stable_peaks, structure

ONE = np.eye(1)


def oscillator(damping, stiffness, cubic, B=ONE, **terms):
    H = [jm.kronecker(-cubic * ONE, 3)]
    return jm.second_order(ONE, damping * ONE, stiffness * ONE, B, ONE, H=H, **terms)


def final_peak(acceleration, omega, start=(0, 0), periods=150):
    def rate(t, z):
        return [z[1], acceleration(*z, omega * t)]

    ts = 2 * np.pi / omega * np.linspace(periods, periods + 6, 600)
    return abs(solve_ivp(rate, (0, ts[-1]), start, "DOP853", ts, rtol=1e-7, atol=1e-9).y[0]).max()


def has_stable_peak(curve, omega, peak):
    return bool((abs(stable_peaks(curve, omega) / peak - 1) < 5e-3).any())


@pytest.mark.parametrize(("band", "unit"), [((0.41, 7.3), 1.0), ((1.2, 4.4), 1e-7)])
def test_a_narrow_tongue_is_found_and_the_resonator_gets_its_amplitude(band, unit):
    """`x'' + d x' + (w^2 - u) x + x^3 = 0`. Averaging gives `3 a^2 / 4 = detuning ± width`."""
    w, damping, depth = 1.37, 0.001, 0.004
    system = oscillator(damping, w**2, unit**-2, B=0 * ONE, N=[ONE])
    curve = jm.forced_response(system, depth, band)
    width = np.sqrt((depth / 2) ** 2 - (damping * w) ** 2)
    edges = 2 * np.sqrt(w**2 + np.array([-width, width]))
    assert np.allclose(curve.omega[curve.bifurcations], edges, atol=2e-3)
    amplitude = np.sqrt(((2.76 / 2) ** 2 - w**2 + width) / 0.75)
    assert has_stable_peak(curve, 2.76, unit * amplitude)
    assert (curve.periods == 1 + (curve.branch > 0)).all() and not len(curve.aperiodic)


def test_a_tongue_of_two_modes_together_is_found_and_is_not_periodic():
    """It lies at the sum of their frequencies, where the pair of multipliers is complex."""
    w, damping, depth = np.array([1.0, 1.618]), 0.004, 0.02
    I = np.eye(2)
    H = [jm.hadamard(I, I, I, coefficient=-1)]
    system = jm.second_order(I, damping * I, np.diag(w**2), 0 * w, I[0], H=H, N=[I[::-1]])
    curve = jm.forced_response(system, depth, (1.3, 6))
    half = np.sqrt(depth**2 / (4 * w.prod()) - damping**2)
    assert np.allclose(curve.omega[curve.bifurcations], w.sum() + [-half, half], atol=2e-3)
    assert any(low < w.sum() < high for low, high in curve.aperiodic)
    assert curve.aperiodic.min() > 2.4


@pytest.mark.parametrize("double", [True, False])
def test_slow_runs_beside_a_bifurcation_are_not_taken_for_restless(double):
    with jax.enable_x64(double):
        curve = jm.forced_response(oscillator(0.02, 1, 1, B=0 * ONE, N=[ONE]), 0.1, (1.7, 2.3))
    assert len(curve.bifurcations) == curve.branch.max() == 2 and not len(curve.aperiodic)


def test_a_linear_parametric_instability_has_no_branch_and_is_not_periodic():
    curve = jm.forced_response(
        jm.second_order(ONE, 0.02 * ONE, ONE, ONE, ONE, N=[ONE]), 0.1, (1.5, 2.5)
    )
    width = np.sqrt(0.05**2 - 0.02**2)
    assert np.allclose(curve.aperiodic, [[2 - width, 2 + width]], atol=1e-3)
    assert not curve.branch.any()


def test_a_softening_curve_is_traced_from_both_ends():
    curve = jm.forced_response(oscillator(0.08, 1, -0.7), 0.1, (0.45, 1.8))
    for omega in (0.6, 0.95, 1.6):
        peak = final_peak(lambda x, v, t: 0.1 * np.cos(t) - 0.08 * v - x + 0.7 * x**3, omega)
        assert has_stable_peak(curve, omega, peak)
    assert (np.diff(curve.branch) >= 0).all() and np.isclose(curve.omega[0], 0.45)


def test_a_pendulum_counts_each_orbit_once_however_often_it_has_turned():
    term = jm.pointwise(lambda x: x - jnp.sin(x), ONE)
    curve = jm.forced_response(
        jm.second_order(ONE, 0.1 * ONE, ONE, ONE, ONE, H=term), 0.3, (0.65, 2)
    )
    peak = final_peak(lambda x, v, t: 0.3 * np.cos(t) - 0.1 * v - np.sin(x), 1.2)
    assert has_stable_peak(curve, 1.2, peak) and curve.peak.max() < np.pi


def test_a_buckled_beam_has_an_orbit_in_each_well():
    curve = jm.forced_response(oscillator(0.2, -2, 0.5), 0.3, (1.9, 3))
    peak = final_peak(lambda x, v, t: 0.3 * np.cos(t) - 0.2 * v + 2 * x - x**3 / 2, 2.4, (2, 0))
    means = np.asarray(curve.harmonics[:, 0, 0].real)[np.asarray(curve.stable)]
    assert has_stable_peak(curve, 2.4, peak) and means.min() < -1.9 and means.max() > 1.9
    assert not curve.stable[curve.branch == 0].any()


def test_van_der_pol_locks_on_a_closed_branch_and_is_not_periodic_beside_it():
    mu, force = 0.2, 0.08
    x, v = np.eye(2)[:, None]
    H = [jm.hadamard(x, x, v, left=-mu * v.T)]
    system = jm.first_order(np.array([[0, 1], [-1, mu]]), v.T, x, H=H)
    curve = jm.forced_response(system, force, (0.9, 1.1))
    peak = final_peak(lambda x, v, t: mu * (1 - x**2) * v - x + force * np.cos(t), 0.99)
    assert has_stable_peak(curve, 0.99, peak) and curve.branch.max() == 1
    # Adler's range is force / 4 to each side of the free frequency.
    low, high = 1 - mu**2 / 16 + np.array([-force, force]) / 4
    assert np.allclose(curve.aperiodic, [[0.9, low], [high, 1.1]], atol=2e-3)
    assert "not periodic from omega = 0.9 to 0.97" in repr(curve)


def test_drag_alone_bounds_a_resonance_at_the_end_of_the_band():
    drag = jm.elements([[0]], None, force=lambda x, v, _: 0.3 * v * jnp.abs(v), velocity=True)
    curve = jm.forced_response(jm.second_order(ONE, None, 4 * ONE, ONE, ONE, H=drag), 0.2, (2, 2.5))
    peak = final_peak(lambda x, v, t: 0.2 * np.cos(t) - 0.3 * v * abs(v) - 4 * x, 2, periods=60)
    assert curve.omega[0] == pytest.approx(2) and curve.peak[0, 0] == pytest.approx(peak, rel=2e-3)


def test_a_doubled_branch_has_a_gradient():
    def peak(cubic):
        system = oscillator(0.02, 1, cubic, B=0 * ONE, N=[ONE])
        return jm.forced_response(system, 0.1, (1.8, 2.2)).peak.max()

    # The amplitude goes with 1 / sqrt(cubic), exactly.
    value, slope = jax.value_and_grad(peak)(2.0)
    assert slope == pytest.approx(-float(value) / 4, rel=1e-6) and value > 0.3


def test_harmonics_that_change_nothing_cost_nothing():
    few, many = (
        jm.forced_response(oscillator(0.1, 1, 1), 0.1, (0.8, 1.5), harmonics=h) for h in (9, 900)
    )
    assert many.harmonics.shape[1] == 901 and many.error_estimate < 1e-6
    assert many.peak.max() == pytest.approx(float(few.peak.max()), rel=1e-6)


def autoparametric(n, seed=0.0):
    """Mode 3 has half the frequency of mode 0, which pumps it. All modes are mixed in pairs."""
    w = np.r_[2, 7.1, 9, 1.003, np.linspace(11, 60, n - 4)]
    mix = sp.csr_array(sp.kron([[0.8, 0.6], [-0.6, 0.8]], sp.eye_array(n // 2)))
    a, b = mix[[0]], mix[[3]]
    H = [jm.hadamard(b, b, left=-a.T), jm.hadamard(a, b, left=-2 * b.T)]
    port = np.r_[1, 0.1, 0.1, seed, np.full(n - 4, 0.02)] @ mix
    D, K = (mix.T @ sp.diags_array(x) @ mix for x in (0.02 * w, w**2))
    return jm.second_order(sp.eye_array(n), D, K, port, port, H=H)


def test_a_large_model_knows_the_mode_that_no_input_drives():
    small, large = (jm.forced_response(autoparametric(k), 0.01, (1.85, 2.15)) for k in (8, 260))
    assert small.reduction is None and small.branch.max() == 1 and large.reduction.rom.order < 24
    changes = [np.sort(x.omega[x.bifurcations]) for x in (small, large)]
    assert len(changes[0]) == 2 and np.allclose(*changes, atol=1e-3)
    # The driven mode saturates at the amplitude whose pumping balances the other's damping.
    # Those of the other modes add 6%.
    at_half = abs(1.003**2 - 1 + 0.02j * 1.003)
    assert has_stable_peak(large, 2.0, stable_peaks(small, 2.0)[0])
    assert stable_peaks(small, 2.0)[0] == pytest.approx(at_half, rel=0.1)


def rung_up(system, amplitude, omega, ts):
    """By the modes that are coupled, and the static part of the others."""

    def rate(t, z):
        x, y, v, w = z
        u = amplitude * np.sin(omega * t)
        pumped = 1e-3 * u - 0.02006 * w - 1.003**2 * y - 2 * x * y
        return [v, w, u - 0.04 * v - 4 * x - y * y, pumped]

    x, y = solve_ivp(rate, ts[[0, -1]], np.zeros(4), "DOP853", ts, rtol=1e-9, atol=1e-14).y[:2]
    rest = np.r_[7.1, 9, np.linspace(11, 60, system.order - 4)]
    gain = (np.r_[0.1, 0.1, np.full(len(rest) - 2, 0.02)] ** 2 / (rest**2 - omega**2)).sum()
    return x + 1e-3 * y + gain * amplitude * np.sin(omega * ts)


@pytest.mark.filterwarnings("ignore:Under a lasting sine")
def test_a_reduction_holds_while_a_resonance_passes_its_energy_on():
    system, ts = autoparametric(120, seed=1e-3), np.linspace(0, 300 * np.pi, 3001)
    result = jm.reduce(system, error=1e-3, band=(1.85, 2.15), amplitude=0.003)
    true = rung_up(system, 0.003, 2.01, ts)
    y = jm.simulate(result.rom, lambda t: 0.003 * jnp.sin(2.01 * t), ts, rtol=1e-8).y[:, 0]
    assert abs(y - true).max() / abs(true).max() < 3 * result.error_estimate < 3e-3
    # Without the pumped mode, it would ring up to 0.053.
    assert abs(true[-100:]).max() < 0.04
    assert result.rom.order < 8 and "sines last for" in repr(result)


def test_chaos_in_a_long_run_is_named_and_spoils_no_estimate():
    model = structure(3)
    model = model._replace(**{x: getattr(model, x)[:8] for x in ("omega", "damping", "B", "C")})
    with pytest.warns(jm.AccuracyWarning, match="omega = 1.0.*turns chaotic.*for about the first"):
        result = jm.reduce(model.system(), error=1e-3, band=(0.8, 1.3), amplitude=model.amplitude)
    assert result.converged and "can be predicted" in repr(result)
