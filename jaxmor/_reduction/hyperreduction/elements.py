"""A few elements with positive weights, which do the virtual work of the whole mesh.

This is the energy-conserving sampling and weighting of Farhat, Chapman and Avery,
"Structure-preserving, stability, and accuracy properties of the energy-conserving sampling and
weighting method for the hyper reduction of nonlinear finite element dynamic models" (2015). A
weighted sum of energies is an energy, and stays positive.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from ..._linalg import Dense
from ..._model import Elements
from ..._support import along, norm, quick_jit, ratio, real_dtype, to_device

STATES = 96
"""How many states are sampled. Each gives one equation per reduced state."""
_BATCH = 8
"""The elements see so many states at once, so that they compile once."""
_SIZES = 10.0 ** np.arange(-12, 7)
"""Without states of a real size, that at which the force departs from its slope is sought here."""
_DEPARTURE = 0.1
"""A force has departed from its slope once it differs by this share."""
_NEW_SHARE = 8
"""A round of the search adds one element for every so many that it has."""


@quick_jit()
def _contributions(form: Elements, states: Float[Array, "count states"]) -> Array:
    """Each element's projected force, and the part of it that is linear in the state."""

    def one(x: Array) -> Array:
        def forces(x: Array) -> Array:
            return form.on_each(form.function, form.local_states(x))

        rest = jnp.zeros_like(x)
        whole = forces(x) - forces(rest)
        linear = along(forces, x)(rest)
        both = jnp.stack([whole, linear])
        tests = form.gather(form.bases[1])  # type: ignore[index]
        return jnp.einsum("e,cek,ekr->cre", form.weights, both, tests)

    return jax.lax.map(one, states)


def _tabulate(
    form: Elements, states: np.ndarray, whitening: np.ndarray
) -> Float[np.ndarray, "2 count r elements"]:
    """The whole forces and the linear ones, in coordinates in which a length is an energy norm."""
    count, width = states.shape
    batches = np.resize(states, (math.ceil(count / _BATCH), _BATCH, width))
    forces = np.concatenate([_contributions(form, x.astype(real_dtype())) for x in batches])
    return whitening @ forces[:count].swapaxes(0, 1)


def _at_own_scale(form: Elements, states: np.ndarray, whitening: np.ndarray) -> np.ndarray | None:
    """States of these shapes that bring out the nonlinearity; `None` if no size does."""
    states = ratio(states, np.abs(states).max(axis=1, keepdims=True))
    whole, linear = _tabulate(form, _SIZES[:, None] * states[0], whitening).sum(axis=3)
    # At the smallest sizes the difference may be rounding error.
    departs = ~(norm(whole - linear, 1) <= _DEPARTURE * norm(linear, 1))
    if departs.all() or not departs[-1]:
        return None
    size = _SIZES[np.flatnonzero(~departs)[-1]]
    return states * size * np.geomspace(0.3, 10, len(states))[:, None]


class _ActiveSet:
    """Some of the unit columns, with their weights and their QR factors."""

    def __init__(self, columns: Float[np.ndarray, "rows elements"]):
        self._columns = columns
        self.chosen = np.zeros(0, int)
        self.weights = np.zeros(0)
        self._Q = np.zeros((len(columns), 0))
        self._R = np.zeros((0, 0))

    def residual(self, vector: np.ndarray) -> np.ndarray:
        """What the chosen columns do not span of it."""
        return vector - self._Q @ (vector @ self._Q)

    def add(self, index: int) -> None:
        """With a weight of zero, unless the others span it."""
        if not norm(self.residual(self._columns[:, index])) > 1e-10:
            return
        column = self._columns[:, index].copy()
        if len(self.chosen):
            self._Q, self._R = scipy.linalg.qr_insert(
                self._Q, self._R, column, len(self.chosen), "col", check_finite=False
            )
        else:
            self._Q = column[:, None]
            self._R = np.ones((1, 1))
        self.chosen = np.append(self.chosen, index)
        self.weights = np.append(self.weights, 0)

    def _remove(self, position: int) -> None:
        Q, R = scipy.linalg.qr_delete(self._Q, self._R, position, which="col", check_finite=False)
        self.chosen = np.delete(self.chosen, position)
        self.weights = np.delete(self.weights, position)
        self._Q = Q[:, : len(self.chosen)]
        self._R = R[: len(self.chosen)]

    def fit(self, target: np.ndarray) -> None:
        """Move to the weights of least squares. A column leaves when its own reaches zero."""
        best = scipy.linalg.solve_triangular(self._R, target @ self._Q)
        while best.min() <= 0:
            drops = np.maximum(self.weights - best, 1e-300)
            steps_to_zero = np.where(best <= 0, self.weights / drops, np.inf)
            self.weights = self.weights + steps_to_zero.min() * (best - self.weights)
            self._remove(int(steps_to_zero.argmin()))
            best = scipy.linalg.solve_triangular(self._R, target @ self._Q)
        self.weights = best


