"""Every solver path against NumPy's dense solve."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._model.equations import factor_at


def band(rng, n, lower, upper):
    offsets = list(range(-lower, upper + 1))
    return sp.diags_array([rng.normal(size=n - abs(o)) for o in offsets], offsets=offsets).tocsr()


def scattered(rng, n):
    return (sp.random_array((n, n), density=6 / n, rng=rng) + band(rng, n, 1, 1)).tocsr()


def solve_both_ways(system, s, rhs):
    def one(s):
        factors = factor_at(system, s, None)
        return factors.solve(rhs), factors.solve(rhs, transpose=True)

    return jax.jit(jax.vmap(one))(s)


def model(A, E=None):
    n = A.shape[0]
    return jm.first_order(A, np.ones(n), np.arange(n) / n, E=E)


PATHS = [
    ("dense", 3, 2),
    ("tridiagonal", 1, 1),
    ("banded", 3, 2),
    ("partitioned", 1, 1),
    ("partitioned", 3, 2),
    ("block", 5, 19),
    ("sparse", 3, 2),
]


# The partitioned solver is for accelerators, and slow to optimize for a CPU.
@pytest.mark.parametrize(
    ("solver", "lower", "upper"),
    [pytest.param(*x, marks=[pytest.mark.default_xla] * (x[0] != "partitioned")) for x in PATHS],
)
def test_solves_need_pivoting_and_scaling(solver, lower, upper):
    """A zero diagonal defeats elimination without pivoting, and wild rows defeat plain pivoting."""
    rng, n = np.random.default_rng(0), 70
    A = band(rng, n, lower, upper)
    A.setdiag(0)
    rows = 10.0 ** rng.uniform(-12, 3, n)
    system = model(sp.diags_array(rows) @ A, sp.diags_array(rows)).with_solver(solver)
    assert system.solver == solver
    s = np.array([0, 0.3j, 1 - 2j])
    rhs = rng.normal(size=(n, 2)) * rows[:, None]
    for z, x, y in zip(s, *solve_both_ways(system, s, rhs)):
        K = z * np.eye(n) - A.toarray()
        expected = np.linalg.solve(K, rhs / rows[:, None])
        np.testing.assert_allclose(x, expected, atol=1e-10 * abs(expected).max())
        expected = np.linalg.solve(K.T, rhs)
        np.testing.assert_allclose(y * rows[:, None], expected, atol=1e-10 * abs(expected).max())


@pytest.mark.parametrize(
    ("solver", "width"), [("tridiagonal", 1), ("banded", 2), ("partitioned", 2)]
)
@pytest.mark.parametrize("n", [3, 4, 17])
def test_short_bands_ignore_what_is_stored_outside_the_matrix(solver, width, n):
    """The ends of a stored diagonal lie outside, and a step of an optimizer can fill them."""
    rng, s = np.random.default_rng(n), np.array([0.3j, 1 - 2j])
    A, rhs = band(rng, n, width, width), rng.normal(size=(n, 2))
    system = model(A).with_solver(solver)
    data = system.K.matrices[1].data
    system = eqx.tree_at(lambda x: x.K.matrices[1].data, system, jnp.where(data, data, 9))
    assert (data == 0).any() and model(A).solver == ("tridiagonal", "banded")[width - 1]
    for z, x, y in zip(s, *solve_both_ways(system, s, rhs)):
        K = z * np.eye(n) - A.toarray()
        np.testing.assert_allclose(K @ x, rhs, atol=1e-12)
        np.testing.assert_allclose(K.T @ y, rhs, atol=1e-12)


@pytest.mark.parametrize(("solver", "lower", "upper"), PATHS)
def test_derivatives_match_the_resolvent_formula(solver, lower, upper):
    rng, n, s = np.random.default_rng(1), 40, 0.4 + 1.1j
    A = band(rng, n, lower, upper)
    system = model(A).with_solver(solver)
    resolvent = np.linalg.inv(s * np.eye(n) - A.toarray())
    c, b = np.arange(n) / n, np.ones(n)
    slope = jax.grad(lambda z: system.transfer(z)[0, 0], holomorphic=True)
    first, second = jax.jit(lambda z: jax.jvp(slope, (z,), (1.0 + 0j,)))(s)
    np.testing.assert_allclose(first, -c @ resolvent @ resolvent @ b, rtol=1e-10)
    np.testing.assert_allclose(second, 2 * c @ np.linalg.matrix_power(resolvent, 3) @ b, rtol=1e-10)


def test_path_follows_the_pattern():
    rng, n = np.random.default_rng(2), 300
    assert model(band(rng, n, 1, 1)).solver == "tridiagonal"
    assert model(band(rng, n, 1, 1).toarray()).solver == "tridiagonal"
    assert model(band(rng, n, 2, 4)).solver == "banded"
    assert model(scattered(rng, n)).solver == "sparse"
    assert model(rng.normal(size=(n, n))).solver == "dense"
    with pytest.raises(ValueError, match="half-bandwidth"):
        model(band(rng, n, 2, 4)).with_solver("tridiagonal")
    with pytest.raises(ValueError, match="`solver` must be one of"):
        model(band(rng, n, 2, 4)).with_solver("klu")


@pytest.mark.parametrize(("width", "solver"), [(1, "tridiagonal"), (3, "banded")])
def test_shuffled_band_is_found(width, solver):
    rng, n = np.random.default_rng(3), 200
    order = rng.permutation(n)
    A = band(rng, n, width, width)[order][:, order]
    system = model(A)
    assert system.solver == solver
    x, y = solve_both_ways(system, np.array([2j]), np.eye(n, 2))
    inverse = np.linalg.inv(2j * np.eye(n) - A.toarray())
    np.testing.assert_allclose(x[0], inverse[:, :2], atol=1e-11)
    np.testing.assert_allclose(y[0], inverse.T[:, :2], atol=1e-11)


@pytest.mark.parametrize("solver", ["tridiagonal", "banded", "partitioned", "sparse"])
def test_undamped_chain_near_resonance(solver):
    """The leading pivot of `K - w^2 I` vanishes at w^2 = 2, and the modes are known exactly."""
    n = 100
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    ends = np.eye(n)[[0, -1]]
    system = jm.second_order(sp.eye_array(n), None, K, ends[0], ends[1]).with_solver(solver)
    angles = np.pi * np.arange(1, n + 1) / (n + 1)
    squares = 2 - 2 * np.cos(angles)
    w = np.sqrt(np.array([2, 1 + 1e-13, squares[30] * (1 + 1e-6)]))
    residues = 2 / (n + 1) * np.sin(angles) * np.sin(n * angles)
    expected = (residues / (squares - w[:, None] ** 2)).sum(axis=1)
    np.testing.assert_allclose(system.transfer(1j * w)[:, 0, 0], expected, rtol=1e-8)
    with pytest.raises(ValueError, match=r"At s = 0\+0\.9\d*j: K\(s, p\) is singular"):
        system.transfer(1j * np.sqrt([0.5, squares[30]]))


@pytest.mark.parametrize("solver", ["dense", "block"])
def test_many_batches_of_lapack_calls_at_once_do_not_deadlock(solver, tmp_path):
    program, repeats = tmp_path / "batches.py", 20 if solver == "dense" else 2
    program.write_text(f"""
import jax, numpy as np, jaxmor as jm
from jaxmor._model import factor_at
A = np.random.default_rng(0).normal(size=(40, 40))
system = jm.first_order(A, np.ones(40), np.ones(40)).with_solver("{solver}")
solve = jax.vmap(lambda s: factor_at(system, s, None).solve(A))
run = jax.jit(lambda s: [solve(s + k).sum() for k in range(4)])
print(all(np.isfinite(run(1j * np.arange(100))).all() for _ in range({repeats})))
""")
    result = subprocess.run([sys.executable, program], capture_output=True, timeout=300, text=True)
    assert result.stdout.strip() == "True", result.stderr
