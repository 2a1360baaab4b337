"""Stability: a reduced model has no unstable pole that the full one lacks."""

import dataclasses
import functools
import warnings
from collections.abc import Callable

import numpy as np
import scipy.linalg
from jaxtyping import Inexact

from ..._model import LOSS_FACTOR, System, Verdict, companion, frequency_scale, name_poles
from ..interpolatory import PointBatch, WeightedPoints
from ..surrogate import ProjectedModel
from .base import Constraint
from .dissipation import dissipates
from .poles import can_split, has_fixed_poles
from .preserved import PreservedModes, as_terms
from .rightmost import BoxSearch

_DAMPING = 1e-6
"""The least damping ratio that a moved pole gets."""
_SAME_POLE = 1e-4
"""Poles this close, for their size, are one pole as two eigenvalue solvers give it."""
_SEARCHABLE = 20
"""The surrogate is searched too, if its poles can be had at so many parameters."""
_ONE_SCALE = 30
"""One damping and one Lyapunov equation serve only poles whose sizes differ by less."""


def _mirroring_feedback(
    A: np.ndarray, n: int, is_spurious: Callable[..., bool]
) -> Inexact[np.ndarray, "n states"]:
    """The F of least energy for which `A - B F` has the spurious poles at their mirror images.

    B drives the last n states. With the left invariant subspace `Y A = T Y` of those poles and the
    Gramian from `T P + P T^H = (Y B) (Y B)^H`, it is `F = (Y B)^H P^-1 Y`.
    """
    A, (balance, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    kind = "real" if np.isrealobj(A) else "complex"
    schur_form, schur_vectors, count = scipy.linalg.schur(A.conj().T, kind, sort=is_spurious)
    Y = schur_vectors[:, :count].conj().T
    T = schur_form[:count, :count].conj().T
    # With this shift, a pole on the axis moves too.
    smallest = np.abs(np.linalg.eigvals(T)).min(initial=1)
    T = T + _DAMPING * smallest * np.eye(count)
    YB = Y[:, -n:]
    with warnings.catch_warnings():
        # The caller judges the result by its poles.
        warnings.simplefilter("ignore", RuntimeWarning)
        gramian = scipy.linalg.solve_continuous_lyapunov(T, YB @ YB.conj().T)
    return (balance[-n:, None] * YB.conj().T) @ np.linalg.solve(gramian, Y) / balance


def _reflect(model: ProjectedModel, spurious: np.ndarray) -> ProjectedModel | None:
    """With each spurious pole at its mirror image, by the least change of the lower powers of s.

    That is the feedback of least energy, which leaves all other poles where they are
    (Anderson and Moore, "Optimal Control: Linear Quadratic Methods", 1990).
    `None` if K has no term to change.
    """
    blocks = model.blocks(np.empty(0))
    if len(set(model.full.powers)) < len(blocks):
        return None
    unit = frequency_scale(blocks)
    blocks = [block * unit**power for power, block in enumerate(blocks)]
    A, E = companion(blocks)

    def is_spurious(real: complex, imaginary: float = 0.0) -> bool:
        """For an eigenvalue of the conjugate transpose, as `schur` gives it."""
        pole = unit * (real + 1j * imaginary).conjugate()
        is_listed = (np.abs(pole - spurious) < _SAME_POLE * np.abs(spurious)).any()
        return bool(is_listed and pole.real > -_DAMPING * abs(pole) / 10)

    try:
        feedback = _mirroring_feedback(np.linalg.solve(E, A), model.order, is_spurious)
    except np.linalg.LinAlgError:
        return None
    by_power = np.hsplit(feedback, len(blocks) - 1)
    changes = [blocks[-1] @ part / unit**power for power, part in enumerate(by_power)]
    coefficients = model.full.system.K.coefficients
    return dataclasses.replace(model, K=model.K + as_terms(coefficients, changes))


def _constrained_least_squares(
    F: np.ndarray, g: np.ndarray, P: np.ndarray, h: np.ndarray
) -> np.ndarray:
    """The x with the least `‖F x - g‖` among those with `P x = h`."""
    particular = np.linalg.lstsq(P, h)[0]
    free = scipy.linalg.null_space(P) if len(P) else np.eye(P.shape[1])
    return particular + free @ np.linalg.lstsq(F @ free, g - F @ particular, rcond=1e-10)[0]


def _refit(
    model: ProjectedModel,
    rows: PointBatch,
    targets: np.ndarray,
    weights: np.ndarray,
    pinned: int,
    fixed: int,
) -> ProjectedModel:
    """With the C that fits the responses best, in least squares. The first `pinned` points, which
    have every input, are matched exactly, and the first `fixed` states keep their columns."""
    solved = model.linear().solve(rows)
    misfit = (targets - solved.responses[0]).mT
    weights = weights[:, None, None]

    # At each point and for each input, what each entry of C's matrices is multiplied by.
    gains = model.full.gains(True, rows.sigma, rows.p)
    features = np.einsum("jt,jrm->jmtr", gains, solved.right[0])
    features[..., :fixed] = 0
    n_points, _, n_inputs = targets.shape
    features = features.reshape(n_points, n_inputs, -1)
    sizes = np.linalg.norm(features * weights, axis=(0, 1))
    sizes[sizes == 0] = np.inf
    features = features / sizes

    def as_equations(values: np.ndarray) -> np.ndarray:
        """One row for each point and input. The C of a real model stays real."""
        flat = values.reshape(-1, values.shape[2])
        return np.vstack([flat.real, flat.imag]) if model.full.system.is_real else flat

    change = _constrained_least_squares(
        F=as_equations(features[pinned:] * weights[pinned:]),
        g=as_equations(misfit[pinned:] * weights[pinned:]),
        P=as_equations(features[:pinned]),
        h=as_equations(misfit[:pinned]),
    )
    B, C = model.ports
    change = (change / sizes[:, None]).reshape(C.shape)
    return dataclasses.replace(model, ports=(B, C + change))


@dataclasses.dataclass(frozen=True)
class Stability(Constraint):
    """Where a projection is unstable, its spurious poles are mirrored and its C is fitted anew."""

    preserved: PreservedModes
    known: Verdict
    """What was known beforehand of the full model's unstable poles."""
    task: WeightedPoints
    responses: np.ndarray
    """The surrogate's linear ones, at the points of `task`."""
    box: BoxSearch | None = None
    _searched: list[tuple[ProjectedModel, Verdict | None]] = dataclasses.field(default_factory=list)

    @property
    def own(self) -> Verdict:
        """What is known now of the full model's unstable poles."""
        if self.box is not None and len(self.box.own.unstable):
            return self.box.own
        return self.known

    def _is_certain(self, model: ProjectedModel) -> bool:
        """Whether its matrices rule out an unstable pole anywhere in the box."""
        return self.box is not None and dissipates(model, self.box.extreme_gains)

    def _sampled(self, model: ProjectedModel) -> Verdict:
        """Where other models were unstable, and at a spread of the samples."""
        if self.box is None:
            return model.verdict(self.task.points.p)
        for p in self.box.witnesses:
            verdict = model.verdict(p[None])
            if len(verdict.unstable):
                return verdict
        verdict = model.verdict(self.box.anchors)
        self.box.note(verdict)
        return verdict

    def _found(self, model: ProjectedModel) -> Verdict | None:
        """An instability in the box."""
        if self.box is None or model.full.has_loss_factor or self._is_certain(model):
            return None
        for other, verdict in self._searched:
            if other is model:
                return verdict
        verdict = self.box.find(model)
        if verdict is not None:
            self.box.note(verdict)
        self._searched.append((model, verdict))
        return verdict

    def search(self, model: ProjectedModel) -> bool:
        if len(self.own.unstable) or self._found(model) is None:
            return True
        # The search may just have shown that the full model is unstable there too.
        return len(self.own.unstable) > 0

    def verdict(self, model: ProjectedModel, twin: ProjectedModel) -> Verdict:
        """The last word on a model. `twin` has the same poles, and may have been searched."""
        if model.full.has_loss_factor:
            return Verdict(None)
        verdict = self._sampled(model)
        if self.box is None or verdict.stable is None:
            return verdict
        if not len(verdict.unstable):
            verdict = self._found(twin) or verdict
        # An instability that hardly shows in the response is not in the reduced model.
        surrogate = self.preserved.model
        if not len(self.own.unstable) and self.box.budget(surrogate) >= _SEARCHABLE:
            self._found(surrogate)
        return verdict

    @functools.cached_property
    def _is_damped(self) -> bool:
        """Whether the surrogate has no pole on the axis but those that are kept at zero."""
        if not can_split(self.preserved.model):
            return False
        poles, errors = self.preserved.model.roots
        on_axis = np.abs(poles.real) <= errors
        if any(part.centre == 0 for part in self.preserved.parts):
            at_zero = np.abs(poles) <= errors
            on_axis &= ~at_zero
        return not on_axis.any()

    def _has_poles_not_kept(self) -> bool:
        """Whether the full model is known to have unstable poles that no exact part holds."""
        return len(self.own.unstable) > len(self.preserved.unstable)

    def spurious(self, model: ProjectedModel) -> list[complex]:
        """The poles that the full model does not have: on the right, and on the axis."""
        if model.full.has_loss_factor or self._has_poles_not_kept() or self._is_certain(model):
            return []
        verdict = self._sampled(model)
        # Sampling may just have shown such poles.
        if len(verdict.unstable) and self._has_poles_not_kept():
            return []
        kept = self.preserved.unstable
        right = [z for z in verdict.unstable if not (abs(kept - z) <= _SAME_POLE * abs(kept)).any()]
        on_axis = [z for z in verdict.marginal if z != 0 and self._is_damped]
        return right + on_axis

    def _is_in_surrogate(self, pole: complex) -> bool:
        poles, errors = self.preserved.model.roots
        unstable = poles[poles.real > errors]
        return bool((np.abs(unstable - pole) < 10 * _SAME_POLE * abs(pole)).any())

    def _mirrored(self, core: ProjectedModel, poles: list[complex]) -> ProjectedModel | None:
        """The core with its spurious poles reflected, the slowest ones first."""
        for _ in range(12):
            sizes = np.abs(poles)
            slowest = np.array(poles)[sizes <= _ONE_SCALE * sizes.min()]
            reflected = _reflect(core, slowest)
            if reflected is None:
                return None
            core = reflected
            poles = self.spurious(self.preserved.whole(core))
            if not poles:
                break
        return core

    def enforce(self, model: ProjectedModel) -> ProjectedModel | None:
        poles = self.spurious(model)
        if not poles:
            return model
        if not has_fixed_poles(model):
            return None
        # A pole that the surrogate has too is likely a true one, and is not to be moved.
        if any(self._is_in_surrogate(pole) for pole in poles):
            return None

        preserved = self.preserved
        core = self._mirrored(preserved.core(model), poles)
        if core is None:
            return None
        rows, targets, weights = preserved.targets(self.task.rows, self.responses)
        pinned = len(weights) - len(self.task.points)
        model = preserved.whole(_refit(core, rows, targets, weights, pinned, preserved.fixed))
        return None if self.spurious(model) else model

    def describe(self, rom: System) -> dict[str, str]:
        facts = {}
        if self.preserved.model.full.has_loss_factor:
            facts["stability"] = LOSS_FACTOR
        if len(self.own.unstable):
            facts["poles"] = f"the full model's own unstable ones: {name_poles(self.own)}"
        return facts
