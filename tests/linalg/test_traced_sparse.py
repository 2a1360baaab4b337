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


@jax.jit
def exact(design, indices=INDICES):
    K = jnp.zeros((N, N)).at[tuple(indices.T)].add(jnp.outer(design, np.r_[1.0, -1, -1, 1]).ravel())
    return jnp.linalg.solve((1j + design[0]) * np.eye(N) + K, PORT)[0].real


def response(*arguments):
    system = assemble(*arguments)
    assert not any(isinstance(matrix, Dense) for matrix in system.K.matrices)
    return system.transfer(1j)[0, 0].real


def test_an_assembly_is_differentiated_under_jit_and_vmap():
    designs = np.stack([DESIGN, DESIGN**2])
    ours, theirs = (jax.jit(jax.vmap(jax.grad(f)))(designs) for f in (response, exact))
    assert relative(ours, theirs) < 1e-10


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


def test_repeated_entries_add_up_under_grad_and_a_stopped_system_is_concrete():
    data = np.linspace(1, 2, len(INDICES))
    expected = np.zeros((N, N))
    np.add.at(expected, tuple(INDICES.T), data)

    def entries(data):
        system = jm.first_order(BCOO((data, INDICES), shape=(N, N)), PORT, PORT)
        assert relative(jm.to_numpy(jax.lax.stop_gradient(system))["A"].toarray(), expected) < 1e-14
        return system.K.matrices[1].data

    values, pull = jax.vjp(entries, data)
    assert len(values) == 5 * N and relative(pull(values)[0], expected[tuple(INDICES.T)]) < 1e-14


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
