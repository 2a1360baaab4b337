"""The error of one reduced model on all probes, the sustained ones too."""

import numpy as np

from ...._support import warn
from ...projection import Realization
from ...sampling import PERIODS_AT_RESONANCE
from ..transient import TransientErrorEstimator
from .reference import SustainedReference

_AMPLIFIED = (1, 30)
"""Within these bounds, a long run magnifies the reference's own error as it does the model's."""
_NAMED = 4


class LongRun:
    """It makes the runs at once.

    Args:
        allowed: the error above which a probe is suspected of chaos.
        widens: whether the reference may grow, if only its own error keeps the total above that.
    """

    def __init__(
        self, reference: SustainedReference, small: Realization, allowed: float, widens: bool
    ):
        self._reference = reference
        self._small = small
        self._allowed = allowed
        self._measure()
        if widens and self.error <= allowed / 2 < allowed < self.total:
            reference.change = self._doubt
            if reference.refine(allowed - self.error):
                self._measure()

    def _measure(self) -> None:
        reference = self._reference
        self._order = reference.order
        self._estimator = TransientErrorEstimator(reference, None)
        errors = self._estimator.on_probes(self._small)
        reference.excuse_chaotic([k for k, error in errors.items() if error > self._allowed])
        self._forget_excused()
        errors = self._estimator.last
        self.error = max(errors.values())
        self._doubt = reference.change
        if len(reference.changes) < len(reference.probes):
            # Its last change is from before it had the sustained probes.
            briefly = max(error for k, error in errors.items() if not reference.probes[k].steps)
            self._doubt *= np.clip(self.error / max(briefly, reference.rtol), *_AMPLIFIED)

    def _forget_excused(self) -> None:
        for k in self._reference.unpredictable:
            self._estimator.last.pop(k, None)

    @property
    def total(self) -> float:
        return self.error + self._doubt

    def concluded(self) -> TransientErrorEstimator:
        """An estimator whose last model is this one. The reference's change becomes its error."""
        if self._order != self._reference.order:
            self._measure()
        self._forget_excused()
        self._reference.change = self._doubt
        return self._estimator


def account_of(reference: SustainedReference) -> str:
    """What is to be said of the sustained probes. It warns of those that cannot be followed."""
    if not reference.periods:
        return ""
    text = f"; sines last for {reference.periods:.0f} periods"
    if not reference.unpredictable:
        return text
    omega, periods = zip(*reference.unpredictable.values())
    near = ", ".join(dict.fromkeys(f"{x:.4g}" for x in sorted(omega)))
    if len(omega) > _NAMED:
        near = f"{min(omega):.4g} to {max(omega):.4g}"
    trusted = max(min(periods), PERIODS_AT_RESONANCE)
    warn(
        f"Under a lasting sine at omega = {near}, the motion turns chaotic, breaks a symmetry or "
        "escapes. It magnifies the slightest change, so no model can follow it for long. Near "
        f"there, the reported error holds for about the first {trusted:.0f} periods. "
        "`forced_response` shows what the motion settles into."
    )
    return f"{text}, but near omega = {near} only the first {trusted:.0f} can be predicted"
