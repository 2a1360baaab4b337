"""Replacing many vectors X (rows) by a few, `F = Z^H X`, with the same Gram matrix.

Z is an orthonormal basis of a random sketch `X Omega`. F keeps the sizes of the directions, which
is what makes one dominant, so it can stand in for X in Algorithm 1. The diagonal of the sketch's
R factor estimates what each further row of F would add, and so shows when the sketch is too narrow.
This is the adaptive range finder of Halko, Martinsson and Tropp, "Finding Structure with
Randomness" (2011).
"""

import threading
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from ..._support import AnyArray, SameArray, epsilon, library, one_at_a_time, real_dtype

SPARE = 4
"""How many directions in a row must be negligible before the rank counts as found."""

NEGLIGIBLE = 256
"""A direction counts as rounding error below this many epsilons of the largest."""

_BLOCK = 16
"""A pass over the vectors costs as much as some thirty more columns, so widen in big steps."""
_SLAB = 8192
"""So many entries of a few dozen vectors stay in the cache."""
_OVERFLOW = "The basis vectors are not finite: a polynomial term overflows or returns NaN."


def _negligible(sizes: Any) -> Any:
    return abs(sizes) <= NEGLIGIBLE * epsilon() * abs(sizes).max()


def factor_rank(factor: AnyArray) -> int:
    """The rank of a concrete factor, whose rows shrink in step with its singular values."""
    return int((~_negligible(library(factor).linalg.norm(factor, axis=1))).sum())


def compress_to_width(x: Inexact[Array, "k n"], width: int) -> tuple[Array, Bool[Array, ""]]:
    """Z for a static width, and whether that was wide enough; for use in a traced function."""
    x = jax.lax.stop_gradient(x)
    width = min(width, *x.shape)
    probes = jax.random.uniform(jax.random.key(0), (x.shape[1], width), real_dtype(), -1, 1)
    z, r = one_at_a_time(lambda y: tuple(jnp.linalg.qr(y)))(x @ probes)
    return z, (width == min(x.shape)) | _negligible(r.diagonal())[-SPARE:].all()


class SketchCompressor:
    """Compresses concrete vectors of length `n`, with a sketch that widens until it fits.

    Long vectors are handled in slabs of entries, so that no stack of them is ever copied whole.
    A probe is the Kronecker product of one random number per slab and one per entry of a slab.
    """

    def __init__(self, n: int):
        self._slabs = [slice(start, start + _SLAB) for start in range(0, n, _SLAB)]
        self._probes = np.empty((0, len(self._slabs) + min(n, _SLAB)), real_dtype())
        self._random = np.random.default_rng(0)
        self._lock = threading.Lock()

    def _probe_rows(self, start: int, stop: int) -> np.ndarray:
        with self._lock:
            missing = stop - len(self._probes)
            if missing > 0:
                fresh = self._random.random((missing, self._probes.shape[1]), self._probes.dtype)
                self._probes = np.vstack([self._probes, fresh - 0.5])
            return self._probes[start:stop]

    def _in_slabs(self, parts: Sequence[AnyArray]) -> Iterator[AnyArray]:
        for slab in self._slabs:
            pieces = [part[:, slab] for part in parts]
            yield pieces[0] if len(pieces) == 1 else library(pieces[0]).vstack(pieces)

    def _sketch(self, parts: Sequence[AnyArray], start: int, stop: int) -> Any:
        outer, inner = np.hsplit(self._probe_rows(start, stop), [len(self._slabs)])
        outer = outer + np.copysign(0.5, outer)  # A factor near zero would hide its slab.
        slabs = enumerate(self._in_slabs(parts))
        return sum((x @ inner[:, : x.shape[1]].T) * outer[:, i] for i, x in slabs)

    def _combine(self, weights: Any, parts: Sequence[AnyArray]) -> Any:
        if library(parts[0]) is not np:
            return jnp.hstack([weights @ x for x in self._in_slabs(parts)])
        result = np.empty((len(weights), parts[0].shape[1]), weights.dtype)
        for slab, x in zip(self._slabs, self._in_slabs(parts)):
            np.matmul(weights, x, out=result[:, slab])
        return result

    def __call__(self, *parts: SameArray, expected: int = 0) -> SameArray:
        """The factor of the stacked parts, whose rank is at least about `expected`."""
        xp = library(parts[0])
        rows = sum(map(len, parts))
        most = min(rows, parts[0].shape[1])
        sketch = xp.zeros((rows, 0), parts[0].dtype)
        width = max(2 * _BLOCK, expected) + _BLOCK // 2
        while True:
            width = min(width, most)
            sketch = xp.hstack([sketch, self._sketch(parts, sketch.shape[1], width)])
            if not xp.isfinite(sketch).all():
                raise ValueError(_OVERFLOW)
            z, r = xp.linalg.qr(sketch)
            needed = np.flatnonzero(~np.asarray(_negligible(r.diagonal())))
            rank = int(needed.max(initial=-1)) + 1
            if rank + SPARE <= width or width == most:
                return self._combine(z[:, : rank + SPARE].conj().T, parts)
            width += max(_BLOCK, width // 2)
