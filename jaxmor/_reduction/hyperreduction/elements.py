"""A few elements with positive weights, which do the virtual work of the whole mesh.

This is the energy-conserving sampling and weighting of Farhat, Chapman and Avery,
"Structure-preserving, stability, and accuracy properties of the energy-conserving sampling and
weighting method for the hyper reduction of nonlinear finite element dynamic models" (2015). A
weighted sum of energies is an energy, and stays positive.
"""

import dataclasses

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
_SIZES = 10.0 ** np.arange(-12, 7)
"""Without states of a real size, that at which the force departs from its slope is sought here."""
_DEPARTURE = 0.1
_NEW_SHARE = 8
"""A round of the search adds one element for every so many that it has."""


@quick_jit()
def _contributions(form: Elements, states: Float[Array, "count states"]) -> Array:
    """Each element's projected force, and the part of it that is linear in the state."""

    def one(x: Array) -> Array:
        def forces(x: Array) -> Array:
            return form.on_each(form.function, form.local_states(x))

        rest, tests = jnp.zeros_like(x), form.gather(form.bases[1])  # type: ignore[index]
        both = jnp.stack([forces(x) - forces(rest), along(forces, x)(rest)])
        return jnp.einsum("e,cek,ekr->cre", form.weights, both, tests)

    return jax.lax.map(one, states)


def _tabulate(
    form: Elements, states: np.ndarray, whitening: np.ndarray
) -> Float[np.ndarray, "2 count r elements"]:
    rows = np.resize(states, (-(-len(states) // _BATCH), _BATCH, states.shape[1]))
    found = np.concatenate([_contributions(form, x.astype(real_dtype())) for x in rows])
    return whitening @ found[: len(states)].swapaxes(0, 1)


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


def sparse_weights(columns: Float[np.ndarray, "rows elements"], goal: float) -> np.ndarray:
    """Few weights `w >= 0` for which `columns @ w` is the sum of all columns, to `goal`.

    This is the active-set method of Lawson and Hanson, "Solving Least Squares Problems" (1974),
    stopped early. SciPy's runs to the end, where every element has a weight.
    """
    sizes, target = norm(columns, 0), columns.sum(axis=1)
    unit, chosen, weights = ratio(columns, sizes), np.zeros(0, int), np.zeros(0)
    rest, Q, R = target, np.zeros((len(target), 0)), np.zeros((0, 0))
    for _ in range(3 * len(sizes)):
        gains = rest @ unit
        gains[chosen] = 0
        if norm(rest) <= goal * norm(target) or gains.max() <= 1e-9 * norm(rest):
            break
        for new in np.argsort(-gains)[: 1 + len(chosen) // _NEW_SHARE]:
            if gains[new] > 0 and norm(unit[:, new] - Q @ (unit[:, new] @ Q)) > 1e-10:
                column, count = unit[:, new].copy(), len(chosen)
                Q, R = (
                    scipy.linalg.qr_insert(Q, R, column, count, "col", check_finite=False)
                    if count
                    else (column[:, None], np.ones((1, 1)))
                )
                chosen, weights = np.append(chosen, new), np.append(weights, 0)
        while (best := scipy.linalg.solve_triangular(R, target @ Q)).min() <= 0:
            steps = np.where(best <= 0, weights / np.maximum(weights - best, 1e-300), np.inf)
            weights, gone = weights + steps.min() * (best - weights), steps.argmin()
            Q, R = scipy.linalg.qr_delete(Q, R, gone, which="col", check_finite=False)
            chosen, weights = np.delete(chosen, gone), np.delete(weights, gone)
            Q, R = Q[:, : len(chosen)], R[: len(chosen)]
        weights, rest = best, target - Q @ (target @ Q)
    if norm(rest) > goal * norm(target):
        return np.ones(len(sizes))
    return np.bincount(chosen, weights / sizes[chosen], len(sizes))


def _keep(form: Elements, weights: np.ndarray, with_slopes: bool) -> Elements:
    """`with_slopes`, the rest of the mesh leaves its linear force in K."""
    chosen = np.flatnonzero(weights) if weights.any() else np.zeros(1, int)
    part = form.take(chosen)
    used, dofs = np.unique(part.dofs, return_inverse=True)
    V, W = (to_device(np.asarray(x)[used[used >= 0]]) for x in form.bases or ())
    dofs = dofs.reshape(part.dofs.shape).astype(np.int32) - int(used[0] < 0)  # type: ignore[assignment]
    arrays = jax.tree.map(to_device, (dofs, part.data, part.weights * weights[chosen]))
    part = dataclasses.replace(part, bases=(V, W), **dict(zip(("dofs", "data", "weights"), arrays)))
    rest, slopes = _linearized(part)
    part = dataclasses.replace(part, rest=rest)
    return dataclasses.replace(part, slopes=tuple(map(Dense, slopes))) if with_slopes else part


@quick_jit()
def _linearized(form: Elements) -> tuple[Array, list[Array]]:
    rest = jnp.zeros(len(form.rest) * len(form.slopes))
    slopes = jax.jacfwd(form.internal_force)(rest)
    return form.internal_force(rest), jnp.split(slopes, len(form.slopes), axis=1)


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
    whitening, random = (vectors / roots).T, np.random.default_rng(0)
    sizes = norm(states @ vectors * roots, 1)
    if form.uses_velocity:
        speeds = rate * 10 ** random.uniform(-1, 1, (len(states), 1)) * random.permutation(states)
        states = np.hstack([states, speeds])
    if (found := _at_own_scale(form, states, whitening) if rescale else states) is None:
        return form
    sizes *= ratio(norm(found, 1), norm(states, 1))
    whole, linear = _tabulate(form, found, whitening)
    finite = np.isfinite(whole).all(axis=(1, 2))
    whole, linear, sizes = whole[finite], linear[finite], sizes[finite]
    forces, remainders = norm(whole.sum(axis=2), 1), norm((whole - linear).sum(axis=2), 1)
    # In a slender part the remainder cancels most of the linear force, and must do so element by
    # element. Elsewhere it is the smaller, and needs fewer elements.
    with_slopes = bool(rescale or (remainders <= forces).all() or not linear.any())
    table = whole - linear if with_slopes else whole
    scales = sizes if with_slopes else forces
    rows = ratio(table, (scales + 0.1 * np.median(scales))[:, None, None]).reshape(-1, form.rows)
    if not with_slopes:
        # Every direction needs its stiffness, also one that these states hardly hold.
        unit = np.tile(whitening, len(form.slopes))
        slopes = _tabulate(form, unit, whitening)[1]
        rows = np.vstack(
            [rows, slopes[np.triu_indices(len(K))] if form.has_energy else np.vstack(slopes)]
        )
    goal *= max(1, np.sqrt(finite.sum()) / (norm(rows.sum(axis=1)) or 1)) if not rescale else 1
    return _keep(form, sparse_weights(rows, min(goal, 0.1)), with_slopes) if finite.any() else form
