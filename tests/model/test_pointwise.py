"""`pointwise` terms: against closed forms and SciPy, and through files, export and gradients."""

import pathlib
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import jaxmor as jm
from benchmarks.exported import Compiled, refined
from jaxmor._model import Motion, forces
from reference import relative

RANDOM = np.random.default_rng(0)
F, G, L = RANDOM.standard_normal((4, 3)), RANDOM.standard_normal((4, 3)), RANDOM.random((3, 4))
A, B, I = -8 * np.eye(3) + RANDOM.standard_normal((3, 3)), np.array([1.0, 2, -1]), np.eye(3)
TS, FIXTURES = np.linspace(0, 1, 21), pathlib.Path(__file__).parents[1] / "io" / "fixtures"


def rate(a, b):
    return jnp.expm1(a) * (1 + jnp.tanh(b)) + 0.5 * jnp.sin(b)


def reactor(g=rate):
    term = jm.pointwise(g, F, G, left=L, coefficient=-jm.parameter(0))
    return jm.first_order(A, B, I, H=[term, jm.hadamard(I, I, coefficient=0.3)])


def by_scipy(u, p):
    def f(t, x):
        g = np.expm1(F @ x) * (1 + np.tanh(G @ x)) + 0.5 * np.sin(G @ x)
        return A @ x + B * np.interp(t, TS, u) + 0.3 * x**2 - p * L @ g

    return solve_ivp(f, (0, 1), np.zeros(3), "DOP853", TS, rtol=1e-12, atol=1e-14).y.T


def force(system, x, p):
    """The whole right-hand side at rest input, however it is split."""
    return forces.force(system, Motion(x, np.zeros(1)), p) - system.K(0.0, p) @ x


def test_the_slope_joins_K_once_and_the_taylor_terms_are_the_kernels():
    system, s, p = reactor(), np.array([1j, 2 + 1j, 0.5j, 3.0]), 0.7
    slope = A - p * L @ (F + 0.5 * G)
    v = [np.linalg.solve(z * I - slope, B) for z in s]
    again = jm.System(system.K, system.B, system.C, H=system.H)
    assert relative(again.transfer(s[0], p)[:, 0], v[0]) < 1e-13
    a, b = (np.array([M @ x for x in v[:3]]) for M in (F, G))
    second = 0.3 * v[0] * v[1] - p * L @ (a[0] * a[1] + a[0] * b[1] + a[1] * b[0]) / 2
    mixed = sum(b[k] * a[k - 1] * a[k - 2] for k in range(3)) / 6
    third = -p * L @ (a.prod(axis=0) / 6 + mixed - b.prod(axis=0) / 12)
    for source, points in ((second, s[[0, 1, 3]]), (third, s)):
        expected = np.linalg.solve(s[3] * I - slope, source)
        assert relative(system.transfer_H(tuple(points), p)[:, 0], expected) < 1e-12
    assert "p[0] L rate(G0 x, G1 x)" in repr(system)


def test_simulation_and_its_gradient():
    u, system = 4 * np.sin(5 * TS), reactor()
    values, slopes = jax.jit(
        jax.vmap(jax.value_and_grad(lambda p: jm.simulate(system, u, TS, p, dt=0.0125).y[-1, 0]))
    )(np.array([0.4, 0.7]))
    assert values[1] == pytest.approx(by_scipy(u, 0.7)[-1, 0], rel=1e-7)
    difference = (by_scipy(u, 0.401) - by_scipy(u, 0.399))[-1, 0] / 0.002
    assert slopes[0] == pytest.approx(difference, rel=1e-4)


def test_a_gradient_reaches_the_constants_of_g():
    x = np.array([0.3, -0.2, 0.5])

    def total(c):
        term = jm.pointwise(lambda v: jnp.tanh(c * v), F, left=L)
        return force(jm.first_order(A, B, I, H=term), x, None).sum()

    expected = (L @ (F @ x / np.cosh(1.3 * F @ x) ** 2)).sum()
    assert jax.jit(jax.grad(total))(1.3) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "g",
    [
        jax.nn.silu,
        lambda v: (300 + v) ** 4 - 300.0**4,
        lambda v: v / (1 - v / 1e-9),
        lambda v: jnp.clip(v, -1, 1),
        lambda v: v**5,
    ],
)
def test_functions_that_are_smooth_at_rest_are_kept_whole(g):
    x, system = np.array([0.9, -2.0, 1.5]), jm.first_order(A, B, I, H=jm.pointwise(g, I))
    np.testing.assert_allclose(force(system, x, None), A @ x + g(x), rtol=1e-9)


