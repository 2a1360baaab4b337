"""Resonance curves and backbones, against closed forms, SciPy's integrators and differences."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import quad, solve_ivp
from scipy.special import ellipk

import jaxmor as jm
from jaxmor._simulation import Forced, find_orbits, resolve

ONE, BAND = np.eye(1), (0.7, 2.0)


def duffing(damping=0.05, cubic=1.0, stiffness=1.0, H=()):
    H = [jm.kronecker(-cubic * ONE, 3), *H]
    return jm.second_order(ONE, damping * ONE, stiffness * ONE, ONE, ONE, H=H)


def duffing_frequency(a):
    return np.pi * np.sqrt(1 + a**2) / 2 / ellipk(a**2 / 2 / (1 + a**2))


def series(curve, i, ts, derivative=0):
    s = 1j * float(curve.omega[i] / curve.periods[i]) * np.arange(curve.harmonics.shape[1])
    return (np.exp(np.outer(ts, s)) * s**derivative @ np.asarray(curve.harmonics[i])).real


def shoot(curve, i, acceleration):
    """For an oscillator `x'' = acceleration(x, x', omega t)` that starts on point i: how far it
    strays in one period, over the highest peak, and its largest Floquet multiplier."""
    omega = float(curve.omega[i])
    ts = np.linspace(0, 2 * np.pi * int(curve.periods[i]) / omega, 50)
    start = np.array([series(curve, i, [0], k)[0, 0] for k in (0, 1)])

    def field(t, z):
        return np.r_[z[3:], acceleration(z[:3], z[3:], omega * t)]

    starts = start[:, None] + 1e-6 * np.eye(2, 3, 1)
    z = solve_ivp(field, ts[[0, -1]], starts.ravel(), "DOP853", ts, rtol=1e-10, atol=1e-12).y
    end = z[:, -1].reshape(2, 3)
    multipliers = np.linalg.eigvals((end[:, 1:] - end[:, :1]) / 1e-6)
    return abs(z[0] - series(curve, i, ts)[:, 0]).max() / curve.peak.max(), abs(multipliers).max()


def check_by_shooting(curve, acceleration, limit, count=12):
    for i in np.linspace(0, len(curve.omega) - 1, count).astype(int):
        stray, multiplier = shoot(curve, i, acceleration)
        assert stray < limit, i
        assert abs(multiplier - 1) < 0.02 or curve.stable[i] == (multiplier < 1), i


@pytest.fixture(scope="module")
def hardening():
    return jm.forced_response(duffing(), 0.1, BAND, error=1e-6)


def test_the_orbits_and_their_stability_are_those_of_the_equation(hardening):
    check_by_shooting(hardening, lambda x, v, t: 0.1 * np.cos(t) - 0.05 * v - x - x**3, 2e-6)
    first, last = np.asarray(hardening.folds)
    assert np.flatnonzero(~np.asarray(hardening.stable)).tolist() == list(range(first, last + 1))
    assert hardening.error_estimate <= 1e-6 and hardening.reduction is None
    assert np.allclose(np.asarray(hardening.omega)[[0, -1]], BAND, rtol=1e-12)
    assert not len(hardening.bifurcations) and "folds at omega = 1.52" in repr(hardening)


@pytest.mark.parametrize("damping", [0.05, 1e-4])
def test_the_folds_and_the_peak_of_one_harmonic_are_those_of_its_cubic(damping):
    force = 2 * damping
    curve = jm.forced_response(duffing(damping), force, BAND, harmonics=1, error=0.9)
    w, a = np.asarray(curve.omega), np.asarray(curve.peak)[:, 0]
    detuning, folds, top = 1 - w**2 + 0.75 * a**2, np.asarray(curve.folds), a.argmax()
    assert np.allclose(a * np.hypot(detuning, damping * w), force, rtol=1e-3)
    assert len(folds) == 2
    slope = detuning**2 + 1.5 * a**2 * detuning + (damping * w) ** 2
    assert np.all(abs(slope / (damping * w) ** 2)[folds] < 1e-3)
    assert abs(detuning[top] - damping**2 / 2) < 1e-5 * damping


@pytest.mark.parametrize("band", [(0.7, 1.3), (1.3, 2.0)])
def test_a_resonance_that_hangs_over_an_end_of_the_band_is_whole(band, hardening):
    curve = jm.forced_response(duffing(), 0.1, band)
    assert np.isclose(curve.peak.max(), hardening.peak.max(), rtol=1e-5) and len(curve.folds) == 2
    assert np.allclose(np.asarray(curve.omega)[[0, -1]], band, rtol=1e-12)


def test_a_softening_resonance_leans_into_the_band_from_above():
    curve = jm.forced_response(duffing(0.02, -1), 0.01, (0.8, 0.9))
    assert len(curve.folds) == 2 and np.isclose(curve.omega[-1], 0.9)
    check_by_shooting(curve, lambda x, v, t: 0.01 * np.cos(t) - 0.02 * v - x + x**3, 1e-4, 5)


def test_harmonics_are_added_and_a_broken_symmetry_is_marked():
    curve = jm.forced_response(duffing(0.1), 3.0, (0.75, 1.3), error=1e-5)
    assert curve.harmonics.shape[1] > 8 and curve.error_estimate <= 1e-5

    def acceleration(x, v, t):
        return 3 * np.cos(t) - 0.1 * v - x - x**3

    check_by_shooting(curve, acceleration, 1e-4, 6)
    marked = np.asarray(curve.bifurcations)
    assert len(marked) == 2
    assert all(abs(shoot(curve, i, acceleration)[1] - 1) < 0.01 for i in marked)


def test_too_few_harmonics_warn_with_an_honest_estimate(hardening):
    with pytest.warns(jm.AccuracyWarning, match="With 3 harmonics"):
        curve = jm.forced_response(duffing(), 0.1, BAND, harmonics=3, error=1e-5)
    true = abs(curve.peak.max() / hardening.peak.max() - 1)
    assert true < curve.error_estimate < 10 * true


def linear_models():
    random = np.random.RandomState(0)
    B, C, I = random.randn(2, 2), random.randn(3, 2), np.eye(2)
    K, free = np.diag([1.0, 1.7]), np.array([[1.0, -1], [-1, 1]])
    A = np.array([[-0.1, 1], [-1, -0.1]])
    return {
        "rigid": jm.second_order(I, 0.05 * free, free, B, C, Cv=C[::-1]),
        "loss factor": jm.second_order(I, None, K * (1 + 0.1j), B, C),
        "delay": jm.time_delay(A, B, C, delays={2.0: -0.05 * I}),
        "fractional": jm.fractional(A, B, C, alpha=0.1),
        "ports": jm.System(
            jm.structured((lambda s, p: s + p[0] * jnp.sqrt(s), I), (-1, A)),
            jm.structured((jm.delay(0.3), B)),
            C,
            D=random.randn(3, 2),
        ),
    }


@pytest.mark.parametrize("name", linear_models())
def test_a_linear_model_gives_its_transfer_function(name):
    system, amplitude = linear_models()[name], np.array([1, 2j])
    p = [0.1] if name == "ports" else None
    curve = jm.forced_response(system, amplitude, BAND, p)
    exact = np.asarray(system.transfer(1j * np.resize(curve.omega, 256), p)) @ amplitude
    assert np.allclose(np.resize(curve.harmonics[:, 1], (256, 3)), exact, rtol=1e-8)
    assert np.allclose(np.resize(curve.peak, (256, 3)), abs(exact), rtol=1e-8)
    assert np.all(curve.stable) if name == "rigid" else curve.stable is None


def test_a_sharp_resonance_that_hardly_shows_is_not_stepped_over():
    w, damping, B = np.array([0.1, 1.2345]), np.array([0.1, 1e-6]), np.array([1, 1e-4])
    system = jm.second_order(np.eye(2), np.diag(damping), np.diag(w**2), B, np.ones(2))
    s = 1j * (w[1] + np.linspace(-1e-6, 1e-6, 20001))[:, None]
    highest = abs((B / (s * s + damping * s + w**2)).sum(1)).max()
    assert np.isclose(jm.forced_response(system, 1, BAND).peak.max(), highest, rtol=1e-6)


def test_a_stiff_model_in_mixed_units_and_with_a_massless_state(hardening):
    """Stretching 1e3 times above the band cancels 18/19 of the cubic force: Duffing's is left."""
    Q, T = np.zeros((3, 3, 3)), np.zeros((3, 3, 3, 3))
    Q[0, 0, 1], Q[1, 0, 0], T[0, 0, 0, 0] = -6e3, -3e3, -19
    M, K = np.diag([1.0, 1, 0]), np.array([[1.0, 0, 0], [0, 1e6, 0], [-1, 0, 1]])
    random, second = np.random.RandomState(1), 1e-5
    V = (np.eye(3) + 0.1 * random.randn(3, 3)) * [1e-7, 1, 1e4]
    plain = jm.second_order(
        M * second**2,
        0.05 * M * second,
        K,
        np.eye(3)[0],
        1e-9 * np.eye(3)[2],
        H=[jm.kronecker(Q.reshape(3, -1), 2), jm.kronecker(T.reshape(3, -1), 3)],
    )
    curve = jm.forced_response(jm.project(plain, V), 0.1, np.array(BAND) / second)
    assert np.isclose(curve.peak.max(), 1e-9 * hardening.peak.max(), rtol=1e-3)
    folds = np.asarray(curve.folds)
    assert np.allclose(curve.omega[folds] * second, hardening.omega[hardening.folds], rtol=1e-3)
    assert np.count_nonzero(~np.asarray(curve.stable)) == folds[1] - folds[0] + 1


