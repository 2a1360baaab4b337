"""The greedy choice of points."""

import numpy as np
import pytest

import jaxmor as jm
from accuracy import adaptive_errors
from experiments import EXPERIMENTS
from jaxmor._adaptive.reduce import _first
from jaxmor._solvers import superlu
from reference import random_model


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_few_factorizations_match_the_full_oversampling(name):
    reduction, error, with_all_points = adaptive_errors(EXPERIMENTS[name], 1e-4)
    assert reduction.converged and reduction.stable
    assert reduction.factorizations == len(reduction.points) <= 40
    assert error <= 2 * with_all_points
    assert error / 10 <= reduction.error_estimate <= min(1e-4, 10 * error)


@pytest.fixture(scope="module")
def system():
    return random_model("second", n=150, m=2, q=2, band=2).system.with_solver("sparse")


def test_the_reported_factorizations_are_all_that_were_made(system, monkeypatch):
    calls, original = [], superlu._factor_one
    monkeypatch.setattr(superlu, "_factor_one", lambda *a: calls.append(0) or original(*a))
    sigma = 1j * np.geomspace(0.1, 30, 150)
    reduction = jm.reduce_adaptive(system, jm.Points(sigma, mu=1.01 * sigma), tol=1e-2)
    assert reduction.factorizations == len(calls) == 2 * len(reduction.points) < 60
    assert jm.frequency_error(system, reduction, 1.005 * sigma).max < 10 * reduction.error_estimate


@pytest.mark.filterwarnings("ignore::jaxmor.StabilityWarning")
def test_it_says_so_when_it_cannot_reach_the_tolerance(system):
    with pytest.warns(jm.AccuracyWarning, match="could not reach tol = 1e-09.*max_factorizations"):
        reduction = jm.reduce_adaptive(
            system, jm.log_points(0.1, 30, 50), tol=1e-9, max_factorizations=3
        )
    assert reduction.converged is False and reduction.factorizations == 3
    assert reduction.error_estimate > 1e-9


def test_the_search_for_the_order_finds_every_threshold():
    for threshold in range(1, 14):
        for guess in range(1, 13):
            found = _first(lambda order, least=threshold: order >= least, guess, 12)
            assert found == (threshold if threshold <= 12 else None)
