"""Recognizing a `build` whose matrices are sums of constant ones times monomials of p."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from ..._model import Coefficient, FitBasis, System, fitted, stretched
from ..._support import HostMatrix, add_up, epsilon, ratio
from .design import Samples
from .matrices import ROUNDINGS, Matrices, as_system, gather
from .regression import Data, ForwardSelection, exponents, principal, unit_rates

_SPARE = 2
"""There must be so many more builds than monomials, or any function would pass."""
_HIGHEST = 5
"""The highest degree that is tried: that of a plate's `E t^3 / L`."""
_MOST_CANDIDATES = 5000
"""A limit to the work for many parameters."""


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


def _candidate_powers(box: np.ndarray) -> Iterator[np.ndarray]:
    """Ever larger sets of exponents: of each degree, without and then with negative ones."""
    is_free = box[0] < box[1]
    is_positive = unit_rates(box) > 0
    for degree in range(_HIGHEST + 1):
        highest = np.where(is_free, degree, 0)
        yield exponents(np.zeros_like(highest), highest, degree)
        yield exponents(np.where(is_positive, -degree, 0), highest, degree)


def _needed(values: Data, chosen: list[int], data: np.ndarray) -> list[int]:
    """The chosen columns, without those that the others make needless. The last go first."""
    needed = chosen
    for column in reversed(chosen):
        fewer = [other for other in needed if other != column]
        if fewer and _explains(values[:, fewer], data):
            needed = fewer
    return needed


def _find_powers(box: np.ndarray, p: Samples, data: np.ndarray) -> np.ndarray | None:
    """The exponents of monomials that span the data, by rank-aware selection (Davies and Eldar,
    "Rank Awareness in Joint Sparse Recovery", 2012). Low degrees are tried first."""
    vectors, sizes = principal(data)
    span = vectors[:, sizes > ROUNDINGS * epsilon() * sizes[0]]
    if span.shape[1] > len(p) - _SPARE:
        return None
    for powers in _candidate_powers(box):
        if len(powers) > _MOST_CANDIDATES:
            break
        values = _monomials(powers, p)
        selection = ForwardSelection(span)
        selection.offer(values)
        while len(selection.chosen) < len(p) - _SPARE and selection.step() < np.inf:
            if _explains(values[:, selection.chosen], data):
                return powers[sorted(_needed(values, selection.chosen, data))]
            vectors, sizes = principal(selection.residual)
            selection.residual = vectors[:, sizes > 1e-6 * sizes[0]]
    return None


def _coefficient(box: np.ndarray, powers: Int[np.ndarray, " d"], reads_all: bool) -> Coefficient:
    """The monomial of p. With `reads_all`, it takes every parameter, also those that it ignores."""
    numerator = np.maximum(powers, 0)
    denominator = np.minimum(powers, 0)
    factors = np.repeat(np.arange(len(powers)), numerator)
    product = Coefficient(parameters=tuple(factors.tolist()))
    if not denominator.any() and not reads_all:
        return product
    rates = denominator * unit_rates(box)
    basis = FitBasis(box, rates[None], np.zeros_like(powers)[None])
    at_centre = np.exp([denominator @ stretched(box, box).mean(axis=0)])
    return product * fitted(basis, at_centre)


def recognize(box: np.ndarray, p: Samples, models: list[Matrices], unseen: int) -> System | None:
    """The system with parameters that equals all the models to rounding, if one is found.

    The last `unseen` models only confirm it.
    """
    seen = len(p) - unseen
    found = []
    for key, matrices in gather(models).items():
        # A row of C would mix all states, of which a parameter may touch few.
        data = _sketch([x.T for x in matrices] if key.part == "C" else matrices)
        powers = _find_powers(box, p[:seen], data[:seen])
        if powers is None or not _explains(_monomials(powers, p), data):
            return None
        weights = _solver(_monomials(powers, p[:seen]))
        for power, row in zip(powers, weights):
            found.append((key, power, row, matrices))

    # The result takes all of p, even if the last parameter does nothing.
    last_is_idle = not any(power[-1] for _, power, _, _ in found)
    summands = []
    for i, (key, power, row, matrices) in enumerate(found):
        coefficient = _coefficient(box, power, reads_all=last_is_idle and i == 0)
        matrix = add_up([weight * sample for weight, sample in zip(row, matrices)])
        summands.append((key, coefficient, matrix))
    return as_system(summands)
