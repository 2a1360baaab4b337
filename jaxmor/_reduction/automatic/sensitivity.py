"""The derivative of the automatic mode's result to the system that it was given.

With the states `v = K^-1 B` and the adjoint states `w = K^-T C^T`, the response changes by
`dH = dC v + w^T dB - w^T dK v`. A reduced model whose matrices change by `W^T dK V` has the same
formula, with `V v_r` and `W w_r` in their place. So its derivative is right as far as those two
are, however the model itself was found, and that can be checked.

A two-sided projection's own bases do well. A one-sided one lacks the adjoint states, and mirroring
a pole changes `v_r`. There the bases of the derivative are fitted to the surrogate's states.
"""

import dataclasses
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._model import System, remember, terms_of, validity_of
from ..._support import first_order_only, is_traced, warn, with_rule
from ..hyperreduction import RowSampling
from ..modal import ModalDamping
from ..projection import Basis, realize, with_derivative_of
from ..result import Reduction
from ..surrogate import ProjectedModel, SweepSolution, as_columns, norms
from ..truncation import real_rows
from .in_time import Selected

_OWN_BASIS_MARGIN = 3
"""The model's own basis stays unless a fit is so much better. It gives second-order errors for
changes that keep the modes, which a fit does not."""
_EXACT = 1e6
"""The weight of a point at which the states must match exactly."""
_INACCURATE = 0.05
"""A gradient can be off by a few times the estimate, which sees only the diagonal of K."""
_CHECKED = 12
"""At how many points the sensitivities are compared in the full space."""


class SensitivityBases(NamedTuple):
    V: Basis
    W: Basis
    sampling: RowSampling | None


class _States(NamedTuple):
    """The states v, or the adjoint states w, at each point in the surrogate's coordinates."""

    exact: np.ndarray
    misfit: np.ndarray
    """What the reduced model's states, in the basis of the derivative, lack of them."""


def _vectors(solved: SweepSolution, adjoint: bool) -> list[np.ndarray]:
    return solved.left if adjoint else solved.right


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, posinf=0)


def _equations(small: np.ndarray, wide: np.ndarray, weight: float, system: System) -> np.ndarray:
    """Weighted rows `[y, x]`: a state y of the reduced model, and the surrogate's x beside it."""
    # Near a pole at zero the states dwarf all others, and so would their misfit.
    sizes = _finite(norms(wide))
    least_size = np.quantile(sizes, 0.9) + 1e-300
    scale = weight / np.maximum(sizes, least_size)[:, None, None]
    both = _finite(np.concatenate([small, wide], axis=1)) * scale
    return real_rows(as_columns(both).T, system)


def _fitted(own: np.ndarray, small: np.ndarray, wide: np.ndarray) -> np.ndarray:
    """The rows `mix` for which `small @ mix` is nearest to `wide`; or `own`, if that is as good."""
    sizes = np.linalg.norm(small, axis=0) + 1e-300
    misfit = wide - small @ own
    change = np.linalg.lstsq(small / sizes, misfit, rcond=1e-13)[0] / sizes[:, None]
    fitted_misfit = misfit - small @ change
    if _OWN_BASIS_MARGIN * np.linalg.norm(fitted_misfit) < np.linalg.norm(misfit):
        return own + change
    return own


def _fit_basis(
    model: ProjectedModel, small: list[SweepSolution], wide: list[SweepSolution], adjoint: bool
) -> tuple[np.ndarray, _States]:
    """The derivative's V, or its W, in the surrogate's coordinates; and the states that it gives.

    `small` are the sweeps of the reduced model, and `wide` those of the surrogate. The first is
    over the estimator's grid. A second one holds the points that must match exactly.
    """
    equations = []
    for weight, small_sweep, wide_sweep in zip((1, _EXACT), small, wide):
        for y, x in zip(_vectors(small_sweep, adjoint), _vectors(wide_sweep, adjoint)):
            equations.append(_equations(y, x, weight, model.full.system))
    small_rows, wide_rows = np.hsplit(np.vstack(equations), [model.order])
    own = model.bases[1] if adjoint else model.bases[0]
    mix = _fitted(np.asarray(own.mix), small_rows, wide_rows)

    reduced = _finite(_vectors(small[0], adjoint)[0])
    exact = _finite(_vectors(wide[0], adjoint)[0])
    return mix, _States(exact, misfit=exact - mix.T @ reduced)


