"""One real basis for the right and the left vectors, and the projections that grow with it."""

import contextlib
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from ..._support import machine_memory, threaded_blas, to_dense
from ..subspaces import new_directions
from .full import Columns, FullModel, magnitude_sums, times
from .projected import ProjectedModel, ScaledBasis

MOST = 1200
"""The largest basis: beyond it, a sweep of the projected model costs more than it saves."""
_RESERVE = 200
"""Further vectors for the parts that are kept exactly, which take a few for each port."""
_MOST_BYTES = 6e9
"""The largest basis of a long model. It is fixed, so that no result depends on the machine."""
_SKETCH = 192
"""The rows of a sketched residual: several times the rank that one round looks for."""
_NEARLY_ALL = 0.6
"""With this share of all states, the whole space costs little more and is exact."""


def _sketch(n: int) -> sp.csc_array:
    """A random map to few rows that roughly keeps lengths and angles.

    It has two signs in each column (Kane and Nelson, "Sparser Johnson-Lindenstrauss Transforms",
    2014).
    """
    random = np.random.default_rng(0)
    rows = random.integers(_SKETCH // 2, size=(n, 2), dtype=np.int32) + [0, _SKETCH // 2]
    signs = (random.integers(2, size=2 * n, dtype=np.int8) - 0.5) * np.sqrt(2)
    return sp.csc_array((signs, rows.ravel(), np.arange(0, 2 * n + 1, 2)), shape=(_SKETCH, n))


class SearchBasis:
    """The rows of Q are orthonormal. `Q * scales[0]` is V, and `Q * scales[1]` is W.

    A real Q keeps whatever symmetry and definiteness the matrices have.
    """

    def __init__(self, full: FullModel, scales: Float[np.ndarray, "2 n"]):
        self.full, self.scales, self.size, self.sketch = full, scales, 0, _sketch(full.n)
        self._capacity = room = int(min(full.n, MOST + _RESERVE, max(32, _MOST_BYTES / 8 / full.n)))
        self.most = min(room, MOST)
        # Pages that are never written take no memory.
        self._Q = np.empty((int(min(room, machine_memory() / (16 * full.n))), full.n))
        dtype, terms = np.result_type(float, *(x.dtype for x in full.K)), len(full.K)
        self._K = np.zeros((terms, room, room), dtype)
        self._ports = [np.zeros((len(x), 0, x[0].shape[1])) for x in full.ports]
        # Scaled sums, since those of K itself would depend on the units of the other side.
        self._sums = np.array(full.each(lambda i: magnitude_sums(full.K[i], scales)))
        self._sizes = np.zeros((terms, 2, room))
        self._images = np.zeros((2, terms, _SKETCH, room), dtype)
        self.sketched_ports = [
            np.stack([self.shrink(left, to_dense(x)) for x in full.ports[left]])
            for left in (False, True)
        ]

    @property
    def is_complete(self) -> bool:
        return self.size == self.full.n

    @contextlib.contextmanager
    def reserve(self) -> Iterator[None]:
        """Let the basis grow past its usual limit, which the band alone may have reached."""
        usual, self.most = self.most, self._capacity
        try:
            yield
        finally:
            self.most = usual

    def shrink(self, left: bool, residuals: Columns) -> Columns:
        return times(self.sketch, self.scales[int(not left), :, None] * residuals)

    def images(self, left: bool) -> np.ndarray:
        """The sketches of each matrix of K times the basis."""
        return self._images[int(left), ..., : self.size]

    def model(self, size: int | None = None) -> ProjectedModel:
        """The projection onto the first `size` vectors."""
        k = self.size if size is None else size
        K, (rows, columns) = self._K[:, :k, :k], np.sqrt(self._sizes[..., :k]).swapaxes(0, 1)
        magnitudes = np.abs(K) if self.is_complete else rows[..., None] * columns[:, None]
        V, W = (ScaledBasis(self._Q[:k], scale) for scale in self.scales)
        B, C = (x[:, :k] for x in self._ports)
        return ProjectedModel(self.full, K, (B, C), (V, W), magnitudes)

    def complete(self) -> None:
        """Take the whole space, in the user's coordinates, which no rounding has mixed."""
        self.size, self._ports = 0, [x[:, :0] for x in self._ports]
        self._append(np.eye(self.full.n))

    def extend(self, left: bool, vectors: Columns) -> None:
        """Add what these right or left vectors hold beyond the basis."""
        if self.is_complete:
            return
        if np.iscomplexobj(vectors):
            vectors = np.hstack([vectors.real, vectors.imag])
        rows, Q = np.ascontiguousarray(vectors.T / self.scales[int(left)]), self._Q[: self.size]
        peaks = np.abs(rows).max(axis=1, keepdims=True, initial=0)
        rows = (rows / np.where(peaks > 0, peaks, 1))[(peaks[:, 0] > 0) & np.isfinite(peaks[:, 0])]
        with threaded_blas(len(rows) * Q.size):
            rows = new_directions(Q, rows, 1e-13 * np.linalg.norm(rows))
        if self.most == self.full.n and self.size + len(rows) > _NEARLY_ALL * self.most:
            self.complete()
        elif len(rows) and self.size < self.most:
            self._append(rows[: self.most - self.size])

    def _append(self, rows: Float[np.ndarray, "k n"]) -> None:
        full, old, new = self.full, self.size, slice(self.size, self.size + len(rows))
        if new.stop > len(self._Q):
            raise MemoryError(
                f"A basis of {new.stop} vectors would take more than half of this machine's "
                "memory. Raise `error`, or narrow `band`."
            )
        self._Q[new], self.size = rows, new.stop
        Q, alike = self._Q[: self.size], np.array_equal(*self.scales)
        vectors = [np.ascontiguousarray((rows * scale).T) for scale in self.scales]

        def project(i: int) -> None:
            matrix, used = full.K[i], full.used[i][0]
            image = self.scales[1, :, None] * (matrix @ vectors[0])
            self._K[i, : self.size, new] = times(Q[:, used], image[used])
            self._images[0, i, :, new] = times(self.sketch, image)
            if alike and full.symmetric[i]:
                self._K[i, new, :old] = self._K[i, :old, new].T
                self._K[i, new, new] = (self._K[i, new, new] + self._K[i, new, new].T) / 2
                self._images[1, i, :, new] = self._images[0, i, :, new]
            else:
                image = self.scales[0, :, None] * (matrix.T @ vectors[1])
                self._K[i, new, :old] = times(Q[:old, used], image[used]).T
                self._images[1, i, :, new] = times(self.sketch, image)

        full.each(project)
        for side in (0, 1):
            tests = vectors[1 - side]
            self._sizes[:, side, new] = self._sums[:, side] @ rows.T**2
            added = np.stack([(x.T @ tests).T for x in full.ports[side]])
            self._ports[side] = np.concatenate([self._ports[side], added], axis=1)