@pytest.mark.parametrize("skew", [0, 1e-6, 0.3])
def test_coupled_tensors_with_and_without_an_energy(skew):
    """A symmetric Jacobian is stored by half, and one that is only nearly so must not be."""
    random, K, B = np.random.default_rng(2), np.diag([1.0, 5, 12]), np.array([1, 0.5, -0.3])
    a, b = random.standard_normal((2, 4, 3)) / 2
    Q = np.einsum("ki,kj,kl->ijl", a, a, a) / 5 + skew * random.standard_normal((3,) * 3) / 5
    T = np.einsum("ki,kj,kl,km->ijlm", b, b, b, b) + skew * random.standard_normal((3,) * 4) / 5
    H = [jm.kronecker(-x.reshape(3, -1), x.ndim - 1) for x in (Q, T)]
    system = jm.second_order(np.eye(3), 0.2 * np.eye(3), K, B, np.eye(3), H=H)
    curve = jm.forced_response(system, 0.2, (0.9, 1.2), error=1e-10)
    top = int(curve.peak[:, 0].argmax())
    ts = np.linspace(0, 2 * np.pi / curve.omega[top], 40)
    x, v, acceleration = (series(curve, top, ts, k) for k in range(3))
    force = np.einsum("ijl,tj,tl->ti", Q, x, x) + np.einsum("ijlm,tj,tl,tm->ti", T, x, x, x)
    load = 0.2 * np.outer(np.cos(curve.omega[top] * ts), B)
    assert abs(acceleration + 0.2 * v + x @ K + force - load).max() < 1e-8 * abs(force).max()


