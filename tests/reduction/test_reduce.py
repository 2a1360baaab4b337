"""`reduce` against the literal Algorithm 1."""

import warnings

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._reduction.interpolatory.compression import SketchCompressor
from reference import STRUCTURES, Model, random_model, relative

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxmor.StabilityWarning"),
]
BOX = ([0.5, 0.5], [1.5, 1.5])


def assert_literal(model, points, order, galerkin=False, p=None):
    reduction = jm.reduce(model.system, points, order, galerkin=galerkin)
    values, literal = model.algorithm_1(reduction.points, order, galerkin)
    for ours, exact in zip(np.asarray(reduction.singular_values), values):
        count = min(len(ours), len(exact))
        assert np.abs(ours[:count] - exact[:count]).max() < 1e-12 * exact[0]
        assert np.all(exact[count:] < 1e-12 * exact[0])
    assert relative(reduction.rom.transfer(0.2 + 1.3j, p), literal.F_L(0.2 + 1.3j, p)) < 1e-11
    return reduction, literal


@pytest.mark.parametrize("structure", STRUCTURES)
def test_every_structure_matches_the_literal_algorithm(structure):
    model = random_model(structure, n=14, m=2, q=2, H=(2,), N=(1,), parametric=True, band=2)
    p, s = np.array([0.8, 1.1]), (1j, 0.5, 2j)
    reduction, literal = assert_literal(model, jm.log_points(0.1, 50, 30, p=BOX), 5, p=p)
    assert relative(reduction.rom.transfer_H(s, p), literal.F_H(s, p)) < 1e-11
    assert relative(reduction.rom.transfer_N(s[:2], p), literal.F_N(s[:2], p)) < 1e-11
    assert reduction.rom.is_real
    assert relative(reduction.V.T @ reduction.V, np.eye(5)) < 1e-13


@pytest.mark.parametrize("galerkin", [False, True])
@pytest.mark.parametrize("complex_valued", [False, True])
def test_distinct_points_all_directions_and_complex_systems(galerkin, complex_valued):
    model = random_model("first", n=12, m=2, q=3, H=(3,), N=(2,), complex_valued=complex_valued)
    sigma = 1j * np.geomspace(0.1, 30, 9)
    points = jm.Points(sigma, mu=0.1 + 1.2 * sigma, directions="all")
    reduction, _ = assert_literal(model, points, 4, galerkin)
    assert reduction.factorizations == (9 if galerkin else 18)
    assert (reduction.W is reduction.V) == galerkin


def many_modes(n=260):
    """A lightly damped chain, driven and observed everywhere."""
    rng = np.random.default_rng(1)
    K = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    B, C, I = rng.normal(size=(n, 2)), rng.normal(size=(2, n)), sp.eye_array(n)
    terms = [(lambda s, p: s * s, np.eye(n)), (lambda s, p: s, 0.01 * np.eye(n))]
    terms.append((lambda s, p: 1, K.toarray()))
    system = jm.second_order(I, 0.01 * I, K, B, C)
    return Model(terms, lambda s, p: B, lambda s, p: C, {}, [], system)


def test_a_rank_above_200_is_found_and_not_assumed():
    model, points = many_modes(), jm.Points(1j * np.linspace(0.6, 2.2, 400))
    reduction, literal = assert_literal(model, points, 210)
    assert reduction.rank > 210
    traced = jax.jit(lambda points: jm.reduce(model.system, points, 30))(points)
    assert relative(traced.singular_values[:, :210], reduction.singular_values[:, :210]) < 1e-12
    assert relative(traced.rom.transfer(1.3j), reduction.truncate(30).rom.transfer(1.3j)) < 1e-11


def test_the_memory_budget_changes_the_chunks_and_not_the_result():
    model, points = many_modes(), jm.Points(1j * np.linspace(0.6, 2.2, 37))
    whole = jm.reduce(model.system, points, 20)
    jm.configure(memory=200_000)
    streamed = jm.reduce(model.system, points, 20)
    assert relative(streamed.rom.transfer(1.3j), whole.rom.transfer(1.3j)) < 1e-9


@pytest.fixture(scope="module")
def rod():
    system, points = jm.examples.heated_rod(400), jm.log_points(1e-2, 1e2, 60, p=(1, 10))
    return system, points, jm.reduce(system, points, 5)


