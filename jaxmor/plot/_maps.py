"""Colour maps of a transfer function or its error, over two variables."""

import numpy as np

from .._model import System, check_system, given_names, read_parameters
from .._reduction import (
    Reduction,
    TransferFunction,
    error_over_peak,
    functions_of,
    on_diagonal,
    read_grid,
    read_rom,
    read_samples,
    spectral_norm,
)
from .._support import AnyArray, Numbers
from ._axes import FREQUENCY, Axes, panels, plain, read_omega


def _pick(name: str | None, functions: list[TransferFunction]) -> TransferFunction:
    for function in functions:
        if name in (None, function.name):
            return function
    names = ", ".join(repr(function.name) for function in functions)
    raise ValueError(f"`function` must be one of {names} for this system, got {name!r}.")


def _draw(ax: Axes, x: AnyArray, y: AnyArray, values: AnyArray, label: str, log_y: bool) -> None:
    def edges(centres: AnyArray, log: bool) -> np.ndarray:
        t = np.log(centres) if log else np.asarray(centres)
        t = np.concatenate([t[:1], (t[1:] + t[:-1]) / 2, t[-1:]])
        return np.exp(t) if log else t

    norm = "log" if (values > 0).any() else "linear"
    # Exact zeros take the lowest colour, where a log scale would leave holes.
    floor = max(values[values > 0].min(), 1e-16 * values.max()) if norm == "log" else 0
    cells = edges(x, True), edges(y, log_y)
    mesh = ax.pcolormesh(*cells, np.maximum(values, floor), norm=norm, rasterized=True)
    ax.set(xscale="log", yscale="log" if log_y else "linear")
    ax.figure.colorbar(mesh, ax=ax, label=label)


def error_map(
    system: System,
    rom: System | Reduction,
    omega: Numbers,
    p: Numbers,
    *,
    function: str = "F_L",
    ax: "Axes | None" = None,
) -> "Axes":
    """The error of one transfer function over frequency and one parameter, over its peak.

    The peak is that of the full model on the same grid.

    Args:
        p: rising values of the parameter. With several parameters, one vector per row, of which
            only one entry varies.
        function: a key of `frequency_error`, such as `"F_H3"`; taken at `(s, ..., s)`.
    """
    reduced, omega = read_rom(system, rom), read_omega(omega)
    chosen = _pick(function, functions_of(system, reduced))
    samples, _ = read_samples(p, system, reduced)
    varying = np.flatnonzero(np.ptp(samples, axis=0))
    if len(varying) != 1 or (np.diff(samples[:, varying[0]]) <= 0).any():
        raise ValueError("`p` must hold rising values of one parameter, with any others fixed.")
    (ax,) = panels(ax, 1)
    s, rows, shape = read_grid(1j * omega, samples, system, reduced)
    responses = (on_diagonal(model, chosen, s, rows) for model in (system, reduced))
    errors = error_over_peak(*responses)[0].reshape(shape)
    values = samples[:, varying[0]]
    geometric = len(values) > 2 and values[0] > 0 and np.ptp(np.diff(np.log(values))) < 1e-6
    _draw(ax, omega, values, errors, f"error of {chosen.name} / peak", bool(geometric))
    ax.set(xlabel=FREQUENCY, ylabel=plain(given_names(system).label("parameters", varying[0])))
    return ax


def nonlinear_transfer(
    system: System,
    omega: Numbers,
    *,
    function: str | None = None,
    rom: System | Reduction | None = None,
    p: Numbers | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The spectral norm of an F_H or F_N at `(i omega_1, ..., i omega_1, i omega_2)`.

    `omega_1` is the frequency of every input slot, and `omega_2` that of the last slot.

    Args:
        function: a key of `frequency_error`, such as `"F_N1"`; by default the first nonlinear one.
        rom: if given, the map shows its error over the function's peak instead.
    """
    check_system(system)
    models = [system] if rom is None else [system, read_rom(system, rom)]
    omega, p, nonlinear = read_omega(omega), read_parameters(system, p), functions_of(*models)[1:]
    if not nonlinear:
        raise ValueError("`system` is linear, so it has no F_H or F_N. Use `bode`.")
    chosen = _pick(function, nonlinear)
    (ax,) = panels(ax, 1)
    first, last = np.meshgrid(1j * omega, 1j * omega)
    s = (*[first] * chosen.degree, last)
    values = [(m.transfer_H if chosen.kind == "H" else m.transfer_N)(s, p) for m in models]
    if rom is None:
        _draw(ax, omega, omega, spectral_norm(values[0]), f"norm of {chosen.name}", True)
    else:
        errors, _ = error_over_peak(*values)
        _draw(ax, omega, omega, errors, f"error of {chosen.name} / peak", True)
    ax.set(xlabel=r"$\omega_1$, input slots", ylabel=r"$\omega_2$, last slot")
    return ax
