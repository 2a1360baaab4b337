"""The error in time over many runs: as a loss, and as a check."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._model import System
from ..._simulation import Grid, march
from ..._support import AnyArray
from ..errors import LEAST_PEAK, grid_of, run_on_grid
from ..sampling import Probe

_LOST = 0.2
"""What a run counts that fails, or is far off."""

Outputs = Inexact[np.ndarray, "steps q runs"]


class RunsLoss(eqx.Module):
    """The mean over the runs of each one's error, over its peak output.

    A run's error is the root of the fourth power's mean, which is near its largest but smooth.
    It levels off at `_LOST`, so a run that no small model can follow does not spoil the others.
    """

    grid: Grid
    reference: Inexact[AnyArray, "steps q runs"]
    peaks: Float[AnyArray, " runs"]

    def __call__(self, rom: System) -> Float[Array, ""]:
        gaps = (march(rom, self.grid)[0] - self.reference) / self.peaks
        has_failed = ~jnp.isfinite(gaps).all(axis=(0, 1))
        gaps = jnp.where(has_failed, 0, gaps)
        squares = (gaps * gaps.conj()).real.sum(axis=1)
        fourth_powers = (squares**2).mean(axis=0)
        errors = (fourth_powers + jnp.finfo(squares.dtype).tiny) ** 0.25
        return jnp.where(has_failed, _LOST, errors / (1 + errors / _LOST)).mean()

    def halves(self) -> list["RunsLoss"]:
        """Two of one shape whose mean it is, if the number of runs is even."""
        if len(self.peaks) % 2:
            return [self]
        return [jax.tree.map(lambda x, k=k: x[..., k::2], self) for k in range(2)]


def _peaks(y: Outputs) -> Float[np.ndarray, " runs"]:
    own = np.nan_to_num(np.abs(y).max(axis=(0, 1)), posinf=0)
    if not own.any():
        raise ValueError(
            "The inputs give no output to compare: it is zero, or the model blows up. Check `u`, "
            "or lower `amplitude`."
        )
    return np.maximum(own, LEAST_PEAK * own.max())


def runs_loss(system: System, probes: Sequence[Probe], y: Outputs) -> RunsLoss:
    """Against the outputs `y` of a wide model on the grid. A run that has failed does not count."""
    peaks = _peaks(y)
    usable = np.flatnonzero(np.isfinite(y).all(axis=(0, 1)))
    grid = grid_of(system, [probes[k] for k in usable.tolist()], len(y))
    return RunsLoss(grid, y[..., usable], peaks[usable])


def errors_on_grid(
    wide: System, rom: System, probes: Sequence[Probe], steps: int
) -> Float[np.ndarray, " runs"]:
    """The largest of each run, over its peak. It is infinite where either model fails."""
    grid = grid_of(wide, probes, steps)
    true, _ = run_on_grid(wide, grid)
    outputs, _ = run_on_grid(rom, grid, least=rom.order)
    errors = np.abs(outputs - true).max(axis=(0, 1)) / _peaks(true)
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
