"""Poles, stability and error measures, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.special import lambertw

import jaxmor as jm
from reference import random_model, relative


def distance(found, exact):
    return np.abs(np.asarray(found)[:, None] - exact).min(axis=0).max()


def test_poles_of_first_and_second_order_models():
    model = random_model("first", parametric=True)
    p = np.array([0.6, 1.4])
    exact = scipy.linalg.eigvals(-model.K(0, p), model.K(1, p) - model.K(0, p))
    assert distance(jm.poles(model.system, p), exact) < 1e-11
    resonator = jm.second_order(2e-12, 3e-6, 4e3, 1, 1)
    assert relative(jm.poles(resonator), np.sort_complex(np.roots([2e-12, 3e-6, 4e3]))) < 1e-12
    assert jm.is_stable(resonator)
    assert not jm.is_stable(jm.second_order(1, None, 1, 1, 1))


def test_a_singular_mass_matrix_gives_only_the_finite_poles():
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    E, A = Q @ np.diag([1.0, 1, 0]) @ Q.T, Q @ np.diag([-1.0, -2, 1]) @ Q.T
    assert jm.poles(jm.first_order(A, np.ones(3), np.ones(3), E=E)) == pytest.approx([-1, -2])


@pytest.mark.parametrize(("a", "b", "tau"), [(0, -1, 1.5), (0, -1, 1.6), (-1, -30, 2), (-3, 1, 5)])
def test_poles_of_a_scalar_delay_equation_follow_lambert_w(a, b, tau):
    system = jm.time_delay(a, 1, 1, delays={tau: b})
    exact = a + lambertw(b * tau * np.exp(-a * tau), np.arange(-40, 40)) / tau
    exact = exact[np.argsort(-exact.real)]
    found = jm.poles(system)
    assert distance(found, exact[: max(4, np.sum(exact.real > 0))]) < 1e-9
    assert distance(exact, found) < 1e-9
    assert jm.is_stable(system) == (exact[0].real < 0)


def test_poles_of_a_second_order_model_with_two_delays_make_k_singular():
    rng = np.random.default_rng(0)
    M, D, K, F, G = (
        np.eye(3) * np.array([1, 0.3, 2, 0, 0])[:, None, None] + rng.normal(size=(5, 3, 3)) / 5
    )
    total = jm.structured(
        (lambda s, p: s**2, M),
        (lambda s, p: s, D),
        (1, K),
        (jm.delay(0.8), F),
        (jm.delay(0.3), G),
    )
    found = jm.poles(jm.System(total, np.ones(3), np.ones(3)))
    assert len(found) >= 6
    for s in found[:6]:
        assert np.linalg.cond(total(s)) > 1e13


@pytest.mark.parametrize(("alpha", "stable"), [(0.4, True), (-0.5, False), (1.2, False)])
def test_poles_of_a_fractional_model(alpha, stable):
    system = jm.fractional(-2, 1, 1, alpha=alpha)
    found = jm.poles(system)
    if alpha > 0:
        assert found ** (1 + alpha) == pytest.approx([-2, -2])
    else:
        assert found.tolist() == [0], "a fractional integrator"
    assert jm.is_stable(system) == stable


def test_poles_refuses_what_it_cannot_compute():
    with pytest.raises(ValueError, match="Reduce the model first"):
        jm.poles(jm.examples.heated_rod(), 1.0)
    with pytest.raises(ValueError, match="user's function of s"):
        jm.is_stable(random_model("custom").system)


def test_an_unstable_reduced_model_is_announced_with_remedies():
    system = jm.first_order([[-1, 10], [0, -2]], [1, 1], [1, -1])
    assert jm.is_stable(system)
    with pytest.warns(jm.StabilityWarning, match="pole at .*galerkin=True.*quadrature.*tune"):
        reduction = jm.reduce(system, jm.Points([3.0]), 1, galerkin=True)
    assert reduction.stable is False and jm.poles(reduction.rom)[0].real > 0


def lag(rate):
    return jm.first_order(jm.affine((-rate * jm.parameter(0), 1)), 1, 1, N=[1])


def test_frequency_error_of_two_lags():
    s, p = 1j * np.linspace(0, 3, 5), np.array([1.0, 2.0])
    result = jm.frequency_error(lag(1), lag(2), s, p)
    first, second = 1 / (s + p[:, None]), 1 / (s + 2 * p[:, None])
    assert relative(result.errors["F_L"], np.abs(first - second)) < 1e-13
    assert relative(result.errors["F_N1"], np.abs(first**2 - second**2)) < 1e-13
    assert result.max == pytest.approx(0.75) and "F_N1" in repr(result)
    paired = jm.frequency_error(lag(1), lag(2), jm.Points.grid(s, p))
    assert relative(paired.errors["F_L"], result.errors["F_L"].ravel()) < 1e-13


def test_frequency_error_is_a_spectral_norm_under_jit_and_grad():
    full, other = (random_model("first", m=2, q=3, seed=seed).system for seed in (0, 1))
    s = 1j * np.linspace(0.1, 3, 5)

    def worst(scale):
        return jm.frequency_error(full, other, scale * s).max

    def expected(scale):
        a, b = (np.asarray(system.transfer(scale * s)) for system in (full, other))
        return np.linalg.norm(a - b, 2, (1, 2)).max() / np.linalg.norm(a, 2, (1, 2)).max()

    value, slope = jax.jit(jax.value_and_grad(worst))(1.0)
    assert value == pytest.approx(expected(1.0), rel=1e-12)
    assert slope == pytest.approx((expected(1 + 1e-5) - expected(1 - 1e-5)) / 2e-5, rel=1e-6)


def test_time_error_of_two_lags():
    ts, p = np.linspace(0, 2, 801), np.array([2.0, 3.0])[:, None]
    result = jm.time_error(lag(1), lag(2), lambda t: jnp.ones(()), ts, p)
    first, second = ((1 - np.exp(-(k * p - 1) * ts)) / (k * p - 1) for k in (1, 2))
    assert result.linf == pytest.approx(np.abs(first - second).max(), rel=1e-6)
    assert result.e_max == pytest.approx(float(result.linf) / first.max(), rel=1e-6)
    assert result.l2 == pytest.approx(
        np.trapezoid((first - second) ** 2, ts).max() ** 0.5, rel=1e-6
    )


@pytest.mark.parametrize(
    ("system", "box", "u", "p", "most"),
    [
        (jm.examples.fractional_rod(200), None, lambda t: 3 * jnp.sin(2 * t), None, 1e-8),
        (jm.examples.burgers(200), (0.05, 1), lambda t: jnp.array([jnp.sin(t) ** 2, t]), 0.2, 5e-6),
    ],
)
def test_the_further_examples_reduce_well(system, box, u, p, most):
    reduction = jm.reduce(system, jm.log_points(0.1, 300, 100, p=box), 14, galerkin=True)
    assert reduction.stable
    assert 0 < jm.time_error(system, reduction, u, np.linspace(0, 3, 100), p).e_max < most
