"""Running a small model on many probes side by side, on a grid that every model shares."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from ..._model import STRIDE, System, anonymous
from ..._simulation import Grid, make_grid, march
from ..._support import compiled_side_by_side, on_cpu, quick_jit
from ..projection import Realization
from ..sampling import SAMPLES, Probe
from .padding import padded
from .runs import Trajectory

_LANES = 24
"""So many runs of a wide model fit into a core's cache."""

_march = quick_jit(hoists=False)(march)


def grid_of(system: System, probes: Sequence[Probe], steps: int) -> Grid:
    fractions = np.linspace(0, 1, steps + 1)
    u = np.stack([probe.inputs(probe.span * fractions) for probe in probes], axis=-1)
    h = np.array([probe.span for probe in probes]) / steps
    return make_grid(system, u, h, np.array([probe.p for probe in probes]))


def run_on_grid(
    system: System, grid: Grid, least: int = 2 * STRIDE
) -> tuple[np.ndarray, np.ndarray]:
    """The outputs and the states. The order is padded, so that few programs serve all models."""
    wider = anonymous(padded(system, least))
    count = len(grid.h)
    width = min(count, _LANES) if on_cpu() else count

    def group(first: int) -> tuple[np.ndarray, np.ndarray]:
        lanes = np.arange(first, first + width) % count
        return jax.device_get(_march(wider, jax.tree.map(lambda x: x[..., lanes], grid)))

    groups = compiled_side_by_side(group, range(0, count, width))
    y, x = (np.concatenate(parts, axis=-1)[..., :count] for parts in zip(*groups))
    return y, x[:, : system.order]


class GridRunner:
    """Stands in for a `ProbeRunner`. A run has its outputs at every step, and starts from rest.

    Args:
        substeps: the steps from one of a probe's samples to the next.
    """

    def __init__(self, system: System, probes: list[Probe], substeps: int):
        self._substeps = substeps
        self._lanes = {id(probe): k for k, probe in enumerate(probes)}
        self._grid = grid_of(system, probes, substeps * (SAMPLES - 1))

    def prepare(self, small: Realization, order: int, probes: Sequence[Probe]) -> None:
        """Its programs compile quickly."""

    def run(
        self, small: Realization, probes: Sequence[Probe], most: int, learns: bool = False
    ) -> Iterator[Trajectory]:
        y, x = run_on_grid(small.system, self._grid)
        sampled = np.pad(x[self._substeps - 1 :: self._substeps], ((1, 0), (0, 0), (0, 0)))
        lanes = [self._lanes[id(probe)] for probe in probes]
        return (Trajectory(y[..., k], sampled[..., k], len(y)) for k in lanes)
