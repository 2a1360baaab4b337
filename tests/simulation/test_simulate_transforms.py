"""`simulate` under `jit`, `vmap` and `grad`."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm
from jaxmor import simulate
from jaxmor._support.snapshot import Snapshot

TS = np.linspace(0, 2, 9)
A, A1, H = np.random.default_rng(0).normal(size=(3, 2, 2)) / 3
B, C, I = np.array([[1.0, 0.3], [-0.5, 1]]), np.array([[1.0, 2], [0, -1]]), np.eye(2)


def inputs(a):
    return lambda t: jnp.array([a * jnp.cos(3 * t), jnp.sin(a * t)])


def first_order(k):
    system = jm.first_order(
        jm.affine((1, k[0] * A), (jm.parameter(0), -I)),
        jm.structured((1, B), (jm.delay(k[1]), B.T)),
        jm.structured((jm.delay(k[2]), C)),
        H=[jm.kronecker(k[3] * np.kron(H, H[0]), 2)],
    )
    return simulate(system, inputs(k[4]), TS, k[5], x0=k[6] * B[0], rtol=1e-10)


def sparse_complex_second_order(k):
    T, E = sp.diags_array([-1.0, 3, -0.5], offsets=[-1, 0, 1], shape=(6, 6)), sp.eye_array(6)
    system = jm.second_order(
        E,
        jm.affine((k[0], T)),
        jm.affine((k[1] - 0.2j, T)),
        k[2] * np.ones(6),
        np.arange(6.0),
        Cv=np.ones(6),
        N=[jm.affine((k[3], T))],
    )
    return simulate(system, jnp.cos(k[4] * TS), TS, x0=k[5] * np.ones(6), v0=k[6] * np.ones(6))


def delayed(k):
    system = jm.time_delay(
        k[0] * A - I, B, C, delays=[(k[1], k[2] * A1), (k[3] / 20, A1.T)], N=[k[4] * H, None]
    )
    return simulate(system, inputs(k[5]), TS, dt=0.05, history=lambda t: B[0] * jnp.cos(k[6] + t))


def fractional(k):
    system = jm.fractional(
        k[0] * A - k[1] * I, k[2] * B, C, alpha=k[3], H=[jm.hadamard(I, H, coefficient=k[4])]
    )
    return simulate(system, inputs(k[5]), TS, dt=0.05, x0=k[6] * B[0])


@pytest.mark.parametrize("model", [first_order, sparse_complex_second_order, delayed, fractional])
def test_gradients_match_central_differences(model):
    def loss(k):
        y = model(k).y
        return jnp.sum((y.real + y.imag) * jnp.cos(TS)[:, None] + (y * y.conj()).real)

    k, step = np.array([0.9, 0.613, 0.437, 0.53, 1.1, 0.8, 0.3]), 1e-4
    both = jax.jit(jax.value_and_grad(loss))
    differences = [(both(k + e)[0] - both(k - e)[0]) / (2 * step) for e in step * np.eye(7)]
    np.testing.assert_allclose(both(k)[1], differences, rtol=1e-5)


@pytest.mark.default_xla
def test_vmap_over_parameters_and_inputs():
    system = jm.first_order(jm.affine((-jm.parameter(0), 1.0)), 1.0, 1.0)
    ps, heights = np.array([0.5, 30, 1e6]), np.array([1.0, -2, 3])

    def last(p, height):
        y = simulate(system, lambda t: height, TS, p).y[:, 0]
        return y[-1], y

    slopes, ys = jax.vmap(jax.grad(last, argnums=1, has_aux=True))(ps, heights)
    unit = (1 - np.exp(-ps[:, None] * TS)) / ps[:, None]
    np.testing.assert_allclose(ys, heights[:, None] * unit, rtol=1e-7)
    np.testing.assert_allclose(slopes, unit[:, -1], rtol=1e-7)


def test_a_new_system_parameter_and_lambda_compile_nothing(caplog):
    def run(a, tau, p):
        system = jm.time_delay(jm.affine((jm.parameter(0), a)), 1.0, 1.0, delays={tau: 0.1})
        height = np.array([p])
        return simulate(system, lambda t: height * jax.nn.relu(t), TS * p, p, dt=0.1 * p).y

    with jax.log_compiles():
        first = run(-1.0, 0.5, 1.0)
        assert "Compiling" in caplog.text, "the check can see a compilation"
        caplog.clear()
        second = run(-2.0, 0.7, 2.0)
    assert "Compiling" not in caplog.text
    assert not np.allclose(first, second)


def test_functions_that_differ_in_a_literal_are_told_apart():
    def program(a):
        return Snapshot(lambda t: jax.lax.cond(t > 0, lambda: a * t, lambda: t), 1.0).program

    assert program(1.5) == program(1.5) != program(1.5 + 1e-15)


def test_rows_of_parameters_run_side_by_side_and_a_failure_names_its_row():
    square = jm.hadamard(1, 1, coefficient=jm.parameter(0))
    system, ts = jm.first_order(0, 1, 1, H=[square]), np.linspace(0, 2, 9)
    p = -np.linspace(0.5, 4, 5)[:, None]
    solution = jm.simulate(system, jnp.ones_like, ts, p)
    assert solution.y.shape == (5, 9, 1) and solution.steps.shape == (5,)
    assert np.abs(solution.y[..., 0] - np.tanh(np.sqrt(-p) * ts) / np.sqrt(-p)).max() < 1e-9
    p[3] = 9
    with pytest.raises(ValueError, match="row 3 of `p`. It stopped at t = 0.52"):
        jm.simulate(system, jnp.ones_like, ts, p)


def test_rows_of_parameters_with_an_implicit_diffrax_solver_do_not_deadlock():
    script = """
import diffrax, jax.numpy as jnp, numpy as np, jaxmor as jm
n, ts, p = 100, np.linspace(0, 1, 3), np.linspace(1, 2, 16)[:, None]
rank_one = np.full((n, n), -1 / n)
system = jm.first_order(jm.affine((jm.parameter(0), rank_one)), np.ones(n), np.ones(n) / n)
for _ in range(3):
    y = jm.simulate(system, jnp.ones_like, ts, p, solver=diffrax.Kvaerno3(), rtol=1e-4).y[..., 0]
    assert np.abs(y - (1 - np.exp(-p * ts)) / p).max() < 1e-4
"""
    subprocess.run([sys.executable, "-c", script], timeout=120, check=True)
