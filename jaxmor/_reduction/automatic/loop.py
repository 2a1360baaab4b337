"""The one loop that refines a wide model until its own error no longer matters."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

SURROGATE_MARGIN = 20
"""How far below the error the surrogate's must be, which leaves nearly all to the truncation."""
FINEST = 1e-13
"""A change of the responses below this is rounding error."""


class Trial(NamedTuple, Generic[T]):
    """A reduced model, and what it asks of the wide one that it was judged by."""

    result: T
    estimate: float
    """The wide model's error, as its last refinement tells."""
    allowed: float
    """The error of the wide model that would be negligible."""
    verify: Callable[[], float]
    """Measures that error independently. What it finds lacking joins the wide model."""
    peak_ratio: float = 1.0
    """The peak that refinement measures against, over the one that the error is relative to."""


def refine_until_negligible(
    refine: Callable[[float], bool], attempt: Callable[[], Trial[T]], goal: float
) -> tuple[T, float]:
    """A reduced model, and the error of the wide model that it was judged by.

    By the triangle inequality, `‖H - H_r‖ <= ‖H - H_s‖ + ‖H_s - H_r‖`. The second term is cheap to
    search, and the first costs full solves, so the first is driven far below the second.

    Args:
        refine: brings the wide model to a goal, and says whether it could grow further.
        attempt: reduces the wide model as it now is.
    """
    measured: list[float] = []
    while True:
        is_last = not refine(max(goal, FINEST)) or goal <= FINEST
        trial = attempt()
        if is_last or min(trial.estimate, goal * trial.peak_ratio) <= trial.allowed:
            measured.append(trial.verify())
            # What more vectors do not lower is rounding error, or a solve that fails.
            is_stuck = len(measured) > 2 and not measured[-1] < measured[-3] / 3
            if is_last or is_stuck or measured[-1] <= trial.allowed:
                return trial.result, max(trial.estimate, measured[-1])
        goal = min(goal / 3, 0.8 * trial.allowed / trial.peak_ratio)


def truncation_budget(error: float, surrogate_error: float) -> float:
    """What is left of the error for the truncation. A poor surrogate does not take all of it."""
    return max(error - surrogate_error, error / 2)
