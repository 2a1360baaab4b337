"""The past that a model's delays read, as a finite vector.

Each sample is cut into the same *cells*, none longer than the shortest delay of the state. So in
a cell the delayed terms are known, and the equation is an ordinary one: Bellman's method of steps.
Cells end where a delayed input jumps, and where the kinks that jumps cause come back.

On a cell, a signal is kept as the cubic that has its first three Legendre moments and its last
value. Unlike samples, moments keep the integral of a transient that is too fast for the cell.
"""

import itertools
import math
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact, Int
from numpy.polynomial.legendre import leggauss

from ..._model import MatrixSum, System, power_blocks
from ..._support import AnyArray, is_traced, library, stopped
from ..problem import terms, time_order
from ..stiffness import typical_parameters
from .dynamics import finite_poles, part, typical_poles, undelayed

Cell = Inexact[Array, "4 *signal"]
"""Three moments, and the last value."""

_CELLS_PER_DELAY = 12
_CELL_ANGLE = 0.3
"""At the default `rtol`, a cell spans at most so many radians of an oscillation or a feedback."""
_ECHOES = 2
"""A kink gets smoother with each delay that it passes. It is followed through so many."""
_SAME = 1e-9
"""Times that differ by this share of a sample are one."""
_MOST_CELLS = 50_000


def moment_weights(shares: Any) -> Any:
    """The first four Legendre polynomials on [0, 1], along a new first axis."""
    x = 2 * shares - 1
    return library(x).stack([1 + 0 * x, x, 1.5 * x**2 - 0.5, (2.5 * x**2 - 1.5) * x])


_COEFFICIENTS = np.array([[1.0, 0, 0, 0], [0, 3, 0, 0], [0, 0, 5, 0], [-1, -3, -5, 1]])
"""From a cell to the coefficients of those polynomials, which are all 1 at the cell's end."""


def _basis(shares: Any) -> Any:
    """The weights of a cell's four entries at these shares of it, along a new last axis."""
    return library(shares).moveaxis(moment_weights(shares), 0, -1) @ _COEFFICIENTS


def cubic_at(cell: Cell, shares: Float[AnyArray, " k"]) -> Inexact[Array, "k n"]:
    return _basis(shares) @ cell


def misfit(moments: Inexact[Array, "4 *signal"], last: Array) -> Inexact[Array, "*signal"]:
    """The part of a signal's cubic term that its cell gets wrong."""
    return last - moments[0] - 3 * moments[1] - 5 * moments[2] - 7 * moments[3]


def delays_of(system: System, name: str) -> tuple[float, ...]:
    """The distinct positive delays in K, B, C or D."""
    taus = [c.tau for c, _ in terms(getattr(system, name)) if c.tau is not None]
    return tuple(sorted({float(tau) for tau in taus} - {0.0}))


def _fastest_rate(system: System) -> float:
    """That of the oscillations at rest and of the delayed feedback; zero if they are traced."""
    system = stopped(system)
    if is_traced(system.K):
        return 0.0
    d = time_order(system)
    present = undelayed(system)
    poles = typical_poles(present)
    rates = [np.zeros(1), np.abs(poles.imag[np.abs(poles.real) < 2 * np.abs(poles.imag)])]
    for p, tau in itertools.product(typical_parameters(system), delays_of(system, "K")):
        with jax.ensure_compile_time_eval():
            late = power_blocks(cast(MatrixSum, part(system.K, tau)), p, range(d))
            mass = power_blocks(present.K, p, [d])
        rates.append(np.abs(finite_poles(late + mass)))
    found = np.concatenate(rates)
    # Rounding can make a finite pole of an algebraic equation's infinite one.
    shortest = min(delays_of(system, "K") + delays_of(system, "C"))
    return float(found[found < _MOST_CELLS / shortest].max())


def _breaks(system: System, dt: float) -> Float[np.ndarray, " breaks"]:
    """The shares of a sample, 0 and 1 among them, at which a cell must end."""
    times = {0.0, *delays_of(system, "B")}
    for _ in range(_ECHOES):
        times |= {time + tau for time in times for tau in delays_of(system, "K")}
    times |= {-tau for tau in delays_of(system, "C")}
    shares = np.sort([time / dt % 1 for time in times])
    is_new = (np.diff(shares, prepend=-1) > _SAME) & (shares < 1 - _SAME)
    return np.append(shares[is_new], 1)


class Window(NamedTuple):
    """For each cell of a sample, how a delayed signal on it follows from the stored cells."""

    first: Int[np.ndarray, " cells"]
    weights: Float[np.ndarray, "cells 4 width 4"]


