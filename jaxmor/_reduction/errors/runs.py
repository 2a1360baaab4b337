"""Running a small model on the probes, side by side in one compiled program."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._model import STRIDE, ForceKernel, MatrixSum, System, forms_of, tabulate
from ..._simulation import Exponentials, Runs, run_vibrations, trajectories, vibrates
from ..._support import Task, compiled_side_by_side, core_count, on_cpu, real_dtype, side_by_side
from ..projection import MassMatrix, Realization, project_states
from ..sampling import SAMPLES, Probe
from .padding import padded

_STEPS_PER_SAMPLE = 2
"""That gives 32 steps to a period."""
_FINE_STEPS_PER_SAMPLE = 16
"""For a probe that has failed on the usual grid."""
_NEWTON_MARGIN = 1e3
"""What the iteration leaves adds up over all the steps."""
_VIBRATIONS_PER_CORE = 12
"""So many share each pass over a tensor."""

Group = Sequence[int]
"""The numbers of some probes."""


class Trajectory(NamedTuple):
    """A failed one has NaN."""

    y: Inexact[np.ndarray, "samples q"]
    x: Inexact[np.ndarray, "samples r"]
    steps: int

    def gaps(self, other: "Trajectory") -> Float[np.ndarray, " q"]:
        """The largest difference of each output."""
        return np.nan_to_num(np.abs(self.y - other.y).max(axis=0), nan=np.inf, posinf=np.inf)


def _by_power(total: MatrixSum, p: Float[np.ndarray, "runs d"], power: int) -> np.ndarray:
    """The matrix of one power of s for each run, with the runs along the last axis."""
    gains = tabulate(total.coefficients, np.ones(len(p)), p).real
    gains *= [c.power == power for c in total.coefficients]
    return np.tensordot([np.asarray(matrix.dense()) for matrix in total.matrices], gains, (0, 1))


class ProbeRunner:
    """A structure's mesh runs on a fixed grid, and any other model with adaptive steps.

    An accelerator takes all probes in one call. A CPU's cores each take a share of the vibrations,
    and the adaptive runs one at a time, where none waits for another's rejected steps.
    """

    def __init__(
        self, system: System, probes: list[Probe], mass: MassMatrix | None, rtol: float, mesh: bool
    ):
        self.probes = probes
        self._mass = mass
        self._rtol = rtol
        self._on_grid = mesh and vibrates(system)
        self._has_energy = all(form.has_energy for form in forms_of(system))
        self._is_fine = np.zeros(len(probes), bool)
        """The probes that need the fine grid."""
        self._compiling: Task[None] | None = None

    def prepare(self, small: Realization, order: int) -> None:
        """Start to compile for a model like this one but of a higher order, which is being made."""
        if not self._on_grid or order <= max(2 * STRIDE, small.system.order):
            return

        def compile_for_order() -> None:
            system = padded(small.system, order)
            self._compile(system, self._kernel(system), self._starts(small, system.order))

        self._compiling = Task(compile_for_order)

    @property
    def _lanes(self) -> int:
        """How many probes one call advances."""
        if not on_cpu():
            return len(self.probes)
        return _VIBRATIONS_PER_CORE if self._on_grid else 1

    def run(
        self, small: Realization, which: Group, most: int, learns: bool = False
    ) -> Iterator[tuple[int, Trajectory]]:
        """On these probes in turn, in at most so many adaptive steps each.

        If it `learns`, a probe that fails on the grid gets a finer one, for all later models too.
        """
        # A structure's search soon passes the lowest size, whose program would not repay itself.
        system = padded(small.system, 2 * STRIDE if self._on_grid else STRIDE)
        starts = self._starts(small, system.order)
        if self._on_grid:
            runs = self._vibrations(system, starts, which, learns)
        else:
            runs = self._adaptive_runs(system, starts, which, most)
        for k, run in runs:
            yield k, run._replace(x=run.x[:, : small.system.order])

    def _starts(self, small: Realization, order: int) -> Inexact[np.ndarray, "probes order"]:
        starts = np.zeros((len(self.probes), order), np.asarray(small.V).dtype)
        for start, probe in zip(starts, self.probes):
            if probe.x0 is not None:
                start[: small.system.order] = project_states(self._mass, small.V, small.W, probe.x0)
        return starts

    def _in_groups(
        self, advance: Callable[[Group], list[Trajectory]], which: Group
    ) -> Iterator[tuple[int, Trajectory]]:
        """A few groups for each core at a time, so that the caller may stop early."""
        lanes = self._lanes
        groups = [which[first : first + lanes] for first in range(0, len(which), lanes)]

        def filled(group: Group) -> list[Trajectory]:
            return advance(np.resize(group, lanes).tolist())

        at_once = 2 * core_count()
        for first in range(0, len(groups), at_once):
            wave = groups[first : first + at_once]
            is_compiled = first > 0 or self._on_grid
            runs = (side_by_side if is_compiled else compiled_side_by_side)(filled, wave)
            for group, found in zip(wave, runs):
                yield from zip(group, found)

    def _adaptive_runs(
        self, system: System, starts: np.ndarray, which: Group, most: int
    ) -> Iterator[tuple[int, Trajectory]]:
        any_start = any(probe.x0 is not None for probe in self.probes)

        def advance(group: Group) -> list[Trajectory]:
            probes = [self.probes[k] for k in group]
            weights = np.array([probe.weights for probe in probes])
            rates = np.array([probe.rates for probe in probes])
            ts = np.array([probe.ts for probe in probes])
            p = np.array([probe.p for probe in probes])
            x0 = starts[group] if any_start else None
            found = trajectories(system, Exponentials(weights, rates), ts, p, x0, self._rtol, most)
            return [Trajectory(y, x, int(steps)) for y, x, steps in zip(*found)]

        return self._in_groups(advance, which)

    def _kernel(self, system: System) -> ForceKernel:
        return ForceKernel.of(system, self._has_energy, guided=True).on_device()

    def _compile(self, system: System, kernel: ForceKernel, starts: np.ndarray) -> None:
        """By a run without steps."""
        self._advance(system, kernel, starts, [0] * self._lanes, 0)

    def _vibrations(
        self, system: System, starts: np.ndarray, which: Group, learns: bool
    ) -> Iterator[tuple[int, Trajectory]]:
        kernel = self._kernel(system)

        def on_grid(group: Group, steps: int) -> dict[int, Trajectory]:
            return dict(
                self._in_groups(lambda x: self._advance(system, kernel, starts, x, steps), group)
            )

        if self._compiling is not None:
            self._compiling.result()
            self._compiling = None
        # Otherwise each of the threads would compile.
        self._compile(system, kernel, starts)
        runs = on_grid([k for k in which if not self._is_fine[k]], _STEPS_PER_SAMPLE)
        if learns:
            self._is_fine[[k for k, run in runs.items() if not np.isfinite(run.y).all()]] = True
        runs |= on_grid([k for k in which if self._is_fine[k]], _FINE_STEPS_PER_SAMPLE)
        return ((k, runs[k]) for k in which)

    def _advance(
        self, system: System, kernel: ForceKernel, starts: np.ndarray, group: Group, steps: int
    ) -> list[Trajectory]:
        probes = [self.probes[k] for k in group]
        p = np.array([probe.p for probe in probes])
        spans = np.array([probe.span for probe in probes])
        h = spans / (SAMPLES - 1) / max(steps, 1)
        # Both grids share one program, so the inputs have the length of the fine one.
        u = np.zeros((_FINE_STEPS_PER_SAMPLE * (SAMPLES - 1), system.n_inputs, len(group)))
        ends = np.arange(1, steps * (SAMPLES - 1) + 1)
        for lane, probe in enumerate(probes):
            u[: len(ends), :, lane] = probe.inputs(h[lane] * ends)
        K, D, M = (_by_power(system.K, p, power) for power in range(3))
        arrays = u, h, p.T, starts[group].T, K, D, M, _by_power(system.B, p, 0)
        runs = Runs(*(cast(Array, np.ascontiguousarray(x, real_dtype())) for x in arrays))
        tol = np.asarray(self._rtol / _NEWTON_MARGIN, real_dtype())
        motion = np.asarray(run_vibrations(kernel, runs, SAMPLES, np.asarray(steps), tol))
        x, v = motion.transpose(1, 3, 0, 2)
        y = x @ _by_power(system.C, p, 0).T + v @ _by_power(system.C, p, 1).T
        if system.D is not None:
            inputs = np.array([probe.inputs(probe.ts) for probe in probes])
            y += inputs @ _by_power(system.D, p, 0).T
        return [Trajectory(*run, 0) for run in zip(y, x)]
