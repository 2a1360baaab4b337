"""Taking the exact parts out of the vectors, and putting them into each reduced model."""

import dataclasses
from typing import cast

import jax
import numpy as np
import scipy.linalg

from ..._model import Coefficient, System, tabulate
from ..._support import add_up
from ..interpolatory import PointBatch
from ..subspaces import new_directions
from ..surrogate import ProjectedModel, SweepSolution
from .base import Constraint
from .laurent import LaurentPart, all_modes, circle, jordan_realization

_DEPENDENT, _DEPENDENT_IF_SEARCHED = 1e-7, 1e-4
"""A direction below this is an error of the modes. A search gives them half their digits."""


def _first(coefficients: tuple[Coefficient, ...], power: int) -> tuple[int, complex] | None:
    """The first term with this power of s, and its gain."""
    gains = tabulate(coefficients, np.ones(1), np.zeros((1, 0)))[0]
    for i, (kappa, gain) in enumerate(zip(coefficients, gains)):
        if kappa.power == power and gain:
            return i, gain if gain.imag else gain.real
    return None


def as_terms(coefficients: tuple[Coefficient, ...], blocks: list[np.ndarray]) -> np.ndarray:
    """Matrices for these coefficients whose sum has the given block at each power of s."""
    terms = [0 * blocks[0]] * len(coefficients)
    for power, block in enumerate(blocks):
        if (found := _first(coefficients, power)) is not None:
            terms[found[0]] = block / found[1]
    return np.array(terms)


def _span(
    vectors: list[np.ndarray], real: bool, head: np.ndarray, floor: float = _DEPENDENT
) -> np.ndarray:
    """The orthonormal rows `head`, and further ones that span these columns."""
    columns = np.hstack([head.T[:, :0], *(x / np.linalg.norm(x) for x in vectors if x.any())])
    columns = np.hstack([columns.real, columns.imag]) if real else columns
    return np.vstack([head, new_directions(head, columns.T, floor)])


def _block(part: LaurentPart, real: bool) -> tuple[np.ndarray, ...]:
    """`E, A, B, C` of a part, without the constant one."""
    if np.isinf(part.centre):
        markov = part.responses.copy()
        markov[0] = 0
        N, B, C = jordan_realization(markov, part.floor)
        return -N / part.radius, -np.eye(len(N)), B, C
    N, B, C = jordan_realization(part.responses[1:], part.floor)
    centre = part.centre if part.centre.imag else part.centre.real
    A, B, C = part.radius * N + centre * np.eye(len(N)), part.radius**0.5 * B, part.radius**0.5 * C
    if real and part.centre.imag:
        A = np.block([[A.real, -A.imag], [A.imag, A.real]])
        B, C = 2**0.5 * np.vstack([B.real, B.imag]), 2**0.5 * np.hstack([C.real, -C.imag])
    return np.eye(len(A)), A, B, C


