"""`simulate` against closed forms and SciPy's integrators."""

import math

import diffrax
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import jaxmor as jm
from jaxmor import simulate

TIGHT = {"rtol": 1e-11, "atol": 1e-13}


def error(computed, expected):
    return np.abs(np.asarray(computed) - expected).max() / np.abs(expected).max()


def dense(total, s=0.0, p=1.0):
    return np.asarray(jax.jit(lambda: total(s, p))())


def test_chafee_infante_matches_scipy():
    n, ts = 80, np.linspace(0, 2, 41)
    system = jm.examples.chafee_infante(n)
    A, B = -dense(system.K), dense(system.B)[:, 0]
    expected = solve_ivp(
        lambda t, x: A @ x - x**3 + B * 10 * (np.sin(np.pi * t) + 1),
        (0, 2),
        np.zeros(n),
        "LSODA",
        ts,
        jac=lambda t, x: A - np.diag(3 * x**2),
        **TIGHT,
    ).y.T

    def u(t):
        return 10 * (jnp.sin(jnp.pi * t) + 1)

    solution = simulate(system, u, ts, 1.0, states=True)
    assert system.solver == "tridiagonal"
    assert solution.y.shape == (41, 1) and solution.error is None
    assert error(solution.x, expected) < 1e-8
    assert error(simulate(system, u, ts, 1.0, states=True, rtol=1e-10).y, expected[:, -1:]) < 1e-9
    # At this step the cubic term is stiff, so the iteration needs its Jacobian.
    assert error(simulate(system, u, ts, 1.0, dt=0.01).y, expected[:, -1:]) < 3e-5


def test_bilinear_chain_with_samples_and_initial_state_matches_scipy():
    n, rng = 30, np.random.default_rng(0)
    system = jm.examples.mass_spring(n)
    K, B, C = dense(system.K), dense(system.B), dense(system.C)
    D = dense(system.K, 1j).imag
    S1, S2 = np.diag(np.linspace(0.2, 0, n)), np.diag(np.linspace(0, 0.2, n))
    ts = 3 + np.cumsum(rng.uniform(0.05, 2, 12))
    us, (x0, v0) = 50 * rng.normal(size=(12, 2)), rng.normal(size=(2, n))

    def field(t, z):
        u, x, v = [np.interp(t, ts, column) for column in us.T], z[:n], z[n:]
        force = B @ u - K @ x - D @ v + (u[1] * S2 @ K @ S2 - u[0] * S1 @ K @ S1) @ x
        return np.concatenate([v, force / 100])

    zs = [np.concatenate([x0, v0])]
    for span in zip(ts, ts[1:]):
        zs.append(solve_ivp(field, span, zs[-1], "DOP853", **TIGHT).y[:, -1])
    assert error(simulate(system, us, ts, x0=x0, v0=v0).y, np.array(zs)[:, :n] @ C.T) < 1e-9


def test_general_sparse_model_with_a_coupled_nonlinearity_matches_scipy():
    n, ts = 40, np.linspace(0, 1, 6)
    A = sp.random_array((n, n), density=0.1, rng=0) - 3 * sp.eye_array(n)
    P = sp.random_array((n, n), density=0.1, rng=1)
    system = jm.first_order(A, np.ones(n), np.ones(n), H=[jm.hadamard(P, -sp.eye_array(n))])
    expected = solve_ivp(
        lambda t, x: A @ x - (P @ x) * x + 5, (0, 1), np.zeros(n), "DOP853", ts, **TIGHT
    ).y.sum(axis=0)
    assert error(simulate(system.with_solver("sparse"), lambda t: 5, ts).y[:, 0], expected) < 1e-9


def test_rod_with_history_matches_the_method_of_steps():
    n, p, ts = 20, 4.0, np.linspace(0, 3, 31)
    system = jm.examples.heated_rod(n)
    shape = np.sin(np.pi / (n + 1) * np.arange(1, n + 1))
    A = -dense(system.K, 0.0, p) - p * np.diag(shape)
    parts = [lambda t: shape * np.cos(t)]

    def field(t, x):
        return A @ x + p * shape * parts[-1](t - 1) + (1 + x) * np.cos(5 * t)

    for k in range(3):
        start = parts[-1](k)
        parts.append(solve_ivp(field, (k, k + 1), start, "DOP853", dense_output=True, **TIGHT).sol)
    expected = np.array([parts[math.ceil(t)](t).mean() for t in ts])
    solution = simulate(
        system, lambda t: jnp.cos(5 * t), ts, p, history=lambda t: shape * jnp.cos(t)
    )
    assert error(solution.y[:, 0], expected) < solution.error < 5e-11