def _sensitivity_error(model: ProjectedModel, v: _States, w: _States, counts: np.ndarray) -> float:
    """That of `w_i v_i`, the sensitivity to each entry on the diagonal of K, summed over all `i`.

    It is `sum(|dv_i| |w_i| + |v_i| |dw_i|)`, over the highest `sum(|v_i| |w_i|)` among the points
    that `counts` marks. Norms in the surrogate's coordinates tell which points to lift.
    """
    v_sizes = norms(v.exact)
    w_sizes = norms(w.exact)
    error_bounds = (norms(v.misfit) * w_sizes + v_sizes * norms(w.misfit)) * counts
    sum_bounds = v_sizes * w_sizes * counts
    largest_errors = np.argsort(-error_bounds)[: _CHECKED // 2]
    largest_sums = np.argsort(-sum_bounds)[: _CHECKED // 2]

    unscaled = model.bases[0]._replace(scale=np.ones(1))

    def entries(state: np.ndarray) -> np.ndarray:
        return np.linalg.norm(unscaled.lift(state), axis=1)

    errors = []
    sums = []
    for k in np.union1d(largest_errors, largest_sums):
        v_entries = entries(v.exact[k])
        w_entries = entries(w.exact[k])
        errors.append(entries(v.misfit[k]) @ w_entries + v_entries @ entries(w.misfit[k]))
        sums.append(v_entries @ w_entries)
    return float(max(errors) / (max(sums) or 1))


def _warn_of_error(model: ProjectedModel, error: float) -> None:
    lacking = "" if model.constant is None else " The constant part of the response has none."
    warn(
        f"The derivative of the reduced model may be off by {error:.0%}: its {model.order} "
        f"states hold too little of the full model's.{lacking} Lower `error`, or raise `order`."
    )


def sensitivity_bases(selected: Selected, surrogate_error: float) -> SensitivityBases:
    """Warns if the derivative that they give is far from the surrogate's."""
    model = selected.model
    candidates = selected.candidates
    surrogate = candidates.model
    estimator = candidates.estimator

    batches = [candidates.domain.rows(estimator.grid)]
    if "gain" in candidates.request.keep:
        batches.append(candidates.domain.at(np.zeros(1)))
    small = [model.solve(rows, two_sided=True) for rows in batches]
    wide = [surrogate.solve(rows, two_sided=True) for rows in batches]
    right_mix, v = _fit_basis(model, small, wide, adjoint=False)
    left_mix, w = _fit_basis(model, small, wide, adjoint=True)

    counts = estimator.sizes[0] <= 2 * estimator.peaks[0]
    if not counts.any():
        counts = np.ones_like(counts)
    # The surrogate's error is the product of those of its two states.
    error = _sensitivity_error(surrogate, v, w, counts) + surrogate_error**0.5
    if not error <= _INACCURATE:
        _warn_of_error(model, error)

    right_basis, left_basis = surrogate.bases
    V = np.ascontiguousarray(right_basis.vectors(right_mix).T)
    W = np.ascontiguousarray(left_basis.vectors(left_mix).T)
    return SensitivityBases(V, W, selected.sampling)


def _not_a_number(values: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jnp.zeros_like(values[0]), jnp.nan * tangents[0]


def differentiable(
    reduction: Reduction,
    system: System,
    bases: SensitivityBases,
    damping: ModalDamping | None = None,
) -> Reduction:
    """The same reduction, with its derivative to the traced `system`."""
    system = first_order_only(system, "A reduced model")
    rom = reduction.rom
    if not all(term.is_polynomial for term in terms_of(rom)):
        V = np.asarray(reduction.V)
        W = np.asarray(reduction.W)
        rom = realize(system, V, W, bases.sampling, linear=rom).system
    projected = realize(system, bases.V, bases.W).system
    if damping is not None:
        projected = damping.with_derivative(projected, rom)
    rom = with_derivative_of(projected, rom)
    rom = remember(rom, *validity_of(reduction.rom))

    # Adding this zero makes a derivative of the singular values fail, and not vanish.
    # Forward mode cannot tell whether it is used, and gives NaN.
    traced = next(leaf for leaf in jax.tree.leaves(system) if is_traced(leaf))
    message = "The singular values of the automatic mode have no derivative. Give `points`."
    zero = with_rule(jnp.zeros_like, _not_a_number, jnp.ravel(traced)[0].real)
    zero = eqxi.nondifferentiable_backward(zero, msg=message)
    return dataclasses.replace(reduction, rom=rom, singular_values=reduction.singular_values + zero)
