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

from ..._model import System, remember, terms_of, validity_of
from ..._support import is_traced, warn
from ..hyperreduction import RowSampling
from ..projection import Basis, realize, with_derivative_of
from ..result import Reduction
from ..surrogate import ProjectedModel, as_columns, norms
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
    sampling: RowSampling


def _fitted(own: np.ndarray, small: np.ndarray, wide: np.ndarray) -> np.ndarray:
    """The rows `mix` for which `small @ mix` is nearest to `wide`; or `own`, if that is as good."""
    sizes = np.linalg.norm(small, axis=0) + 1e-300
    misfit = wide - small @ own
    change = np.linalg.lstsq(small / sizes, misfit, rcond=1e-13)[0] / sizes[:, None]
    better = _OWN_BASIS_MARGIN * np.linalg.norm(misfit - small @ change) < np.linalg.norm(misfit)
    return own + change if better else own


def _sensitivity_error(
    model: ProjectedModel, states: list[np.ndarray], misfits: list[np.ndarray], counts: np.ndarray
) -> float:
    """That of `w_i v_i`, the sensitivity to each entry on the diagonal of K, summed over all `i`.

    It is over the highest sum among the points that `counts` marks, or else over the point's own.
    """
    sizes, gaps = ([norms(x) for x in pair] for pair in (states, misfits))
    bounds, products = gaps[0] * sizes[1] + sizes[0] * gaps[1], sizes[0] * sizes[1] * counts
    errors, sums = [], []
    points = np.union1d(*(np.argsort(-x)[: _CHECKED // 2] for x in (bounds * counts, products)))
    unscaled = model.bases[0]._replace(scale=np.ones(1))
    for k in points:
        v, w, dv, dw = (np.linalg.norm(unscaled.lift(x[k]), axis=1) for x in (*states, *misfits))
        errors.append(dv @ w + v @ dw)
        sums.append(v @ w)
    return float(max(errors) / (max(sums) or 1))


def sensitivity_bases(selected: Selected, surrogate_error: float) -> SensitivityBases:
    """Warns if the derivative that they give is far from the surrogate's."""
    candidates, model = selected.candidates, selected.model
    wide, estimator, domain = candidates.model, candidates.estimator, candidates.domain
    rows = [domain.rows(estimator.grid)] + [domain.at(np.zeros(1))] * (
        "gain" in candidates.request.keep
    )
    solved = [[x.solve(part, two_sided=True) for part in rows] for x in (model, wide)]
    mixes, states, misfits = [], [], []
    for side, basis in enumerate(model.bases):
        pairs = []
        for weight, small, full in zip((1, _EXACT), *solved):
            for y, x in zip(small[side], full[side]):
                # Near a pole at zero the states dwarf all others, and so would their misfit.
                sizes = np.nan_to_num(norms(x), posinf=0)
                scale = weight / np.maximum(sizes, np.quantile(sizes, 0.9) + 1e-300)[:, None, None]
                both = as_columns(np.nan_to_num(np.concatenate([y, x], axis=1), posinf=0) * scale).T
                pairs.append(real_rows(both, wide.full.system))
        mixes.append(_fitted(np.asarray(basis.mix), *np.hsplit(np.vstack(pairs), [model.order])))
        y, x = (np.nan_to_num(found[0][:2][side][0], posinf=0) for found in solved)
        states.append(x)
        misfits.append(x - mixes[-1].T @ y)
    counts = estimator.sizes[0] <= 2 * estimator.peaks[0]
    # The surrogate's error is the product of those of its two states.
    error = _sensitivity_error(wide, states, misfits, counts | ~counts.any()) + surrogate_error**0.5
    if not error <= _INACCURATE:
        lacking = " The constant part of the response has none." * (model.constant is not None)
        warn(
            f"The derivative of the reduced model may be off by {error:.0%}: its {model.order} "
            f"states hold too little of the full model's.{lacking} Lower `error`, or raise `order`."
        )
    V, W = (np.ascontiguousarray(x.vectors(mix).T) for x, mix in zip(wide.bases, mixes))
    return SensitivityBases(V, W, selected.sampling)


def differentiable(reduction: Reduction, system: System, bases: SensitivityBases) -> Reduction:
    """The same reduction, with its derivative to the traced `system`."""
    rom = reduction.rom
    if not all(term.is_polynomial for term in terms_of(rom)):
        V, W = np.asarray(reduction.V), np.asarray(reduction.W)
        rom = realize(system, V, W, bases.sampling, linear=rom).system
    rom = with_derivative_of(realize(system, bases.V, bases.W).system, rom)
    rom = remember(rom, *validity_of(reduction.rom))
    traced = next(leaf for leaf in jax.tree.leaves(system) if is_traced(leaf))
    message = "The singular values of the automatic mode have no derivative. Give `points`."
    zero = eqxi.nondifferentiable_backward(0 * jnp.ravel(traced)[0].real, msg=message)
    return dataclasses.replace(reduction, rom=rom, singular_values=reduction.singular_values + zero)
