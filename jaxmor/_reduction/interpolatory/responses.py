"""The transfer functions along the points' directions, which a sweep gives for free."""

from collections.abc import Sequence

from jaxtyping import Array, ArrayLike

from ..._linalg import sweep
from ..._model import System, resident
from ..._support import AnyArray, namespace
from .batch import PointBatch
from .vectors import plan_vectors, read_out, solve_point


def _responses(system: System, row: PointBatch) -> tuple[tuple[Array, ...], Array]:
    right, _, singular = solve_point(system, True, row)
    return read_out(system, row, right), singular


def sampled_responses(system: System, rows: PointBatch) -> tuple[tuple[Array, ...], Array]:
    """By group, `C` times the right vectors of each point; and where K is singular."""
    return sweep(_responses, resident(system), rows, plan_vectors(system, rows, True))


def point_errors(reference: Sequence[ArrayLike], values: Sequence[ArrayLike]) -> AnyArray:
    """The squared error of each group (rows) at each point, over the group's squared peak."""
    xp = namespace(reference, values)

    def squares(x: AnyArray) -> AnyArray:
        return (x * x.conj()).real.sum(axis=(1, 2))

    errors = []
    for exact, value in zip(map(xp.asarray, reference), map(xp.asarray, values)):
        peak = squares(exact).max()
        # A transfer function that vanishes has no scale to measure against.
        errors.append(squares(exact - value) / xp.where(peak > 0, peak, xp.inf))
    return xp.stack(errors)


def relative_error(reference: Sequence[ArrayLike], values: Sequence[ArrayLike]) -> AnyArray:
    return point_errors(reference, values).max() ** 0.5
