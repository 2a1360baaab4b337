"""The decay from which an order is chosen."""

import numpy as np

from .._reduction import Reduction, check_reduction
from ._axes import Axes, legend, log_y, panels


def singular_values(reduction: Reduction, *, ax: "Axes | None" = None) -> "Axes":
    """Both sets of singular values, each over its largest, with the cut marked."""
    check_reduction(reduction)
    (ax,) = panels(ax, 1)
    values, order = np.asarray(reduction.singular_values), reduction.rom.order
    values = values / values[:, :1]
    index = np.arange(1, values.shape[1] + 1)
    ax.plot(index, values[0], "o-", markersize=5, fillstyle="none", linewidth=0.8, label="left")
    ax.plot(index, values[1], ".--", markersize=4, linewidth=0.8, label="right")
    ax.axvline(order + 0.5, color="0.3", linestyle=":", label=f"cut at order {order}")
    log_y(ax, values)
    # A long tail of rounding errors would squeeze the part that matters.
    ax.set_xlim(0, max(order, min(len(index), 2 * max(order, int(reduction.rank)) + 5)) + 1)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="index", ylabel="singular value / largest")
    legend(ax)
    return ax
