"""A projection of the full model, solved at many points at once."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Inexact

from ..._linalg import Dense
from ..._model import MatrixSum, Roots, System, Verdict, as_sum, judge, polynomial_eigenvalues
from ..._support import AnyArray, by_parts, ratio, side_by_side, threaded_blas, to_device
from ..hyperreduction import RowSampling
from ..interpolatory import PointBatch
from ..projection import Realization, realize
from .full import Blocks, Columns, FullModel, Samples, as_blocks, as_columns, times
from .sweeps import DenseSweeps, Solve

CHUNK_ENTRIES = 300_000
"""The matrices of so many entries fit into a core's cache."""
_FEWEST_POINTS = 4
"""Larger matrices come from memory anyway, and so many points share each reading of them."""
_STATES_AT_ONCE = 8192
PORT_MARGIN = 10
"""Over its own peak, a port may be off by so many times the error that was asked for."""
_VANISHING = 1e-4
"""A response may vanish at some parameter. So no peak counts as less than this share of the median
over the box."""
_CANCELLED = 1e-12
"""A response this far below the terms that were summed for it is rounding noise."""

Responses = list[Complex[np.ndarray, "count q columns"]]
"""The transfer functions along the points' directions: the linear one, then one for each group."""


class SweepSolution(NamedTuple):
    right: list[Blocks]
    left: list[Blocks]
    """By group, the points' vectors in the coordinates of the projection."""
    responses: Responses
    noise: Float[np.ndarray, " count"]
    """What rounding errors in K do to the linear response."""
    floors: Float[np.ndarray, "count q columns"] = np.zeros((0, 0, 0))
    """Below these, the entries of the linear response cannot be told from rounding errors."""


def norms(values: np.ndarray) -> Float[np.ndarray, " count"]:
    """The spectral norm at each point; infinite where a solve failed."""
    finite = np.isfinite(values).all(axis=(1, 2))
    sizes = np.linalg.matrix_norm(np.where(finite[:, None, None], values, 0), ord=2)
    return np.where(finite, sizes, np.inf)


def gaps(first: Responses, second: Responses) -> Float[np.ndarray, "groups count"]:
    return np.stack([norms(a - b) for a, b in zip(first, second)])


def peaks_of(responses: Responses) -> Float[np.ndarray, " groups"]:
    sizes = np.stack([norms(response) for response in responses])
    peaks = np.nan_to_num(sizes, posinf=0).max(axis=1)
    # A transfer function that vanishes has no scale to measure against.
    return np.where(peaks > 0, peaks, np.inf)


def peaks_by_parameter(
    sizes: Float[np.ndarray, "measures count"], p: Samples, first: int | None = None
) -> Float[np.ndarray, "measures #count"]:
    """For each point, the largest size among the points that have its parameters.

    The median for `_VANISHING` is that of the parameters of the `first` so many points.
    """
    if not p.size:
        return sizes.max(axis=1, keepdims=True, initial=0)
    # The points with the same parameters make a line.
    lines, line_of_point = np.unique(p, axis=0, return_inverse=True)
    line_of_point = line_of_point.ravel()
    peaks = np.zeros((len(lines), len(sizes)))
    np.maximum.at(peaks, line_of_point, sizes.T)
    known = peaks[np.unique(line_of_point[:first])]
    typical = np.maximum(np.median(known, axis=0), _VANISHING**2 * known.max(axis=0))
    peaks = np.maximum(peaks, _VANISHING * typical)
    return peaks[line_of_point].T


def by_port(values: np.ndarray) -> Float[np.ndarray, "q+k count"]:
    """The norm of each output's row, and then of each input's column."""
    with np.errstate(all="ignore"):
        outputs = np.linalg.norm(values, axis=2)
        inputs = np.linalg.norm(values, axis=1)
    sizes = np.hstack([outputs, inputs]).T
    return np.nan_to_num(sizes, nan=np.inf, posinf=np.inf)


