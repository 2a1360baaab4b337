"""Held inputs, velocities, numbers in `u`, and batches that start on the explicit method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._simulation.signals import trace

TS = 0.7 + 0.1 * np.arange(31)
U = np.random.default_rng(32).uniform(-1, 1, len(TS))
A = np.array([[0, 1], [-40, -0.1]])
B = np.array([[0], [1.0]])
NOTHING = [jm.hadamard(1, 1, coefficient=0.0)]


def exact(C, D):
    return scipy.signal.lsim((A, B, C, D), U, TS - TS[0], interp=False)[1]


def gap(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


@pytest.mark.parametrize(("H", "dt"), [([], None), (NOTHING, None), (NOTHING, 0.005)])
def test_held_samples_and_velocities_match_lsim(H, dt):
    K = jm.structured((lambda s, p: s**2, 1), (lambda s, p: s, 0.1), (40, 1))
    system = jm.System(K, 1.0, 1.0, D=0.01, H=H)
    run = jm.simulate(system, U, TS, hold=True, states=True, dt=dt)
    assert gap(np.hstack([run.x, run.v]), exact(np.eye(2), np.zeros((2, 1)))) < 1e-7
    assert gap(run.y[:, 0], exact([1, 0], 0.01)) < 1e-7


def test_outputs_that_jump_are_read_after_the_jump():
    K = jm.structured((lambda s, p: s**2, 1), (lambda s, p: s, 0.1), (40, 1))
    acceleration = jm.System(K, 1.0, jm.structured((lambda s, p: s**2, 1)), H=NOTHING)
    run = jm.simulate(acceleration, U, TS, hold=True)
    assert run.x is None and gap(run.y[:, 0], exact(A[1], 1)) < 1e-6
    # The third state is algebraic, and equals the input.
    E = sp.diags_array([1.0, 1, 0])
    algebraic = jm.first_order(np.block([[A, B], [0, 0, -1]]), np.eye(3)[2], np.ones(3), E=E)
    assert gap(jm.simulate(algebraic, U, TS, hold=True).y[:, 0], exact([1, 1], 1)) < 1e-6


def test_a_held_input_passes_through_delays():
    system = jm.System(jm.structured((lambda s, p: s, 1)), jm.structured((jm.delay(0.23), 1)), 1.0)
    sums = 0.1 * np.append(0, np.cumsum(U[:-1]))
    assert gap(jm.simulate(system, U, TS, hold=True).y[:, 0], np.interp(TS - 0.23, TS, sums)) < 1e-8
    system = jm.time_delay(-1.0, 1.0, 1.0, delays={0.4: -2.0})
    plant = jm.discretize(system, 0.1)
    y = jax.lax.scan(lambda z, u: (plant.step(z, u), plant.output(z, u)), plant.initial(), U)[1]
    assert gap(jm.simulate(system, U, TS, hold=True).y, y) < 1e-6


def test_a_second_order_run_can_be_continued():
    system = jm.second_order(1.0, 0.1, 40.0, 1.0, 1.0, H=[jm.hadamard(1, 1, 1, coefficient=-900)])
    ts = np.linspace(0, 3, 31)
    first = jm.simulate(system, jnp.cos, ts[:16], states=True)
    second = jm.simulate(system, jnp.cos, ts[15:], x0=first.x[-1], v0=first.v[-1])
    assert gap(second.y, jm.simulate(system, jnp.cos, ts).y[15:]) < 1e-7
    assert jm.simulate(jm.first_order(-1.0, 1.0, 1.0), U, TS, states=True).v is None


def test_radau_crosses_a_jump_with_the_right_velocity():
    ts = np.linspace(0, 5, 101)
    omega = np.sqrt(40 - 0.05**2)

    def step(t):
        t = np.maximum(t, 0)
        return (1 - np.exp(-0.05 * t) * (np.cos(omega * t) + 0.05 / omega * np.sin(omega * t))) / 40

    system = jm.second_order(1.0, 0.1, 40.0, 1.0, 1.0)
    run = jax.jit(lambda t1: jm.simulate(system, lambda t: jnp.where(t < t1, 1, -1), ts).y[:, 0])
    assert gap(run(1.013), step(ts) - 2 * step(ts - 1.013)) < 5e-7


def test_python_numbers_in_u_are_data():
    def wave(a, b):
        return lambda t: a * jnp.sin(t) + jnp.where(t < b, b, 0)

    first, second = trace(wave(1.5, 2), "u"), trace(wave(-3, 7), "u")
    assert jax.tree.structure(first) == jax.tree.structure(second)
    value = jax.jit(lambda u: u(5.0))
    assert np.allclose([value(first), value(second)], [[1.5 * np.sin(5)], [7 - 3 * np.sin(5)]])


def test_a_batch_that_turns_stiff_runs_again_and_has_derivatives():
    """`x' = 1 - p x^2` from rest is `tanh(sqrt(p) t) / sqrt(p)`."""
    system = jm.first_order(0.0, 1.0, 1.0, H=[jm.hadamard(1, 1, coefficient=-jm.parameter(0))])
    ts = np.linspace(0, 1, 5)
    run = jax.jit(jax.vmap(lambda p: jm.simulate(system, jnp.ones_like, ts, p).y[-1, 0]))

    def closed(p):
        return jnp.tanh(p**0.5) / p**0.5

    for p in np.array([[1, 2.0], [1, 1e12]]):
        assert np.allclose(run(p), closed(p), rtol=1e-7, atol=0)
    p = np.array([1, 2.0])
    assert gap(jax.grad(lambda p: run(p).sum())(p), jax.vmap(jax.grad(closed))(p)) < 1e-6


def test_hold_needs_samples():
    with pytest.raises(ValueError, match="`hold` needs samples"):
        jm.simulate(jm.first_order(-1.0, 1.0, 1.0), jnp.sin, TS, hold=True)
