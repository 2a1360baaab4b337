"""Parameters that change with time, against SciPy and closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import quad, solve_ivp

import jaxmor as jm
from jaxmor._model import remember

P, ONE, TS = jm.parameter, np.ones((1, 1)), np.linspace(1, 3, 11)
LAG = jm.first_order(jm.affine((-P(0), ONE)), ONE, ONE)


def difference(found, exact):
    return np.abs(np.asarray(found) - exact).max() / np.abs(exact).max()


def test_every_matrix_and_term_can_change_and_a_fixed_step_keeps_order_five():
    M, D, K = np.array([[2.0, 0.3], [0.3, 1]]), np.array([[0.1, 1], [-1, 0.2]]), np.diag([3.0, 5])
    b, c, x0 = np.array([1.0, -1]), np.array([1.0, 2]), np.array([0.5, 0])
    base = jm.second_order(
        jm.affine((1, M), (P(0), np.eye(2))),
        jm.affine((P(1), D)),
        jm.affine((lambda p: jnp.exp(p[0]), K)),
        jm.affine((P(0) * P(1), b)),
        jm.affine((1, c), (P(1), b)),
        Cv=jm.affine((P(0), c)),
    )
    system = jm.System(
        base.K,
        base.B,
        base.C,
        D=jm.affine((P(1), ONE)),
        H=[jm.hadamard(*[np.eye(2)] * 3, coefficient=-P(1))],
        N=[jm.affine((P(0), D))],
    )

    def schedule(t, xp=jnp):
        return [0.5 * xp.sin(2 * t), t - 1]

    def f(t, z):
        (p, q), u, x, v = schedule(t, np), np.cos(t), z[:2], z[2:]
        force = p * q * b * u - q * D @ v - np.exp(p) * K @ x - q * x**3 + u * p * D @ x
        return [*v, *np.linalg.solve(M + p * np.eye(2), force)]

    z = solve_ivp(f, TS[[0, -1]], [*x0, 0, 0], "DOP853", TS, rtol=1e-13, atol=1e-14).y
    p, q = schedule(TS, np)
    exact = c @ z[:2] + q * (b @ z[:2]) + p * (c @ z[2:]) + q * np.cos(TS)

    def outputs(**options):
        return jm.simulate(system, jnp.cos, TS, schedule, x0=x0, **options).y.T

    assert difference(outputs(), exact) < 1e-7
    fixed = jax.jit(lambda dt: outputs(dt=dt, max_steps=20))
    coarse, fine = (difference(fixed(dt), exact) for dt in (0.2, 0.1))
    assert fine < 1e-6 and np.log2(coarse / fine) == pytest.approx(5, abs=0.4)


def test_a_film_that_jumps_by_decades_within_a_step_of_a_sparse_model():
    n, start = 80, 1.73
    T = 50 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    F, B = sp.diags_array(1.0 * (np.arange(n) > 40)), np.ones(n)
    system = jm.first_order(jm.affine((1, T), (-P(0), F)), B, np.eye(n)[[35, 60]])
    assert system.solver != "dense"

    def advance(x, film, span):
        rest = np.linalg.solve(A := (T - film * F).toarray(), -B)
        return rest + scipy.linalg.expm(span * A) @ (x - rest)

    states = (advance(advance(0 * B, 1, min(t, start) - 1), 1e4, max(t - start, 0)) for t in TS)
    exact = np.array(list(states))[:, [35, 60]]

    def error(**options):
        y = jm.simulate(
            system, np.ones(11), TS, lambda t: jnp.where(t < start, 1, 1e4), **options
        ).y
        return difference(y, exact)

    assert error() < 1e-6
    # The jump moves by less than a step, in which the output changes by about as much.
    assert error(dt=0.004) < 1e-2


@pytest.mark.parametrize("options", [{}, {"dt": 0.02}], ids=["adaptive", "fixed"])
def test_the_gradient_reaches_what_the_schedule_closes_over(options):
    """`(1 + a t) x' = -x` gives a power of `1 + a t`; `((1 + a t) x)' = -x` would give another."""
    system = jm.first_order(-ONE, ONE, ONE, E=jm.affine((1, ONE), (P(0), ONE)))

    def final(a):
        return jm.simulate(system, np.zeros(11), TS, lambda t: a * t, x0=1, **options).y[-1, 0]

    def exact(a):
        return ((1 + 3 * a) / (1 + a)) ** (-1 / a)

    value, slope = jax.jit(jax.value_and_grad(final))(0.7)
    assert (value, slope) == pytest.approx((exact(0.7), exact(0.7 + 1e-20j).imag * 1e20), 1e-6)


def test_a_delayed_term_takes_the_parameters_of_the_present():
    late = jm.structured((P(0) * jm.delay(1.0), ONE))
    system = jm.System(jm.structured((lambda s, p: s, ONE), (1, late)), late, late)
    ts = np.linspace(0, 3, 7)
    y = jm.simulate(system, np.full(7, 2.0), ts, lambda t: t, history=1.0, dt=0.05).y[:, 0]

    def x(t):
        """`x' = t (u(t - 1) - x(t - 1))`, by the method of steps."""
        return (
            1 - max(t, 0) ** 2 / 2 if t <= 1 else 0.5 + quad(lambda r: r * (2 - x(r - 1)), 1, t)[0]
        )

    assert difference(y, np.array([t * x(t - 1) for t in ts])) < 1e-9


@pytest.mark.parametrize("solver", [None, diffrax.Tsit5()], ids=["explicit", "chosen"])
def test_the_explicit_steppers_and_the_box(solver):
    rom = remember(LAG, box=np.array([[1.0], [2.5]]))
    with pytest.warns(jm.AccuracyWarning, match=r"p\[0\] reaches 3,"):
        y = jm.simulate(rom, np.zeros(11), TS, lambda t: t, x0=1, solver=solver).y
    assert difference(y.T, np.exp((1 - TS**2) / 2)) < 1e-6


def test_what_has_no_meaning_is_refused():
    A, mass = jm.affine((-P(0), ONE)), jm.first_order(-ONE, ONE, ONE, E=jm.affine((P(0), ONE)))
    general = jm.System(jm.structured((lambda s, p: s + jnp.exp(-p[0] * s), ONE)), ONE, ONE)
    for system, p, options, message in [
        (jm.fractional(A, ONE, ONE, alpha=0.5), jnp.exp, {}, "a fractional power of s"),
        (general, jnp.exp, {}, "`p` cannot change with time.*a general function of s"),
        (mass, jnp.exp, {"solver": diffrax.Tsit5()}, "does not change with time"),
        (LAG, lambda t: [t, t], {}, r"`p\(t\)` has 2 value"),
        (LAG, lambda t: 1j * t, {}, "must be a real vector"),
        (LAG, lambda t: jnp.sqrt(2 - t), {}, "`p` gave NaN or Inf"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.simulate(system, np.ones(11), TS, p, **options)
    with pytest.raises(TypeError, match="`p` must be a JAX function of one scalar t"):
        jm.simulate(LAG, np.ones(11), TS, lambda t: 1 if t < 2 else 2)
