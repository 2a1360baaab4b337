"""Sparse systems that are assembled from traced values, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxmor as jm
from jaxmor._linalg import Dense, as_matrix
from reference import relative

N = 70
PAIRS = np.stack([np.arange(N).repeat(2), (np.arange(N)[:, None] + [1, 9]).ravel() % N], axis=1)
INDICES = np.stack([PAIRS.repeat(2, axis=1).ravel(), np.tile(PAIRS, 2).ravel()], axis=1)
PORT, DESIGN = np.eye(N)[0], np.linspace(1, 2, len(PAIRS))


def assemble(design, indices=INDICES):
    K = BCOO((jnp.outer(design, np.array([1.0, -1, -1, 1])).ravel(), indices), shape=(N, N))
    M = BCOO((np.ones(N + 1), np.arange(N + 1).repeat(2).reshape(-1, 2)), shape=(N, N))  # Padded.
    A = -design[0] * M + -0.5 * (K + K.T)
    return jm.first_order(A, PORT, PORT)


def exact(design, indices=INDICES):
    K = jnp.zeros((N, N)).at[tuple(indices.T)].add(jnp.outer(design, np.r_[1.0, -1, -1, 1]).ravel())
    return jnp.linalg.solve((1j + design[0]) * np.eye(N) + K, PORT)[0].real


def response(*arguments):
    system = assemble(*arguments)
    assert not any(isinstance(matrix, Dense) for matrix in system.K.matrices)
    return system.transfer(1j)[0, 0].real


@pytest.mark.parametrize(
    "transform",
    [jax.grad, lambda f: jax.jit(jax.vmap(jax.grad(f)))],
    ids=["grad", "jit of vmap of grad"],
)
def test_an_assembly_is_differentiated(transform):
    design = DESIGN if transform is jax.grad else np.stack([DESIGN, DESIGN**2])
    assert relative(transform(response)(design), transform(exact)(design)) < 1e-10


def test_one_program_serves_two_patterns():
    program, other = jax.jit(response), np.random.default_rng(0).permutation(N)[INDICES]
    for indices in (INDICES, other, INDICES):
        assert relative(program(DESIGN, indices), exact(DESIGN, indices)) < 1e-10


def test_it_is_reduced_under_jit():
    def reduced(design):
        rom = jm.reduce(assemble(design), jm.Points([1j]), 2, galerkin=True).rom
        return rom.transfer(1j)[0, 0].real

    assert relative(jax.jit(reduced)(DESIGN), exact(DESIGN)) < 1e-9
    with pytest.raises(ValueError, match="leave `solver` out"):
        jax.jit(lambda design: assemble(design).with_solver("banded"))(DESIGN)


def test_a_stopped_system_is_concrete():
    def f(design):
        system = jax.lax.stop_gradient(assemble(design))
        assert system.K.matrices[1].data.size == 5 * N, "duplicates are summed"
        assert jm.to_numpy(system)["A"].shape == (N, N) and jm.is_stable(system)
        return design[0] * float(system.transfer(1j)[0, 0].real)

    assert relative(jax.grad(f)(DESIGN)[0], exact(DESIGN)) < 1e-10


def test_a_projection_holds_no_row_for_every_entry():
    rng, n, r = np.random.default_rng(0), 400, 20
    indices, (V, W) = np.argwhere(rng.random((n, n)) < 0.6), rng.normal(size=(2, n, r))
    data, weights = rng.normal(size=len(indices)), rng.normal(size=(r, r))
    matrix = as_matrix(BCOO((data, indices), shape=(n, n)), "A")

    def f(data):
        return (weights * matrix.with_data(data).project(W, V).data).sum()

    program = jax.jit(jax.value_and_grad(f)).lower(data).compile()
    (value, gradient), expected = program(data), (W @ weights @ V.T)[tuple(indices.T)]
    assert relative(gradient, expected) < 1e-12 and relative(value, expected @ data) < 1e-10
    assert program.memory_analysis().temp_size_in_bytes < 8 * len(data) * r / 2
