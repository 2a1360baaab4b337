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
from ..modal import ModalDamping

T = TypeVar("T")

Frequencies = Complex[np.ndarray, " count"]
Samples = Float[np.ndarray, "count d"]
Columns = Inexact[np.ndarray, "n k"]
Blocks = Complex[np.ndarray, "count n k"]

_BATCH_ENTRIES = 500_000
"""The nonlinear terms see so many entries at once."""
_LONGEST_BATCH = 16
"""More points at once would only pad short sweeps."""
_THREADED_FROM = 200_000
"""With fewer entries in K, a product takes less time than waking a thread."""
_PART_ENTRIES = 2**20
"""Products with K take so many entries at once, since each matrix makes copies of them."""
_FEWEST_COLUMNS = 8
"""They take at least so many columns, however long those are."""
_ALIKE = 2
"""Right and left scales that differ by fewer decades than this are merged."""


def as_columns(blocks: Blocks) -> Columns:
    return blocks.transpose(1, 0, 2).reshape(blocks.shape[1], -1)


def as_blocks(columns: Columns, count: int) -> Blocks:
    return columns.reshape(len(columns), count, -1).transpose(1, 0, 2)


def times(matrix: Any, columns: Columns) -> Columns:
    """`matrix @ columns`, without a complex copy of a real matrix."""
    if np.iscomplexobj(matrix):
        return matrix @ columns
    return by_parts(matrix.__matmul__, columns)


@jax.jit
def _sources(groups: list[list[Term]], v: Any, w: Any, s: Any, p: Any) -> list[Any]:
    def at_point(v: Any, w: Any, s: Any, p: Any) -> list[Any]:
        def of_term(term: Term) -> Any:
            if w is None:
                return right_sources(term, v, s, p)
            return left_sources(term, v, w, s, p)

        return [jnp.hstack([of_term(term) for term in terms]) for terms in groups]

    return jax.vmap(at_point)(v, w, s, p)


def magnitude_sums(matrix: Any, scales: Float[np.ndarray, "2 n"]) -> Float[np.ndarray, "2 n"]:
    """Those of each row and of each column, once the states and the equations are scaled."""
    right, left = scales
    magnitudes = abs(matrix)
    row_sums = left * (magnitudes @ right)
    column_sums = right * (left @ magnitudes)
    return np.stack([row_sums, column_sums])


def in_batches(
    function: Callable[..., T], rows: tuple[Any, ...], size: int, threads: bool = False
) -> T:
    """A compiled function of rows, on batches of one size, so that it compiles once."""

    def batch(first: int) -> T:
        arguments = take_rows(rows, first + np.arange(size))
        return jax.device_get(function(*arguments))

    count = len(rows[-1])
    starts = range(0, max(count, 1), size)
    parts = compiled_side_by_side(batch, starts) if threads else map(batch, starts)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def _is_symmetric(matrix: Any, row_sums: np.ndarray, probe: np.ndarray) -> bool:
    """By one random vector, which costs far less than a transpose."""
    asymmetry = np.abs(matrix @ probe - probe @ matrix)
    return bool((asymmetry <= 1e-14 * row_sums).all())


def _is_multiple(a: np.ndarray, b: np.ndarray) -> bool:
    factor = np.vdot(b, a) / (np.vdot(b, b) or 1)
    return bool(np.linalg.norm(a - factor * b) <= 1e-13 * np.linalg.norm(a))


