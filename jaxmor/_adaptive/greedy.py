"""Factoring K only where the vectors found so far leave the largest residual."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays import ratio
from .._bases.responses import point_errors
from .._bases.rows import Rows, refuse_singular
from .._bases.vectors import Recipe, plan_vectors, sweep_vectors
from .._progress import progress_bar
from .._sweep import sweep, take_rows
from .._system import System
from .surrogate import RESIDUALS, extend, surrogate

_POOL = 128
"""How many candidates are watched between two looks at all of them."""
_CONFIRMATIONS = 2
"""How many true errors in a row must be small: the indicator alone knows no absolute scale."""


class Search(NamedTuple):
    model: System
    """The system with a solver that needs no further factorization."""
    chosen: list[int]
    error: float
    """The estimated error of `model` at the candidates."""


def _survey(model: System, rows: Rows, indices: np.ndarray, galerkin: bool) -> tuple[Any, Any]:
    """At these candidates, the indicator and the responses."""
    plan = plan_vectors(model, rows, galerkin, len(indices))
    found = sweep(RESIDUALS[galerkin], model, take_rows(rows, indices), plan)
    sizes, responses = jax.device_get(found)
    misfit, size = np.moveaxis(np.nan_to_num(sizes, nan=np.inf), 1, 0)
    peak = np.where(np.isfinite(size), size, 0).max(axis=0)
    # A vector that is small in the span may be large outside it, so a large misfit always counts.
    with np.errstate(invalid="ignore"):
        weight = np.maximum(ratio(size, peak), np.minimum(misfit, 1))
        return np.nan_to_num(misfit * weight, nan=np.inf).max(axis=1), responses


def _true_error(exact: Any, responses: Any, where: int) -> float:
    """The error of the responses at one of their points, relative to their peaks."""
    corrected = [np.nan_to_num(np.array(group)) for group in responses]
    for group, value in zip(corrected, exact):
        group[where] = value[0]
    error = point_errors(tuple(corrected), responses)[:, where].max() ** 0.5
    return float(np.nan_to_num(error, nan=np.inf))


def search(system: System, rows: Rows, galerkin: bool, goal: float, most: int) -> Search:
    count = len(rows.sigma)
    everyone = np.arange(count)
    by_frequency = np.argsort(np.abs(rows.sigma), kind="stable")
    pool = by_frequency[np.linspace(0, count - 1, min(count, _POOL)).astype(int)]
    basis, chosen = np.empty((0, system.order)), []
    errors, gains = [np.inf] * _CONFIRMATIONS, [np.inf] * _CONFIRMATIONS
    where, indicator, responses = len(pool) // 3, None, None
    with progress_bar(None, "choosing points", "point") as bar:
        while True:
            chosen.append(int(pool[where]))
            found = jax.device_get(
                sweep_vectors(system, take_rows(rows, pool[[where]]), Recipe(galerkin, True), 1)
            )
            refuse_singular(None, found.singular, rows, chosen[-1])
            if indicator is not None:
                errors.append(_true_error(found.samples, responses, where))
                gains.append(errors[-1] / max(indicator[where], 1e-300))
            basis = extend(basis, np.vstack([side[0] for side in found.right + found.left]))
            model = surrogate(system, basis)
            bar.update()
            if len(chosen) == count or len(basis) == system.order:
                return Search(model, chosen, 0.0)
            measured, gain = max(errors[-_CONFIRMATIONS:]), max(gains[-_CONFIRMATIONS:])
            indicator, responses = _survey(model, rows, pool, galerkin)
            indicator[np.isin(pool, chosen)] = -1
            if measured <= goal or len(chosen) == most or indicator.max() < 0:
                overall = indicator[np.argsort(pool)]
                if count > len(pool):
                    overall = _survey(model, rows, everyone, galerkin)[0]
                    overall[chosen] = -1
                predicted = gain * overall.max() if np.isfinite(gain + overall.max()) else np.inf
                if max(measured, predicted) <= goal or len(chosen) == most:
                    return Search(model, chosen, max(errors[-1], predicted))
                if count > len(pool):
                    # Half of the pool stays spread out, since the peaks are read from it.
                    pool[1::2] = np.argsort(-overall)[: len(pool) // 2]
                    indicator, responses = _survey(model, rows, pool, galerkin)
                    indicator[np.isin(pool, chosen)] = -1
            where = int(indicator.argmax())
