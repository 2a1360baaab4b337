"""A Galerkin model that grows by the residuals of the full one along its own motion.

At moments of the motion, the input and the nonlinear force make a load `f` on the full model. The
reduced model answers it with `V y`, which leaves the residual `f - K(s) V y`. What K^-1 makes of
that is what the basis lacks. It is measured by energy, since the stretching that relieves a bent
part is tiny as a displacement, and decides the stiffness.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._model import Motion, System, Terms, force, forms_of, terms_of, uses_velocity
from ..._support import norm, quick_jit, ratio
from ..hyperreduction import RowSampling
from ..projection import Realization, realize
from ..sampling import SamplingDomain
from ..subspaces import new_directions
from ..surrogate import ForceLoads, ProjectedModel, Surrogate, affordable_loads, in_batches
from ..truncation import compressed, energy_scales, family_of, real_rows

Rows = Inexact[np.ndarray, "count size"]
"""Vectors in the surrogate's coordinates."""

_COPIES = 5
"""A structure's residuals are all formed and solved for at once, which copies them so often."""
_SETTLED = 0.005
"""The surrogate's error over what a model misses, at which the last chosen vector is still true."""


class Moments(NamedTuple):
    """Of a motion of the reduced model."""

    x: Inexact[np.ndarray, "count r"]
    v: Inexact[np.ndarray, "count r"]
    u: Inexact[np.ndarray, "count m"]
    p: Float[np.ndarray, "count d"]


@quick_jit()
def _forces(terms: Terms, at: Motion, p: Array) -> Array:
    return jax.lax.map(lambda row: force(terms, *row), (at, p))


def has_costly_terms(system: System) -> bool:
    """Whether kernels at many points, and terms projected for each candidate, would take too long.

    Such a model starts from its linear kernels, and the residual brings the rest.
    """
    second_order = any(c.power > 1 for c in system.K.coefficients)
    return any(x.is_costly and (second_order or not x.is_polynomial) for x in forms_of(system))


def element_count(system: System) -> int:
    return sum(form.rows for form in forms_of(system))


def _orthonormal(rows: Rows, count: int) -> Rows:
    """A basis of at most `count` vectors, from the first rows that each add something."""
    basis = np.zeros((0, rows.shape[1]))
    for row in ratio(rows, norm(rows, 1)[:, None]):
        if len(basis) < count:
            basis = np.vstack([basis, new_directions(basis, row[None], 1e-9)])
    return basis


