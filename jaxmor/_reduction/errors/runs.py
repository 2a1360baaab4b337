"""Running a small model on the probes, side by side in one compiled program."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ..._model import STRIDE, System, forms_of
from ..._simulation import Exponentials, fits_grid, time_order, trajectories
from ..._support import Task, compiled_side_by_side, core_count, on_cpu, side_by_side
from ..projection import MassMatrix, Realization, project_states
from ..sampling import SAMPLES, Probe
from .padding import padded
from .vibrations import Tolerances, Vibrations

_STEPS_PER_SAMPLE = 2
"""That gives 32 steps to a period."""
_FINER = 8
_FINER_IF_SUSTAINED = 3
"""For a probe that has failed on the usual grid."""
_NEWTON_MARGIN = 1e3
"""What the iteration leaves adds up over all the steps."""
_AMPLIFIED = 30
"""Without a mesh's guide it leaves more, which a resonance magnifies."""
_ONE_ITERATION = 0.1
"""Where the force is not stiff, the little that one leaves is alike in all models."""
_VIBRATIONS_PER_CORE = 12
"""So many share each pass over a tensor."""
_VIBRATIONS_PER_DEVICE = 48

Probes = Sequence[Probe]
Starts = Callable[[Probes], np.ndarray]


class Trajectory(NamedTuple):
    """A failed one has NaN."""

    y: Inexact[np.ndarray, "samples q"]
    x: Inexact[np.ndarray, "samples r"]
    steps: int
    v: Float[np.ndarray, "samples r"] | None = None
    """The velocities, where the samples are too far apart to show them."""

    def gaps(self, other: "Trajectory") -> Float[np.ndarray, " q"]:
        """The largest difference of each output."""
        return np.nan_to_num(np.abs(self.y - other.y).max(axis=0), nan=np.inf, posinf=np.inf)


class ProbeRunner:
    """A structure's mesh and all sustained probes run on a fixed grid; others adapt their steps.

    An accelerator takes all probes in one call. A CPU's cores each take a share of the vibrations,
    and the adaptive runs one at a time, where none waits for another's rejected steps.
    """

    def __init__(self, system: System, mass: MassMatrix | None, rtol: float, mesh: bool):
        self._mass = mass
        self._rtol = rtol
        self._on_grid = mesh and fits_grid(system) and time_order(system) == 2
        self._has_energy = all(form.has_energy for form in forms_of(system))
        self._fine: set[int] = set()
        """The identities of the probes that need the fine grid."""
        self._compiling: Task[Vibrations] | None = None

    def prepare(self, small: Realization, order: int, probes: Probes) -> None:
        """Start to compile for a model like this one but of a higher order, which is being made."""
        if self._on_grid and order > max(2 * STRIDE, small.system.order):
            self._compiling = Task(self._ready, padded(small.system, order), probes)

    def run(
        self, small: Realization, probes: Probes, most: int, learns: bool = False
    ) -> Iterator[Trajectory]:
        """On these probes in turn, in at most so many adaptive steps each.

        The sustained ones must come last. If it `learns`, a probe that fails on the grid gets a
        finer one, for all later models too.
        """
        # A structure's search soon passes the lowest size, whose program would not repay itself.
        system = padded(small.system, 2 * STRIDE if self._on_grid else STRIDE)
        order = small.system.order

        def starts(probes: Probes) -> Inexact[np.ndarray, "probes order"]:
            x0 = np.zeros((len(probes), system.order), np.asarray(small.V).dtype)
            for start, probe in zip(x0, probes):
                if probe.x0 is not None:
                    start[:order] = project_states(self._mass, small.V, small.W, probe.x0)
            return x0

        for is_sustained, group in itertools.groupby(probes, lambda probe: probe.steps > 0):
            if self._on_grid or is_sustained:
                runs = self._vibrations(system, starts, list(group), learns)
            else:
                runs = self._adaptive_runs(system, starts, list(group), most)
            for run in runs:
                yield run._replace(
                    x=run.x[:, :order], v=None if run.v is None else run.v[:, :order]
                )

    def _adaptive_runs(
        self, system: System, starts: Starts, probes: Probes, most: int
    ) -> Iterator[Trajectory]:
        any_start = any(probe.x0 is not None for probe in probes)

        def advance(group: Probes) -> list[Trajectory]:
            weights = np.array([probe.weights for probe in group])
            rates = np.array([probe.rates for probe in group])
            ts = np.array([probe.ts for probe in group])
            p = np.array([probe.p for probe in group])
            x0 = starts(group) if any_start else None
            found = trajectories(system, Exponentials(weights, rates), ts, p, x0, self._rtol, most)
            return [Trajectory(y, x, int(steps)) for y, x, steps in zip(*found)]

        return _in_groups(advance, probes, 1 if on_cpu() else len(probes), is_compiled=False)

    def _ready(self, system: System, probes: Probes) -> Vibrations:
        tolerance = self._rtol / _NEWTON_MARGIN
        tolerances = Tolerances(
            exact=tolerance if self._on_grid else _ONE_ITERATION,
            stale=tolerance if self._on_grid else tolerance / _AMPLIFIED,
        )
        vibrations = Vibrations(system, self._has_energy, self._on_grid, tolerances)
        vibrations.compile([probes[0]] * _vibration_lanes())
        return vibrations

    def _vibrations(
        self, system: System, starts: Starts, probes: Probes, learns: bool
    ) -> Iterator[Trajectory]:
        if self._compiling is not None:
            self._compiling.result()
            self._compiling = None
        vibrations = self._ready(system, probes)

        def on_grid(probes: Probes, finer: int) -> dict[int, Trajectory]:
            def advance(group: Probes) -> list[Trajectory]:
                x0 = starts(group)
                marks = finer * (group[0].steps or _STEPS_PER_SAMPLE) * np.arange(SAMPLES)
                motions = vibrations.advance(group, np.stack([x0, 0 * x0]), marks)
                outputs = vibrations.outputs(group, motions)
                return [Trajectory(y, x, 0, v) for y, x, v in zip(outputs, *motions[:2])]

            runs = _in_groups(advance, probes, _vibration_lanes(), is_compiled=True)
            return dict(zip(map(id, probes), runs))

        runs = on_grid([probe for probe in probes if id(probe) not in self._fine], 1)
        if learns:
            self._fine |= {key for key, run in runs.items() if not np.isfinite(run.y).all()}
        finer = _FINER_IF_SUSTAINED if probes[0].steps else _FINER
        runs |= on_grid([probe for probe in probes if id(probe) in self._fine], finer)
        return (runs[id(probe)] for probe in probes)


def _vibration_lanes() -> int:
    return _VIBRATIONS_PER_CORE if on_cpu() else _VIBRATIONS_PER_DEVICE


def _in_groups(
    advance: Callable[[Probes], list[Trajectory]], probes: Probes, lanes: int, is_compiled: bool
) -> Iterator[Trajectory]:
    """A few groups for each core at a time, so that the caller may stop early."""
    groups = [probes[first : first + lanes] for first in range(0, len(probes), lanes)]

    def filled(group: Probes) -> list[Trajectory]:
        return advance([group[k % len(group)] for k in range(lanes)])[: len(group)]

    at_once = 2 * core_count()
    for first in range(0, len(groups), at_once):
        each = side_by_side if is_compiled or first > 0 else compiled_side_by_side
        for runs in each(filled, groups[first : first + at_once]):
            yield from runs
