"""The full system on the host: products with its matrices, and the sources of its terms."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Complex, Float, Inexact

from ..._linalg import Cost, Factors, Pattern, SparseLU, take_rows
from ..._model import (
    System,
    Term,
    has_loss_factor,
    refuse_empty_rows,
    solver_of,
    tabulate,
    terms_of,
)
from ..._support import (
    add_up,
    by_parts,
    compiled_side_by_side,
    complex_dtype,
    real_dtype,
    side_by_side,
    to_dense,
)
from ..interpolatory import left_sources, right_sources, term_groups

T = TypeVar("T")

Frequencies = Complex[np.ndarray, " count"]
Samples = Float[np.ndarray, "count d"]
Columns = Inexact[np.ndarray, "n k"]
Blocks = Complex[np.ndarray, "count n k"]

_BATCH_ENTRIES, _LONGEST_BATCH = 500_000, 16
"""The nonlinear terms see so many entries at once; more points would only pad short sweeps."""
_THREADED_FROM = 200_000
"""With fewer entries in K, a product takes less time than waking a thread."""
_PART_ENTRIES, _FEWEST_COLUMNS = 2**20, 8
"""Products with K take so many entries at once, since each matrix makes copies of them."""
_ALIKE = 2
"""Right and left scales that differ by fewer decades than this are merged."""


def as_columns(blocks: Blocks) -> Columns:
    return blocks.transpose(1, 0, 2).reshape(blocks.shape[1], -1)


def as_blocks(columns: Columns, count: int) -> Blocks:
    return columns.reshape(len(columns), count, -1).transpose(1, 0, 2)


def times(matrix: Any, columns: Columns) -> Columns:
    return matrix @ columns if np.iscomplexobj(matrix) else by_parts(matrix.__matmul__, columns)


@jax.jit
def _sources(groups: list[list[Term]], v: Any, w: Any, s: Any, p: Any) -> list[Any]:
    def one(v: Any, w: Any, s: Any, p: Any) -> list[Any]:
        def of(term: Term) -> Any:
            return right_sources(term, v, s, p) if w is None else left_sources(term, v, w, s, p)

        return [jnp.hstack(list(map(of, terms))) for terms in groups]

    return jax.vmap(one)(v, w, s, p)


def magnitude_sums(matrix: Any, scales: Float[np.ndarray, "2 n"]) -> Float[np.ndarray, "2 n"]:
    """Those of each row and of each column, once the states and the equations are scaled."""
    size, (right, left) = abs(matrix), scales
    return np.stack([left * (size @ right), right * (left @ size)])


def in_batches(
    function: Callable[..., T], rows: tuple[Any, ...], size: int, threads: bool = False
) -> T:
    """A compiled function of rows, on batches of one size, so that it compiles once."""

    def batch(first: int) -> T:
        return jax.device_get(function(*take_rows(rows, first + np.arange(size))))

    count = len(rows[-1])
    parts = (compiled_side_by_side if threads else map)(batch, range(0, max(count, 1), size))
    return jax.tree.map(lambda *xs: np.concatenate(xs)[:count], *parts)


def _is_multiple(a: np.ndarray, b: np.ndarray) -> bool:
    factor = np.vdot(b, a) / (np.vdot(b, b) or 1)
    return bool(np.linalg.norm(a - factor * b) <= 1e-13 * np.linalg.norm(a))


class FullModel:
    """`left` means the transposed equations throughout: `K^T w = C^T c` for `K v = B b`.

    The nonlinear vectors of a point come from its first `width` directions, or from all. With a
    `width` of zero there are none.
    """

    def __init__(self, system: System, width: int | None = None):
        refuse_empty_rows(system)
        self.system, self.n, self.width = system, system.order, width
        self.K = side_by_side(lambda matrix: matrix.to_host(), system.K.matrices)
        self.ports = (
            [matrix.to_host() for matrix in system.B.matrices],
            [matrix.to_host().T for matrix in system.C.matrices],
        )
        self.is_linear = not terms_of(system)
        self.groups = [] if width == 0 else list(term_groups(system).values())
        self.batch = int(np.clip(_BATCH_ENTRIES // self.n, 1, _LONGEST_BATCH))
        """How many points' vectors of length n are handled at once."""
        self.powers = np.array([kappa.exponent for kappa in system.K.coefficients])
        """The power of s in each term of K."""
        polynomial = all(kappa.is_monomial for kappa in system.K.coefficients)
        self.degree = int(self.powers.max()) if polynomial else None
        self.sums = np.array([magnitude_sums(x, np.ones((2, self.n))) for x in self.K])
        """For each matrix of K, the magnitudes in each row and in each column."""
        probe = np.random.default_rng(0).uniform(0.5, 1, self.n)
        self.symmetric = [
            bool((np.abs(matrix @ probe - probe @ matrix) <= 1e-14 * sums[0]).all())
            for matrix, sums in zip(self.K, self.sums)
        ]
        """For each matrix of K, whether it is symmetric."""

    @functools.cached_property
    def is_collocated(self) -> bool:
        """Whether K is symmetric and C is B transposed, so that W spans what V does."""
        first, *rest = (matrix for side in self.ports for matrix in side)
        return all(self.symmetric) and all(
            other.shape == first.shape and _is_multiple(to_dense(other), to_dense(first))
            for other in rest
        )

    @functools.cached_property
    def has_loss_factor(self) -> bool:
        return has_loss_factor(self.system)

    @property
    def oscillates(self) -> bool:
        return bool(self.powers.max() > 1)

    @functools.cached_property
    def pattern(self) -> Pattern:
        solver, matrices = solver_of(self.system), self.system.K.matrices
        return solver.pattern(matrices) if isinstance(solver, SparseLU) else Pattern(matrices)

    def kappa(self, s: Frequencies, p: Samples) -> Complex[np.ndarray, "count terms"]:
        return tabulate(self.system.K.coefficients, s, p)

    def gains(self, left: bool, s: Frequencies, p: Samples) -> Complex[np.ndarray, "count terms"]:
        """The coefficients of B or of C."""
        return tabulate((self.system.C if left else self.system.B).coefficients, s, p)

    def factor(
        self, kappa: Complex[np.ndarray, " terms"], make_room: Callable[[Cost], None]
    ) -> Factors:
        values = kappa if kappa.imag.any() else kappa.real
        return Factors(
            self.pattern, self.pattern.assemble(self.system.K.matrices, values), make_room
        )

    def each(self, function: Callable[[int], T]) -> list[T]:
        """`function` of the index of each matrix of K, on all cores where that pays."""
        indices = range(len(self.K))
        large = sum(matrix.size for matrix in self.K) > _THREADED_FROM
        return side_by_side(function, indices) if large else list(map(function, indices))

    @functools.cached_property
    def used(self) -> list[tuple[np.ndarray | slice, Any]]:
        """Each matrix of K on its own states, where those are few, as for a film on a surface."""
        states = (np.flatnonzero(sums.any(axis=0)) for sums in self.sums)
        return [
            (i, sp.csr_array(A)[i][:, i]) if 4 * len(i) < self.n else (slice(None), A)
            for i, A in zip(states, self.K)
        ]

    def apply(
        self, left: bool, kappa: Complex[np.ndarray, "k terms"], x: Columns, real: bool = False
    ) -> Columns:
        """K at each point, times that point's column; or the `real` part, for half the work."""

        def product(part: slice, i: int) -> Columns:
            used, matrix = self.used[i]
            matrix = matrix.T if left else matrix
            columns = x[used, part] * kappa[part, i]
            if real and not np.iscomplexobj(matrix):
                return matrix @ np.ascontiguousarray(columns.real)
            return times(matrix, columns).real if real else times(matrix, columns)

        dtype = float if real else np.result_type(float, x, kappa, *(A.dtype for A in self.K))
        total, width = np.zeros(x.shape, dtype), max(_FEWEST_COLUMNS, _PART_ENTRIES // self.n)
        for part in (slice(first, first + width) for first in range(0, x.shape[1], width)):
            for (used, _), image in zip(self.used, self.each(functools.partial(product, part))):
                total[used, part] += image
        return total

    def drive(self, left: bool, s: Frequencies, p: Samples, directions: np.ndarray) -> Columns:
        """B, or C transposed, at each point times that point's one direction."""
        gains = self.gains(left, s, p).T
        return add_up(times(x, directions.T * g) for x, g in zip(self.ports[left], gains))

    def sources(self, v: Blocks, w: Blocks | None, s: Frequencies, p: Samples) -> list[Blocks]:
        """By group of terms, the right-hand sides of the right vectors, or with `w` the left."""
        arguments = (
            *(None if x is None else x[..., : self.width].astype(complex_dtype()) for x in (v, w)),
            s.astype(complex_dtype()),
            p.astype(real_dtype()),
        )
        blocks = in_batches(functools.partial(_sources, self.groups), arguments, self.batch)
        return [block.astype(complex, copy=False) for block in blocks]

    def equilibrate(self, kappa: np.ndarray, alike: bool) -> Float[np.ndarray, "2 n"]:
        """Scales of the states and of the equations that take the units out of K.

        This is the iteration of Ruiz, "A Scaling Algorithm to Equilibrate Both Rows and Columns
        Norms in Matrices" (2001).
        """
        right = left = np.einsum("t,tn->n", np.abs(kappa), self.sums.sum(axis=1)) ** -0.5
        if all(self.symmetric) or alike:
            return np.stack([right, right])
        size = add_up(abs(value) * sp.csr_array(abs(x)) for value, x in zip(kappa, self.K))
        for _ in range(20):
            left, right = np.sqrt(left / (size @ right)), np.sqrt(right / (left @ size))
        # One scale for both sides keeps a dissipative K so.
        if np.ptp(np.log10(left / right)) < _ALIKE:
            right = left = np.sqrt(left * right)
        return np.stack([right, left])
