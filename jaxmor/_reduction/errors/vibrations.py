"""One small model, ready to advance groups of probes on a fixed grid."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array, Float, Int

from ..._model import ForceKernel, Form, Hadamard, MatrixSum, System, rebuild, tabulate
from ..._simulation import Runs, run_vibrations
from ..._support import add_up, complex_dtype, real_dtype
from ..sampling import SAMPLES, Probe

_MOST_FOR_TENSORS = 24

Motions = Float[np.ndarray, "3 runs samples n"]


def _by_power(total: MatrixSum, p: Float[np.ndarray, "runs d"], power: int) -> np.ndarray:
    """The matrix of one power of s for each run, with the runs along the last axis."""
    gains = tabulate(total.coefficients, np.ones(len(p)), p).real
    gains *= [c.power == power for c in total.coefficients]
    return np.tensordot([np.asarray(matrix.dense()) for matrix in total.matrices], gains, (0, 1))


def _working(array: np.ndarray) -> Array:
    dtype = complex_dtype() if np.iscomplexobj(array) else real_dtype()
    return cast(Array, np.ascontiguousarray(array, dtype))


class Tolerances(NamedTuple):
    """Those of Newton's method."""

    exact: float
    """For tensors, whose exact tangent leaves the square of the last correction."""
    stale: float
    """For any other term, whose tangent is renewed only if need be."""


def _as_tensors(form: Form) -> Form | Sequence[Form]:
    """A product of factors may be cheaper to evaluate, but takes more iterations."""
    if not isinstance(form, Hadamard):
        return form
    unit = cast(Array, np.eye(form.factors[0].shape[1]))
    return form.project(unit, unit) if len(unit) <= _MOST_FOR_TENSORS else form


class Vibrations:
    """For a `padded` system that `fits_grid`.

    Args:
        has_energy: whether its terms come from one.
        is_definite: whether its matrices are, as a structure's are in a Galerkin projection.
    """

    def __init__(self, system: System, has_energy: bool, is_definite: bool, tolerances: Tolerances):
        self.system = system
        self._kernel = ForceKernel.of(
            rebuild(system, _as_tensors), has_energy, guided=True
        ).on_device()
        self._is_definite = is_definite
        tolerance = tolerances.exact if self._kernel.others is None else tolerances.stale
        self._tolerance = np.asarray(tolerance, real_dtype())

    def compile(self, probes: Sequence[Probe]) -> None:
        """By a run without steps. Otherwise each thread would compile."""
        rest = np.zeros((2, len(probes), self.system.order))
        self.advance(probes, rest, np.zeros(SAMPLES, int))

    def advance(
        self,
        probes: Sequence[Probe],
        starts: Float[np.ndarray, "2 runs n"],
        marks: Int[np.ndarray, " samples"],
    ) -> Motions:
        """x, x' and x'' after each of these numbers of steps, the last of which ends each probe."""
        system = self.system
        p = np.array([probe.p for probe in probes])
        h = np.array([probe.span for probe in probes]) / max(marks[-1], 1)
        weights = np.stack([probe.weights for probe in probes], axis=-1)
        rates = np.stack([probe.rates for probe in probes], axis=-1)
        K, D, M = (_by_power(system.K, p, power) for power in range(3))
        arrays = weights, rates, h, p.T, *starts.mT, K, D, M, _by_power(system.B, p, 0)
        runs = Runs(*map(_working, arrays))
        if not self._is_definite:
            lead = np.asarray(runs.leading_matrix)
            typical = (lead / abs(lead).max(axis=(0, 1))).mean(axis=2)
            rows = abs(typical).max(axis=1)
            inverse = np.linalg.pinv(typical / rows[:, None], rcond=0) / rows
            runs = runs._replace(preconditioner=_working(inverse))
        motion = np.asarray(run_vibrations(self._kernel, runs, marks, self._tolerance))
        return motion.transpose(1, 3, 0, 2)

    def outputs(self, probes: Sequence[Probe], motions: Motions) -> np.ndarray:
        """At the probes' own samples."""
        system = self.system
        p = np.array([probe.p for probe in probes])
        y = add_up([x @ _by_power(system.C, p, power).T for power, x in enumerate(motions)])
        if system.D is not None:
            inputs = np.array([probe.inputs(probe.ts) for probe in probes])
            y += inputs @ _by_power(system.D, p, 0).T
        return y
