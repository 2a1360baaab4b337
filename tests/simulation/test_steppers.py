"""The choice of a stepper: each must give what the others would."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import jaxmor as jm
from jaxmor._linalg import blank_jacobian
from jaxmor._model import Motion
from jaxmor._simulation import job
from jaxmor._simulation.pattern import with_jacobian_pattern
from jaxmor._simulation.steppers.implicit.jacobians import host_of, jacobian_like
from jaxmor._support.snapshot import Snapshot


def error(computed, expected):
    return np.abs(np.asarray(computed) - expected).max() / np.abs(expected).max()


@pytest.fixture
def used(monkeypatch):
    """Gains the stepper of each eager run."""
    names, original = [], job._run_fused
    monkeypatch.setattr(
        job, "_run_fused", lambda j, p: names.append(j.plan.stepper) or original(j, p)
    )
    return names


@pytest.mark.parametrize("seed", range(4))
def test_a_sampled_linear_structure_is_stepped_exactly_in_any_units(seed, used):
    rng, n, ts = np.random.default_rng(seed), 4, np.linspace(0, 20, 50)
    M, K = (x @ x.T + np.eye(n) for x in rng.normal(size=(2, n, n)))
    B, (C, Cv), D = rng.normal(size=(n, 2)), rng.normal(size=(2, 3, n)), rng.normal(size=(3, 2))
    us, z0 = rng.normal(size=(50, 2)), rng.normal(size=2 * n)
    A = np.vstack([np.eye(n, 2 * n, n), -np.linalg.solve(M, np.hstack([K, 0.01 * K]))])
    plain = A, np.vstack([0 * B, np.linalg.solve(M, B)]), np.hstack([C, Cv]), D
    expected = scipy.signal.lsim(plain, us, ts, z0)[1]
    rate, (rows, x) = 10.0 ** rng.uniform(-8, 8), 10.0 ** rng.uniform(-6, 6, (2, n))
    K, M = (rows[:, None] * matrix * x for matrix in (K, M))
    s = jm.structured((lambda s, p: s**2, M / rate**2), (lambda s, p: s, 0.01 * K / rate), (1, K))
    outputs = jm.structured((1, C * x), (lambda s, p: s, Cv * x / rate))
    system = jm.System(s, rows[:, None] * B, outputs, D=D)
    solution = jm.simulate(system, us, ts / rate, x0=z0[:n] / x, v0=z0[n:] * rate / x)
    assert used == ["exact"] and solution.steps == 49
    assert error(solution.y, expected) < 1e-11


def test_uneven_samples_of_a_very_stiff_model_and_its_slope(used):
    rates, ts = np.array([1e-3, 1, 1e12]), np.r_[0, np.geomspace(1e-2, 1e3, 30)]
    outputs = jm.structured((1, np.eye(4, 3)), (lambda s, p: s, np.eye(4, 3, -3)))
    y = jm.simulate(jm.first_order(-np.diag(rates), rates, outputs), ts, ts).y
    with mpmath.workdps(50):
        ramps = [[float(t + mpmath.expm1(-k * mpmath.mpf(t)) / k) for k in rates] for t in ts]
    assert used == ["exact"]
    np.testing.assert_allclose(y[:, :3], ramps, rtol=1e-11)
    np.testing.assert_allclose(y[:, 3], -np.expm1(-1e-3 * ts), rtol=1e-10, atol=1e-25)


@pytest.mark.parametrize("middle", [1.0, 0.3])
def test_exact_steps_work_under_jit_vmap_and_grad(middle):
    system = jm.first_order(jm.affine((-jm.parameter(0), 1.0)), 1.0, 1.0)

    def last(k):
        solution = jm.simulate(system, k[1] * np.ones(3), np.array([0, middle, 2]), k[0])
        return solution.y[-1, 0], solution.steps

    p, height = ks = np.array([[0.7, 1e5], [2, -1]])
    slopes, steps = jax.jit(jax.vmap(jax.grad(last, has_aux=True)))(ks.T)
    unit = -np.expm1(-2 * p) / p
    assert (steps == 2).all()
    np.testing.assert_allclose(
        slopes.T, [height * (2 * np.exp(-2 * p) - unit) / p, unit], rtol=1e-9
    )


def test_explicit_steps_cross_jumps_and_give_way_to_stiffness(used):
    system = jm.first_order(-1.0, 1.0, 1.0, H=[jm.hadamard(1, 1, coefficient=-jm.parameter(0))])
    ts, rng = np.linspace(0, 10, 201), np.random.default_rng(0)

    def run(height, on, off, p):
        height, on, off = map(np.atleast_1d, (height, on, off))
        return jm.simulate(system, lambda t: height * ((t >= on) & (t < off)), ts, p)

    for on, length, size in rng.uniform((0, 0.06, -15), (8, 1, 15), (20, 3)):
        exact = np.exp(-np.maximum(ts - on - length, 0)) - np.exp(-np.maximum(ts - on, 0))
        assert error(run(10**size, on, on + length, 0.0).y[:, 0], 10**size * exact) < 1e-6
    assert used == ["explicit"] * 20
    stiff = run(1.0, 0.0, 20.0, 1e12)
    assert used[20:] == ["explicit", "adaptive"] and stiff.steps < 150
    assert stiff.y[-1, 0] == pytest.approx((np.sqrt(1 + 4e12) - 1) / 2e12, rel=1e-8)


def test_an_input_that_no_kernel_can_hold_still_runs(capfd):
    def u(t):
        return jnp.sort(jnp.array([t, 3.0, -1.0]))[1]

    y = jm.simulate(jm.first_order(0.0, 1.0, 1.0), u, np.array([0.0, 2]), dt=0.5).y
    assert y[1, 0] == pytest.approx(2) and not capfd.readouterr().err


def test_stiff_terms_outside_the_pattern_of_k_take_long_steps():
    n, k, ts = 80, 1e7, np.linspace(0, 5, 6)
    swap, I = sp.eye_array(n, format="csr")[::-1], sp.eye_array(n)
    gap, b = I - swap, np.linspace(1, 2, n)
    system = jm.first_order(-I, b, np.eye(1, n), H=[jm.hadamard(gap, gap, gap, coefficient=-k)])
    half = solve_ivp(
        lambda t, d: -0.5 - d - 8 * k * d**3, (0, 5), [0.0], "Radau", ts, rtol=1e-11, atol=1e-14
    ).y[0]
    solution = jm.simulate(system, jnp.ones_like, ts)
    assert solution.steps < 250
    assert error(solution.y[:, 0], 1.5 * (1 - np.exp(-ts)) + half) < 1e-8


@pytest.mark.parametrize("kind", ["hadamard", "function"])
def test_the_stepper_gets_the_whole_jacobian(kind):
    n, rng = 90, np.random.default_rng(0)
    P, Q, L = (sp.random_array((n, n), density=0.03, rng=seed) for seed in range(3))
    p, q, l = (matrix.toarray() for matrix in (P, Q, L))
    term = (
        jm.hadamard(P, Q, left=L)
        if kind == "hadamard"
        else jm.polynomial(lambda x: l @ ((p @ x) * (q @ x)), 2)
    )
    system = with_jacobian_pattern(
        jm.first_order(-sp.eye_array(n), np.ones(n), np.ones(n), H=[term], N=[Q.T])
    )
    host, x = system.K.matrices[host_of(system.K.matrices)], rng.normal(size=n)
    values = jax.jit(jacobian_like, static_argnums=3)(
        host, system, Motion(x, np.array([0.7])), False
    )
    found = sp.coo_array((values, host.positions()), shape=(n, n)).toarray()
    expected = l @ ((q @ x)[:, None] * p + (p @ x)[:, None] * q) + 0.7 * q.T
    assert error(found, expected) < 1e-13 and host.count < n


def test_a_term_that_couples_all_states_is_not_made_dense():
    n = 20_000
    mean, spread = np.ones((1, n)) / n, np.ones((n, 1))
    system = jm.first_order(
        -sp.eye_array(n), spread, mean, H=[jm.hadamard(mean, mean, left=spread)]
    )
    assert with_jacobian_pattern(system) is system


def test_colours_never_clash():
    pattern = sp.csr_array(sp.random_array((200, 200), density=0.02, rng=0) + sp.eye_array(200))
    colours = np.asarray(blank_jacobian(pattern).colours)
    rows, columns = pattern.nonzero()
    assert len(set(zip(rows, colours[columns]))) == len(rows)


def test_functions_that_differ_only_in_a_derivative_are_told_apart():
    def ruled(inner, slope):
        f = jax.custom_jvp(lambda x: jnp.round(x))
        f.defjvp(lambda x, dx: (f(x[0]), slope(inner(x[0])) * dx[0]))
        return f

    def program(first, second):
        inner = ruled(jnp.sin, lambda y: second * y)
        return Snapshot(ruled(inner, lambda y: first * y), 1.0).program

    assert program(1.0, 1.0) == program(1.0, 1.0)
    assert program(1.0, 1.0) != program(5.0, 1.0) and program(1.0, 1.0) != program(1.0, 5.0)
