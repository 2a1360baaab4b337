"""Recognizing a `build` whose matrices are sums of constant ones times monomials of p."""

import numpy as np
from jaxtyping import Float, Int

from ..._model import Coefficient, FitBasis, System, fitted, stretched
from ..._support import HostMatrix, add_up, epsilon, ratio
from .design import Samples
from .matrices import ROUNDINGS, Matrices, as_system, gather
from .regression import Data, ForwardSelection, exponents, principal, unit_rates

_SPARE = 2
"""There must be so many more builds than monomials, or any function would pass."""
_HIGHEST, _MOST_CANDIDATES = 5, 5000
"""The degree of a plate's `E t^3 / L`; and a limit to the work for many parameters."""


def _monomials(powers: Int[np.ndarray, "terms d"], p: Samples) -> Data:
    return (p[:, None] ** powers).prod(axis=2)


def _sketch(matrices: list[HostMatrix]) -> np.ndarray:
    """Each matrix times one random vector. Every entry is measured against its own row, so that a
    film on a few nodes shows beside the conduction in all."""
    probe = np.random.default_rng(0).uniform(0.5, 1.5, matrices[0].shape[1])
    sizes = np.max([abs(x) @ probe for x in matrices], axis=0)
    return ratio(np.array([x @ probe for x in matrices]), sizes)


def _solver(values: Data) -> Float[np.ndarray, "terms count"]:
    sizes = np.linalg.norm(values, axis=0)
    return np.linalg.pinv(values / sizes) / sizes[:, None]


def _explains(values: Data, data: np.ndarray) -> bool:
    span = np.linalg.qr(values)[0]
    return bool(np.abs(data - span @ (span.T @ data)).max() <= ROUNDINGS * epsilon())


def _find_powers(box: np.ndarray, p: Samples, data: np.ndarray) -> np.ndarray | None:
    """The exponents of monomials that span the data, by rank-aware selection (Davies and Eldar,
    "Rank Awareness in Joint Sparse Recovery", 2012). Low degrees are tried first."""
    vectors, sizes = principal(data)
    span = vectors[:, sizes > ROUNDINGS * epsilon() * sizes[0]]
    if span.shape[1] > len(p) - _SPARE:
        return None
    free, positive = (box[0] < box[1]) * 1, (unit_rates(box) > 0) * 1
    for degree, lowest in ((k, x) for k in range(_HIGHEST + 1) for x in (0 * free, -k * positive)):
        if len(powers := exponents(lowest, degree * free, degree)) > _MOST_CANDIDATES:
            break
        values, selection = _monomials(powers, p), ForwardSelection(span)
        selection.offer(values)
        while len(selection.chosen) < len(p) - _SPARE and selection.step() < np.inf:
            if _explains(values[:, (chosen := selection.chosen)], data):
                for i in chosen[::-1]:
                    fewer = [k for k in chosen if k != i]
                    chosen = fewer if fewer and _explains(values[:, fewer], data) else chosen
                return powers[sorted(chosen)]
            vectors, sizes = principal(selection.residual)
            selection.residual = vectors[:, sizes > 1e-6 * sizes[0]]
    return None


def _coefficient(box: np.ndarray, powers: Int[np.ndarray, " d"], reads_all: bool) -> Coefficient:
    above, below = np.maximum(powers, 0), np.minimum(powers, 0)
    product = Coefficient(parameters=tuple(np.repeat(np.arange(len(powers)), above).tolist()))
    if not below.any() and not reads_all:
        return product
    basis = FitBasis(box, (below * unit_rates(box))[None], 0 * powers[None])
    return product * fitted(basis, np.exp([below @ stretched(box, box).mean(axis=0)]))


def recognize(box: np.ndarray, p: Samples, models: list[Matrices], unseen: int) -> System | None:
    """The system with parameters that equals all the models to rounding, if one is found.

    The last `unseen` models only confirm it.
    """
    seen, found = len(p) - unseen, []
    for key, matrices in gather(models).items():
        # A row of C would mix all states, of which a parameter may touch few.
        data = _sketch([x.T for x in matrices] if key.part == "C" else matrices)
        powers = _find_powers(box, p[:seen], data[:seen])
        if powers is None or not _explains(_monomials(powers, p), data):
            return None
        weights = _solver(_monomials(powers, p[:seen]))
        found += [(key, k, row, matrices) for k, row in zip(powers, weights)]
    # The result takes all of p, even if the last parameter does nothing.
    idle = not any(powers[-1] for _, powers, _, _ in found)
    return as_system(
        (key, _coefficient(box, k, idle and not i), add_up([w * x for w, x in zip(row, matrices)]))
        for i, (key, k, row, matrices) in enumerate(found)
    )
