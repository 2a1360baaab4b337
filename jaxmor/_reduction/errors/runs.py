"""Running a small model on the probes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact

from ..._model import System, forms_of
from ..._simulation import Runs, run_vibrations, trajectory, vibrates
from ..._support import core_count, real_dtype, side_by_side
from ..projection import MassMatrix, Realization, project_states, realize
from ..sampling import SAMPLES, Probe, signal

STRIDE = 8
"""Padded to a multiple of this, the models of a search share a few compiled programs."""
_AT_ONCE = 8
"""How many vibrations share one pass over a tensor."""
_STEPS_PER_SAMPLE = (2, 16)
"""The first gives 32 steps to a period. The second is for a run that failed with those."""
_NEWTON_MARGIN = 1e4
"""What the iteration leaves adds up over a thousand stages."""


class Trajectory(NamedTuple):
    """A failed one has NaN."""

    y: Inexact[np.ndarray, "samples q"]
    x: Inexact[np.ndarray, "samples r"]
    steps: int

    def gaps(self, other: "Trajectory") -> Float[np.ndarray, " q"]:
        """The largest difference of each output."""
        return np.nan_to_num(np.abs(self.y - other.y).max(axis=0), nan=np.inf, posinf=np.inf)


def padded(system: System) -> System:
    """With further states that no input reaches."""
    unit = np.eye(system.order, max(2 * STRIDE, system.order + -system.order % STRIDE))
    return realize(system, unit, unit, count=system.order).system


class ProbeRunner:
    """With `pads`, a structure runs on a fixed grid, and other models share their programs too."""

    def __init__(
        self, system: System, probes: list[Probe], mass: MassMatrix | None, rtol: float, pads: bool
    ):
        self.probes, self._mass, self._rtol, self._pads = probes, mass, rtol, pads
        self._on_grid = pads and vibrates(system)
        self._steps = np.full(len(probes), _STEPS_PER_SAMPLE[0])

    def run(
        self, small: Realization, which: Sequence[int], most: int, learns: bool = False
    ) -> Iterator[tuple[int, Trajectory]]:
        """On these probes in turn, in at most so many steps each.

        If it `learns`, a probe that fails on the grid gets a finer one, for all later models too.
        """
        system, r = padded(small.system) if self._pads else small.system, small.system.order
        starts = np.zeros((len(self.probes), system.order), np.asarray(small.V).dtype)
        for k in which:
            if (x0 := self.probes[k].x0) is not None:
                starts[k, :r] = project_states(self._mass, small.V, small.W, x0)
        tensors = self._on_grid and all(form.is_polynomial for form in forms_of(system))
        size, threads = (_AT_ONCE, core_count()) if tensors else (1, 2 * core_count())
        any_start = any(probe.x0 is not None for probe in self.probes)

        def adaptively(group: Sequence[int]) -> list[Trajectory]:
            # One program then serves all probes.
            probe, x0 = self.probes[group[0]], starts[group[0]] if any_start else None
            y, x, steps = trajectory(system, probe.u, probe.ts, probe.p, x0, self._rtol, most)
            return [Trajectory(np.asarray(y), np.asarray(x)[:, :r], int(steps))]

        def on_grid(group: Sequence[int]) -> list[Trajectory]:
            found, steps = dict[int, Trajectory](), self._steps
            for count in _STEPS_PER_SAMPLE:
                if todo := [k for k in group if steps[k] == count]:
                    ys, xs = self._vibrations(system, np.resize(todo, size), starts, count)
                    found |= {k: Trajectory(y, x[:, :r], 0) for k, y, x in zip(todo, ys, xs)}
                    failed = [k for k in todo if learns and not np.isfinite(found[k].y).all()]
                    steps[failed] = _STEPS_PER_SAMPLE[-1]
            return [found[k] for k in group]

        first, *rest = (which[k : k + size] for k in range(0, len(which), size))
        # The first is alone, since two threads would each compile the program.
        for groups in ([first], *(rest[k : k + threads] for k in range(0, len(rest), threads))):
            runs = side_by_side(on_grid if self._on_grid else adaptively, groups)
            yield from (pair for both in zip(groups, runs) for pair in zip(*both))

    def _vibrations(
        self, system: System, group: np.ndarray, starts: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        weights, rates, spans, p = map(np.array, zip(*(self.probes[k][:4] for k in group)))
        spans, p, x0, tol = (
            np.asarray(x, real_dtype())
            for x in (spans, p, starts[group], self._rtol / _NEWTON_MARGIN)
        )
        runs = Runs(jax.tree_util.Partial(signal, weights, rates), spans, p, x0)  # type: ignore[arg-type]
        return jax.device_get(run_vibrations(system, runs, SAMPLES, steps, tol))
