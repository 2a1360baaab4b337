"""Tuning the points by gradient."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmor as jm
from accuracy import h2_error, h2_errors, tuned, unseen_errors
from experiments import CHAFEE
from reference import relative

RATES = np.geomspace(1, 100, 12)
LAGS = jm.first_order(-np.diag(RATES), np.ones(12), np.sqrt(RATES))


def test_tuning_beats_algorithm_1_on_unseen_points_and_keeps_its_promises():
    coarse = dataclasses.replace(CHAFEE, build=lambda: jm.examples.chafee_infante(100))
    result, plain = tuned(coarse), coarse.reduce()[5]
    before, after = unseen_errors(coarse, plain), unseen_errors(coarse, result)
    assert all(before[measure] > 2 * after[measure] for measure in before)
    assert result.stable and result.rom.is_real and result.rom.order == 5
    path = jax.device_get(result.point_history)
    assert path.sigma.shape == (len(result.loss_history), 40)
    assert np.all(path.sigma.real >= 0)
    assert 1e-3 * (1 - 1e-9) <= np.abs(path.sigma).min() <= np.abs(path.sigma).max() <= 1e3 + 1e-9
    assert 0.25 - 1e-12 <= path.p.min() <= path.p.max() <= 2 + 1e-12
    again = jm.reduce(coarse.system, result.points, 5).rom
    assert relative(again.transfer(3j, 1.0), result.rom.transfer(3j, 1.0)) < 1e-12


def test_one_real_point_finds_the_h2_optimal_lag():
    """The best model of order one has its pole where `2 a H(a)^2` is largest."""
    result = jm.tune(LAGS, jm.Points([0.5]), loss="h2", band=(1e-2, 1e5), steps=120)
    a = np.geomspace(1, 100, 20001)
    best = a[np.argmax(a * (np.sqrt(RATES) / (a[:, None] + RATES)).sum(axis=1) ** 2)]
    assert result.points.sigma[0] == pytest.approx(best, rel=0.02)
    assert jm.verify(LAGS, result).max_residual < 1e-10


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.sgd(1e3)], ids=["lbfgs", "wild"])
def test_any_optimizer_and_several_starts_never_end_above_the_start(optimizer):
    def loss(rom):
        return jnp.abs(rom.transfer(40j) - exact).sum() - 1

    exact, points = LAGS.transfer(40j), jm.Points([1j])
    result = jm.tune(
        LAGS, points, loss=loss, band=(0.1, 100), optimizer=optimizer, steps=6, starts=2
    )
    start = float(loss(jm.interpolate(LAGS, points).rom))
    assert result.loss_history[0] == pytest.approx(start)
    assert len(result.loss_history) == 12
    assert loss(result.rom) == pytest.approx(float(result.loss_history.min()))
    assert loss(result.rom) < start


def test_the_worst_case_loss_lowers_the_largest_error():
    points, s = jm.log_points(0.1, 1e3, 10), 1j * np.geomspace(0.1, 1e3, 333)
    result = jm.tune(LAGS, points, 2, loss="worst", weights="quadrature", steps=60)
    start = jm.reduce(LAGS, points, 2, weights="quadrature")
    assert jm.frequency_error(LAGS, result, s).max < 0.7 * jm.frequency_error(LAGS, start, s).max
    again = jm.reduce(LAGS, result.points, 2, weights=result.weights).rom
    assert relative(again.transfer(s), result.rom.transfer(s)) < 1e-12


def test_the_time_loss_lowers_the_error_in_time():
    ts, points = np.linspace(0, 2, 41), jm.Points([1j])

    def u(t):
        return jnp.sin(20 * t)

    result = jm.tune(LAGS, points, loss="time", u=u, ts=ts, band=(0.1, 100), steps=50)
    errors = [jm.time_error(LAGS, x, u, ts).l2 for x in (jm.interpolate(LAGS, points), result)]
    assert errors[1] < 0.15 * errors[0]


def test_a_loss_that_rewards_instability_still_gives_a_stable_model():
    system = jm.first_order([[-1, 10], [0, -2]], [0, 1], [1, -1])

    def pole(rom):
        return (rom.K(0.0) / (rom.K(0.0) - rom.K(1.0))).sum()

    options = {"galerkin": True, "band": (1, 1e3), "steps": 40}
    result = jm.tune(system, jm.Points([60.0]), loss=lambda rom: -pole(rom), **options)
    assert result.loss_history.min() < 0, "an unstable model was tried"
    assert result.stable and -0.01 < pole(result.rom) < 0


def test_the_h2_error_of_the_building_is_within_two_percent_of_pymor(data):
    pytest.importorskip("pymor")
    result, errors = h2_errors(data / "building.mat", 10)
    assert result.stable and result.rom.order == 10
    assert errors["tune"] <= 1.02 * min(errors["balanced truncation"], errors["IRKA"])


def test_the_h2_measure_itself():
    one = np.ones((1, 1))
    assert h2_error((-one, one, one), (-2 * one, one, one)) == pytest.approx(np.sqrt(1 / 6))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "hinf"}, "`loss` must be"),
        ({"loss": "time"}, "needs an input `u`"),
        ({"u": jnp.sin}, "only used with `loss='time'`"),
        ({"band": (2, 3)}, "must lie in `band`"),
        ({"weights": "quadrature"}, "need an `order`"),
        ({"start": "poles"}, "needs an `order`"),
        ({"amplitude": 1, "loss": "l2"}, "Leave out `loss`"),
        ({"amplitude": -1}, "`amplitude` must be a positive number"),
        ({"bases": "yes"}, "`bases` must be True or False"),
        ({"amplitude": 1, "bases": True, "starts": 2}, "are for the points"),
        ({"loss": "time", "u": [], "ts": [0, 1]}, "`u` is an empty list"),
        ({"loss": "time", "u": [jnp.sin, np.ones(3)], "ts": [0, 1]}, "samples of shape"),
        ({"loss": "time", "u": [0.0, 0.0], "ts": [0, 1]}, "no output to compare"),
        ({"optimizer": "adam"}, "must be an optax optimizer"),
        ({"loss": lambda rom: rom.transfer(1j)}, "must return a real scalar"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.tune(LAGS, jm.Points([1j]), **options)