def test_a_fast_unstable_mode_is_not_damped_away():
    system = jm.first_order(np.diag([-1.0, 300]), np.ones(2), np.ones(2))
    assert not np.any(jm.forced_response(system, 1, (1.0, 1.1)).stable)


def test_velocities_and_inputs_in_the_terms():
    drag = jm.elements([[0]], None, force=lambda x, v, _: 0.1 * v**3 + 0.3 * x * x, velocity=True)
    system = jm.second_order(ONE, 0.05 * ONE, ONE, ONE, ONE, H=[drag], N=[0.8 * ONE])
    curve = jm.forced_response(system, 0.2, (1.5, 2.3), error=1e-6)

    def acceleration(x, v, t):
        return 0.2 * np.cos(t) * (1 + 0.8 * x) - 0.05 * v - x - 0.1 * v**3 - 0.3 * x * x

    check_by_shooting(curve, acceleration, 1e-6)
    # The input modulates the stiffness, and doubles the period near twice the resonance.
    assert len(curve.bifurcations) == 2 and (curve.periods == 1 + (curve.branch > 0)).all()
    assert curve.stable[curve.branch == 1].any() and not len(curve.aperiodic)
    assert curve.omega[curve.bifurcations[0]] < 2 < curve.omega[curve.bifurcations[1]]


def test_contact_has_two_folds_and_no_false_ones():
    stop = jm.pointwise(lambda x: -3 * jnp.maximum(x - 1, 0), ONE)
    system = jm.second_order(ONE, 0.06 * ONE, ONE, ONE, ONE, H=[stop])
    curve = jm.forced_response(system, 0.15, (0.85, 1.4), error=3e-3)

    def acceleration(x, v, t):
        return 0.15 * np.cos(t) - 0.06 * v - x - 3 * np.maximum(x - 1, 0)

    check_by_shooting(curve, acceleration, 1e-2, 8)
    assert len(curve.folds) == 2 and not len(curve.bifurcations)


