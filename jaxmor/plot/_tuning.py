"""How `tune` moved the points, and what it gained."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._model import given_names
from .._reduction import Reduction, check_reduction
from .._support import AnyArray
from ._axes import Axes, legend, log_y, panels, plain

_LINEAR_SPAN, _SYMLOG_SPAN = 30, 1e5
"""The widest ratios of values that stay legible on a linear and on a symmetric log axis."""


def _scale(values: np.ndarray) -> dict[str, Any]:
    """Logarithmic where the values span decades, and linear near zero if they reach it."""
    sizes = np.abs(values[values != 0])
    if not sizes.size or sizes.max() < _LINEAR_SPAN * sizes.min():
        return {"value": "linear"}
    if (values > 0).all():
        return {"value": "log"}
    least = max(sizes.min(), sizes.max() / _SYMLOG_SPAN)
    return {"value": "symlog", "linthresh": 10 ** np.ceil(np.log10(least))}


def _coordinates(sigma: np.ndarray, p: AnyArray | None, name: str) -> list[tuple[str, np.ndarray]]:
    """Two named coordinates of each point at each step."""
    parts = [(r"Re $\sigma$", sigma.real), (r"Im $\sigma$", sigma.imag)]
    parts = [part for part in parts if part[1].any()] or parts[:1]
    if len(parts) == 2:
        return parts
    if p is not None and p.shape[-1]:
        return [*parts, (name, np.asarray(p)[..., 0])]
    return [("step", np.indices(sigma.shape)[0]), *parts]


def tuning_path(
    reduction: Reduction, *, axes: Sequence["Axes"] | None = None
) -> tuple["Axes", ...]:
    """The path of each point `sigma` during `tune`, and beside it the loss.

    Points on the real or the imaginary axis are drawn against the step, or against the first
    parameter if there is one. Other points are drawn in the complex plane.
    """
    check_reduction(reduction)
    history = reduction.point_history
    if history is None or reduction.loss_history is None:
        raise ValueError("`reduction` has no history of points and losses. Make it with `tune`.")
    left, right = panels(axes, 2, stacked=False)
    name = plain(given_names(reduction.rom).label("parameters", 0))
    (x_name, x), (y_name, y) = _coordinates(np.asarray(history.sigma), history.p, name)
    size = float(np.clip(30 / np.sqrt(x.shape[1]), 2.5, 6))
    left.plot(x, y, color="C0", linewidth=size / 5, alpha=0.7)
    left.plot(x[0], y[0], "o", color="0.3", fillstyle="none", markersize=size, label="start")
    left.plot(x[-1], y[-1], "o", color="C1", markersize=size, label="end")
    if x_name != "step":
        left.set_xscale(**_scale(x))
    # Zero is nothing special to a parameter.
    if not y_name.startswith("parameter") or (y > 0).all():
        left.set_yscale(**_scale(y))
    left.set(xlabel=x_name, ylabel=y_name)

    loss = np.asarray(reduction.loss_history)
    right.plot(loss, label="loss")
    best = int(np.where(np.isfinite(loss), loss, np.inf).argmin())
    right.plot(best, loss[best], "o", color="C1", label=f"lowest, {loss[best]:.2e}")
    log_y(right, loss)
    right.set(xlabel="step", ylabel="loss")
    for ax in (left, right):
        if ax.get_xlabel() == "step":
            ax.xaxis.get_major_locator().set_params(integer=True)
        legend(ax)
    return left, right
