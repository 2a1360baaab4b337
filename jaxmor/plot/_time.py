"""Two responses in time, and their difference."""

from collections.abc import Sequence

import numpy as np

from .._reduction import TimeError
from ._axes import Axes, legend, log_y, panels, plain

# As many as there are colours in matplotlib's cycle, less a row of the legend.
_MOST_NAMED = 8


def time_response(result: TimeError, *, axes: Sequence["Axes"] | None = None) -> tuple["Axes", ...]:
    """The outputs from `time_error`, full and reduced, and below them the norm of the error.

    Each parameter sample gets a colour; with one sample, each output does. Complex outputs are
    shown by their real parts.
    """
    if not isinstance(result, TimeError):
        raise TypeError(f"`result` must come from `time_error`, got {type(result).__name__}.")
    top, bottom = panels(axes, 2)
    ts = np.asarray(result.ts)
    y, y_rom = (np.asarray(x).reshape(-1, *x.shape[-2:]) for x in (result.y, result.y_rom))
    several = len(y) > 1
    for k, i in np.ndindex(len(y), y.shape[2]):
        colour = f"C{k if several else i}"
        top.plot(ts, y[k, :, i].real, color=colour, linewidth=3, alpha=0.35)
        top.plot(ts, y_rom[k, :, i].real, "--", color=colour, linewidth=1.2)
    errors = np.linalg.norm(y - y_rom, axis=-1)
    for k, error in enumerate(errors):
        bottom.plot(ts, error, color=f"C{k}" if several else "0.2")
    top.plot([], [], color="0.2", linewidth=3, alpha=0.35, label="full")
    top.plot([], [], "--", color="0.2", linewidth=1.2, label="reduced")
    _, outputs, parameters = result.names
    names = list(outputs) or [f"output {i}" for i in range(y.shape[2])]
    if several:
        symbol = ", ".join(parameters) or "p"
        names = [
            f"{symbol} = " + ", ".join(f"{x:.3g}" for x in row) for row in np.asarray(result.p)
        ]
    for i, name in enumerate(names if 1 < len(names) <= _MOST_NAMED else []):
        top.plot([], [], color=f"C{i}", label=plain(name))
    log_y(bottom, errors)
    quantity = plain(outputs[0]) if len(outputs) == 1 else "output"
    top.set_ylabel(quantity + ", real part" * np.iscomplexobj(y))
    bottom.set(xlabel="time", ylabel="norm of the error")
    legend(top)
    return top, bottom
