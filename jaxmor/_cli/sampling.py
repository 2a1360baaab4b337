"""Where the command line samples a model, to reduce it and then to check the result."""

import math
from typing import Any

import numpy as np

from .._points import Points, log_points, sample_box
from .._stability import poles
from .._system import System

_PER_DECADE = 6
_MOST_PORTS = 8
"""With more inputs or outputs than this, a point takes one random direction."""
_LEAST_DAMPING = 1e-3


def first_points(system: System, band: Any, box: Any, order: int, count: int | None) -> Points:
    """Log-spaced points: `count` of them, or enough for the band and the order."""
    ports = system.n_inputs, system.n_outputs
    every = max(ports) <= (2 if system._terms() else _MOST_PORTS)
    if count is None:
        density = _PER_DECADE * (1 if every else 3) * (1 + system.n_parameters)
        count = max(
            math.ceil(density * math.log10(band[1] / band[0])) + 1,
            math.ceil(2 * order / (min(ports) if every else 1)),
            20,
        )
    return log_points(band[0], band[1], count, p=box, directions="all" if every else "tangential")


def known_poles(system: System, p: Any = None) -> np.ndarray:
    try:
        return poles(system, p)
    except ValueError:
        return np.empty(0, complex)


def resolve_resonances(points: Points, roots: np.ndarray, most: int) -> Points:
    """Points that step by half the distance to the nearest pole, if that takes clearly more.

    A quadrature that steps over a narrow peak gives its mode an arbitrary weight.
    """
    omega = np.asarray(points.sigma).imag
    low, high, widest = omega[0], omega[-1], omega[1] / omega[0] - 1
    roots = 1j * np.abs(roots.imag) - np.maximum(np.abs(roots.real), _LEAST_DAMPING * np.abs(roots))
    path = [low]
    while path[-1] < high:
        distance = np.abs(1j * path[-1] - roots).min(initial=np.inf)
        path.append(path[-1] + min(distance / 2, widest * path[-1]))
    path[-1] = high
    count = min(len(path), most)
    if count < 1.2 * len(points):
        return points
    thinned = np.interp(np.linspace(0, len(path) - 1, count), np.arange(len(path)), path)
    return Points(1j * thinned, directions=points.directions)


def unseen_points(points: Points, band: Any, box: Any, roots: np.ndarray) -> Points:
    """Points between those given, with a coarse grid of their own and the peaks of `roots`."""
    omega = np.asarray(points.sigma).imag
    between = np.sqrt(omega[1:] * omega[:-1])
    grid = band[0] * (band[1] / band[0]) ** ((np.arange(30) + 0.382) / 30)
    peaks = roots.imag[(roots.imag > np.abs(roots.real)) & (roots.real != 0)]
    # Nothing can be compared at an undamped pole.
    peaks = peaks * (1 + _LEAST_DAMPING / 10)
    peaks = peaks[(band[0] < peaks) & (peaks < band[1])]
    unseen = np.setdiff1d(np.concatenate([between, grid, peaks]), omega)
    return Points(1j * unseen, p=None if box is None else sample_box(box, len(unseen), seed=1))
