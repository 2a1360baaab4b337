"""A Galerkin model that grows by the residuals of the full one along its own motion.

At moments of the motion, the input and the nonlinear force make a load `f` on the full model. The
reduced model answers it with `V y`, which leaves the residual `f - K(s) V y`. What K^-1 makes of
that is what the basis lacks. It is measured by energy, since the stretching that relieves a bent
part is tiny as a displacement, and decides the stiffness.
"""

import functools

import jax
import numpy as np
from jaxtyping import Float, Inexact

from ..._model import System, forms_of, polynomial_at, terms_of, uses_velocity
from ..._support import core_count, norm, quick_jit, ratio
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


@quick_jit()
def _forces(system: System, *rows: jax.Array) -> jax.Array:
    return jax.lax.map(lambda row: polynomial_at(system, *row), rows)


def has_costly_terms(system: System) -> bool:
    """Whether kernels at many points, and terms projected for each candidate, would take too long.

    Such a model starts from its linear kernels, and the residual brings the rest.
    """
    second_order = any(c.power > 1 for c in system.K.coefficients)
    return any(x.is_costly and (second_order or not x.is_polynomial) for x in forms_of(system))


def _extended(basis: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """The orthonormal `basis`, and what the first of the rows hold beyond it, up to `count`."""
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
    """Both are set by `widen`."""

    def __init__(
        self,
        surrogate: Surrogate,
        domain: SamplingDomain,
        reserve: Inexact[np.ndarray, "count n"],
        scales: np.ndarray | None,
    ):
        self.surrogate, self.domain, self._scales = surrogate, domain, scales
        self.system = surrogate.full.system
        self.is_costly = has_costly_terms(self.system)
        self.is_structure = self.is_costly and surrogate.full.oscillates
        self.V, self._reserve = reserve[:0], reserve
        """The basis, as rows."""

    @property
    def order(self) -> int:
        return len(self.V)

    def load_count(self, wanted: int) -> int:
        """How many loads `lacking` can take."""
        return affordable_loads(self.surrogate.full.n, wanted, _COPIES if self.is_structure else 1)

    def coordinates(self, vectors: Inexact[np.ndarray, "count n"]) -> Rows:
        basis = self.surrogate.model.bases[0]
        return (vectors / basis.scale) @ basis.rows.T

    def widened(self, rows: Rows, width: int) -> ProjectedModel | None:
        """With the first of these rows, up to the order `width`; `None` if they add nothing."""
        model = self.surrogate.model
        every = np.vstack([self.coordinates(self.V), rows, self.coordinates(self._reserve)])
        basis = _extended(np.zeros((0, model.order)), every, width)
        return model.restrict(basis, basis) if len(basis) > self.order else None

    def widen(self, wide: ProjectedModel, sampling: RowSampling) -> None:
        self.small = wide.realize(sampling, cheaply=True, terms=self.system)
        self.V, self.sampling = np.asarray(self.small.V).T, sampling

    def within(self, rows: Rows) -> Rows:
        """What the basis holds of these rows."""
        own = self.coordinates(self.V)
        return rows @ own.T @ own

    def narrowed(self, model: ProjectedModel, sampling: RowSampling | None) -> Realization:
        """A Galerkin model within this one, whose terms come from this one's and not the mesh."""
        V = np.ascontiguousarray(model.bases[0].vectors(np.eye(model.order)).T)
        mix = self.coordinates(self.V) @ self.coordinates(V.T).T
        rom = realize(self.small.system, mix, mix, sampling, linear=model.linear_system()).system
        return Realization(rom, V, V)

    def forces(
        self,
        motion: Inexact[np.ndarray, "2 count r"],
        u: Inexact[np.ndarray, "count m"],
        p: Float[np.ndarray, "count d"],
    ) -> Inexact[np.ndarray, "count n"]:
        """The full model's nonlinear force at these states and velocities."""
        full = self.surrogate.full
        if not terms_of(self.system):
            return np.zeros((len(u), full.n))
        x, *v = motion[: 1 + uses_velocity(self.system)] @ self.V
        force = functools.partial(_forces, self.system)
        found = in_batches(force, (x, u, p, *v), full.batch, threads=self.is_costly)
        return np.nan_to_num(found, posinf=0, neginf=0)

    def _absorb(self, loads: ForceLoads, count: int) -> None:
        """Add to the surrogate the leading directions of K^-1 times its residuals."""
        surrogate, model, full = self.surrogate, self.surrogate.model, self.surrogate.full
        phases = np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=len(loads.s)))
        x = model.bases[0].lift(loads.respond(model).T * phases)
        residuals = (loads.forces * (loads.weights * phases)).real
        residuals -= full.apply(False, full.kappa(loads.s, loads.p), x, real=True)
        shift = min(surrogate.factors.held, key=lambda x: (x.s.imag != 0, abs(x.s)))
        lacking = shift.factors.solve(residuals, False, core_count()).real
        # With `K z = r`, the products `z · r` are those in the energy norm.
        products = lacking.T @ residuals
        energies, mix = np.linalg.eigh(products + products.T)
        leading = lacking @ mix[:, np.argsort(-np.abs(energies))[:count]]
        surrogate.basis.extend(False, leading)

    def _missed(self, loads: ForceLoads) -> Rows:
        """What the surrogate's responses hold beyond this model's."""
        model, own = self.surrogate.model, self.coordinates(self.V)
        return loads.respond(model) - loads.respond(model.restrict(own, own)) @ own

    def _settle(self, loads: ForceLoads, count: int, rounds: int) -> None:
        """Grow the surrogate until its own error is a small part of what this model misses.

        Rounding brings in modes that the loads do not excite, such as the antisymmetric ones of a
        symmetric part. Until they have converged, they mix with the others near a resonance, and
        a basis from such responses has false resonances of its own.
        """
        for _ in range(rounds - 1):
            before = self._missed(loads)
            self._absorb(loads, count)
            now = self._missed(loads)
            change = now - np.pad(before, ((0, 0), (0, now.shape[1] - before.shape[1])))
            if norm(change) <= _SETTLED * norm(now):
                return
        self._absorb(loads, count)

    def lacking(self, loads: ForceLoads, goal: float, count: int, rounds: int) -> Rows:
        """The directions that this model lacks most, in turn by mass and by energy.

        Before that, the surrogate gains up to `2 * count` vectors in each of these rounds.
        """
        if self.is_structure:
            # One factorization serves a structure's whole band, and inner iterations cost more.
            self._settle(loads, 2 * count, rounds)
        else:
            self.surrogate.refine(loads, goal, 2 * count * rounds)
        model = self.surrogate.model
        rest = real_rows(self._missed(loads), model.full.system)
        if np.linalg.norm(rest, axis=1).max() < 1e-12:
            return rest[:0]
        measures = [self._scales, energy_scales(model, self.domain)][self.is_structure :]
        rest = compressed(rest)
        sets = [family_of(model, scales, rest, None).dominant.right for scales in measures]
        length = min(map(len, sets))
        return np.stack([rows[:length] for rows in sets], axis=1).reshape(-1, model.order)
