"""Terms written as functions, right-hand sides, and the tensor helpers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._linalg.jacobian import sparse_jacobian
from reference import kron, relative, symmetrized


def diffusion(n):
    return n * sp.diags_array([1.0, -2.0, 1.2], offsets=[-1, 0, 1], shape=(n, n)) - sp.eye_array(n)


@pytest.mark.filterwarnings("ignore::jaxmor.StabilityWarning")
def test_three_ways_to_write_a_term_give_one_reduced_model():
    rng, n = np.random.default_rng(0), 12
    A1, A2, A3, L = rng.normal(size=(4, n, n)) / 3
    H = L @ np.stack([kron(A1[i], A2[i], A3[i]) for i in range(n)])
    B, C, s = rng.normal(size=(n, 2)), rng.normal(size=n), (1j, 2j, 0.5, 3j)
    values = []
    for term in (
        jm.hadamard(A1, A2, A3, left=L),
        jm.kronecker(H, 3),
        jm.polynomial(lambda x: L @ ((A1 @ x) * (A2 @ x) * (A3 @ x)), 3),
    ):
        system = jm.first_order(diffusion(n), B, C, H=[term], N=[None, term])
        rom = jm.reduce(system, jm.log_points(0.1, 50, 10), 5).rom
        values.append(np.hstack([rom.transfer(1j), rom.transfer_H(s), rom.transfer_N(s)]))
    assert relative(values[1], values[0]) < 1e-9
    assert relative(values[2], values[0]) < 1e-9


def with_term(f, degree, n=4):
    return jm.first_order(-np.eye(n), np.arange(n), np.ones(n), H=[jm.polynomial(f, degree)])


def test_a_function_that_conjugates_still_gives_the_polynomial():
    system, s = with_term(lambda x: jnp.linalg.norm(x) ** 2 * x, 3), np.array([1j, 2j, 3j, 4j])
    assert relative(system.transfer_H(s), 14 * 6 / np.prod(s + 1)) < 1e-12


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x**3,
        lambda x: x**2 + 1e-6 * x,
        lambda x: x**2 + 1e-9 * x**3,
        lambda x: x * jnp.abs(x),
        lambda x: x**3 / jnp.linalg.norm(x),
        lambda x: jnp.cos(x) - 1,
        lambda x: x**2 * jnp.nan,
    ],
)
def test_a_function_that_is_not_homogeneous_is_refused(f):
    with pytest.raises(ValueError, match="not a homogeneous polynomial of degree 2"):
        with_term(f, 2)


def test_a_function_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"must return an array of shape \(4,\)"):
        with_term(lambda x: x[1:] ** 2, 2)


def test_a_traced_value_in_a_closure_has_a_gradient():
    def response(a):
        return with_term(lambda x: a * x**2, 2).transfer_H((0, 0, 0)).real.sum()

    assert jax.jit(jax.grad(response))(2.0) == pytest.approx(14)


@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_symmetrize_and_matricize(storage, m):
    rng, n = np.random.default_rng(0), 3
    H, u, (a, b, c, w) = rng.normal(size=(n, m * n**3)), rng.normal(size=m), rng.normal(size=(4, n))
    expected = np.hstack([symmetrized(part, n, 3) for part in np.hsplit(H, m)])
    assert relative(jm.symmetrize(storage(H), 3) @ np.eye(m * n**3), expected) < 1e-14
    assert sp.issparse(jm.symmetrize(storage(H), 3)) == (storage is sp.csr_array)
    value = w @ H @ kron(u, a, b, c)
    for mode, (row, rest) in enumerate(
        [(w, (u, a, b, c)), (c, (u, a, b, w)), (b, (u, a, c, w)), (a, (u, b, c, w))], start=1
    ):
        assert row @ (jm.matricize(storage(H), 3, mode) @ kron(*rest)) == pytest.approx(value)


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_jacobian_is_recovered_from_few_products(seed):
    rng, n = np.random.default_rng(seed), 3000
    J = sp.lil_array(sp.random_array((n, n), density=3 / n, rng=rng) + diffusion(n))
    J[5], J[9, 0], J[9, 7] = rng.normal(size=n), 1, -1
    J, calls = J.tocsr(), []
    found = sparse_jacobian(
        lambda x: calls.append(0) or J @ x, lambda w: calls.append(0) or w @ J, n
    )
    assert abs(found - J).max() < 1e-11 and found.nnz == J.nnz
    assert len(calls) < n / 4


def test_from_rhs_recovers_burgers_and_keeps_it_sparse():
    n = 100

    def f(v, u, p):
        padded = jnp.concatenate([u[:1], v, v[-1:]])
        slope = n / 2 * (padded[2:] - padded[:-2])
        return p[0] * n**2 * jnp.diff(padded, 2) - v * slope - u[1] * v**2

    system = jm.from_rhs(f, np.zeros(n), [0, 0], np.full(n, 1 / n), degree=3, p=[0.5])
    exact, s = jm.examples.burgers(n).with_solver("dense"), (1j, 2j, 0.5)
    assert system.solver == "tridiagonal" and [term.degree for term in system.H] == [2]
    for method, at in [
        ("transfer", 1j),
        ("transfer_H", s),
        ("transfer_N", s),
        ("transfer_N", s[:2]),
    ]:
        assert relative(getattr(system, method)(at, 0.2), getattr(exact, method)(at, 0.2)) < 1e-10


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x, u, p: u - x + 1e-6, "not an equilibrium"),
        (lambda x, u, p: u - x + p - 1, "not an equilibrium for every `p`"),
        (lambda x, u, p: u - x + x * u**2, "affine in `u`"),
        (lambda x, u, p: u - x + x**5 * u**2, "affine in `u`"),
        (lambda x, u, p: jnp.clip(u, -300, 300) - x, "affine in `u`"),
        (lambda x, u, p: u - x + p**2 * x**3, "affine in `p`"),
        (lambda x, u, p: u - jnp.sqrt(x), "NaN or Inf"),
        (lambda x, u, p: u - x - x * jnp.abs(x), "not smooth"),
        (lambda x, u, p: u - 1e6 * x - jnp.maximum(x, 0), "not smooth"),
        (lambda x, u, p: u, r"shape \(2,\)"),
    ],
)
def test_from_rhs_refuses_what_it_cannot_represent(f, message):
    with pytest.raises(ValueError, match=message):
        jm.from_rhs(f, [0, 0], 0, [1, 1], degree=3, p=1.0)


@pytest.mark.parametrize("kind", ["rhs", "polynomial", "affine", "structured", "any length"])
def test_a_changed_constant_reaches_new_systems_and_not_old_ones(kind):
    state = {"number": 1.0, "array": np.ones(1)}

    def k():
        return state["number"] * jnp.sum(state["array"])

    def rhs(x, u, p):
        return u - x + k() * x**2

    def square(x):
        return k() * x**2

    def gain(p):
        return k() * jnp.cos(p.sum() if kind == "any length" else p[0])

    def kappa(s, p):
        return k() * jnp.cos(s * p[0])

    def build():
        if kind == "rhs":
            return jm.from_rhs(rhs, 0, 0, 1, degree=2)
        if kind == "polynomial":
            return jm.first_order(-1, 1, 1, H=[jm.polynomial(square, 2)])
        C = jm.structured((kappa, 1)) if kind == "structured" else jm.affine((gain, 1))
        return jm.first_order(-1, 1, C, H=[jm.hadamard(1, 1)])

    def value(system):
        return system.transfer_H((0, 0, 0), np.zeros(system.n_parameters)).item()

    first = build()
    assert value(first) == 1
    state["number"] = 2.0
    assert value(build()) == 2
    state["array"] += 2
    assert value(build()) == 6
    jax.clear_caches()
    if kind == "any length":
        with pytest.raises(ValueError, match="has changed since its system was built"):
            value(first)
    else:
        assert value(first) == 1
