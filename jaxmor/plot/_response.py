"""A resonance curve or a backbone."""

import numpy as np

from .._reduction import ResponseCurve
from .._support import as_count
from ._axes import FREQUENCY, Axes, legend, panels


def response_curve(
    curve: ResponseCurve, *, output: int = 0, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The peak of one output over the frequency, from `forced_response` or `backbone`.

    Unstable parts are dashed. Circles mark the folds, and squares the other changes of stability.
    A range in which the motion may not be periodic is shaded.
    To draw several curves together, pass the returned axes as `ax`.
    """
    if not isinstance(curve, ResponseCurve):
        raise TypeError(
            f"`curve` must come from `forced_response` or `backbone`, got {type(curve).__name__}."
        )
    if curve.omega.ndim != 1:
        raise ValueError("`curve` holds several curves, from `vmap`. Draw one at a time.")
    if as_count(output, "output", minimum=0) >= curve.peak.shape[1]:
        raise ValueError(f"`output` must be below {curve.peak.shape[1]}, got {output}.")
    (ax,) = panels(ax, 1)
    omega, peak = np.asarray(curve.omega), np.asarray(curve.peak)[:, output]
    unstable = np.zeros(len(omega), bool) if curve.stable is None else ~np.asarray(curve.stable)
    if curve.stable is None:
        label = "stability unknown" if label is None else f"{label} (stability unknown)"
    # A gap parts each branch from the next.
    firsts = np.flatnonzero(np.diff(curve.branch)) + 1
    parted = np.insert(omega, firsts, np.nan)
    # The solid line runs on to the first unstable point, which is the marked one.
    is_solid = np.convolve(np.insert(~unstable, firsts, False), np.ones(3))[1:-1] > 0
    solid = np.where(is_solid, np.insert(peak, firsts, np.nan), np.nan)
    colour = ax.plot(parted, solid, label=label)[0].get_color()
    known = ax.get_legend_handles_labels()[1]

    def draw(x: np.ndarray, y: np.ndarray, style: str, name: str) -> None:
        if np.isfinite(y).any():
            name = "_" * (name in known) + name
            ax.plot(x, y, style, color=colour, markerfacecolor="white", markersize=5, label=name)

    draw(parted, np.insert(np.where(unstable, peak, np.nan), firsts, np.nan), "--", "unstable")
    for where, style, name in (curve.folds, "o", "fold"), (curve.bifurcations, "s", "bifurcation"):
        draw(omega[np.asarray(where)], peak[np.asarray(where)], style, name)
    for k, (low, high) in enumerate(np.asarray(curve.aperiodic)):
        name = "_" * (k > 0 or "not periodic" in known) + "not periodic"
        ax.axvspan(low, high, color=colour, alpha=0.12, linewidth=0, label=name)
    ax.set(xlabel=FREQUENCY, ylabel=f"peak of output {output}")
    if ax.get_legend_handles_labels()[1]:
        legend(ax)
    return ax