class FullModel:
    """`left` means the transposed equations throughout: `K^T w = C^T c` for `K v = B b`.

    The nonlinear vectors of a point come from its first `width` directions, or from all. With a
    `width` of zero there are none. Its matrices lack the `damping`, which only projections have.
    """

    def __init__(
        self, system: System, width: int | None = None, damping: ModalDamping | None = None
    ):
        refuse_empty_rows(system)
        self.damping = damping
        self.system = system
        self.n = system.order
        self.width = width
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
            _is_symmetric(matrix, row_sums, probe)
            for matrix, (row_sums, _) in zip(self.K, self.sums)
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
    def has_algebraic_rows(self) -> bool:
        """Whether some equation holds no derivative."""
        return not self.sums[self.powers > 0, 0].any(axis=0).all()

    @property
    def oscillates(self) -> bool:
        return bool(self.powers.max() > 1)

    @functools.cached_property
    def pattern(self) -> Pattern:
        solver = solver_of(self.system)
        matrices = self.system.K.matrices
        return solver.pattern(matrices) if isinstance(solver, SparseLU) else Pattern(matrices)

    def kappa(self, s: Frequencies, p: Samples) -> Complex[np.ndarray, "count terms"]:
        """The coefficients of K."""
        return tabulate(self.system.K.coefficients, s, p)

    def gains(self, left: bool, s: Frequencies, p: Samples) -> Complex[np.ndarray, "count terms"]:
        """The coefficients of B or of C."""
        port = self.system.C if left else self.system.B
        return tabulate(port.coefficients, s, p)

    def factor(
        self, kappa: Complex[np.ndarray, " terms"], make_room: Callable[[Cost], None]
    ) -> Factors:
        values = kappa if kappa.imag.any() else kappa.real
        K = self.pattern.assemble(self.system.K.matrices, values)
        return Factors(self.pattern, K, make_room)

    def each(self, function: Callable[[int], T]) -> list[T]:
        """`function` of the index of each matrix of K, on all cores where that pays."""
        indices = range(len(self.K))
        if sum(matrix.size for matrix in self.K) > _THREADED_FROM:
            return side_by_side(function, indices)
        return [function(i) for i in indices]

    @functools.cached_property
    def used(self) -> list[tuple[np.ndarray | slice, Any]]:
        """Each matrix of K on its own states, where those are few, as for a film on a surface."""
        parts: list[tuple[np.ndarray | slice, Any]] = []
        for matrix, sums in zip(self.K, self.sums):
            states = np.flatnonzero(sums.any(axis=0))
            if len(states) < self.n / 4:
                parts.append((states, sp.csr_array(matrix)[states][:, states]))
            else:
                parts.append((slice(None), matrix))
        return parts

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
            image = times(matrix, columns)
            return image.real if real else image

        dtype = float if real else np.result_type(float, x, kappa, *(A.dtype for A in self.K))
        total = np.zeros(x.shape, dtype)
        width = max(_FEWEST_COLUMNS, _PART_ENTRIES // self.n)
        for first in range(0, x.shape[1], width):
            part = slice(first, first + width)
            # No name holds the images, so that they are freed before the next are made.
            for (used, _), image in zip(self.used, self.each(functools.partial(product, part))):
                total[used, part] += image
        return total

    def drive(self, left: bool, s: Frequencies, p: Samples, directions: np.ndarray) -> Columns:
        """B, or C transposed, at each point times that point's one direction."""
        terms = zip(self.ports[left], self.gains(left, s, p).T)
        return add_up(times(matrix, directions.T * gain) for matrix, gain in terms)

    def sources(self, v: Blocks, w: Blocks | None, s: Frequencies, p: Samples) -> list[Blocks]:
        """By group of terms, the right-hand sides of the right vectors, or with `w` the left."""
        v = v[..., : self.width].astype(complex_dtype())
        if w is not None:
            w = w[..., : self.width].astype(complex_dtype())
        rows = (v, w, s.astype(complex_dtype()), p.astype(real_dtype()))
        blocks = in_batches(functools.partial(_sources, self.groups), rows, self.batch)
        return [block.astype(complex, copy=False) for block in blocks]

    def equilibrate(self, kappa: np.ndarray, alike: bool) -> Float[np.ndarray, "2 n"]:
        """Scales of the states and of the equations that take the units out of K.

        This is the iteration of Ruiz, "A Scaling Algorithm to Equilibrate Both Rows and Columns
        Norms in Matrices" (2001).
        """
        scale = np.einsum("t,tn->n", np.abs(kappa), self.sums.sum(axis=1)) ** -0.5
        if all(self.symmetric) or alike:
            return np.stack([scale, scale])

        magnitudes = add_up(abs(c) * sp.csr_array(abs(matrix)) for c, matrix in zip(kappa, self.K))
        right = left = scale
        for _ in range(20):
            row_sums = magnitudes @ right
            column_sums = left @ magnitudes
            left = np.sqrt(left / row_sums)
            right = np.sqrt(right / column_sums)
        # One scale for both sides keeps a dissipative K so.
        if np.ptp(np.log10(left / right)) < _ALIKE:
            right = left = np.sqrt(left * right)
        return np.stack([right, left])
