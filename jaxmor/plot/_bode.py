"""The linear transfer function over frequency."""

from collections.abc import Sequence

import numpy as np

from .._model import System, check_system, given_names, names_of, read_parameters
from .._reduction import Reduction, error_over_peak, read_rom, spectral_norm
from .._support import Numbers
from ._axes import FREQUENCY, Axes, legend, log_y, panels, plain, read_omega

_CURVE_POINTS = 300
"""About one for every other pixel of a figure's width."""


def _default_omega(marks: np.ndarray) -> np.ndarray:
    if not len(marks):
        raise ValueError("`omega` is missing. It has a default only if `rom` is a Reduction.")
    # Points within one decade get a decade on either side.
    margin = 10 if marks[-1] < 10 * marks[0] else 1
    return np.geomspace(marks[0] / margin, marks[-1] * margin, _CURVE_POINTS)


def bode(
    system: System,
    rom: System | Reduction | None = None,
    omega: Numbers | None = None,
    p: Numbers | None = None,
    *,
    axes: Sequence["Axes"] | None = None,
) -> tuple["Axes", ...]:
    """The spectral norm of `F_L(i omega)`, and below it the error of `rom` over the peak.

    Args:
        rom: for a `Reduction`, the moduli of its points are marked, and `omega` defaults to their
            band.
        axes: a pair, or one without `rom`. The result is a tuple in both cases.
    """
    check_system(system)
    reduced = None if rom is None else read_rom(system, rom)
    points = (rom.points.sigma, rom.points.mu) if isinstance(rom, Reduction) else ()
    marks = np.setdiff1d(np.abs(np.array(points)), 0)
    omega = _default_omega(marks) if omega is None else read_omega(omega)
    p = read_parameters(system, p)
    axes = panels(axes, 1 if reduced is None else 2)
    top, exact = axes[0], np.asarray(system.transfer(1j * omega, p))
    sizes = spectral_norm(exact)
    top.plot(omega, sizes, label=f"{'order' if reduced is None else 'full, order'} {system.order}")
    log_y(top, sizes)
    if reduced is not None:
        values = np.asarray(reduced.transfer(1j * omega, p))
        top.plot(omega, spectral_norm(values), "--", label=f"reduced, order {reduced.order}")
        error, _ = error_over_peak(exact, values)
        axes[1].plot(omega, error, color="C3")
        log_y(axes[1], error)
        axes[1].set_ylabel("error / peak")
    if len(marks):
        rug = {"transform": top.get_xaxis_transform(), "color": "0.3", "markeredgewidth": 0.7}
        top.plot(marks, np.full(len(marks), 0.025), "|", label="interpolation points", **rug)
    for ax in axes:
        ax.set(xscale="log", xlim=(omega[0], omega[-1]))
    label, names = r"$\|F_L(i\omega)\|_2$", names_of(system)
    if exact.shape[1:] == (1, 1) and any(given_names(system)[:2]):
        label = plain(f"|{names.outputs[0]} / {names.inputs[0]}|")
    top.set_ylabel(label)
    axes[-1].set_xlabel(FREQUENCY)
    legend(top)
    return axes