def above(values: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """The entries, with zeros for those that are only rounding noise."""
    return np.where((np.abs(values) > floors) & np.isfinite(values), values, 0)


def _units(port: np.ndarray) -> np.ndarray:
    """The factors that bring each nonzero column within `PORT_MARGIN` of the largest."""
    sizes = np.linalg.norm(port, axis=(0, 1))
    factors = np.maximum(ratio(sizes.max() / PORT_MARGIN, sizes), 1)
    return np.where(sizes > 0, factors, 1)


def _floors(outputs: Blocks, states: Blocks, noise: np.ndarray) -> np.ndarray:
    """Each entry of the response takes its share of the noise, by the units of its two ports."""
    output_sizes = np.linalg.norm(outputs, axis=1)
    state_sizes = np.linalg.norm(states, axis=1)
    sizes = output_sizes[:, :, None] * state_sizes[:, None, :]
    share = ratio(noise, np.linalg.norm(sizes, axis=(1, 2)))
    return sizes * (_CANCELLED + 100 * share[:, None, None])


class ScaledBasis(NamedTuple):
    """The basis whose vectors are the rows of `(mix @ rows) * scale`."""

    rows: Inexact[np.ndarray, "size n"]
    scale: Float[np.ndarray, " n"]
    mix: Inexact[np.ndarray, "order size"] | None = None

    def vectors(self, coordinates: np.ndarray) -> np.ndarray:
        """`lift`, from rows to rows."""
        if self.mix is not None:
            coordinates = coordinates @ self.mix
        with threaded_blas(coordinates.size * len(self.scale)):
            result = coordinates @ self.rows
        result *= self.scale
        return result

    def lift(self, y: Columns) -> Columns:
        """`V y`."""
        if np.iscomplexobj(self.rows) or (self.mix is not None and np.iscomplexobj(self.mix)):
            return self.vectors(y.T).T
        return by_parts(lambda part: self.vectors(part.T).T, y)

    def restrict(self, rows: np.ndarray) -> "ScaledBasis":
        """The basis whose vectors have these coordinates in this one."""
        return self._replace(mix=rows if self.mix is None else rows @ self.mix)

    def test(self, x: Columns) -> Columns:
        """`V^T x`."""
        with threaded_blas(len(self.rows) * x.size):
            y = times(self.rows, self.scale[:, None] * x)
        return y if self.mix is None else times(self.mix, y)


@dataclasses.dataclass(frozen=True)
class ProjectedModel:
    """`W^T K V x = W^T B u`, `y = C V x`, in NumPy.

    No tensor is projected: the polynomial terms are evaluated in the full space.
    """

    full: FullModel
    K: Inexact[np.ndarray, "terms r r"]
    ports: tuple[np.ndarray, np.ndarray]
    """The matrices of B and of C transposed, each of shape (terms, r, ports)."""
    bases: tuple[ScaledBasis, ScaledBasis]
    """V and W."""
    magnitudes: Float[np.ndarray, "terms r r"] | None = None
    """The size of what was summed into each entry of K, where `noise` is wanted."""
    nonlinear: bool = True
    constant: Inexact[np.ndarray, "q m"] | None = None
    """A feedthrough that stands for algebraic states."""

    def linear(self) -> "ProjectedModel":
        return dataclasses.replace(self, nonlinear=False) if self.full.groups else self

    @property
    def order(self) -> int:
        return self.K.shape[1]

    @property
    def coordinates(self) -> Inexact[np.ndarray, "order size"]:
        """The columns of V as rows, in the basis of the surrogate that it was restricted from."""
        mix = self.bases[0].mix
        return np.eye(self.order) if mix is None else mix

    def port_units(self) -> tuple[np.ndarray, np.ndarray]:
        """Factors on the inputs and on the outputs that bring their units within `PORT_MARGIN`."""
        B, C = self.ports
        return _units(B), _units(C)

    @functools.cached_property
    def metric(self) -> Float[np.ndarray, "r r"]:
        """The upper triangular R with `‖V y‖ = ‖R y‖`, for a surrogate. That of a leading part of
        the basis is its leading block."""
        rows, scale, _ = self.bases[0]
        gram = np.zeros((len(rows), len(rows)))
        # In parts, since a scaled copy of the whole basis would double its memory.
        for first in range(0, len(scale), _STATES_AT_ONCE):
            part = slice(first, first + _STATES_AT_ONCE)
            V = rows[:, part] * scale[part]
            gram += V @ V.T
        # States in very different units make the Gram matrix singular to rounding.
        return np.linalg.cholesky(gram + 1e-13 * np.diag(gram.diagonal())).T

    def heights(self, rows: PointBatch) -> Float[np.ndarray, " count"]:
        """The norm of the linear response at each point."""
        return norms(self.linear().solve(rows, vectors=False).responses[0])

    def restrict(self, right: np.ndarray, left: np.ndarray) -> "ProjectedModel":
        """The further projection onto these rows of coordinates."""
        V, W = self.bases
        B, C = self.ports
        magnitudes = None
        if self.magnitudes is not None:
            magnitudes = np.abs(left) @ self.magnitudes @ np.abs(right.T)
        model = dataclasses.replace(
            self,
            K=left @ self.K @ right.T,
            ports=(left @ B, right @ C),
            bases=(V.restrict(right), W.restrict(left)),
            magnitudes=magnitudes,
        )
        return model.damped() if np.array_equal(right, left) else model

    def damped(self) -> "ProjectedModel":
        """This Galerkin model, with any modal damping that is asked for on its own modes."""
        damping = self.full.damping
        if damping is None or not self.order:
            return self
        K = self.K.copy()
        K[damping.term] = damping.matrix(self.K, self.bases[0].mix)
        magnitudes = self.magnitudes
        if magnitudes is not None:
            magnitudes = magnitudes.copy()
            diagonal = np.sqrt(K[damping.term].diagonal().real)
            magnitudes[damping.term] = np.maximum(
                magnitudes[damping.term], np.outer(diagonal, diagonal)
            )
        return dataclasses.replace(self, K=K, magnitudes=magnitudes)

    def verdict(self, samples: Float[AnyArray, "count d"] | None) -> Verdict:
        system = self.linear_system()
        if system.n_parameters or not self.full.is_linear:
            return judge(system, samples, self.magnitudes)
        # Without parameters the poles at zero are exact, so the entries can speak for themselves.
        return judge(system, samples, None)

    @property
    def degree(self) -> int | None:
        """That of K, if it is a polynomial in s."""
        return self.full.degree

    def blocks(self, p: np.ndarray, magnitudes: bool = False) -> list[np.ndarray]:
        """The matrix of each power of s, for a polynomial K; or the `magnitudes` of its entries."""
        gains = self.full.kappa(np.ones(1), p[None])[0]
        matrices = self.K
        if magnitudes:
            gains = np.abs(gains)
            matrices = np.abs(self.K) if self.magnitudes is None else self.magnitudes
        elif not gains.imag.any():
            gains = gains.real
        powers = self.full.powers
        return [
            np.tensordot(np.where(powers == power, gains, 0), matrices, 1)
            for power in range(int(powers.max()) + 1)
        ]

    @functools.cached_property
    def roots(self) -> Roots:
        """For a polynomial K without parameters."""
        blocks = self.blocks(np.empty(0))
        sizes = self.blocks(np.empty(0), magnitudes=True)
        # The farthest poles of a true projection are its own, and not worth the work.
        return polynomial_eigenvalues(blocks, sizes, 5 if self.order == self.full.n else 2)

    def linear_system(self) -> System:
        def total(like: MatrixSum, matrices: np.ndarray) -> MatrixSum:
            return MatrixSum(like.coefficients, tuple(Dense(to_device(x)) for x in matrices))

        system = self.full.system
        K = total(system.K, self.K)
        B = total(system.B, self.ports[0])
        C = total(system.C, self.ports[1].mT)
        D = system.D
        if self.constant is not None:
            constant = as_sum(self.constant, "D")
            D = constant if D is None else D.plus(constant)
        return System(K, B, C, D=D)

    def realize(self, sampling: RowSampling, cheaply: bool = False) -> Realization:
        """This model as a `System`, with the full one's nonlinear terms."""
        identity = np.eye(self.order)
        V = np.ascontiguousarray(self.bases[0].vectors(identity).T)
        W = np.ascontiguousarray(self.bases[1].vectors(identity).T)
        if np.array_equal(V, W):
            W = V
        system = self.full.system
        return realize(system, V, W, sampling, linear=self.linear_system(), cheaply=cheaply)

    @functools.cached_property
    def sweeps(self) -> DenseSweeps:
        is_fixed = self.degree is not None and not self.full.system.n_parameters
        return DenseSweeps(self.K, self.blocks(np.empty(0)) if is_fixed else None)

    def port(self, left: bool, s: np.ndarray, p: np.ndarray) -> Blocks:
        """`B(s, p)` at each point, or with `left` the transpose of `C(s, p)`."""
        return np.tensordot(self.full.gains(left, s, p), self.ports[left], 1)

    def lifted(self, left: bool, blocks: Blocks) -> Blocks:
        """In the full space, the columns that the nonlinear terms take."""
        wanted = blocks[..., : self.full.width]
        return as_blocks(self.bases[left].lift(as_columns(wanted)), len(blocks))

    def solve(
        self, rows: PointBatch, two_sided: bool = False, vectors: bool = True
    ) -> SweepSolution:
        """As `solve_point`, at all the rows. Without `vectors`, only the responses are kept."""
        columns = rows.b.shape[-1]
        entries_per_point = self.order * (self.sweeps.plan(rows.sigma, columns) + columns + 20)
        if self.nonlinear and self.full.groups:
            size = self.full.batch  # Its vectors are lifted to the full space.
        else:
            size = max(_FEWEST_POINTS, CHUNK_ENTRIES // (entries_per_point + 1))

        def chunk(start: int) -> SweepSolution:
            part = jax.tree.map(lambda x: x[start : start + size], rows)
            with np.errstate(all="ignore"):
                solved = self._solve(part, two_sided)
            return solved if vectors else solved._replace(right=[], left=[])

        parts = side_by_side(chunk, range(0, len(rows.sigma), size))
        return jax.tree.map(lambda *xs: np.concatenate(xs), *parts)

    def inverse(self, left: bool, s: np.ndarray, columns: np.ndarray) -> Blocks:
        """`K(s)^-1`, or its transpose, times the same columns at each point; without parameters."""
        solve = self.sweeps.factor(self.full.kappa(s, np.zeros((len(s), 0))), s)
        return solve(left, np.broadcast_to(columns, (len(s), *columns.shape)))

    def _solve(self, rows: PointBatch, two_sided: bool) -> SweepSolution:
        full = self.full
        s = rows.sigma
        p = rows.p
        kappa = full.kappa(s, p)
        solve = self.sweeps.factor(kappa, s)
        inputs = self.port(False, s, p) @ rows.b
        outputs = self.port(True, s, p)

        left = []
        if two_sided and rows.mu is not None:
            solve_at_mu = self.sweeps.factor(full.kappa(rows.mu, p), rows.mu)
            left = [solve_at_mu(True, self.port(True, rows.mu, p) @ rows.c)]
        elif two_sided:
            left = [solve(True, outputs @ rows.c)]
        right = [solve(False, inputs)]
        if self.nonlinear and full.groups:
            v = self.lifted(False, right[0])
            right += self._solve_groups(solve, False, full.sources(v, None, s, p))
            if two_sided:
                w = self.lifted(True, left[0])
                left += self._solve_groups(solve, True, full.sources(v, w, s, p))
        responses = [outputs.mT @ x for x in right]

        if two_sided:
            noise = self._noise(kappa, right[0], left[0])
        else:
            # Without left vectors, go by the share of the energy that is rounding error.
            energy = np.linalg.norm(right[0].conj().mT @ inputs, axis=(1, 2)) + 1e-300
            share = np.minimum(1, self._noise(kappa, right[0], right[0]) / energy)
            noise = np.linalg.norm(responses[0], axis=(1, 2)) * share
        if self.constant is not None:
            responses[0] = responses[0] + self.constant @ rows.b
        return SweepSolution(right, left, responses, noise, _floors(outputs, right[0], noise))

    def _solve_groups(self, solve: Solve, left: bool, groups: list[Blocks]) -> list[Blocks]:
        """The projected solutions for each group's forces in the full space, by one solve."""
        test_basis = self.bases[0] if left else self.bases[1]
        tested = [as_blocks(test_basis.test(as_columns(x)), len(x)) for x in groups]
        solutions = solve(left, np.concatenate(tested, axis=2))
        ends = np.cumsum([x.shape[2] for x in groups])
        return np.split(solutions, ends[:-1], axis=2)

    def _noise(self, kappa: np.ndarray, v: Blocks, w: Blocks) -> np.ndarray:
        """The most that rounding the entries of K can change `w^T K v` by.

        That is `eps * sum(|kappa_t| |w|^T |A_t| |v|)` over the terms t.
        """
        if self.magnitudes is None:
            return np.zeros(len(v))
        v_sizes = np.linalg.norm(v, axis=2)
        w_sizes = np.linalg.norm(w, axis=2)
        by_term = ((w_sizes @ self.magnitudes) * v_sizes).sum(axis=2).T
        return np.finfo(float).eps * (by_term * np.abs(kappa)).sum(axis=1)
