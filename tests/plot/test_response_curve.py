"""The figure of a resonance curve."""

import dataclasses

import numpy as np
import pytest

import jaxmor as jm

pytest.importorskip("matplotlib").use("agg")
pyplot = pytest.importorskip("matplotlib.pyplot")

OMEGA = np.array([1.0, 2, 3, 2.5, 2, 3, 4, 5])
CURVE = jm.ResponseCurve(
    OMEGA,
    np.arange(16.0).reshape(8, 2),
    np.zeros((8, 2, 2)),
    np.array([1, 1, 0, 0, 0, 1, 0, 0], bool),
    folds=np.array([2, 4]),
    bifurcations=np.array([6]),
    error_estimate=np.zeros(()),
    branch=np.zeros(8, int),
    periods=np.ones(8, int),
    aperiodic=np.zeros((0, 2)),
)


@pytest.fixture(autouse=True)
def _close():
    yield
    pyplot.close("all")


def test_unstable_parts_are_dashed_and_changes_marked():
    solid, dashed, folds, others = jm.plot.response_curve(CURVE, output=1).lines
    assert np.array_equal(solid.get_ydata(), [1, 3, 5, np.nan, 9, 11, 13, np.nan], equal_nan=True)
    assert dashed.get_linestyle() == "--"
    assert np.array_equal(np.isnan(dashed.get_ydata()), CURVE.stable)
    assert folds.get_xydata().tolist() == [[3, 5], [2, 9]]
    assert others.get_xydata().tolist() == [[4, 13]]


def test_curves_share_axes_and_unknown_stability_is_said():
    ax = jm.plot.response_curve(CURVE, label="first")
    jm.plot.response_curve(dataclasses.replace(CURVE, stable=None), ax=ax)
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert texts == ["first", "unstable", "fold", "bifurcation", "stability unknown"]


def test_branches_are_not_joined_and_aperiodic_ranges_are_shaded():
    branch = np.repeat([0, 1], [5, 3])
    ax = jm.plot.response_curve(dataclasses.replace(CURVE, branch=branch, aperiodic=[[4, 4.5]]))
    expected = [0, 2, 4, np.nan, np.nan, np.nan, 10, 12, np.nan]
    assert np.array_equal(ax.lines[0].get_ydata(), expected, equal_nan=True)
    (shade,) = ax.patches
    assert (shade.get_x(), shade.get_width(), shade.get_label()) == (4, 0.5, "not periodic")


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="`curve` must come from"):
        jm.plot.response_curve(OMEGA)
    with pytest.raises(ValueError, match="`output` must be below 2"):
        jm.plot.response_curve(CURVE, output=2)
