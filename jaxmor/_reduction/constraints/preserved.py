"""Taking the exact parts out of the vectors, and putting them into each reduced model."""

import dataclasses
from typing import NamedTuple, cast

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

_DEPENDENT = 1e-7
"""A direction below this is an error of the modes."""
_DEPENDENT_IF_SEARCHED = 1e-4
"""The same for modes from a search, which gives them half their digits."""


class _Rows(NamedTuple):
    """Equally many orthonormal vectors of V and of W, in the surrogate's coordinates."""

    right: np.ndarray
    left: np.ndarray

    @staticmethod
    def paired(right: np.ndarray, left: np.ndarray) -> "_Rows":
        """Where the left ones are not as many, the right ones serve both sides."""
        return _Rows(right, left if len(left) == len(right) else right)


class _Realization(NamedTuple):
    """The response `C (s E - A)^-1 B`."""

    E: np.ndarray
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray


def as_terms(coefficients: tuple[Coefficient, ...], blocks: list[np.ndarray]) -> np.ndarray:
    """Matrices for these coefficients whose sum has the given block at each power of s.

    Each block goes to the first term with its power.
    """
    gains = tabulate(coefficients, np.ones(1), np.zeros((1, 0)))[0]
    terms = [0 * blocks[0] for _ in coefficients]
    for power, block in enumerate(blocks):
        for i, (kappa, gain) in enumerate(zip(coefficients, gains)):
            if kappa.power == power and gain:
                terms[i] = block / (gain if gain.imag else gain.real)
                break
    return np.array(terms)


def _span(
    vectors: list[np.ndarray], real: bool, head: np.ndarray, floor: float = _DEPENDENT
) -> np.ndarray:
    """The orthonormal rows `head`, and further ones that span these columns."""
    normalized = [x / np.linalg.norm(x) for x in vectors if x.any()]
    no_columns = head.T[:, :0]
    columns = np.hstack([no_columns, *normalized])
    if real:
        columns = np.hstack([columns.real, columns.imag])
    return np.vstack([head, new_directions(head, columns.T, floor)])


def _realize_part(part: LaurentPart, real: bool) -> _Realization:
    """Without the constant term. In a `real` model, a complex pole comes with its conjugate."""
    if np.isinf(part.centre):
        markov = part.responses.copy()
        markov[0] = 0
        N, B, C = jordan_realization(markov, part.floor)
        return _Realization(E=-N / part.radius, A=-np.eye(len(N)), B=B, C=C)
    N, B, C = jordan_realization(part.responses[1:], part.floor)
    centre = part.centre if part.centre.imag else part.centre.real
    A = part.radius * N + centre * np.eye(len(N))
    B = part.radius**0.5 * B
    C = part.radius**0.5 * C
    if real and part.centre.imag:
        A = np.block([[A.real, -A.imag], [A.imag, A.real]])
        B = 2**0.5 * np.vstack([B.real, B.imag])
        C = 2**0.5 * np.hstack([C.real, -C.imag])
    return _Realization(np.eye(len(A)), A, B, C)


def _realize_sum(parts: list[LaurentPart], real: bool) -> _Realization:
    blocks = [_realize_part(part, real) for part in parts]
    return _Realization(
        E=scipy.linalg.block_diag(*(block.E for block in blocks)),
        A=scipy.linalg.block_diag(*(block.A for block in blocks)),
        B=np.vstack([block.B for block in blocks]),
        C=np.hstack([block.C for block in blocks]),
    )


def _constant_of(parts: list[LaurentPart]) -> np.ndarray | None:
    for part in parts:
        if np.isinf(part.centre) and part.responses[0].any():
            return part.responses[0]
    return None


def _project_out(
    groups: list[np.ndarray], modes: np.ndarray, tests: np.ndarray
) -> list[np.ndarray]:
    """Each x less the combination of the rows `modes` that makes `tests @ x` zero."""
    coordinates = np.linalg.lstsq(tests @ modes.T, tests)[0]
    return [x - modes.T @ (coordinates @ x) for x in groups]