class PreservedModes(Constraint):
    """The parts of the response that every reduced model has exactly.

    A first-order model gets each part as a block of its own, which rounding cannot move. A
    second-order one gets the parts' vectors at the head of its bases. The `static` vectors, which
    fix the gain, follow them there in any model.
    """

    def __init__(
        self,
        model: ProjectedModel,
        parts: list[LaurentPart],
        static: SweepSolution | None,
        unit: float,
    ):
        self.model, self._unit, real = model, unit, model.full.system.is_real
        self._floor = _DEPENDENT if model.order == model.full.n else _DEPENDENT_IF_SEARCHED
        self.parts = [part for part in parts if part.responses.any()]
        # What reaches no output is not kept, but must not get into the bases either.
        self._removed = parts + [x.mirrored() for x in parts if real and x.centre.imag]
        self._own = self._as_model() if model.degree == 1 and self.parts else None
        leading = [] if model.degree == 1 else self.parts
        self._none = [np.zeros((0, model.order))] * 2
        rigid = self._modes([x for x in leading if x.centre == 0], self._none)
        self._rigid = len(rigid[0])
        self._leading = heads = self._modes([x for x in leading if x.centre != 0], rigid)
        if static is not None:
            right, left = (self._without(x[0], 0j, side) for side, x in enumerate(static[:2]))
            right = _span(list(right[0].T[..., None]), real, heads[0])
            left = _span(list(left[0].T[..., None]), real, heads[1])
            heads = [right, left if len(left) == len(right) else right]
        self._heads, self._static = heads, static

    def _modes(self, parts: list[LaurentPart], heads: list[np.ndarray]) -> list[np.ndarray]:
        """The right and the left rows `heads`, followed by the parts' vectors."""
        real = self.model.full.system.is_real
        right = _span([v for x in parts for v in x.right.T], real, heads[0], self._floor)
        left = _span([w for x in parts for w in x.left.T], real, heads[1], self._floor)
        if len(right) != len(left):
            # One side reaches modes that the other does not, so both take all of them.
            right, left = self._every_mode(parts, heads)
        return [right, left if len(left) == len(right) else right]

    def _every_mode(self, parts: list[LaurentPart], heads: list[np.ndarray]) -> list[np.ndarray]:
        model, real = self.model, self.model.full.system.is_real
        return [
            _span([all_modes(model, x, left) for x in parts], real, heads[left], self._floor)
            for left in (False, True)
        ]

    @property
    def order(self) -> int:
        """The states that it takes."""
        return len(self._heads[0]) + (0 if self._own is None else self._own.order)

    @property
    def fixed(self) -> int:
        """How many leading states of a model belong to exact poles."""
        return len(self._leading[0])

    @property
    def names(self) -> list[str]:
        found = ["the poles at zero"] * any(part.centre == 0 for part in self.parts)
        found += ["the unstable poles"] * bool(len(self.unstable))
        for part in self.parts:
            if np.isinf(part.centre):
                found.append(f"the {'growing' if part.responses[1:].any() else 'constant'} part")
        return found + ["the static gain"] * (self._static is not None)

    def describe(self, rom: System) -> dict[str, str]:
        return {"kept exactly": ", ".join(self.names)} if self.names else {}

    @property
    def unstable(self) -> np.ndarray:
        centres = [x.centre for x in self._removed if x.responses.any()]
        return np.array([z for z in centres if 0 < z.real < np.inf], complex)

    def _as_model(self) -> ProjectedModel:
        model, system = self.model, self.model.full.system
        Es, As, Bs, Cs = zip(*(_block(part, system.is_real) for part in self.parts))
        E, A, B, C = *(scipy.linalg.block_diag(*x) for x in (Es, As)), np.vstack(Bs), np.hstack(Cs)
        constant = next((x.responses[0] for x in self.parts if np.isinf(x.centre)), None)
        bases = []
        for side, (basis, rhs) in enumerate(zip(model.bases, (B, C.T))):
            # The basis vectors with which these states give the parts' own, around each circle.
            s = np.concatenate([circle(x.centre, x.radius)[::3] for x in self.parts])
            K = s[:, None, None] * E - A
            states = np.hstack(list(np.linalg.solve(K.mT if side else K, rhs + 0j)))
            vectors = np.hstack(list(self._share(s, side)))
            sizes = np.linalg.norm(states, axis=0) + 1e-300
            mix = np.linalg.lstsq((states / sizes).T, (vectors / sizes).T)[0]
            bases.append(basis._replace(mix=mix.real if system.is_real else mix))
        ports = as_terms(system.B.coefficients, [B]), as_terms(system.C.coefficients, [C.T])
        K = as_terms(system.K.coefficients, [-A, E])
        constant = constant if constant is not None and constant.any() else None
        return ProjectedModel(model.full, K, ports, (bases[0], bases[1]), constant=constant)

    def _share(self, s: np.ndarray, side: int) -> np.ndarray:
        return add_up(part.at(part.left if side else part.right, s) for part in self._removed)

    def _without(
        self,
        vectors: np.ndarray,
        s: complex | np.ndarray,
        side: int,
        directions: np.ndarray | None = None,
    ) -> np.ndarray:
        if self.model.degree != 1 or not self._removed:
            return vectors
        share = self._share(np.atleast_1d(s), side)
        return vectors - (share if directions is None else share @ directions)

    def deflate(self, solved: SweepSolution, rows: PointBatch) -> SweepSolution:
        """The vectors without the exact parts."""
        model, sides = self.model, [solved.right, solved.left]
        for side, directions in enumerate((rows.b, rows.c)):
            linear = [self._without(x, rows.sigma, side, directions) for x in sides[side][:1]]
            sides[side] = linear + sides[side][1:]
        # Rounding errors gather in the modes at zero that no port reaches.
        zero = [self._every_mode([x], self._none) for x in self._removed if x.centre == 0]
        for pair in [*zero, self._heads]:
            if len(pair[0]):
                K = model.sweeps.matrices(model.full.kappa(np.array([self._unit]), rows.p[:1]))[0]
                K = K.real if model.full.system.is_real else K
                for side, (own, other) in enumerate((pair, pair[::-1])):
                    tests = other @ (K.T if side else K)
                    along = np.linalg.lstsq(tests @ own.T, tests)[0]
                    sides[side] = [x - own.T @ (along @ x) for x in sides[side]]
        for groups, whole in zip(sides, solved[:2]):
            if groups and self._removed:
                # Far into a growing part, what is left is rounding error.
                rest, size = (
                    np.linalg.norm(x[0], axis=(1, 2), keepdims=True) for x in (groups, whole)
                )
                groups[0] = groups[0] * (rest > 1e-9 * size)
        return solved._replace(right=sides[0], left=sides[1])

    def alone(self) -> ProjectedModel | None:
        """The model of the parts that cannot be approximated."""
        if self._own is None and self.parts:
            return self._pinned(self.model.restrict(*self._leading))
        return self._own

    def _pinned(self, model: ProjectedModel) -> ProjectedModel:
        """Without the rounding errors that would give rigid motions a stiffness or a damping."""
        if not self._rigid or model.magnitudes is None:
            return model
        K, sizes, rigid = model.K.copy(), model.magnitudes, slice(self._rigid)
        for i, kappa in enumerate(model.full.system.K.coefficients):
            for part in ((i, slice(None), rigid), (i, rigid)):
                corner = np.abs(model.K[i, rigid, rigid]) <= 1e-14 * sizes[i, rigid, rigid].max()
                weak = np.linalg.norm(K[part]) <= 1e-7 * np.linalg.norm(sizes[i])
                if kappa.power < 2 and corner.all() and weak:
                    K[part] = 0
        return dataclasses.replace(model, K=K)

    def targets(
        self, rows: PointBatch, responses: np.ndarray
    ) -> tuple[PointBatch, np.ndarray, np.ndarray]:
        """The points, responses and weights for a `core` to fit; first s = 0, if it is kept."""
        if self._static is not None:
            origin = jax.tree.map(lambda x: x[:1], rows)._replace(sigma=np.zeros(1, complex))
            rows = jax.tree.map(lambda *xs: np.concatenate(xs), origin, rows)
            responses = np.concatenate([self._static.responses[0] @ origin.b, responses])
        if self._own is not None:
            responses = responses - self._own.solve(rows, vectors=False).responses[0]
        return rows, responses, rows.scale[:, 0]

    def attach(self, right: np.ndarray, left: np.ndarray | None) -> ProjectedModel:
        """The model of the exact parts and these further rows; no `left` is Galerkin."""
        V = np.vstack([self._heads[0], right])
        W = V if left is None else np.vstack([self._heads[1], left])
        return self.whole(self._pinned(self.model.restrict(V, W)))

    def leading_first(self, rows: np.ndarray) -> np.ndarray:
        """The basis of the Galerkin model on these rows, with the exact parts first."""
        mix = cast(np.ndarray, self.attach(rows, None).bases[0].mix)
        return np.roll(mix, 0 if self._own is None else self._own.order, 0)

    def core(self, model: ProjectedModel) -> ProjectedModel:
        """The model without the blocks of their own."""
        if self._own is None:
            return model
        k = slice(model.order - self._own.order)
        (V, W), (B, C) = (
            (x._replace(mix=cast(np.ndarray, x.mix)[k]) for x in model.bases),
            model.ports,
        )
        return ProjectedModel(model.full, model.K[:, k, k], (B[:, k], C[:, k]), (V, W))

    def whole(self, model: ProjectedModel) -> ProjectedModel:
        """A `core` with the blocks of their own beside it."""
        own = self._own
        if own is None:
            return model
        K = np.array([scipy.linalg.block_diag(*pair) for pair in zip(model.K, own.K)])
        B, C = (np.concatenate(pair, axis=1) for pair in zip(model.ports, own.ports))
        V, W = (
            basis._replace(mix=np.vstack([cast(np.ndarray, x.mix) for x in (basis, other)]))
            for basis, other in zip(model.bases, own.bases)
        )
        return ProjectedModel(model.full, K, (B, C), (V, W), constant=own.constant)
