"""Stability: a reduced model has no unstable pole that the full one lacks."""

import dataclasses
import functools
import warnings

import numpy as np
import scipy.linalg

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


def _reflect(model: ProjectedModel, spurious: np.ndarray) -> ProjectedModel | None:
    """With each spurious pole at its mirror image, by the least change of the lower powers of s.

    That is the feedback of least energy, which leaves all other poles where they are
    (Anderson and Moore, "Optimal Control: Linear Quadratic Methods", 1990).
    `None` if K has no term to change.
    """
    blocks, system = model.blocks(np.empty(0)), model.full.system
    if len(set(model.full.powers)) < len(blocks):
        return None
    n, unit = model.order, frequency_scale(blocks)
    blocks = [block * unit**k for k, block in enumerate(blocks)]
    A, E = companion(blocks)

    def is_spurious(real: complex, imaginary: float = 0.0) -> bool:
        pole = unit * (real + 1j * imaginary).conjugate()
        near = (np.abs(pole - spurious) < _SAME_POLE * np.abs(spurious)).any()
        return bool(near and pole.real > -_DAMPING * abs(pole) / 10)

    try:
        A, (balance, _) = scipy.linalg.matrix_balance(
            np.linalg.solve(E, A), permute=False, separate=True
        )
        kind = "real" if np.isrealobj(A) else "complex"
        T, Z, count = scipy.linalg.schur(A.conj().T, kind, sort=is_spurious)
        moving, Y = T[:count, :count].conj().T, Z[:, :count].conj().T
        moving = moving + _DAMPING * np.abs(np.linalg.eigvals(moving)).min(initial=1) * np.eye(
            count
        )
        reach = Y[:, -n:]
        with warnings.catch_warnings():
            # The caller judges the result by its poles.
            warnings.simplefilter("ignore", RuntimeWarning)
            gramian = scipy.linalg.solve_continuous_lyapunov(moving, reach @ reach.conj().T)
        feedback = balance[-n:, None] * reach.conj().T @ np.linalg.solve(gramian, Y) / balance
    except np.linalg.LinAlgError:
        return None
    changes = [blocks[-1] @ x / unit**k for k, x in enumerate(np.hsplit(feedback, len(blocks) - 1))]
    return dataclasses.replace(model, K=model.K + as_terms(system.K.coefficients, changes))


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
    solved, real = model.linear().solve(rows), model.full.system.is_real
    gains = model.full.gains(True, rows.sigma, rows.p)
    features = np.einsum("jt,jrm->jmtr", gains, solved.right[0])
    features[..., :fixed] = 0
    features = features.reshape(*targets.shape[::2], -1)
    misfit, change = (targets - solved.responses[0]).mT, 0
    sizes = np.linalg.norm(features * weights[:, None, None], axis=(0, 1))
    sizes[sizes == 0] = np.inf

    def equations(which: slice, scale: np.ndarray) -> list[np.ndarray]:
        parts = [
            (x[which] * scale[which, None, None]).reshape(-1, x.shape[2])
            for x in (features / sizes, misfit)
        ]
        return [np.vstack([x.real, x.imag]) if real else x for x in parts]

    (F, g), (P, h) = (
        equations(slice(pinned, None), weights),
        equations(slice(pinned), 0 * weights + 1),
    )
    change, free = (
        np.linalg.lstsq(P, h)[0],
        scipy.linalg.null_space(P) if pinned else np.eye(len(sizes)),
    )
    change = change + free @ np.linalg.lstsq(F @ free, g - F @ change, rcond=1e-10)[0]
    outputs = model.ports[1] + (change / sizes[:, None]).reshape(model.ports[1].shape)
    return dataclasses.replace(model, ports=(model.ports[0], outputs))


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
        return self.box.own if self.box and len(self.box.own.unstable) else self.known

    def _is_certain(self, model: ProjectedModel) -> bool:
        """Whether its matrices rule out an unstable pole anywhere in the box."""
        return self.box is not None and dissipates(model, self.box.extreme_gains)

    def _sampled(self, model: ProjectedModel) -> Verdict:
        """Where other models were unstable, and at a spread of the samples."""
        if self.box is None:
            return model.verdict(self.task.points.p)
        for p in self.box.witnesses:
            if len((verdict := model.verdict(p[None])).unstable):
                return verdict
        self.box.note(verdict := model.verdict(self.box.anchors))
        return verdict

    def _found(self, model: ProjectedModel) -> Verdict | None:
        """An instability in the box."""
        if self.box is None or model.full.has_loss_factor or self._is_certain(model):
            return None
        for other, verdict in self._searched:
            if other is model:
                return verdict
        if verdict := self.box.find(model):
            self.box.note(verdict)
        self._searched.append((model, verdict))
        return verdict

    def search(self, model: ProjectedModel) -> bool:
        return (
            bool(len(self.own.unstable)) or not self._found(model) or bool(len(self.own.unstable))
        )

    def verdict(self, model: ProjectedModel, twin: ProjectedModel) -> Verdict:
        """The last word on a model. `twin` has the same poles, and may have been searched."""
        if model.full.has_loss_factor:
            return Verdict(None)
        verdict, wide = self._sampled(model), self.preserved.model
        if self.box is None or verdict.stable is None:
            return verdict
        if not len(verdict.unstable):
            verdict = self._found(twin) or verdict
        # An instability that hardly shows in the response is not in the reduced model.
        if not len(self.own.unstable) and self.box.budget(wide) >= _SEARCHABLE:
            self._found(wide)
        return verdict

    @functools.cached_property
    def _is_damped(self) -> bool:
        """Whether the surrogate has no pole on the axis but those that are kept at zero."""
        if not can_split(self.preserved.model):
            return False
        values, errors = self.preserved.model.roots
        at_zero = any(part.centre == 0 for part in self.preserved.parts)
        on_axis = np.abs(values.real) <= errors
        return not (on_axis & ~(at_zero & (np.abs(values) <= errors))).any()

    def spurious(self, model: ProjectedModel) -> list[complex]:
        """The poles that the full model does not have: on the right, and on the axis."""
        known = self.preserved.unstable
        if model.full.has_loss_factor or len(self.own.unstable) > len(known):
            return []
        if self._is_certain(model):
            return []
        if len((verdict := self._sampled(model)).unstable) and len(self.own.unstable) > len(known):
            return []
        new = [z for z in verdict.unstable if not (abs(known - z) <= _SAME_POLE * abs(known)).any()]
        return new + [z for z in verdict.marginal if z and self._is_damped]

    def enforce(self, model: ProjectedModel) -> ProjectedModel | None:
        preserved = self.preserved
        if not (poles := self.spurious(model)):
            return model
        if not has_fixed_poles(model):
            return None
        # A pole that the surrogate has too is likely a true one, and is not to be moved.
        wide, errors = preserved.model.roots
        if any(
            (np.abs(wide - z) < 10 * _SAME_POLE * abs(z))[wide.real > errors].any() for z in poles
        ):
            return None
        core = preserved.core(model)
        for _ in range(12):
            sizes = np.abs(poles)
            if (
                moved := _reflect(core, np.array(poles)[sizes <= _ONE_SCALE * sizes.min()])
            ) is None:
                return None
            if not (poles := self.spurious(preserved.whole(core := moved))):
                break
        rows, targets, weights = preserved.targets(self.task.rows, self.responses)
        pinned = len(weights) - len(self.task.points)
        model = preserved.whole(_refit(core, rows, targets, weights, pinned, preserved.fixed))
        return None if self.spurious(model) else model

    def describe(self, rom: System) -> dict[str, str]:
        facts = {"stability": LOSS_FACTOR} if self.preserved.model.full.has_loss_factor else {}
        if len(self.own.unstable):
            facts["poles"] = f"the full model's own unstable ones: {name_poles(self.own)}"
        return facts