@pytest.mark.parametrize("name", ["delay", "fractional"])
def test_models_with_memory_agree_with_long_simulations(name):
    H = [jm.kronecker(-0.5 * ONE, 3)]
    if name == "delay":
        system = jm.time_delay(
            -ONE, ONE, ONE, delays={1.0: -0.6 * ONE}, H=H + [jm.kronecker(0.3 * ONE, 2)]
        )
    else:
        system = jm.fractional(-ONE, ONE, ONE, alpha=0.3, H=H)
    curve = jm.forced_response(system, 1.5, (1.0, 1.2), error=1e-6)
    ts = np.arange(30 * 40 + 1) * 2 * np.pi / 40
    y = jm.simulate(system, lambda t: 1.5 * jnp.cos(t), ts, rtol=1e-2).y
    assert abs(y[-40:] - series(curve, 0, ts[-40:])).max() < 1e-4 * curve.peak[0, 0]
    assert abs(curve.harmonics[0, 3, 0]) > 1e-2 and curve.stable is None


def test_a_fractional_integral_takes_up_any_mean_force():
    system = jm.fractional(-ONE, ONE, ONE, alpha=0.3, H=[jm.kronecker(0.3 * ONE, 2)])
    mean, _, double = abs(np.asarray(jm.forced_response(system, 1, (1, 1.2)).harmonics))[0, :3, 0]
    assert mean < 1e-7 and double > 1e-2


def test_a_rigid_body_keeps_its_mean_and_warns_if_it_drifts():
    link, both = np.array([[1.0, -1]]), np.ones((1, 2))
    K, spring = link.T @ link / 2, jm.hadamard(link, link, link, left=-link.T / 2)
    outputs = np.r_[link, both]
    free = jm.second_order(np.eye(2), 0.05 * K, K, np.eye(2)[0], outputs, H=[spring])
    curve, alone = (jm.forced_response(x, 0.02, BAND) for x in (free, duffing()))
    assert np.isclose(curve.peak[:, 0].max(), alone.peak.max(), rtol=1e-6)
    first, last = curve.folds
    assert np.array_equal(np.flatnonzero(~curve.stable), np.arange(first, last + 1))
    assert np.allclose(curve.peak[:, 1], 0.02 / curve.omega**2, rtol=1e-6)
    square = np.zeros((2, 4))
    square[1, 0] = 1
    integrator = jm.first_order(np.diag([-1.0, 0]), np.eye(2)[0], both, H=[jm.kronecker(square, 2)])
    with pytest.warns(jm.AccuracyWarning, match="omega = 0.7 on, .* drifts"):
        jm.forced_response(integrator, 1, BAND)


@pytest.mark.parametrize("band", [BAND, (1.0, 2.0)])
def test_an_undamped_resonance_is_named_and_both_its_flanks_are_returned(band):
    with pytest.warns(jm.AccuracyWarning, match="omega = 1: .* without bound"):
        curve = jm.forced_response(jm.second_order(ONE, None, ONE, ONE, ONE), 0.1, band)
    assert np.allclose(curve.peak[:, 0] * abs(1 - curve.omega**2), 0.1, rtol=1e-3)
    assert np.isclose(curve.omega.max(), 2) and curve.peak.max() > 1e5


def test_what_leaves_the_band_for_good_is_cut_off_there():
    curve = jm.forced_response(duffing(0.0), 0.1, BAND, harmonics=1, error=0.9)
    w, a = np.asarray(curve.omega), np.asarray(curve.peak)[:, 0]
    assert np.allclose(a * abs(1 - w**2 + 0.75 * a**2), 0.1, rtol=1e-3)
    assert np.count_nonzero(np.isclose(w, 2)) == 3 and w.max() < 2.001


def test_orbits_are_solved_again_on_another_model():
    problem, p = Forced(np.array([0.1 + 0j]), BAND), np.zeros(0)
    orbits = find_orbits(problem, duffing(), p, 1e-3, fewest=9)
    assert orbits.states.shape[1:] == (10, 1)
    some = orbits.take(np.array([5, *orbits.folds]))
    wider = jm.project(duffing(cubic=1.001), 2 * ONE)
    again, found = resolve(problem, wider, p, some.mapped(ONE / 2), 1e-3)
    assert found.all() and 1e-5 < abs(2 * again.states - some.states).max() < 2e-3


