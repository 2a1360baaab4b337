"""The joint sparsity pattern of K's matrices, and the analyses that all points share."""

import collections
import functools
import threading
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from jaxtyping import Inexact

from ...storage import Matrix
from .methods import Circuit, Cost, DenseLapack, Method, SuperLU, Supernodal, Symmetric

Entries = Inexact[np.ndarray, " entries"]
"""The values of one matrix, in the order of a `Pattern`."""

METHODS: dict[str, tuple[type[Method], dict[str, float]]] = {
    "dense": (DenseLapack, {}),
    # rslab would refuse small pivots, which a graded matrix has without being singular.
    "ldlt": (Symmetric, {"force_accept": True}),
    # It cannot delay the zero pivots of a saddle point, so lift them and leave it to refinement.
    "lifted ldlt": (Symmetric, {"preconditioner": 1e-9}),
    "lu": (Supernodal, {}),
    "klu": (Circuit, {}),
    "superlu": (SuperLU, {}),
}
"""The methods and their options, from the fastest to the surest."""


_MIRROR_GROWTH = 1.05
"""A pattern is made symmetric, so that LDL^T can serve, if that enlarges it by no more."""
_ASYMMETRY = 1e-14
"""What rounding in an assembly leaves of `A - A.T`, relative to each column."""
_DENSE_SHARE = 0.25
"""The factors of a fuller matrix are dense, and LAPACK is then the faster."""


def _ones(rows: np.ndarray, columns: np.ndarray, n: int) -> sp.csc_array:
    return sp.csc_array((np.ones(len(rows), bool), (rows, columns)), shape=(n, n))


class Pattern:
    def __init__(self, matrices: Sequence[Matrix]):
        self.n = n = matrices[0].shape[0]
        positions = [matrix.positions() for matrix in matrices]
        # Mass, damping and stiffness often have one pattern.
        twins = [
            next(j for j, other in enumerate(positions) if all(map(np.array_equal, own, other)))
            for own in positions
        ]
        union = functools.reduce(sp.csc_array.__add__, (_ones(*positions[j], n) for j in {*twins}))
        # Assembly can leave a rounding error on one side of the diagonal and a zero on the other.
        both = union + union.T
        mirrored = both.nnz <= _MIRROR_GROWTH * union.nnz
        union = both if mirrored else union
        union.sort_indices()
        self.indices, self.pointers = union.indices, union.indptr
        numbered = self.matrix(np.arange(union.nnz, dtype=self.pointers.dtype))
        slots = {j: numbered[positions[j]] for j in {*twins} if len(positions[j][0])}
        self._slots = [slots.get(j, self.indices[:0]) for j in twins]
        self._mirror = numbered.tocsr().data if mirrored else None
        self._methods: dict[type[Method], Method] = {}
        self._costs: dict[tuple[str, np.dtype], Cost] = {}
        self._lock = threading.Lock()
        self.record: collections.Counter[str] = collections.Counter()
        """For each method, its successes less the failures that a later one made good."""

    def matrix(self, entries: Entries) -> sp.csc_array:
        matrix = sp.csc_array((entries, self.indices, self.pointers), shape=(self.n, self.n))
        matrix.has_canonical_format = True
        return matrix

    def assemble(self, matrices: Sequence[Matrix], values: np.ndarray) -> Entries:
        """The sum of `values[i] * matrices[i]`, in double precision."""
        parts = [matrix.entries()[2] for matrix in matrices]
        entries = np.zeros(len(self.indices), np.result_type(float, values, *parts))
        for slots, value, part in zip(self._slots, values.astype(entries.dtype), parts):
            np.add.at(entries, slots, value * part)
        return entries

    def _is_symmetric(self, entries: Entries) -> bool:
        """To within the rounding errors of an assembly, which refinement then makes good."""
        if self._mirror is None:
            return False
        gaps, sizes = (
            np.add.reduceat(np.abs(x), np.minimum(self.pointers[:-1], len(x) - 1))
            for x in (entries - entries[self._mirror], entries)
        )
        return bool((gaps <= _ASYMMETRY * sizes).all())

    def ladder(self, entries: Entries) -> list[str]:
        """The methods to try for this matrix, without those that keep failing on the pattern."""
        if len(entries) > _DENSE_SHARE * self.n**2:
            return ["dense", "superlu"]
        names = list(METHODS)[1 if self._is_symmetric(entries) else 3 :]
        return [
            name for name in names if self.record[name] > -2 and METHODS[name][0].is_available()
        ]

    def method(self, name: str, entries: Entries) -> Method:
        kind = METHODS[name][0]
        with self._lock:
            if kind not in self._methods:
                self._methods[kind] = kind(self.matrix(entries))
            return self._methods[kind]

    def cost(self, name: str, entries: Entries) -> Cost:
        key = name, entries.dtype
        if key not in self._costs:
            with METHODS[name][0].guarded():
                held, peak, flops = self.method(name, entries).cost(entries.dtype)
            # The check keeps the matrix and its magnitudes.
            kept = entries.nbytes + 8 * len(entries)
            self._costs[key] = Cost(held + kept, peak + kept, flops)
        return self._costs[key]