def test_an_order_above_the_rank_is_accurate_and_states_the_rank(rod):
    system, points, first = rod
    s = 1j * np.geomspace(0.02, 90, 20)
    with pytest.warns(jm.AccuracyWarning, match=f"numerical rank {first.rank} "):
        reduction = jm.reduce(system, points, 30)
    assert first.rank < 15 and first.rank <= reduction.rom.order <= 30
    with pytest.warns(jm.AccuracyWarning, match=f"numerical rank {first.rank} "):
        padded = jax.block_until_ready(jax.jit(lambda x: jm.reduce(system, x, 30).rom)(points))
        jax.effects_barrier()
    assert padded.order == 30
    for rom in (reduction.rom, padded):
        assert relative(rom.transfer(s, 4.0), system.transfer(s, 4.0)) < 1e-9


def test_tol_keeps_the_singular_values_above_it(rod):
    system, points, first = rod
    reduction = jm.reduce(system, points, tol=1e-8)
    values = np.asarray(reduction.singular_values)
    ratios = (values / values[:, :1]).max(axis=0)
    assert ratios[reduction.rom.order - 1] > 1e-8 >= ratios[reduction.rom.order]
    assert first.truncate(tol=1e-8).rom.order == reduction.rom.order


def test_truncate_equals_a_fresh_reduction_without_solving(rod, monkeypatch):
    system, points, first = rod
    fresh = jm.reduce(system, points, 7)
    monkeypatch.setattr("jaxmor._reduction.interpolatory.streaming.sweep_vectors", None)
    assert relative(first.truncate(7).V, fresh.V) < 1e-12


def test_the_error_estimate_is_the_error_at_the_points(rod):
    system, points, reduction = rod
    errors = []
    for name, slots in (("transfer", None), ("transfer_N", 2)):

        def sample(model, name=name, slots=slots):
            at = lambda s, p: getattr(model, name)(s if slots is None else (s,) * slots, p)  # noqa
            return np.array(list(map(at, *jax.device_get((points.sigma, points.p)))))

        errors.append(relative(sample(reduction.rom), sample(system)))
    assert reduction.error_estimate == pytest.approx(max(errors), rel=1e-4)


def test_galerkin_keeps_mass_damping_and_stiffness_symmetric_positive_definite():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        reduction = jm.reduce(
            jm.examples.mass_spring(200), jm.log_points(1e-2, 1e2, 80), 16, galerkin=True
        )
    for matrix in reduction.rom.K.matrices:
        matrix = np.asarray(matrix.dense())
        assert relative(matrix, matrix.T) < 1e-14
        assert np.linalg.eigvalsh(matrix).min() > 1
    assert reduction.stable


def test_interpolate_finds_the_order_from_the_independent_vectors():
    system = random_model("first", n=20, m=2, q=1).system
    assert jm.interpolate(system, jm.Points([1.0, 2j])).rom.order == 3
    lopsided = jm.Points([1.0, 2j], directions="all")
    eager = jm.interpolate(system, lopsided).rom
    traced = jax.jit(lambda points: jm.interpolate(system, points).rom)(lopsided)
    assert (eager.order, traced.order) == (6, 8)
    assert relative(eager.transfer(lopsided.sigma), system.transfer(lopsided.sigma)) < 1e-10
    assert relative(traced.transfer(5j), eager.transfer(5j)) < 1e-9


@pytest.mark.parametrize("rank", [1, 39, 40, 41, 150])
def test_compression_keeps_the_gram_matrix_of_long_vectors(rank):
    rng, n = np.random.default_rng(rank), 20_000
    # Unit vectors a slab apart would collide if the slabs shared their probes outright.
    columns = (np.arange(rank) // 2 + 8192 * (np.arange(rank) % 2)).tolist()
    X = np.zeros((200, n))
    X[:, columns] = rng.normal(size=(200, rank)) * np.geomspace(1, 1e-9, rank)
    F = SketchCompressor(n)(X[:70], X[70:])
    assert len(F) <= rank + 4
    exact, kept = (np.linalg.svd(x[:, columns], compute_uv=False) for x in (X, F))
    assert kept == pytest.approx(exact, rel=1e-6)