def test_gradients_of_the_peak_and_of_the_folds_match_differences():
    def marks(design):
        damping, cubic, stiffness, amplitude = design
        H = [jm.kronecker(-cubic * ONE, 3), jm.kronecker(0.1 * ONE, 2)]
        D = jm.affine((jm.parameter(0), ONE))
        system = jm.second_order(ONE, D, stiffness * ONE, ONE, ONE, H=H)
        curve = jm.forced_response(system, amplitude, (0.9, 1.6), [damping], harmonics=3, error=0.1)
        which = np.r_[np.argmax(jax.lax.stop_gradient(curve.peak)), curve.folds, 0]
        return jnp.concatenate([curve.omega[which], curve.peak[which, 0]])

    design = np.array([0.08, 1.0, 1.0, 0.12])
    step = 1e-3 * design * np.array([1, -0.7, 0.4, -1.3])
    differences = (marks(design + step) - marks(design - step)) / 2
    assert np.allclose(jax.jacrev(marks)(design) @ step, differences, rtol=1e-3, atol=1e-12)


PEAKS = np.array([2.0, 0.01, 10.0, 1.0])


def test_the_backbone_of_duffing_is_an_elliptic_integral():
    drag = jm.elements([[0]], None, force=lambda x, v, _: v + x * x * v, velocity=True)
    curve = jm.backbone(duffing(H=[drag]), PEAKS, error=1e-7)
    assert np.allclose(curve.omega, duffing_frequency(PEAKS), rtol=1e-7, atol=0)
    assert np.allclose(curve.peak[:, 0], PEAKS, rtol=1e-9) and np.all(curve.stable)


def test_a_backbone_keeps_the_inertia_that_depends_on_the_velocity():
    """`x'' + x + 0.7 x x'^2 = 0` has `x'^2 = (exp(0.7 (a^2 - x^2)) - 1) / 0.7` at the peak a."""

    def force(x, v, _):
        return 0.7 * x * v * v + 0.3 * v**3

    inertia = jm.elements([[0]], None, force=force, velocity=True)
    peaks = np.array([0.3, 1.2])
    curve = jm.backbone(jm.second_order(ONE, ONE, ONE, ONE, ONE, H=[inertia]), peaks, error=1e-7)
    angles = (np.arange(400) + 0.5) * np.pi / 800
    depths = np.outer(peaks, np.cos(angles))
    periods = 2 * np.pi * (depths / np.sqrt(np.expm1(0.7 * depths**2) / 0.7)).mean(axis=1)
    assert np.allclose(curve.omega, 2 * np.pi / periods, rtol=1e-6) and np.all(curve.stable)