def errors_at(system, u, end, exact, counts, **start):
    """The errors at `end` for several step counts, which share one program by `max_steps`."""
    ts = np.array([0.0, end])
    run = jax.jit(lambda dt: simulate(system, u, ts, dt=dt, max_steps=max(counts), **start).y[1, 0])
    return np.array([abs(run(end / count) - exact) for count in counts])


def orders(errors):
    return np.log2(errors[:-1] / errors[1:])


def test_fixed_steps_have_order_five():
    logistic = jm.first_order(1.0, 1.0, 1.0, H=[jm.kronecker(-np.ones((1, 1)), 2)])
    errors = errors_at(logistic, lambda t: 0, 2, 1 / (1 + 9 * np.exp(-2)), [8, 16, 32], x0=0.1)
    assert orders(errors) == pytest.approx(5, abs=0.2)


def delayed_decay(t, tau):
    """The solution of `x' = -x(t - tau) + exp(t)` from rest, by its Laplace series."""
    with mpmath.workdps(40):
        lags = [mpmath.mpf(t) - k * mpmath.mpf(tau) for k in range(math.ceil(t / tau))]
        tails = [mpmath.exp(r) * mpmath.gammainc(k + 1, 0, r, True) for k, r in enumerate(lags)]
        return float(sum((-1) ** k * tail for k, tail in enumerate(tails)))


def test_delays_have_order_five_on_the_grid_and_converge_off_it():
    @jax.jit
    def run(tau, dt):
        system = jm.time_delay(0.0, 1.0, 1.0, delays=[(tau, -1.0)])
        return simulate(system, jnp.exp, np.array([0.0, 3]), dt=dt, max_steps=96).y[1, 0]

    def errors(tau):
        return np.array([abs(run(tau, 3 / k) - delayed_decay(3, tau)) for k in (12, 24, 48, 96)])

    assert orders(errors(1.0)) == pytest.approx(5, abs=0.2)
    for tau in (0.7391, 0.02):
        assert (errors(tau) < 1e-2 * (3 / np.array([12, 24, 48, 96])) ** 3).all()
    assert run(0.0, 1 / 32) == pytest.approx(np.sinh(3), rel=1e-10)


def mittag_leffler(a, b, z):
    return float(mpmath.nsum(lambda k: z**k * mpmath.rgamma(a * k + b), [0, mpmath.inf]))


def test_convolution_quadrature_converges_to_mittag_leffler_functions():
    system = jm.fractional(-1.0, 1.0, 1.0, alpha=0.5)
    smooth = 24 * 2**5 * mittag_leffler(1.5, 6, -(2**1.5))
    errors = errors_at(system, lambda t: t**4, 2, smooth, [8, 16, 32])
    assert orders(errors) == pytest.approx(5, abs=0.3)
    errors = errors_at(system, lambda t: 0, 2, mittag_leffler(1.5, 1, -(2**1.5)), [8, 16, 32], x0=1)
    assert orders(errors) == pytest.approx(5, abs=0.3)


def test_a_fractional_derivative_is_caputos():
    system = jm.System(jm.structured((lambda s, p: s**0.5, 1.0), (1, 1.0)), 1.0, 1.0)
    y = simulate(system, lambda t: 0, [0, 1], x0=1.0, dt=1 / 256).y
    assert y[1, 0] == pytest.approx(mittag_leffler(0.5, 1, -1), rel=1e-4)


