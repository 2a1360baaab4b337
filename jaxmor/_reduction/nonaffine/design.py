"""The parameters at which `build` is called."""

import itertools

import numpy as np
from jaxtyping import Float

from ..._model import centred, stretched

Samples = Float[np.ndarray, "count d"]

_MOST_CORNERS = 32
"""All those of a box of five parameters."""
_RIVALS = 20
"""Each new point is the most remote of so many random ones."""


class Design:
    """Seeded points of a box. It remembers those that it has given out, and repeats none."""

    def __init__(self, box: Float[np.ndarray, "2 d"]):
        self.box = box
        self.free = box[0] < box[1]
        self.dimension = int(np.count_nonzero(self.free))
        self._random = np.random.default_rng(0)
        self.centre = self.parameters(np.zeros((1, len(self.free))))[0]
        self.corners = self._corners()
        """The lowest and the highest come first."""
        self._used = np.vstack([self.centre, self.corners])

    def _corners(self) -> Samples:
        """All of them, or a random few of very many."""
        signs = self._random.choice([-1.0, 1.0], (4 * _MOST_CORNERS, len(self.free)))
        if 2**self.dimension <= _MOST_CORNERS:
            ends = [(-1, 1) if is_free else (-1,) for is_free in self.free]
            signs = np.array(list(itertools.product(*ends)))
        corners = np.vstack([self.box, self.parameters(self._random.permutation(signs))])
        _, first_of_each = np.unique(corners, axis=0, return_index=True)
        return corners[np.sort(first_of_each)][:_MOST_CORNERS]

    def parameters(self, x: Samples) -> Samples:
        """The inverse of `centred`. What lies outside goes to the faces of the box."""
        lower, upper = self.box
        low, high = stretched(self.box, self.box)
        p = (low + high) / 2 + (high - low) / 2 * x
        is_logarithmic = lower > 0
        p = np.where(is_logarithmic, np.exp(np.where(is_logarithmic, p, 0)), p)
        return np.where(x <= -1, lower, np.where(x >= 1, upper, np.clip(p, lower, upper)))

    def random(self, count: int, reach: float = 1.0) -> Samples:
        """With Chebyshev's density, which keeps least squares stable (Cohen and Migliorati,
        "Optimal Weighted Least-Squares Methods", 2017). A `reach` above 1 puts some on the faces.

        A positive parameter may act through its logarithm or itself, so both scales get a share.
        """
        x = reach * np.cos(np.pi * self._random.random((count, len(self.free))))
        even = np.clip(self.box.mean(axis=0) + np.ptp(self.box, axis=0) / 2 * x, *self.box)
        return np.where(self._random.random(x.shape) < 0.25, even, self.parameters(x))

    def remoteness(self, p: Samples) -> Float[np.ndarray, " count"]:
        """The distance from the points so far, measured so that Chebyshev's are evenly spaced."""
        new = np.arccos(np.clip(centred(self.box, p), -1, 1))
        old = np.arccos(np.clip(centred(self.box, self._used), -1, 1))
        return np.linalg.norm(new[:, None] - old, axis=2).min(axis=1)

    def take(self, p: np.ndarray) -> np.ndarray:
        self._used = np.vstack([self._used, p])
        return p

    def spread(self) -> np.ndarray:
        """A new point, far from the others."""
        rivals = self.random(_RIVALS)
        return self.take(rivals[self.remoteness(rivals).argmax()])