class EnrichedModel:
    """The projection on a part of the surrogate's basis, with the true nonlinear terms.

    Args:
        reserve: full vectors that fill the basis where the residuals give too few, the best first.
        scales: the weights of the matrices of K in Algorithm 1.
    """

    small: Realization
    sampling: RowSampling
    """Both are set by `adopt`."""

    def __init__(
        self,
        surrogate: Surrogate,
        domain: SamplingDomain,
        reserve: Inexact[np.ndarray, "count n"],
        scales: np.ndarray | None,
    ):
        self.surrogate = surrogate
        self.domain = domain
        self.system = surrogate.full.system
        self.is_costly = has_costly_terms(self.system)
        self.is_structure = self.is_costly and surrogate.full.oscillates
        self.V = reserve[:0]
        """The basis, as rows."""
        self._reserve = reserve
        self._scales = scales

    @property
    def order(self) -> int:
        return len(self.V)

    @property
    def rows(self) -> Rows:
        """The basis, which is orthonormal in the surrogate's coordinates."""
        return self.coordinates(self.V)

    @property
    def is_sampled(self) -> bool:
        """Whether its terms are evaluated at some, but not all, of the full model's elements."""
        return 0 < element_count(self.small.system) < element_count(self.system)

    def load_count(self, wanted: int) -> int:
        """How many loads `lacking` can take."""
        return affordable_loads(self.surrogate.full.n, wanted, _COPIES if self.is_structure else 1)

    def coordinates(self, vectors: Inexact[np.ndarray, "count n"]) -> Rows:
        basis = self.surrogate.model.bases[0]
        return (vectors / basis.scale) @ basis.rows.T

    def spanned(self, rows: Rows, order: int) -> ProjectedModel:
        """The linear model on the first of these rows, and then of the reserve, up to `order`."""
        basis = _orthonormal(np.vstack([rows, self.coordinates(self._reserve)]), order)
        return self.surrogate.model.restrict(basis, basis)

    def adopt(self, wide: ProjectedModel, sampling: RowSampling) -> None:
        """Become this model, with the full one's terms."""
        self.small = wide.realize(sampling, cheaply=True)
        self.V = np.asarray(self.small.V).T
        self.sampling = sampling

    def within(self, rows: Rows) -> Rows:
        """What the basis holds of these rows."""
        own = self.rows
        return rows @ own.T @ own

    def narrowed(self, model: ProjectedModel, sampling: RowSampling | None) -> Realization:
        """A Galerkin model within this one, whose terms come from this one's and not the mesh."""
        V = np.ascontiguousarray(model.bases[0].vectors(np.eye(model.order)).T)
        mix = self.rows @ self.coordinates(V.T).T
        rom = realize(self.small.system, mix, mix, sampling, linear=model.linear_system()).system
        return Realization(rom, V, V)

    def forces(self, at: Moments) -> Inexact[np.ndarray, "count n"]:
        """The full model's nonlinear force."""
        velocities = at.v @ self.V if uses_velocity(self.system) else None
        return self.full_forces(at.x @ self.V, velocities, at.u, at.p)

    def compile_forces(self) -> None:
        rest = np.zeros((1, self.surrogate.full.n), self._reserve.dtype)
        v = rest if uses_velocity(self.system) else None
        self.full_forces(rest, v, np.zeros((1, self.system.n_inputs)), self.domain.anchors[:1])

    def full_forces(
        self, x: np.ndarray, v: np.ndarray | None, u: np.ndarray, p: np.ndarray
    ) -> Inexact[np.ndarray, "count n"]:
        full = self.surrogate.full
        if not terms_of(self.system):
            return np.zeros((len(u), full.n))
        at = Motion(x, u, v)
        of_batch = functools.partial(_forces, Terms(self.system.H, self.system.N))
        found = in_batches(of_batch, (at, p), full.batch, threads=self.is_costly)
        return np.nan_to_num(found, copy=False, posinf=0, neginf=0)

    def _missed(self, loads: ForceLoads) -> Rows:
        """What the surrogate's responses hold beyond this model's."""
        model = self.surrogate.model
        own = self.rows
        return loads.respond(model) - loads.respond(model.restrict(own, own)) @ own

    def refine_surrogate(self, loads: ForceLoads, goal: float, count: int, rounds: int) -> None:
        """By up to `count` vectors in each round."""
        if not self.is_structure:
            self.surrogate.refine(loads, goal, count * rounds)
            return
        # One factorization serves a structure's whole band, and inner iterations cost more.
        loads = dataclasses.replace(loads, by_energy=count)
        self.surrogate.refine(loads, goal, count)
        if rounds > 1:
            # Rounding brings in modes that the loads do not excite, such as the antisymmetric ones
            # of a symmetric part. Until they have converged, they mix with the others near a
            # resonance, and a basis from such responses has false resonances of its own.
            missed = norm(self._missed(loads), 1).max()
            self.surrogate.refine(loads, max(_SETTLED * missed, 1e-14), count * (rounds - 1))

    def lacking(
        self, loads: ForceLoads, goal: float, count: int, rounds: int, least_share: float = 0.0
    ) -> Rows:
        """The directions that this model lacks most, in turn by mass and by energy.

        Before that, the surrogate gains up to `2 * count` vectors in each of these rounds. Of a
        structure's directions, those with less than this share of the first's energy are left out.
        """
        self.refine_surrogate(loads, goal, 2 * count, rounds)
        model = self.surrogate.model
        missed = real_rows(self._missed(loads), self.system)
        if np.linalg.norm(missed, axis=1).max() < 1e-12:
            return missed[:0]
        missed = compressed(missed)
        by_energy = family_of(model, energy_scales(model, self.domain), missed, None).dominant
        if self.is_structure:
            return by_energy.right[: by_energy.count_above(least_share)]
        by_mass = family_of(model, self._scales, missed, None).dominant.right
        return np.array([row for pair in zip(by_mass, by_energy.right) for row in pair])
