"""`reduce_adaptive`: the engine at the user's candidates."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm
import meshes
from accuracy import adaptive_errors
from experiments import EXPERIMENTS
from jaxmor._reduction.comparison import frequency
from jaxmor._reduction.truncation import lowest
from reference import random_model


# Large enough to be searched. `scripts/accuracy.py adaptive` takes them at the paper's sizes.
@pytest.mark.parametrize(("name", "n"), [("chafee", 400), ("chain", 400), ("rod", 700)])
def test_few_factorizations_match_the_full_oversampling(name, n, monkeypatch):
    whole, known, evaluate = EXPERIMENTS[name], {}, frequency.on_diagonal
    experiment = dataclasses.replace(whole, build=lambda: whole.build(n), count=200)

    def once(system, function, s, p):
        """Both reductions are measured against the same responses of the full model."""
        key = function.name, np.asarray(s).tobytes(), np.asarray(p).tobytes()
        if system is not experiment.system:
            return evaluate(system, function, s, p)
        if key not in known:
            known[key] = evaluate(system, function, s, p)
        return known[key]

    monkeypatch.setattr(frequency, "on_diagonal", once)
    reduction, error, with_all_points = adaptive_errors(experiment, 1e-4)
    assert reduction.converged and reduction.stable
    assert reduction.factorizations <= min(4, len(reduction.points))
    assert error <= 1.2 * with_all_points
    assert error / 1.15 <= reduction.error_estimate <= min(1e-4, 1.5 * error)


@pytest.fixture(scope="module")
def system():
    return random_model("second", n=150, m=2, q=2, band=2).system.with_solver("sparse")


def test_the_reported_factorizations_are_all_that_were_made(system, factorizations):
    sigma = 1j * np.geomspace(0.1, 30, 150)
    reduction = jm.reduce_adaptive(system, jm.Points(sigma, mu=1.01 * sigma), tol=1e-2)
    assert reduction.factorizations == len(factorizations) < 24
    error = jm.frequency_error(system, reduction, 1.005 * sigma).max
    assert reduction.error_estimate / 1.5 < error < 3 * reduction.error_estimate


@pytest.mark.filterwarnings("ignore::jaxmor.StabilityWarning")
def test_it_says_so_when_it_cannot_reach_the_tolerance(system):
    with pytest.warns(jm.AccuracyWarning, match="could not reach tol = 1e-09.* order 3"):
        reduction = jm.reduce_adaptive(system, jm.log_points(0.1, 30, 50), tol=1e-9, order=3)
    assert reduction.converged is False and reduction.error_estimate > 0.1


def test_one_factorization_can_do(factorizations):
    A, B, C, E = meshes.silicon_die(4)
    system, points = jm.first_order(A, B, C, E=E), jm.log_points(1, 1e6, 40, directions="all")
    reduction = jm.reduce_adaptive(system, points, tol=1e-5, galerkin=True, max_factorizations=1)
    assert reduction.converged and reduction.factorizations == len(factorizations) == 1
    assert jm.frequency_error(system, reduction, points).max < 2e-5


def test_a_candidate_on_a_pole_is_named():
    n = 100
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    system = jm.second_order(sp.eye_array(n), None, K, np.eye(n, 1), np.eye(1, n))
    omega = np.array([0.01, 0.02, 0.05, 2 * np.sin(np.pi / (n + 1)), 0.1])
    with pytest.raises(ValueError, match="At point 3 .* is singular"):
        jm.reduce_adaptive(system, jm.Points(1j * omega), tol=1e-3)


def test_the_search_for_the_order_finds_every_threshold():
    for threshold in range(1, 14):
        for guess in range(1, 13):
            found = lowest(lambda order, least=threshold: order >= least, guess, 12)
            assert found == (threshold if threshold <= 12 else None)