class Layout(NamedTuple):
    """What a model remembers. It is hashable, and all times are in samples."""

    pieces: tuple[tuple[float, float, int], ...]
    """The start and the end of each stretch between two breaks, and its number of cells."""
    longest: float
    """The longest delay of the state, in K or in C."""
    levels: int
    """How many of `x, x', ...` are stored."""
    inputs: int
    """How many past inputs are."""

    @classmethod
    def of(cls, system: System, dt: float, fineness: float) -> "Layout":
        """`fineness` divides the length of the cells."""
        of_state = delays_of(system, "K") + delays_of(system, "C")
        of_input = delays_of(system, "B") + delays_of(system, "D")
        density = 0.0
        if of_state:
            resolving = max(_CELLS_PER_DELAY / max(of_state), _fastest_rate(system) / _CELL_ANGLE)
            shortest = min(delays_of(system, "K"), default=math.inf)
            density = dt * max(fineness * resolving, 2 / shortest)
        longest = max(of_state, default=0) / dt
        inputs = math.ceil(max(of_input, default=0) / dt - _SAME)
        if max(density, 2) * max(longest, 1) + inputs > _MOST_CELLS:
            raise ValueError(
                f"`discretize` would need over {_MOST_CELLS:,} pieces of history, since `dt`, the "
                "delays of `system` and its fastest motion lie so far apart. Choose `dt` nearer to "
                "the delays, or a larger `rtol`, or use `simulate`."
            )
        pieces = []
        for start, end in itertools.pairwise(_breaks(system, dt).tolist()):
            # The first cell after a break may hold a transient, so a second one is checked.
            pieces.append((start, end, max(1 + bool(of_state), math.ceil((end - start) * density))))
        late = [c for c in (*system.K.coefficients, *system.C.coefficients) if c.is_delay]
        levels = 1 + max(c.power for c in late) if of_state else 0
        return cls(tuple(pieces), longest, levels, inputs)

    @property
    def edges(self) -> Float[np.ndarray, " cells+1"]:
        starts = [np.linspace(a, b, count, endpoint=False) for a, b, count in self.pieces]
        return np.concatenate([*starts, [1.0]])

    @property
    def follows_break(self) -> np.ndarray:
        return np.concatenate([np.arange(count) == 0 for *_, count in self.pieces])

    def _locate(self, times: np.ndarray) -> Int[np.ndarray, "*times"]:
        """The cells of these times, counted from the present sample's first."""
        edges = self.edges
        whole, share = np.divmod(times, 1)
        within = np.searchsorted(edges[1:-1], share, side="right")
        return whole.astype(int) * (len(edges) - 1) + within

    def _start_of(self, cells: np.ndarray) -> Float[np.ndarray, "*cells"]:
        edges = self.edges
        whole, within = np.divmod(cells, len(edges) - 1)
        return whole + edges[within]

    @property
    def slots(self) -> int:
        """How many cells are stored. The latest comes last."""
        if not self.levels:
            return 0
        starts = self.edges[:-1]
        return int((np.arange(len(starts)) - self._locate(starts - self.longest - 2 * _SAME)).max())

    def slot_ending(self, delay: float) -> int:
        """Between two samples, the stored cell that ends so long ago."""
        return self.slots + int(self._locate(np.array(-delay - 1.5 * _SAME)))

    def samples_back(self, delay: float) -> int:
        """At the start of a sample, how many samples ago the input was given that arrives now."""
        return math.ceil(delay - _SAME)

    def input_lags(self, delay: float) -> Int[np.ndarray, " cells"]:
        """How many samples ago the input was given that arrives in each cell."""
        edges = self.edges
        return -np.floor((edges[:-1] + edges[1:]) / 2 - delay).astype(int)

    def window(self, delay: float) -> Window:
        edges = self.edges
        starts = edges[:-1, None] - delay
        ends = edges[1:, None] - delay
        first = self._locate(starts + _SAME / 4)
        last = self._locate(ends - _SAME / 4)
        sources = first + np.arange((last - first).max() + 1)
        source_starts = self._start_of(sources)
        source_lengths = self._start_of(sources + 1) - source_starts

        # Gauss's rule on the overlap with each source gives the moments exactly.
        low = np.clip(source_starts, starts, ends)
        high = np.clip(source_starts + source_lengths, starts, ends)
        points, sizes = leggauss(3)
        times = low + (high - low) * (points[:, None, None] + 1) / 2
        sizes = sizes[:, None, None] / 2 * (high - low) / (ends - starts) * (sources <= last)
        values = _basis((times - source_starts) / source_lengths)
        tests = moment_weights((times - starts) / (ends - starts))[:3]
        moments = np.einsum("igcw,gcw,gcwj->ciwj", tests, sizes, values)
        final = _basis((ends - source_starts) / source_lengths) * (sources == last)[..., None]
        weights = np.concatenate([moments, final[:, None]], axis=1)
        return Window(self.slots + first[:, 0] - np.arange(len(first)), weights)