def _structures():
    rng = np.random.default_rng(1)
    A, A1, A2, E = 0.2 * rng.normal(size=(4, 3, 3))
    B, B1, (C, C1), I = *rng.normal(size=(2, 3, 2)), rng.normal(size=(2, 2, 3)), np.eye(3)
    A, D = A - 2 * I, rng.normal(size=(2, 2))
    late_B = jm.structured((1, B), (jm.delay(0.37), B1))
    late_C = jm.structured((1, C), (jm.delay(0.81), C1))
    return {
        "complex, singular E, delayed B and C": lambda: jm.first_order(
            A + 1j * A1, late_B, late_C, E=np.diag([1.0, 1, 0]), D=D
        ),
        "third order, velocity and top derivative": lambda: jm.System(
            jm.structured(
                (lambda s, p: s**3, I + E / 9),
                (lambda s, p: s**2, 6 * I),
                (lambda s, p: s, 12 * I + A1),
                (1, -4 * A),
            ),
            B,
            jm.structured((lambda s, p: s, C), (lambda s, p: s**3, C1)),
        ),
        "long, short and neutral delays": lambda: jm.System(
            jm.structured(
                (lambda s, p: s, I),
                (-1, A),
                (jm.delay(0.713), A1),
                (jm.delay(0.004), A2),
                (lambda s, p: s * jm.delay(0.3), E / 3),
            ),
            jm.structured((jm.delay(0.37), B), (lambda s, p: s, B1)),
            late_C,
        ),
        "general K, B, C and D": lambda: jm.System(
            jm.structured((lambda s, p: s + jnp.sqrt(s + 2), I), (-1, A)),
            jm.structured((lambda s, p: 1 / (s + 3), B)),
            jm.structured((lambda s, p: 1 / jnp.sqrt(s + 2), C), (1, C1)),
            D=jm.structured((lambda s, p: 1 / (s + 2), D)),
        ),
        "fractional": lambda: jm.fractional(A, B, C, alpha=0.3),
    }


@pytest.mark.parametrize("name", _structures())
def test_steady_response_matches_the_transfer_function(name):
    system, omega, direction = _structures()[name](), 1.3, np.array([1.0, -0.5])
    ts = np.concatenate([[0], np.linspace(25, 30, 23)])
    adaptive = "order" in name or "singular" in name

    def u(t):
        # A slow start keeps the algebraic tail of a fractional model small.
        return direction * jnp.sin(omega * t) * jax.scipy.special.ndtr((t - 10) / 2.5)

    y = simulate(system, u, ts, dt=None if adaptive else 0.03).y[1:]
    plus, minus = np.asarray(system.transfer(np.array([1j, -1j]) * omega)) @ direction
    phase = np.exp(1j * omega * ts[1:, None])
    assert jnp.iscomplexobj(y) != system.is_real
    assert error(y, (phase * plus - minus / phase) / 2j) < (2e-5 if name == "fractional" else 1e-6)


def test_jumps_pulses_and_scales_need_no_tuning():
    # x1' = -x1 + x2 and 0 = -x2 + u, so x2 jumps with u.
    system = jm.first_order([[-1.0, 1], [0, -1]], [[0.0], [1]], np.eye(2), E=np.diag([1.0, 0]))
    ts = np.linspace(0, 10, 201)

    def run(height, on, off):
        height, on, off = map(np.array, ([height], [on], [off]))
        y = simulate(system, lambda t: height * ((t >= on) & (t < off)), ts).y[1:]
        t = ts[1:]
        x1 = np.exp(-np.maximum(t - off, 0)) - np.exp(-np.maximum(t - on, 0))
        return error(y, height * np.stack([x1, (t >= on) & (t < off)], axis=1))

    assert run(1.0, 0.0, 20.0) < 1e-7
    assert run(1e-20, 7.013, 7.071) < 1e-7
    assert run(1e20, 1.234, 5.678) < 1e-7


def test_a_dense_singular_e_with_an_inconsistent_start():
    (Q, Z), ts = np.random.default_rng(0).normal(size=(2, 20, 20)), np.linspace(0, 3, 7)
    E = Q @ np.diag(np.arange(20) < 15) @ Z
    y = simulate(jm.first_order(-Q @ Z, Q.sum(axis=1), Z.sum(axis=0), E=E), np.ones(7), ts).y
    assert error(y[1:, 0], 20 - 15 * np.exp(-ts[1:])) < 1e-8


def test_a_diffrax_solver_can_be_chosen():
    system = jm.second_order(2.0, None, 8.0, 1.0, None, Cv=1.0)
    ts = np.linspace(0, 5, 11)
    y = simulate(system, lambda t: 8.0, ts, v0=1.0, solver=diffrax.Tsit5()).y[:, 0]
    assert error(y, 2 * np.sin(2 * ts) + np.cos(2 * ts)) < 5e-8
