"""Two ways around a large model: tuning on its projection, and reducing a part of a long one."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import jaxmor as jm
import meshes
from jaxmor._reduction.automatic import locality
from jaxmor._reduction.descent.loop import is_stable
from jaxmor._reduction.surrogate import full
from jaxmor._reduction.tuning import projected
from reference import relative


def test_tuning_a_sparse_model_factors_rarely_and_lowers_the_true_error(
    monkeypatch, factorizations
):
    monkeypatch.setattr(projected, "LARGE", 100)
    M, D, K, B, C = meshes.steel_block(3)
    system, points = jm.second_order(M, D, K, B, C), jm.log_points(1e2, 1e5, 8)
    result = jm.tune(system, points, 6, galerkin=True, steps=60)
    assert result.factorizations == len(factorizations) < len(points)
    assert result.stable and len(result.loss_history) == 60
    V, s = np.asarray(result.V), 1j * np.geomspace(1e2, 1e5, 800)
    exact = system.transfer(s)
    start = jm.reduce(system, points, 6, galerkin=True).rom
    before, after = (np.linalg.norm(rom.transfer(s) - exact) for rom in (start, result.rom))
    assert after < 0.7 * before
    # The bases belong to the full model, and the points give the same model there.
    small = C @ V @ np.linalg.solve(V.T @ ((K + 3e3j * D - 9e6 * M) @ V), V.T @ B)
    assert relative(result.rom.transfer(3e3j), small) < 1e-8
    again = jm.reduce(system, result.points, 6, galerkin=True).rom
    assert np.linalg.norm(again.transfer(s) - exact) == pytest.approx(after, rel=0.1)


@pytest.mark.parametrize("seed", range(20))
def test_the_quick_verdict_of_a_descent_is_that_of_the_poles(seed):
    random = np.random.default_rng(seed)
    M, D, K = (x @ x.T for x in random.standard_normal((3, 4, 4)))
    skew = np.triu(random.standard_normal((4, 4)), 1) * (seed % 3 == 0) * 9
    system = jm.second_order(M, D - (seed % 2) * np.eye(4), K + skew, np.ones(4), np.ones(4))
    assert is_stable(system.K, 4, None) == jm.is_stable(system)


@pytest.mark.parametrize("left", [False, True])
@pytest.mark.parametrize("real", [False, True])
def test_products_with_k_go_by_parts_and_skip_what_a_matrix_leaves_empty(left, real, monkeypatch):
    monkeypatch.setattr(full, "_PART_ENTRIES", 1)
    random, n = np.random.default_rng(0), 60
    film = sp.csr_array(([1.0, 2, 3], ([3, 3, 50], [7, 3, 41])), shape=(n, n))
    matrices = sp.eye_array(n), sp.random_array((n, n), density=0.2, rng=random), (1 + 2j) * film
    K = jm.structured(*zip((lambda s, p: s, 1, jm.delay(1.0)), matrices))
    kappa, x = (random.standard_normal((k, 19, 2)) @ [1, 1j] for k in (3, n))
    found = full.FullModel(jm.System(K, np.ones(n), np.ones(n))).apply(left, kappa.T, x, real)
    exact = sum((A.T if left else A).toarray() @ x * k for A, k in zip(matrices, kappa))
    assert relative(found, exact.real if real else exact) < 1e-14


N = 21_000


@pytest.fixture
def parts(monkeypatch):
    """Lets a model of `N` states count as long, and gains the sizes of the parts that served."""
    served, original = [], locality.for_the_whole
    monkeypatch.setattr(locality, "LONG_MODEL", N)
    monkeypatch.setattr(locality, "_FIRST", 1024)
    monkeypatch.setattr(
        "jaxmor._reduction.automatic.pipeline.for_the_whole",
        lambda *given: served.append(len(given[2])) or original(*given),
    )
    return served


def line(loss):
    A = sp.diags_array([1.0, -2.0 - loss, 1.0], offsets=[-1, 0, 1], shape=(N, N), format="csc")
    return A, np.eye(N, 1, -N // 2), np.eye(1, N, N // 2 + 2)


@pytest.mark.parametrize(("loss", "local"), [(2.0, True), (1e-6, False)])
def test_only_a_response_that_dies_out_is_reduced_on_a_part(parts, loss, local):
    A, B, C = line(loss)
    result, s = jm.reduce(jm.first_order(A, B, C), error=1e-6), 1j * np.geomspace(1e-9, 1e2, 23)
    assert parts == [1024] * local
    exact = np.array([C @ spsolve(z * sp.eye_array(N, format="csc") - A, B) for z in s])
    errors = np.abs(result.rom.transfer(s).ravel() - exact.ravel())
    assert errors.max() <= 1e-6 * np.abs(exact).max()
    V, W = np.asarray(result.V), np.asarray(result.W)
    small = C @ V @ np.linalg.solve(W.T @ (1j * V - A @ V), W.T @ B)
    assert relative(result.rom.transfer(1j), small) < 1e-10
    assert result.truncate(2).V.shape == (N, 2)


def test_nonlinear_terms_are_cut_with_the_part(parts):
    A, B, C = line(2.0)
    system = jm.first_order(A, B, C, N=[sp.diags_array(np.cos(np.arange(N))) @ A])
    result = jm.reduce(system, error=1e-5)
    assert parts
    assert jm.frequency_error(system, result, 1j * np.geomspace(0.01, 100, 16)).max <= 1e-5


def test_a_term_that_reaches_far_away_rules_out_a_part(parts):
    A, B, C = line(2.0)
    far = sp.csr_array(([1.0], ([5], [N // 2])), shape=(N, N))
    near = sp.csr_array(([1.0], ([N // 2], [N // 2])), shape=(N, N))
    assert list(locality.neighbourhoods(jm.first_order(A, B, C, N=[near])))
    assert not list(locality.neighbourhoods(jm.first_order(A, B, C, N=[near + far])))
