"""The error of one response of a part, for any Galerkin projection of its interior states."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..._support import ratio
from ..surrogate import PORT_MARGIN, by_port, norms

_NOISE = 1e-10
"""A response this far below the terms that were summed for it is rounding error."""
_SKETCH = 8
"""So many vectors find the spectral norm of a larger matrix, to a percent or so."""

Values = Complex[np.ndarray, "count q m"]
Measures = Float[np.ndarray, "measures count"]


class Response(NamedTuple):
    """`direct + C K^-1 B` at some points."""

    K: Complex[np.ndarray, "count k k"]
    B: Complex[np.ndarray, "count k m"]
    C: Complex[np.ndarray, "count q k"]
    direct: Values | float = 0.0

    def through(self, rows: Float[np.ndarray, "order k"]) -> Values:
        """`C K^-1 B` for the projection on these rows."""
        return self.C @ rows.T @ np.linalg.solve(rows @ self.K @ rows.T, rows @ self.B)


def _spectral(values: Complex[np.ndarray, "count q m"]) -> Float[np.ndarray, " count"]:
    if min(values.shape[1:]) <= 2 * _SKETCH:
        return norms(values)
    x = np.random.default_rng(0).standard_normal((values.shape[2], _SKETCH))
    for _ in range(3):
        images = np.linalg.qr(values @ x)[0]
        x = (images.conj().mT @ values).conj().mT
    return norms(x)


class Check:
    """In the norm of the response, and in each output and input that counts `alone`.

    It takes its points a few at a time, since each has matrices of the size of the interface.
    """

    def __init__(self, alone: Bool[np.ndarray, " q+m"]):
        self._alone = alone
        self._parts: list[tuple[Response, Values]] = []
        self._measured: list[np.ndarray] = []

    def _measures(self, values: Values) -> Measures:
        ports = by_port(values)[self._alone] if self._alone.any() else np.zeros((0, len(values)))
        return np.vstack([_spectral(values), ports])

    def add(self, wide: Response, earlier: Response | None) -> None:
        """Further points, for the wide model and for the one before it."""
        states = np.linalg.solve(wide.K, wide.B)
        inner = wide.C @ states
        whole = wide.direct + inner
        sizes = self._measures(whole)
        gaps = 0 * sizes
        if earlier is not None:
            theirs = earlier.direct + earlier.C @ np.linalg.solve(earlier.K, earlier.B)
            gaps = self._measures(theirs - whole)
        terms = np.linalg.norm(wide.C, axis=2)[..., None] * np.linalg.norm(states, axis=1)[:, None]
        self._measured.append(np.stack([sizes, gaps, _NOISE * self._measures(terms)]))
        self._parts.append((Response(wide.K, wide.B.copy(), wide.C.copy()), inner))

    def close(self, has_say: Bool[np.ndarray, " count"], scale: np.ndarray | None = None) -> None:
        """Errors are over the peak of the points that have a say in it, or over this `scale`.

        At any other point the response itself is the measure, where that is larger.
        """
        sizes, gaps, noise = np.concatenate(self._measured, axis=2)
        peaks = np.maximum(sizes[:, has_say].max(axis=1), noise[:, has_say].max(axis=1))
        self.peak = float(peaks[0])
        self._scales = np.maximum(sizes, peaks[:, None])
        self._scales[1:] *= PORT_MARGIN
        if scale is not None:
            self._scales[0] = scale
        self.change = float(ratio(gaps, self._scales).max())
        """From the earlier model to the wide one."""
        ends = np.cumsum([len(inner) for _, inner in self._parts])[:-1]
        pairs = zip(self._parts, np.split(self._scales, ends, axis=1))
        self.gramians = np.concatenate([self._gramians(part, own) for (part, _), own in pairs])
        """At each point, that of the states and the adjoint ones, whose misfits make the error."""

    def _gramians(self, response: Response, scales: Measures) -> Float[np.ndarray, "count k k"]:
        K, B, C, _ = response
        lifts = np.ones((len(self._alone), len(K)))
        lifts[self._alone] = np.maximum(ratio(scales[0], scales[1:]), 1)
        of_outputs, of_inputs = np.split(lifts.T[:, None], [C.shape[1]], axis=2)
        loads = np.concatenate([B * of_inputs, C.mT * of_outputs], axis=2)
        sides = np.split(np.linalg.solve(K, loads), [B.shape[2]], axis=2)
        right_size, left_size = (np.linalg.norm(x, axis=(1, 2), keepdims=True) for x in sides)
        # The error is the product of the two misfits, which is least if they have one size.
        both = np.concatenate([ratio(sides[0], right_size), ratio(sides[1], left_size)], axis=2)
        parts = np.concatenate([both.real, both.imag], axis=2)
        return parts @ parts.mT * ratio(right_size * left_size, scales[0, :, None, None])

    def errors(self, rows: Float[np.ndarray, "order k"]) -> Float[np.ndarray, " count"]:
        """Of the projection on these rows."""
        gaps = [self._measures(part.through(rows) - inner) for part, inner in self._parts]
        return ratio(np.hstack(gaps), self._scales).max(axis=0)
