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
"""The largest basis of a long model. It is fixed, so that no choice depends on the machine."""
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
    half = _SKETCH // 2
    # Each column has one entry in the upper half, and one in the lower.
    rows = random.integers(half, size=(n, 2), dtype=np.int32) + [0, half]
    bits = random.integers(2, size=2 * n, dtype=np.int8)
    entries = (bits - 0.5) * np.sqrt(2)
    column_starts = np.arange(0, 2 * n + 1, 2)
    return sp.csc_array((entries, rows.ravel(), column_starts), shape=(_SKETCH, n))


def _at_unit_peak(rows: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "kept n"]:
    """Each row over its largest entry, without those that are zero or not finite."""
    peaks = np.abs(rows).max(axis=1, initial=0)
    usable = np.isfinite(peaks) & (peaks > 0)
    return rows[usable] / peaks[usable, None]


class SearchBasis:
    """The rows of Q are orthonormal. `Q * scales[0]` is V, and `Q * scales[1]` is W.

    A real Q keeps whatever symmetry and definiteness the matrices have.
    """

    def __init__(self, full: FullModel, scales: Float[np.ndarray, "2 n"]):
        self.full = full
        self.scales = scales
        self.size = 0
        self.sketch = _sketch(full.n)
        affordable = max(32, _MOST_BYTES / 8 / full.n)
        capacity = int(min(full.n, MOST + _RESERVE, affordable))
        self._capacity = capacity
        self.most = min(capacity, MOST)

        # Pages that are never written take no memory.
        in_half_the_memory = machine_memory() / (16 * full.n)
        self._Q = np.empty((int(min(capacity, in_half_the_memory)), full.n))
        dtype = np.result_type(float, *(matrix.dtype for matrix in full.K))
        terms = len(full.K)
        self._K = np.zeros((terms, capacity, capacity), dtype)
        """`W^T A V` for each matrix A of K."""
        self._ports = [np.zeros((len(side), 0, side[0].shape[1])) for side in full.ports]
        """`W^T B` and `V^T C^T`, for each of their matrices."""
        self._sums = np.array(full.each(lambda i: magnitude_sums(full.K[i], scales)))
        """They are scaled, since those of K itself would depend on the units of the other side."""
        self._sizes = np.zeros((terms, 2, capacity))
        """`_sums` times the squares of each vector, which bounds the terms in an entry of `_K`."""
        self._images = np.zeros((2, terms, _SKETCH, capacity), dtype)
        self.sketched_ports = [
            np.stack([self.shrink(left, to_dense(matrix)) for matrix in full.ports[left]])
            for left in (False, True)
        ]

    @property
    def is_complete(self) -> bool:
        return self.size == self.full.n

    @contextlib.contextmanager
    def reserve(self) -> Iterator[None]:
        """Let the basis grow past its usual limit, which the band alone may have reached."""
        usual = self.most
        self.most = self._capacity
        try:
            yield
        finally:
            self.most = usual

    def shrink(self, left: bool, residuals: Columns) -> Columns:
        """The sketches of right or left residuals, in the scale of the other side."""
        scale = self.scales[0 if left else 1]
        return times(self.sketch, scale[:, None] * residuals)

    def images(self, left: bool) -> np.ndarray:
        """The sketches of each matrix of K times the basis."""
        return self._images[int(left), ..., : self.size]

    def model(self, size: int | None = None) -> ProjectedModel:
        """The projection onto the first `size` vectors."""
        k = self.size if size is None else size
        K = self._K[:, :k, :k]
        if self.is_complete:
            magnitudes = np.abs(K)
        else:
            # By Cauchy and Schwarz, this bounds `|W|^T |A| |V|`.
            row_sizes, column_sizes = np.sqrt(self._sizes[..., :k]).swapaxes(0, 1)
            magnitudes = row_sizes[..., None] * column_sizes[:, None]
        V, W = (ScaledBasis(self._Q[:k], scale) for scale in self.scales)
        B, C = (x[:, :k] for x in self._ports)
        return ProjectedModel(self.full, K, (B, C), (V, W), magnitudes)

    def complete(self) -> None:
        """Take the whole space, in the user's coordinates, which no rounding has mixed."""
        self.size = 0
        self._ports = [side[:, :0] for side in self._ports]
        self._append(np.eye(self.full.n))

    def extend(self, left: bool, vectors: Columns) -> None:
        """Add what these right or left vectors hold beyond the basis."""
        if self.is_complete:
            return
        if np.iscomplexobj(vectors):
            vectors = np.hstack([vectors.real, vectors.imag])
        rows = _at_unit_peak(np.ascontiguousarray(vectors.T / self.scales[int(left)]))
        Q = self._Q[: self.size]
        with threaded_blas(len(rows) * Q.size):
            rows = new_directions(Q, rows, 1e-13 * np.linalg.norm(rows))
        may_take_all = self.most == self.full.n
        if may_take_all and self.size + len(rows) > _NEARLY_ALL * self.most:
            self.complete()
        elif len(rows) and self.size < self.most:
            self._append(rows[: self.most - self.size])

    def _append(self, rows: Float[np.ndarray, "k n"]) -> None:
        """Add orthonormal rows to Q, and border each projection with them."""
        full = self.full
        old = slice(self.size)
        new = slice(self.size, self.size + len(rows))
        if new.stop > len(self._Q):
            raise MemoryError(
                f"A basis of {new.stop} vectors would take more than half of this machine's "
                "memory. Raise `error`, or narrow `band`."
            )
        self._Q[new] = rows
        self.size = new.stop
        Q = self._Q[: self.size]
        right_scale, left_scale = self.scales
        is_galerkin = np.array_equal(right_scale, left_scale)
        V_new = np.ascontiguousarray((rows * right_scale).T)
        W_new = np.ascontiguousarray((rows * left_scale).T)

        def project(i: int) -> None:
            matrix = full.K[i]
            used, _ = full.used[i]
            projected = self._K[i]
            right_images, left_images = self._images[:, i]

            image = left_scale[:, None] * (matrix @ V_new)
            projected[: self.size, new] = times(Q[:, used], image[used])
            right_images[:, new] = times(self.sketch, image)
            if is_galerkin and full.symmetric[i]:
                projected[new, old] = projected[old, new].T
                projected[new, new] = (projected[new, new] + projected[new, new].T) / 2
                left_images[:, new] = right_images[:, new]
            else:
                image = right_scale[:, None] * (matrix.T @ W_new)
                projected[new, old] = times(Q[old, used], image[used]).T
                left_images[:, new] = times(self.sketch, image)

        full.each(project)
        for side, tests in enumerate((W_new, V_new)):
            self._sizes[:, side, new] = self._sums[:, side] @ rows.T**2
            added = np.stack([(matrix.T @ tests).T for matrix in full.ports[side]])
            self._ports[side] = np.concatenate([self._ports[side], added], axis=1)