def _unless_rounding(rest: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Far into a growing part, what is left of a vector is rounding error, and becomes zero."""
    rest_sizes = np.linalg.norm(rest, axis=(1, 2), keepdims=True)
    whole_sizes = np.linalg.norm(whole, axis=(1, 2), keepdims=True)
    # A solve that has failed must still show, so this multiplies and does not select.
    return rest * np.where(rest_sizes > 1e-9 * whole_sizes, 1, 0)


def _shows(part: LaurentPart, system: System) -> bool:
    """A rate cancels the pole of a rigid motion, which it still reads."""
    has_rates = any(c.power for c in (*system.B.coefficients, *system.C.coefficients))
    is_driven_or_read = part.right.any() or part.left.any()
    return bool(part.responses.any() or (has_rates and part.centre == 0 and is_driven_or_read))


def _mix(model: ProjectedModel, left: bool) -> np.ndarray:
    """V or W of a reduced model, as rows in the surrogate's coordinates."""
    return cast(np.ndarray, model.bases[left].mix)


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
        self.model = model
        self.parts = [part for part in parts if _shows(part, model.full.system)]
        self._static = static
        self._unit = unit
        self._is_real = model.full.system.is_real
        self._floor = _DEPENDENT if model.order == model.full.n else _DEPENDENT_IF_SEARCHED
        # What reaches no output is not kept, but must not get into the bases either.
        self._removed = list(parts)
        if self._is_real:
            self._removed += [part.mirrored() for part in parts if part.centre.imag]

        is_first_order = model.degree == 1
        self._own = self._as_model() if is_first_order and self.parts else None
        """The blocks of their own."""
        in_bases = [] if is_first_order else self.parts
        rigid = self._modes([part for part in in_bases if part.centre == 0], self._no_rows())
        self._n_rigid = len(rigid.right)
        self._leading = self._modes([part for part in in_bases if part.centre != 0], rigid)
        """The vectors of the exact poles, with the rigid motions first."""
        self._heads = self._leading if static is None else self._with_static(static)
        """All the vectors with which each model's bases begin."""

    def _no_rows(self) -> _Rows:
        empty = np.zeros((0, self.model.order))
        return _Rows(empty, empty)

    def _modes(self, parts: list[LaurentPart], heads: _Rows) -> _Rows:
        """The rows `heads`, followed by the parts' vectors."""
        right_vectors = [v for part in parts for v in part.right.T]
        left_vectors = [w for part in parts for w in part.left.T]
        right = _span(right_vectors, self._is_real, heads.right, self._floor)
        left = _span(left_vectors, self._is_real, heads.left, self._floor)
        if len(right) != len(left):
            # One side reaches modes that the other does not, so both take all of them.
            right, left = self._every_mode(parts, heads)
        return _Rows.paired(right, left)

    def _every_mode(self, parts: list[LaurentPart], heads: _Rows) -> tuple[np.ndarray, np.ndarray]:
        right_modes = [all_modes(self.model, part, left=False) for part in parts]
        left_modes = [all_modes(self.model, part, left=True) for part in parts]
        right = _span(right_modes, self._is_real, heads.right, self._floor)
        left = _span(left_modes, self._is_real, heads.left, self._floor)
        return right, left

    def _with_static(self, static: SweepSolution) -> _Rows:
        """The leading rows, followed by the vectors at s = 0."""

        def extended(head: np.ndarray, vectors: np.ndarray, left: bool) -> np.ndarray:
            at_zero = self._without(vectors, np.array([0j]), left)[0]
            return _span([column[:, None] for column in at_zero.T], self._is_real, head)

        right = extended(self._leading.right, static.right[0], left=False)
        left = extended(self._leading.left, static.left[0], left=True)
        return _Rows.paired(right, left)

    @property
    def _own_order(self) -> int:
        return 0 if self._own is None else self._own.order

    @property
    def order(self) -> int:
        """The states that it takes."""
        return len(self._heads.right) + self._own_order

    @property
    def fixed(self) -> int:
        """How many leading states of a model belong to exact poles."""
        return len(self._leading.right)

    @property
    def names(self) -> list[str]:
        names = []
        if any(part.centre == 0 for part in self.parts):
            names.append("the poles at zero")
        if len(self.unstable):
            names.append("the unstable poles")
        for part in self.parts:
            if np.isinf(part.centre):
                grows = part.responses[1:].any()
                names.append("the growing part" if grows else "the constant part")
        if self._static is not None:
            names.append("the static gain")
        return names

    def describe(self, rom: System) -> dict[str, str]:
        return {"kept exactly": ", ".join(self.names)} if self.names else {}

    @property
    def unstable(self) -> np.ndarray:
        centres = [part.centre for part in self._removed if part.responses.any()]
        return np.array([z for z in centres if 0 < z.real < np.inf], complex)

    def _as_model(self) -> ProjectedModel:
        """The parts of a first-order model, each as a block of its own."""
        system = self.model.full.system
        realization = _realize_sum(self.parts, self._is_real)
        E, A, B, C = realization
        V, W = self.model.bases
        return ProjectedModel(
            self.model.full,
            K=as_terms(system.K.coefficients, [-A, E]),
            ports=(as_terms(system.B.coefficients, [B]), as_terms(system.C.coefficients, [C.T])),
            bases=(
                V._replace(mix=self._basis_of(realization, left=False)),
                W._replace(mix=self._basis_of(realization, left=True)),
            ),
            constant=_constant_of(self.parts),
        )

    def _basis_of(self, realization: _Realization, left: bool) -> np.ndarray:
        """The basis vectors with which these states give the parts' own, around each circle."""
        E, A, B, C = realization
        s = np.concatenate([circle(part.centre, part.radius)[::3] for part in self.parts])
        K = s[:, None, None] * E - A
        by_point = np.linalg.solve(K.mT, C.T + 0j) if left else np.linalg.solve(K, B + 0j)
        states = np.hstack(list(by_point))
        vectors = np.hstack(list(self._share(s, left)))
        sizes = np.linalg.norm(states, axis=0) + 1e-300
        mix = np.linalg.lstsq((states / sizes).T, (vectors / sizes).T)[0]
        return mix.real if self._is_real else mix

    def _share(self, s: np.ndarray, left: bool) -> np.ndarray:
        """What the parts add to the right vectors at these points, or to the left ones."""
        return add_up(part.at(part.left if left else part.right, s) for part in self._removed)

    def _without(
        self, vectors: np.ndarray, s: np.ndarray, left: bool, directions: np.ndarray | None = None
    ) -> np.ndarray:
        """The linear vectors at these points, less the share of the blocks of their own."""
        if self.model.degree != 1 or not self._removed:
            return vectors
        share = self._share(s, left)
        if directions is not None:
            share = share @ directions
        return vectors - share

    def deflate(self, solved: SweepSolution, rows: PointBatch) -> SweepSolution:
        """The vectors without the exact parts."""
        right = list(solved.right)
        left = list(solved.left)
        right[0] = self._without(right[0], rows.sigma, False, rows.b)
        if left:
            left[0] = self._without(left[0], rows.sigma, True, rows.c)

        # Rounding errors gather in the modes at zero that no port reaches.
        at_zero = [part for part in self._removed if part.centre == 0]
        modes = [self._every_mode([part], self._no_rows()) for part in at_zero]
        for right_modes, left_modes in [*modes, self._heads]:
            if len(right_modes):
                K = self._at_unit(rows.p[:1])
                right = _project_out(right, right_modes, tests=left_modes @ K)
                left = _project_out(left, left_modes, tests=right_modes @ K.T)

        if self._removed:
            right[0] = _unless_rounding(right[0], solved.right[0])
            if left:
                left[0] = _unless_rounding(left[0], solved.left[0])
        return solved._replace(right=right, left=left)

    def _at_unit(self, p: np.ndarray) -> np.ndarray:
        """K at a real s that is no pole."""
        kappa = self.model.full.kappa(np.array([self._unit]), p)
        K = self.model.sweeps.matrices(kappa)[0]
        return K.real if self._is_real else K

    def alone(self) -> ProjectedModel | None:
        """The model of the parts that cannot be approximated."""
        if self._own is None and self.parts:
            return self._pinned(self.model.restrict(self._leading.right, self._leading.left))
        return self._own

    def _pinned(self, model: ProjectedModel) -> ProjectedModel:
        """Without the rounding errors that would give rigid motions a stiffness or a damping."""
        if not self._n_rigid or model.magnitudes is None:
            return model
        K = model.K.copy()
        rigid = slice(self._n_rigid)
        for kappa, matrix, sizes in zip(model.full.system.K.coefficients, K, model.magnitudes):
            is_rounding = np.abs(matrix[rigid, rigid]) <= 1e-14 * sizes[rigid, rigid].max()
            if kappa.power >= 2 or not is_rounding.all():
                continue
            weak = 1e-7 * np.linalg.norm(sizes)
            if np.linalg.norm(matrix[:, rigid]) <= weak:
                matrix[:, rigid] = 0
            if np.linalg.norm(matrix[rigid]) <= weak:
                matrix[rigid] = 0
        return dataclasses.replace(model, K=K)

    def targets(
        self, rows: PointBatch, responses: np.ndarray
    ) -> tuple[PointBatch, np.ndarray, np.ndarray]:
        """The points, responses and weights for a `core` to fit; first s = 0, if it is kept."""
        if self._static is not None:
            first_point = jax.tree.map(lambda x: x[:1], rows)
            origin = first_point._replace(sigma=np.zeros(1, complex))
            rows = jax.tree.map(lambda *xs: np.concatenate(xs), origin, rows)
            responses = np.concatenate([self._static.responses[0] @ origin.b, responses])
        if self._own is not None:
            responses = responses - self._own.solve(rows, vectors=False).responses[0]
        return rows, responses, rows.scale[:, 0]

    def attach(self, right: np.ndarray, left: np.ndarray | None) -> ProjectedModel:
        """The model of the exact parts and these further rows; no `left` is Galerkin."""
        V = np.vstack([self._heads.right, right])
        W = V if left is None else np.vstack([self._heads.left, left])
        return self.whole(self._pinned(self.model.restrict(V, W)))

    def leading_first(self, rows: np.ndarray) -> np.ndarray:
        """The basis of the Galerkin model on these rows, with the exact parts first."""
        basis = _mix(self.attach(rows, None), left=False)
        return np.roll(basis, self._own_order, axis=0)

    def core(self, model: ProjectedModel) -> ProjectedModel:
        """The model without the blocks of their own."""
        if self._own is None:
            return model
        kept = slice(model.order - self._own.order)
        B, C = model.ports
        V, W = model.bases
        V = V._replace(mix=_mix(model, left=False)[kept])
        W = W._replace(mix=_mix(model, left=True)[kept])
        return ProjectedModel(model.full, model.K[:, kept, kept], (B[:, kept], C[:, kept]), (V, W))

    def whole(self, model: ProjectedModel) -> ProjectedModel:
        """A `core` with the blocks of their own beside it."""
        own = self._own
        if own is None:
            return model
        K = np.array([scipy.linalg.block_diag(*pair) for pair in zip(model.K, own.K)])
        B = np.concatenate([model.ports[0], own.ports[0]], axis=1)
        C = np.concatenate([model.ports[1], own.ports[1]], axis=1)
        V, W = model.bases
        V = V._replace(mix=np.vstack([_mix(model, left=False), _mix(own, left=False)]))
        W = W._replace(mix=np.vstack([_mix(model, left=True), _mix(own, left=True)]))
        return ProjectedModel(model.full, K, (B, C), (V, W), constant=own.constant)
