"""The size of a whole state, from its coordinates in the surrogate's basis."""

import numpy as np
from jaxtyping import Complex, Float

from ..surrogate import ProjectedModel, as_columns, norms

_MIXTURES = 256
"""So many random states show where the basis has its largest entries."""
_AT_ONCE = 32
"""Only so many states are held in their full length at a time."""


class FieldNorms:
    """The Euclidean norm and the largest entry of `V y`, each for the worst input.

    Neither needs a vector of the full length. The first comes from the Gram matrix of V, and the
    second from a few of its rows: those at which some state was seen to be largest.
    """

    def __init__(self, surrogate: ProjectedModel):
        self._surrogate = surrogate
        self._watched = np.empty(0, int)
        basis_vectors = np.eye(surrogate.order)
        mixtures = np.random.default_rng(0).standard_normal((surrogate.order, _MIXTURES))
        self.watch(np.hstack([basis_vectors, mixtures])[None])

    def watch(self, states: Complex[np.ndarray, "count r k"]) -> None:
        """From now on, look also at the entries where these states are largest."""
        basis = self._surrogate.bases[0]
        columns = np.nan_to_num(as_columns(states), posinf=0)
        for start in range(0, columns.shape[1], _AT_ONCE):
            lifted = basis.lift(columns[:, start : start + _AT_ONCE])
            largest = np.abs(lifted).argmax(axis=0)
            self._watched = np.union1d(self._watched, largest)
        self._rows = (basis.rows[:, self._watched] * basis.scale[self._watched]).T

    def __call__(self, states: Complex[np.ndarray, "count r k"]) -> Float[np.ndarray, "2 count"]:
        count, _, n_inputs = states.shape
        # The matrices are real, so they take the real and imaginary parts as columns of their own.
        columns = np.ascontiguousarray(as_columns(states)).view(float)

        # With the metric R, `‖V y‖ = ‖R y‖`.
        weighted = (self._surrogate.metric @ columns).view(complex)
        euclidean = norms(weighted.reshape(-1, count, n_inputs).swapaxes(0, 1))

        entries = (self._rows @ columns).reshape(len(self._rows), count, -1)
        squares = np.einsum("ijk,ijk->ij", entries, entries)
        largest = np.sqrt(squares.max(axis=0))
        return np.stack([euclidean, np.nan_to_num(largest, nan=np.inf)])
