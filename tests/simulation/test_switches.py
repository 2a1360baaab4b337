"""Derivatives of `simulate` at jumps, corners and coincidences are right, or refused."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmor as jm

TS = np.linspace(0, 2, 6)
LAG = jm.first_order(jm.affine((-jm.parameter(0), 1.0)), 1.0, 1.0)
THERMOSTAT = jm.first_order(jm.affine((lambda p: jnp.where(p[0] > 1, -5, -1.0), 1.0)), 1.0, 1.0)


def last(u, p=1.0, system=LAG, ts=TS, **options):
    return jm.simulate(system, u, ts, p, **options).y[-1, 0]


def with_law(g, height):
    system = jm.first_order(-1.0, 1.0, 1.0, H=[jm.pointwise(g, 1.0)])
    return last(lambda t: height + 0 * t, None, system, dt=0.1)


MISSED = {
    "input": (jax.grad, lambda a: last(lambda t: jnp.where(t < a, 1.0, 3.0))),
    "parameter": (jax.jacfwd, lambda a: last(jnp.cos, lambda t: 2 + jnp.floor(t / a), dt=0.1)),
    "coefficient": (jax.grad, lambda a: last(jnp.cos, lambda t: a * t, THERMOSTAT, dt=0.1)),
    "corner": (jax.hessian, lambda a: last(lambda t: jnp.minimum(t, a), dt=0.1)),
    "relay": (jax.grad, lambda a: with_law(lambda x: -0.1 * (x > 0.3), a)),
}


@pytest.mark.parametrize("name", MISSED)
def test_a_switch_that_moves_is_refused(name):
    mode, function = MISSED[name]
    with pytest.raises(ValueError, match="would miss a switch"):
        mode(function)(0.73)


def test_the_heights_of_a_jump_and_the_time_of_a_corner_have_derivatives():
    def position(k):
        def force(t):
            return jnp.where(t < 0.73, k[0], 1.0) + jnp.minimum(t, k[1])

        return last(force, None, jm.second_order(1.0, None, 4.0, 1.0, 1.0))

    def step_response(t):
        return (1 - np.cos(2 * t)) / 4

    expected = [step_response(2) - step_response(2 - 0.73), step_response(2 - 1.31)]
    np.testing.assert_allclose(jax.grad(position)(np.array([0, 1.31])), expected, rtol=5e-5)


def test_input_delays_may_be_zero_equal_or_on_a_sample():
    def total(taus):
        B = jm.structured(*((jm.delay(tau), gain) for tau, gain in zip(taus, [1.0, 2.0])))
        return last(np.ones(len(TS)), None, jm.first_order(-1.0, B, 1.0), x0=[1.0])

    slope = jax.jit(jax.grad(total))
    for taus in np.array([[0, 0], [0.55, 0.55], [0.4 * 3, 0]]):
        np.testing.assert_allclose(slope(taus), -np.exp(taus - 2) * [1, 2], rtol=1e-5)


def test_the_start_can_move_while_a_jump_stays():
    def final(start):
        return last(lambda t: 1.0 * (t > 0.73), ts=start + TS, x0=[1.0])

    assert jax.jacfwd(final)(0.0) == pytest.approx(np.exp(0.73 - 2), rel=1e-4)


def test_a_singular_mass_may_change():
    def final(mass):
        A = np.array([[-2.0, 1], [1, -1]])
        system = jm.first_order(A, [0, 1.0], [1.0, 0], E=mass * np.diag([1.0, 0]))
        return last(np.ones(len(TS)), None, system)

    assert jax.grad(final)(1.0) == pytest.approx(-2 * np.exp(-2), rel=1e-6)


def test_default_fixed_steps_are_refined_for_a_derivative_at_rest():
    def final(height):
        system = jm.time_delay(-1.0, 1.0, 1.0, delays={3.0: 0.5})  # It does not act before t = 3.
        return last(lambda t: height * jnp.cos(3000 * t), None, system)

    expected = ((np.exp(6000j) - np.exp(-2)) / (1 + 3000j)).real
    assert jax.jacfwd(final)(0.0) == pytest.approx(expected, rel=1e-3)


def test_a_chosen_solver_has_forward_derivatives_at_rest():
    def final(height):
        return last(lambda t: height * jnp.cos(300 * t), solver=diffrax.Tsit5())

    expected = ((np.exp(600j) - np.exp(-2)) / (1 + 300j)).real
    assert jax.jacfwd(final)(0.0) == pytest.approx(expected, rel=1e-4)
