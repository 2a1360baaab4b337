"""The figures show the right numbers."""

import dataclasses
import sys

import jax
import numpy as np
import pytest

import jaxmor as jm
from jaxmor import plot
from reference import random_model, relative

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
pyplot = pytest.importorskip("matplotlib.pyplot")

OMEGA, P = np.geomspace(0.1, 100, 5), np.array([0.3, 0.6])


@pytest.fixture(scope="module")
def model():
    return random_model("first", m=2, q=2, H=(2,), N=(1,), parametric=True)


@pytest.fixture(scope="module")
def reduction(model):
    points = jm.log_points(0.1, 100, 6, p=([0, 0], [1, 1]))
    return jm.reduce(model.system, points, 4, galerkin=True)


@pytest.fixture(scope="module")
def reduced(model, reduction):
    return model.projected(np.asarray(reduction.V), np.asarray(reduction.W))


@pytest.fixture(autouse=True)
def _nothing_is_clipped():
    yield
    for figure in map(pyplot.figure, pyplot.get_fignums()):
        figure.canvas.draw()
        box, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
        pyplot.close(figure)
        assert min(box.x0, box.y0, width - box.x1, height - box.y1) > -0.01


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def norms(values):
    return np.linalg.norm(values, 2, axis=(-2, -1))


def test_singular_values(reduction):
    _, given = pyplot.subplots(layout="constrained")
    assert plot.singular_values(reduction, ax=given) is given
    for name, values in zip(("left", "right"), reduction.singular_values):
        assert relative(lines(given)[name].get_ydata(), values / values[0]) < 1e-14
    assert lines(given)["cut at order 4"].get_xdata()[0] == 4.5


def test_bode(model, reduction, reduced):
    top, bottom = plot.bode(model.system, reduction, p=P)
    omega, drawn = lines(top)["full, order 8"].get_data()
    assert np.allclose(omega[[0, -1]], [0.1, 100])
    exact, values = (np.array([x.F_L(1j * w, P) for w in omega]) for x in (model, reduced))
    assert relative(drawn, norms(exact)) < 1e-10
    assert relative(lines(top)["reduced, order 4"].get_ydata(), norms(values)) < 1e-10
    assert relative(bottom.lines[0].get_ydata(), norms(exact - values) / drawn.max()) < 1e-9
    assert np.allclose(lines(top)["interpolation points"].get_xdata(), reduction.points.sigma.imag)
    (alone,) = plot.bode(model.system, omega=omega, p=P)
    assert len(alone.lines) == 1 and alone.get_xlabel()


def test_error_map(model, reduction, reduced):
    samples = np.array([[0.3, 0.1], [0.3, 0.5], [0.3, 0.9]])
    ax = plot.error_map(model.system, reduction, OMEGA, samples, function="F_N1")
    exact, values = (
        np.array([[x.F_N((1j * w,) * 2, p) for w in OMEGA] for p in samples])
        for x in (model, reduced)
    )
    expected = norms(exact - values) / norms(exact).max()
    assert relative(ax.collections[0].get_array(), expected) < 1e-9
    assert ax.get_ylabel() == "parameter p[1]" and ax.get_ylim() == (0.1, 0.9)


def test_nonlinear_transfer(model, reduction, reduced):
    exact, values = (
        np.array([[x.F_H((a, a, b), P) for a in 1j * OMEGA] for b in 1j * OMEGA])
        for x in (model, reduced)
    )
    for rom, expected in (
        (None, norms(exact)),
        (reduction, norms(exact - values) / norms(exact).max()),
    ):
        ax = plot.nonlinear_transfer(model.system, OMEGA, function="F_H2", rom=rom, p=P)
        assert relative(ax.collections[0].get_array(), expected) < 1e-9


@pytest.mark.parametrize("shape", [(9, 1), (9, 6), (3, 9, 2)])
def test_time_response(shape):
    y, y_rom = np.random.default_rng(0).normal(size=(2, *shape))
    result = jm.TimeError(np.arange(9.0), y, y_rom, np.ones((*shape[:-2], 1)))
    top, bottom = plot.time_response(result)
    drawn = [line.get_ydata() for line in top.lines if len(line.get_ydata())]
    for values, curves in ((y, drawn[::2]), (y_rom, drawn[1::2])):
        assert np.array_equal(curves, np.moveaxis(values, -2, -1).reshape(-1, 9))
    assert relative([line.get_ydata() for line in bottom.lines], result.error) < 1e-14


def with_history(reduction, count, direction, parametric):
    rng = np.random.default_rng(0)
    drift = np.linspace(0, 1, 20)[:, None] ** 0.5 * rng.normal(size=(2, 1, count))
    sigma = np.geomspace(0.01, 1e3, count) * np.exp(drift[0]) * direction
    sigma = sigma * np.exp(0.2j * drift[1]) if direction == 1 + 1j else sigma + 0j
    steps = [
        jm.Points(s, p=p if parametric else None)
        for s, p in zip(sigma, drift[1] + rng.normal(size=count))
    ]
    history = jax.tree.map(lambda *leaves: np.stack(leaves), *steps)
    loss = 1e-3 + np.linspace(-1, 0.2, 20) ** 2
    return dataclasses.replace(reduction, point_history=history, loss_history=loss)


@pytest.mark.parametrize(
    ("count", "direction", "parametric"),
    [(3, 1, False), (200, 1j, False), (20, 1j, True), (12, 1 + 1j, False)],
)
def test_tuning_path(reduction, count, direction, parametric):
    tuned = with_history(reduction, count, direction, parametric)
    left, right = plot.tuning_path(tuned)
    sigma = tuned.point_history.sigma[-1]
    if parametric:
        end = sigma.imag, tuned.point_history.p[-1, :, 0]
    else:
        end = (sigma.real, sigma.imag) if direction == 1 + 1j else ([19] * count, abs(sigma))
    assert np.allclose(lines(left)["end"].get_data(), end)
    assert len(left.lines) == count + 2
    assert np.array_equal(lines(right)["loss"].get_ydata(), tuned.loss_history)


def test_bad_arguments(model, reduction):
    system = model.system
    for message, call in {
        "`omega` is missing": lambda: plot.bode(system, reduction.rom, p=P),
        "`omega` must be real": lambda: plot.bode(system, omega=1j * OMEGA, p=P),
        "positive, rising": lambda: plot.bode(system, omega=OMEGA[::-1], p=P),
        "`p` is missing": lambda: plot.bode(system, reduction),
        "`axes` must be a pair": lambda: plot.bode(system, reduction, p=P, axes=[1, 2]),
        "one parameter": lambda: plot.error_map(system, reduction, OMEGA, [P, 2 * P]),
        "one of 'F_H2', 'F_N1'": lambda: plot.nonlinear_transfer(system, OMEGA, function="H", p=P),
        "Make it with `tune`": lambda: plot.tuning_path(reduction),
        "must be a Reduction": lambda: plot.singular_values(system),
        "must come from `time_error`": lambda: plot.time_response(system),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    assert not pyplot.get_fignums()


def test_a_missing_matplotlib_names_the_extra(monkeypatch, reduction):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r"\.\[plot\]"):
        patch.setitem(sys.modules, "matplotlib", None)
        plot.singular_values(reduction)
