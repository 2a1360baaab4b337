"""The size of a whole state, from its coordinates in the surrogate's basis."""

import numpy as np
from jaxtyping import Complex, Float

from ..surrogate import ProjectedModel, as_columns, norms

_MIXTURES, _AT_ONCE = 256, 32
"""How many random states show where the basis has its largest entries, and how many are held."""


class FieldNorms:
    """The Euclidean norm and the largest entry of `V y`, each for the worst input.

    Neither needs a vector of the full length. The first comes from the Gram matrix of V, and the
    second from a few of its rows: those at which some state was seen to be largest.
    """

    def __init__(self, surrogate: ProjectedModel):
        self._surrogate, self._watched = surrogate, np.empty(0, int)
        mixtures = np.random.default_rng(0).standard_normal((surrogate.order, _MIXTURES))
        self.watch(np.hstack([np.eye(surrogate.order), mixtures])[None])

    def watch(self, states: Complex[np.ndarray, "count r k"]) -> None:
        """From now on, look also at the entries where these states are largest."""
        basis, columns = self._surrogate.bases[0], np.nan_to_num(as_columns(states), posinf=0)
        for start in range(0, columns.shape[1], _AT_ONCE):
            largest = np.abs(basis.lift(columns[:, start : start + _AT_ONCE])).argmax(axis=0)
            self._watched = np.union1d(self._watched, largest)
        self._rows = (basis.rows[:, self._watched] * basis.scale[self._watched]).T

    def __call__(self, states: Complex[np.ndarray, "count r k"]) -> Float[np.ndarray, "2 count"]:
        columns, count = np.ascontiguousarray(as_columns(states)).view(float), len(states)
        whole = (self._surrogate.metric @ columns).view(complex).reshape(-1, count, states.shape[2])
        entries = (self._rows @ columns).reshape(len(self._rows), count, -1)
        largest = np.sqrt(np.einsum("ijk,ijk->ij", entries, entries).max(axis=0))
        return np.stack([norms(whole.swapaxes(0, 1)), np.nan_to_num(largest, nan=np.inf)])