@pytest.mark.parametrize(
    "g", [jnp.abs, lambda v: v * jnp.abs(v), jax.nn.relu, lambda v: jnp.maximum(v - 1, 0) ** 1.5]
)
def test_a_corner_or_a_gap_is_kept_whole(g):
    x, system = np.array([0.9, -2.0, 1.5]), jm.first_order(A, B, I, H=jm.pointwise(g, I))
    np.testing.assert_allclose(force(system, x, None), A @ x + g(x), rtol=1e-9)


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (jnp.cbrt, "`cbrt` of `pointwise` is not smooth"),
        (jnp.sqrt, "not smooth"),
        (jnp.sign, "not smooth"),
        (jnp.cumsum, "`cumsum` of `pointwise` is not elementwise"),
        (lambda v: v * jnp.sum(v), "not elementwise"),
        (lambda v: v - v[0], "not elementwise"),
        (lambda v: np.arange(3.0) * v**2, "not elementwise"),
        (jnp.exp, "`exp` of `pointwise` does not vanish at rest"),
        (lambda v: 1j * v**2, "must give real numbers"),
        (lambda v: np.tanh(v), "must be a JAX function"),
    ],
)
def test_other_functions_are_refused_by_name(g, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.pointwise(g, I)


def test_misplaced_terms_are_refused(tmp_path):
    term = jm.pointwise(jnp.tanh, I)
    for message, call in {
        "belongs in `H`": lambda: jm.first_order(A, B, I, N=[term]),
        "needs a real model": lambda: jm.first_order(A + 1j, B, I, H=term),
        "`A1` of `pointwise` must be a plain": lambda: jm.pointwise(
            jnp.tanh, jm.affine((jm.parameter(0), I))
        ),
        "maps 3 states to 4": lambda: jm.first_order(A, B, I, H=jm.pointwise(jnp.tanh, F)),
        "no plain matrices": lambda: jm.save(tmp_path / "a.mat", jm.first_order(A, B, I, H=term)),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_a_few_dense_rows_leave_a_large_model_sparse():
    row = np.eye(1, 100_000, 7)
    system = jm.first_order(
        -sp.eye_array(100_000), row.T, row, H=jm.pointwise(jnp.tanh, row, left=-row.T)
    )
    assert sum(matrix.data.size for matrix in system.K.matrices) < 400_000


def test_files_hold_it_from_version_2_on(tmp_path):
    """The stored file must never be written again."""
    x, p = np.array([0.3, -0.2, 0.5]), np.array([0.7])
    expected = A @ x + 0.3 * x**2 - 0.7 * L @ rate(F @ x, G @ x)
    jm.save(tmp_path / "new.jaxmor", reactor())
    for path in (tmp_path / "new.jaxmor", FIXTURES / "version2.jaxmor"):
        assert relative(force(jm.load(path, functions={"rate": rate}), x, p), expected) < 1e-13
    with pytest.raises(ValueError, match="not the function"):
        jm.load(path, functions={"rate": lambda a, b: rate(b, a)})


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_export_keeps_the_exact_function(tmp_path):
    u = 4 * np.sin(5 * TS)
    y = Compiled(reactor(), 0.0125, [0.7], "-O0")(refined(u[:, None], 4))[3::4]
    assert relative(y, by_scipy(u, 0.7)[1:]) < 1e-8

    def many(v):
        smooth = jax.nn.softplus(v) - np.log(2) + jax.nn.sigmoid(v) * v + jnp.arctan(v)
        return smooth + jnp.sqrt(1 + v**2) - 1 - (2 + v) ** 1.5 + 2**1.5 + jnp.clip(v, -0.1, 0.1)

    system = jm.first_order(A, B, I, H=jm.pointwise(many, I))
    y = Compiled(system, 0.05, None, "-O0")(np.ones(201))[-1]
    assert np.abs(A @ y + B + many(y)).max() < 1e-10
    bessel = jm.pointwise(lambda v: jax.scipy.special.gammaln(2 + v), I)
    with pytest.raises(ValueError, match="uses `lgamma`, which has no formula"):
        jm.export(tmp_path / "a.c", jm.first_order(A, B, I, H=bessel), dt=0.1)