def sparse_weights(columns: Float[np.ndarray, "rows elements"], goal: float) -> np.ndarray:
    """Few weights `w >= 0` for which `columns @ w` is the sum of all columns, to `goal`.

    This is the active-set method of Lawson and Hanson, "Solving Least Squares Problems" (1974),
    stopped early. SciPy's runs to the end, where every element has a weight.
    """
    target = columns.sum(axis=1)
    sizes = norm(columns, 0)
    unit_columns = ratio(columns, sizes)
    active = _ActiveSet(unit_columns)
    residual = target
    for _ in range(3 * len(sizes)):
        gains = residual @ unit_columns
        gains[active.chosen] = 0
        if norm(residual) <= goal * norm(target) or gains.max() <= 1e-9 * norm(residual):
            break
        count = 1 + len(active.chosen) // _NEW_SHARE
        for index in np.argsort(-gains)[:count]:
            if gains[index] > 0:
                active.add(index)
        active.fit(target)
        residual = active.residual(target)
    if norm(residual) > goal * norm(target):
        return np.ones(len(sizes))
    return np.bincount(active.chosen, active.weights / sizes[active.chosen], len(sizes))


def _keep(form: Elements, weights: np.ndarray, with_slopes: bool) -> Elements:
    """The elements that have a weight, on their own rows of V and W.

    `with_slopes`, the rest of the mesh leaves its linear force in K.
    """
    chosen = np.flatnonzero(weights) if weights.any() else np.zeros(1, int)
    part = form.take(chosen)
    used, renumbered = np.unique(part.dofs, return_inverse=True)
    dofs = renumbered.reshape(part.dofs.shape).astype(np.int32)
    if used[0] < 0:
        # A fixed degree of freedom keeps its number, -1.
        dofs -= 1
    V, W = (to_device(np.asarray(basis)[used[used >= 0]]) for basis in form.bases or ())
    part = dataclasses.replace(
        part,
        bases=(V, W),
        dofs=to_device(dofs),
        data=jax.tree.map(to_device, part.data),
        weights=to_device(part.weights * weights[chosen]),
    )
    rest, slopes = _linearized(part)
    part = dataclasses.replace(part, rest=rest)
    if with_slopes:
        part = dataclasses.replace(part, slopes=tuple(map(Dense, slopes)))
    return part


@quick_jit()
def _linearized(form: Elements) -> tuple[Array, list[Array]]:
    """The force at rest, and its slopes there."""
    rest = jnp.zeros(len(form.rest) * len(form.slopes))
    slopes = jax.jacfwd(form.internal_force)(rest)
    return form.internal_force(rest), jnp.split(slopes, len(form.slopes), axis=1)


def _as_equations(forces: Float[np.ndarray, "count r elements"], sizes: np.ndarray) -> np.ndarray:
    """A row for each state and direction, over that state's size. No tiny state dominates."""
    scales = sizes + 0.1 * np.median(sizes)
    return ratio(forces, scales[:, None, None]).reshape(-1, forces.shape[2])


def _stiffness_equations(form: Elements, whitening: np.ndarray) -> np.ndarray:
    """A row for each entry of the reduced stiffness; one for each pair, if that is symmetric."""
    directions = np.tile(whitening, len(form.slopes))
    _, slopes = _tabulate(form, directions, whitening)
    if form.has_energy:
        return slopes[np.triu_indices(len(whitening))]
    return np.vstack(slopes)


def sample_elements(
    form: Elements,
    states: Float[np.ndarray, "count r"],
    K: Float[np.ndarray, "r r"],
    rate: float,
    goal: float,
    rescale: bool,
) -> Elements:
    """As few elements as give the force at these states, to `goal`, in the energy norm.

    Args:
        K: the reduced one at the real point `s = rate`, which gives that norm.
        rescale: whether the states give only shapes, and no sizes.
    """
    values, vectors = np.linalg.eigh((K + K.T) / 2)
    roots = np.sqrt(np.maximum(np.abs(values), 1e-15 * np.abs(values).max()))
    whitening = (vectors / roots).T
    energy_norms = norm(states @ vectors * roots, 1)
    if form.uses_velocity:
        random = np.random.default_rng(0)
        rates = rate * 10 ** random.uniform(-1, 1, (len(states), 1))
        states = np.hstack([states, rates * random.permutation(states)])
    scaled = _at_own_scale(form, states, whitening) if rescale else states
    if scaled is None:
        return form
    energy_norms *= ratio(norm(scaled, 1), norm(states, 1))

    whole, linear = _tabulate(form, scaled, whitening)
    finite = np.isfinite(whole).all(axis=(1, 2))
    if not finite.any():
        return form
    whole = whole[finite]
    linear = linear[finite]
    remainder = whole - linear
    force_norms = norm(whole.sum(axis=2), 1)
    remainder_norms = norm(remainder.sum(axis=2), 1)

    # In a slender part the remainder cancels most of the linear force, and must do so element by
    # element. Elsewhere it is the smaller, and needs fewer elements.
    with_slopes = bool(rescale or (remainder_norms <= force_norms).all() or not linear.any())
    if with_slopes:
        equations = _as_equations(remainder, energy_norms[finite])
    else:
        # Every direction needs its stiffness, also one that these states hardly hold.
        stiffness = _stiffness_equations(form, whitening)
        equations = np.vstack([_as_equations(whole, force_norms), stiffness])
    if not rescale:
        # The goal is relative to the states, so a force that is weak beside them may err more.
        total = norm(equations.sum(axis=1)) or 1
        goal *= max(1, np.sqrt(finite.sum()) / total)
    return _keep(form, sparse_weights(equations, min(goal, 0.1)), with_slopes)
