"""What the partitioned solver adds to the tests of all solvers: few steps, and its own check."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jaxmor as jm
from experiments import CHAFEE, CHAIN, ROD
from jaxmor._linalg import factorize
from jaxmor._linalg.solvers import partitioned
from jaxmor._linalg.storage import Diagonals
from jaxmor._model import factor_at
from programs import sequential_steps
from reference import relative


def steps(solver, n):
    offsets = tuple(range(-solver.lower, solver.upper + 1))

    def solve(data, rhs):
        return factorize(solver, (Diagonals(data, offsets),), jnp.ones(1, complex)).solve(rhs)

    shapes = (jax.ShapeDtypeStruct(shape, float) for shape in ((len(offsets), n), (n, 1)))
    return sequential_steps(jax.make_jaxpr(solve)(*shapes))


@pytest.mark.parametrize("width", [1, 2, 5, 12])
def test_few_sequential_steps(width):
    solver = partitioned.PartitionedQR(width, width)
    assert steps(solver, 5000) <= 600 and steps(solver, 10**6) <= 1000


def test_the_count_sees_a_walk_over_the_rows():
    assert steps(jm.examples.heated_rod(9)._solver, 5000) >= 5000


@pytest.mark.parametrize("experiment", [CHAFEE, CHAIN, ROD], ids=lambda x: x.title)
def test_it_agrees_with_pivoting_on_the_examples(experiment):
    system, p = experiment.system, experiment.parameters[0]
    s = 1j * np.geomspace(*experiment.band, 9)
    assert system.solver == "tridiagonal"
    assert relative(system.with_solver("partitioned").transfer(s, p), system.transfer(s, p)) < 1e-10


@jax.jit
def solve(system, rhs):
    factors = factor_at(system, jnp.zeros(()), None)
    return factors.solve(rhs), factors.solve(rhs, transpose=True)


def system_of(bands):
    n = bands.shape[1]
    A = sp.dia_array((bands, [-2, -1, 0, 1, 2]), shape=(n, n)).tocsc()
    return A, jm.first_order(-A, np.ones(n), np.ones(n)).with_solver("partitioned")


@pytest.mark.parametrize("seed", range(12))
def test_the_backward_error_is_rounding_on_awkward_bands(seed):
    """Indefinite, with a zero diagonal, graded by rows and columns, or close to singular."""
    rng, n = np.random.default_rng(seed), 300
    bands = rng.normal(size=(5, n)) * np.array([[1], [0.3], [seed % 2], [0.3], [1]])
    bands[[0, 4]] = 1
    if seed % 3 == 1:
        bands *= 10 ** rng.uniform(-5, 5, n)
    if seed % 3 == 2:
        bands[3] = np.roll(bands[1], 1)
        bands[2] -= np.linalg.eigvalsh(system_of(bands)[0].toarray())[n // 3] * (1 + 1e-9)
    (A, system), rhs = system_of(bands), rng.normal(size=(n, 2))
    for matrix, x in zip((A, A.T), solve(system, rhs)):
        scale = abs(matrix) @ np.abs(x) + np.abs(rhs)
        assert np.max(np.abs(matrix @ x - rhs) / (scale + 1e-8 * scale.max())) < 1e-14
        assert relative(x, splu(sp.csc_array(matrix)).solve(rhs)) < 1e-6


@pytest.mark.parametrize("gain", [1 + 1e-5, 3])
def test_a_poor_solve_is_refined_and_a_wrong_one_is_an_error(monkeypatch, gain):
    original = partitioned.PartitionedQR._solve
    monkeypatch.setattr(partitioned.PartitionedQR, "_solve", lambda *a: gain * original(*a))
    # No other test has these shapes, so none finds the spoilt program.
    rod = jm.examples.heated_rod(int(gain) + 30)
    spoilt = rod.with_solver("partitioned")
    run, expected = jax.jit(lambda s: spoilt.transfer(s, 2.0)), rod.transfer(1j, 2.0)
    if gain < 2:
        assert relative(run(1j), expected) < 1e-13
    else:
        with pytest.raises(Exception, match="singular"):
            run(1j).block_until_ready()


def test_it_is_the_choice_on_an_accelerator_and_survives_a_file(monkeypatch, tmp_path):
    jm.save(tmp_path / "rod.jaxmor", jm.examples.heated_rod(50).with_solver("partitioned"))
    assert jm.load(tmp_path / "rod.jaxmor").solver == "partitioned"
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert jm.examples.heated_rod(500).solver == "partitioned"