@pytest.mark.parametrize("n", [2, 140])
def test_the_backbone_of_a_rotor_is_refused_unless_it_stands_still(n):
    K = np.diag(np.linspace(9, 200, n))
    spin = jm.affine((1, 0.01 * K), (jm.parameter(0), np.kron(np.eye(n // 2), [[0, 1], [-1, 0]])))
    rotor = jm.second_order(np.eye(n), spin, K, np.ones(n), np.ones(n))
    assert jm.backbone(rotor, 0.1, p=0.0).omega[0] == pytest.approx(3)
    with pytest.raises(ValueError, match="gyroscopic.*`forced_response`"):
        jm.backbone(rotor, 0.1, p=0.02)


def test_coriolis_terms_are_refused_and_unsymmetric_rayleigh_damping_is_not():
    def coriolis(x, v, _):
        return x[0] * jnp.array([v[1], -v[0]])

    I, K, mix = np.eye(2), np.diag([4.0, 7]), np.array([[1, 0.3], [-2, 5]])
    turning = jm.elements([[0, 1]], None, force=coriolis, velocity=True)
    with pytest.raises(ValueError, match="Coriolis"):
        jm.backbone(jm.second_order(I, None, K, I[0], I[0], H=[turning]), 0.1)
    mixed = jm.second_order(mix, mix @ (0.1 * I + 0.02 * K), mix @ K, I[0], I[0])
    assert jm.backbone(mixed, 0.1).omega[0] == pytest.approx(2)


def test_the_backbone_of_a_higher_mode_and_its_loss_of_stability():
    """Two Duffing oscillators on a spring. Against each other they are one with more stiffness."""
    cubic = np.zeros((2, 8))
    cubic[0, 0] = cubic[1, 7] = -1
    K = np.array([[1.1, -0.1], [-0.1, 1.1]])
    system = jm.second_order(np.eye(2), None, K, np.ones(2), np.eye(2), H=[jm.kronecker(cubic, 3)])
    peaks = np.array([0.1, 0.3, 1.0])
    curve = jm.backbone(system, peaks, mode=1, error=1e-6)
    assert np.allclose(curve.omega, 1.2**0.5 * duffing_frequency(peaks / 1.2**0.5), rtol=1e-6)
    # Averaging puts the branch point at a^2 = 4/3 of the coupling.
    assert curve.stable.tolist() == [True, True, False]


def test_a_backbone_ends_where_the_orbits_do():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        curve = jm.backbone(duffing(cubic=-1), [1.5, 0.5], harmonics=7)
    assert "The backbone ends at omega" in str(caught[0].message)
    quarter = quad(lambda t: (1 - 0.125 * (1 + np.sin(t) ** 2)) ** -0.5, 0, np.pi / 2)[0]
    assert np.allclose(curve.omega, [np.pi / 2 / quarter], rtol=1e-6)


def test_a_backbone_under_jit_vmap_and_grad():
    def omega(cubic, peak):
        return jm.backbone(duffing(cubic=cubic), peak, harmonics=7).omega[0]

    cubic, peak = np.array([1.0, 0.5]), np.array([0.5, 1.5])
    value, slopes = jax.jit(jax.vmap(jax.value_and_grad(omega, (0, 1))))(cubic, peak)
    a = peak * np.sqrt(cubic)
    slope = (duffing_frequency(a + 1e-5) - duffing_frequency(a - 1e-5)) / 2e-5
    assert np.allclose(value, duffing_frequency(a), rtol=1e-6)
    assert np.allclose(slopes, [slope * a / 2 / cubic, slope * a / peak], rtol=1e-4)


def test_a_backbone_has_a_gradient_to_element_data_and_no_second_one():
    def omega(cubic):
        term = jm.elements([[0]], cubic[None], energy=lambda x, c: (x**2 / 2 + c * x**4 / 4).sum())
        return jm.backbone(jm.second_order(ONE, None, None, ONE, ONE, H=[term]), 1.0).omega[0]

    slope = (duffing_frequency(1 + 1e-5) - duffing_frequency(1 - 1e-5)) / 4e-5
    assert np.isclose(jax.grad(omega)(jnp.ones(())), slope, rtol=1e-4)
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.grad(jax.grad(omega))(jnp.ones(()))


def chain(n):
    I = sp.eye_array(n)
    return jm.second_order(I, I, I, np.ones(n), np.ones(n))


BLIND = jm.second_order(np.eye(2), None, np.diag([0.0, 1]), np.ones(2), np.eye(2))
FRICTION = jm.elements([[0]], None, force=lambda x, v, _: 0.1 * jnp.sign(v), velocity=True)
BAD = {
    "101 states": lambda: jax.jit(lambda a: jm.backbone(chain(101), a, harmonics=3))(1.0),
    "`band` must be": lambda: jm.forced_response(duffing(), 1, (0, 1)),
    "`amplitude` has 2": lambda: jm.forced_response(duffing(), [1, 2], BAND),
    "`amplitude` is zero": lambda: jm.forced_response(duffing(), 0, BAND),
    "`harmonics` must be at least": lambda: jm.forced_response(duffing(), 1, BAND, harmonics=0),
    "must be real": lambda: jm.forced_response(jm.first_order(1j * ONE, ONE, ONE), 1, BAND),
    "jumps within a period": lambda: jm.forced_response(duffing(H=[FRICTION]), 1, BAND),
    "cannot run under `jit`": lambda: jax.jit(lambda a: jm.forced_response(BLIND, a, BAND))(1.0),
    "fixed number of `harmonics`": lambda: jax.jit(lambda a: jm.backbone(BLIND, a))(1.0),
    "second-order": lambda: jm.backbone(jm.first_order(-ONE, ONE, ONE), 1),
    "`peaks` must be positive": lambda: jm.backbone(duffing(), [1, 0]),
    "`mode` counts from 0": lambda: jm.backbone(duffing(), 1, mode=1),
    "fewer modes": lambda: jm.backbone(BLIND, 1, mode=1),
    "does not move": lambda: jm.backbone(BLIND, 1),
}


@pytest.mark.parametrize("words", BAD)
def test_bad_input_is_named(words):
    with pytest.raises((ValueError, TypeError), match=words):
        BAD[words]()
