"""What the figures share: their axes, legends and frequency arguments."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._support import AnyArray, Numbers, as_real, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:  # matplotlib is optional, and slow to import.
    Axes = object

FREQUENCY = r"angular frequency $\omega$"


def panels(given: Any, count: int, stacked: bool = True) -> tuple[Any, ...]:
    """`count` axes: the user's, or those of a new figure."""
    if given is None:
        pyplot = require("matplotlib.pyplot", "plot")
        size = (7.0, 2.8 + 1.4 * count) if stacked else (5.2 * count, 4.2)
        shape = (count, 1) if stacked else (1, count)
        given = pyplot.subplots(*shape, figsize=size, sharex=stacked, layout="constrained")[1]
    axes = tuple(np.ravel(given))
    kind = require("matplotlib.axes", "plot").Axes
    if len(axes) != count or not all(isinstance(ax, kind) for ax in axes):
        wanted = "`axes` must be a pair of" if count == 2 else "This figure takes one"
        raise TypeError(f"{wanted} matplotlib Axes, got {given!r}.")
    return axes


def legend(ax: Axes) -> None:
    """Above the axes, where it hides no data."""
    spacing = {"borderaxespad": 0.2, "columnspacing": 1.2, "ncols": 4}
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small", **spacing)


def plain(text: str) -> str:
    """A user's text, in which matplotlib finds neither mathematics nor a label to hide."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def log_y(ax: Axes, values: AnyArray) -> None:
    """A log scale that leaves out exact zeros, unless there is nothing else."""
    if np.any(np.asarray(values) > 0):
        ax.set_yscale("log", nonpositive="mask")


def read_omega(omega: Numbers) -> AnyArray:
    omega = as_real(omega, "omega")
    if omega.ndim != 1 or len(omega) < 2 or omega[0] <= 0 or (np.diff(omega) <= 0).any():
        raise ValueError("`omega` must be a vector of two or more positive, rising frequencies.")
    return omega
