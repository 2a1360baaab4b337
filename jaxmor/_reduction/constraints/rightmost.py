"""Searching a box for parameters at which a small model is unstable.

The poles depend on p only through the coefficients of K, which cost nothing to evaluate. So each
step takes the poles' gradient with respect to those, `dλ = -w^T dK v`, and goes to the parameters
that it predicts to be worst within a shrinking region. A narrow window then shows in one of two
ways. Either a coefficient has an extreme there, and the search starts from all of those. Or two
frequencies meet there, so neighbouring poles are predicted in pairs (Seyranian and Mailybaev,
"Multiparameter Stability Theory with Mechanical Applications", 2003).
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..._model import Verdict
from ..sampling import SamplingDomain, poles_near
from ..surrogate import ProjectedModel, Surrogate
from .confirmation import confirm_unstable

Parameters = Float[np.ndarray, "count d"]
Poles = Complex[np.ndarray, " poles"]

_POOL, _TRIALS = 4096, 256
"""At how many parameters the coefficients are taken: over the whole box, and in each step."""
_STEPS, _SHRINK = 14, 0.6
"""The steps towards one pole or one extreme, and the factor by which each narrows the region."""
_MOST_POLES, _FOLLOWED, _BRANCHES = 40, 4, 3
"""How many poles are predicted at a start and in later steps, and how many a start proposes."""
_WORTH = 0.5
"""A step is taken if it is predicted to use up this share of a pole's distance from the axis."""
_BESIDE, _REPEATED = 1e-9, 1e-6
"""For their size: how far from a pole K is inverted, and how close poles share their vectors."""
_BEYOND_CORNERS = 0.2
"""An extreme is a sample of the box if it is this share of the range beyond all corners."""
_DELAY_COST = 4
"""The poles of a delay equation cost as much as those of so many times its order, at least."""


class _Step(NamedTuple):
    depth: int
    progress: float
    """The share of a pole's distance from the axis that it is predicted to use up."""
    p: Float[np.ndarray, " d"]
    pole: complex | None
    """Where that pole is predicted; `None` for a start."""


def _couplings(model: ProjectedModel, p: np.ndarray, poles: Poles) -> np.ndarray:
    """`w_j^T A_t v_k` for each matrix of K, where `w_j^T K'(λ_j) v_j = 1`."""
    s, at = poles * (1 + _BESIDE), np.tile(p, (len(poles), 1))
    kappa, step = model.full.kappa(s, at), 1e-4 * np.abs(s)
    slopes = (model.full.kappa(s + step, at) - kappa) / step[:, None]
    solve, random = model.sweeps.factor(kappa, s), np.random.default_rng(0)
    v, w = (
        solve(left, random.standard_normal((len(s), model.order, 1)) + 0j)[..., 0]
        for left in (False, True)
    )
    v, w = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (v, w))
    couplings = np.nan_to_num(w @ model.K @ v.T)
    repeated = np.abs(s[:, None] - s) <= _REPEATED * np.abs(s)
    overlap = np.nan_to_num(np.einsum("jt,tjk->jk", slopes, couplings)) * repeated
    sizes = np.abs(overlap).max(axis=1, keepdims=True) + 1e-300
    return np.linalg.pinv(overlap / sizes) @ (couplings / sizes)


def _predict(
    model: ProjectedModel, p: np.ndarray, poles: Poles, trials: Parameters
) -> tuple[np.ndarray, np.ndarray]:
    """For each pole and each trial, the rightmost place that it is predicted to reach on the way,
    alone or with a neighbour; and at which share of the way."""
    full, both = model.full, np.vstack([p, trials])
    if model.degree is None:
        kappa = np.stack([full.kappa(np.full(len(both), s), both) for s in poles])
    else:
        kappa = full.kappa(np.ones(len(both)), both) * poles[:, None, None] ** full.powers
    changes, couplings = kappa[:, :1] - kappa[:, 1:], _couplings(model, p, poles)

    def entry(j: np.ndarray, k: np.ndarray) -> np.ndarray:
        return (changes[j] @ couplings[:, j, k].T[..., None])[..., 0]

    every = np.arange(len(poles))
    moves = entry(every, every)
    places, shares = poles[:, None] + moves, np.ones(moves.shape)
    for j, k in ((every[:-offset], every[offset:]) for offset in (1, 2)):
        gap, closing = (poles[j] - poles[k])[:, None], moves[j] - moves[k]
        meeting = -gap.imag / closing.imag
        t = np.where((meeting > 0) & (meeting < 1), meeting, 1)
        root = np.sqrt(((gap + t * closing) / 2) ** 2 + t**2 * entry(j, k) * entry(k, j))
        pair = ((poles[j] + poles[k])[:, None] + t * (moves[j] + moves[k])) / 2 + root
        further = pair.real > places[j].real
        places[j], shares[j] = np.where(further, pair, places[j]), np.where(further, t, shares[j])
    return np.where(np.isfinite(places), places, poles[:, None]), shares


class BoxSearch:
    """It remembers where any model was unstable, and whether the full one is so there."""

    def __init__(self, surrogate: Surrogate, domain: SamplingDomain):
        self._surrogate, self.domain = surrogate, domain
        self.witnesses: list[np.ndarray] = []
        """The parameters at which some model was unstable."""
        self.own = Verdict(None)
        """Unstable poles that the full model is known to have."""

    @property
    def anchors(self) -> Parameters:
        return np.vstack([self.domain.anchors, np.clip(0, *self.domain.box)])

    @functools.cached_property
    def extreme_gains(self) -> Complex[np.ndarray, "count terms"]:
        return self.gains(np.vstack([self.anchors, self.extremes]))

    def gains(self, p: Parameters) -> Complex[np.ndarray, "count terms"]:
        """The coefficients of K without their powers of s."""
        full = self.domain.full
        # A delay would turn them to zero at a real s.
        return full.kappa(np.full(len(p), 1 if full.degree else 1j * self.domain.centre), p)

    def _near(self, p: np.ndarray, reach: float, random: np.random.Generator) -> Parameters:
        """Steps along a few axes, and along all."""
        domain, half = self.domain, np.tile(p, (_TRIALS // 2, 1))
        steps = reach * random.standard_normal(half.shape)
        return np.vstack(
            [domain.around(half, reach, random), domain.parameters(domain.unit(half) + steps)]
        )

    @functools.cached_property
    def extremes(self) -> Parameters:
        """Where each coefficient of K that varies is largest, and where it is smallest."""
        domain, random = self.domain, np.random.default_rng(0)
        pool = np.vstack([domain.spread(0), domain.scattered(_POOL, 1)])
        values, found = np.nan_to_num(self.gains(pool)), [pool[:0]]
        for term, kappa in enumerate(domain.full.system.K.coefficients):
            for turn in (1, -1, 1j, -1j):
                if not np.ptp(heights := (turn * values[:, term]).real):
                    continue
                p = pool[heights.argmax()]
                # Those of a product of parameters are at corners.
                for step in range(_STEPS * bool(kappa.functions)):
                    trials = np.vstack([p, self._near(p, 0.2 * _SHRINK**step, random)])
                    p = trials[np.nan_to_num(turn * self.gains(trials)[:, term]).real.argmax()]
                found.append(p[None])
        return np.vstack(found)

    @property
    def inner_extremes(self) -> tuple[np.ndarray, ...]:
        """Those that lie well beyond what the corners show."""
        if not any(kappa.functions for kappa in self.domain.full.system.K.coefficients):
            return ()
        seen, found = (
            np.hstack([x.real, x.imag])
            for x in map(self.gains, (self.domain.corners(0), self.extremes))
        )
        margin = _BEYOND_CORNERS * np.ptp(found, axis=0) if len(found) else 0
        beyond = (found > seen.max(axis=0) + margin) | (found < seen.min(axis=0) - margin)
        return tuple(self.extremes[beyond.any(axis=1)])

    def note(self, verdict: Verdict) -> None:
        """Keep the parameters of an instability, and ask whether the full model has one there."""
        p, surrogate = verdict.p, self._surrogate
        if not len(verdict.unstable) or any(np.array_equal(p, x) for x in self.witnesses):
            return
        self.witnesses.append(p)
        if len(self.own.unstable):
            return
        poles = surrogate.model.verdict(p[None]).unstable
        if not surrogate.basis.is_complete:
            # The surrogate may have false poles too, and the true one is near the reduced model's.
            guesses = poles[np.argsort(np.abs(poles - verdict.unstable[0]))[:1]]
            found = (confirm_unstable(surrogate, complex(z), p) for z in guesses)
            poles = np.array([z for z in found if z is not None])
        if len(poles):
            self.own = Verdict(False, poles, p)

    def budget(self, model: ProjectedModel) -> int:
        """At how many parameters the poles of this model can be had."""
        return self.domain.affordable_poles(model, 1 if model.degree else _DELAY_COST)

    def _proposals(
        self, model: ProjectedModel, step: _Step, poles: Poles, random: np.random.Generator
    ) -> list[_Step]:
        domain, p = self.domain, step.p
        poles = poles[(poles != 0) & ((poles.imag >= 0) | (not model.full.system.is_real))]
        if not len(poles) or step.depth == _STEPS:
            return []
        trials = self._near(p, 0.5 * _SHRINK**step.depth, random)
        if step.pole is None:
            # The least damped come first, and of equally damped ones the slowest.
            ranking = -poles.real / (np.abs(poles) + np.abs(poles).min())
            poles = poles[np.argsort(ranking)[: _MOST_POLES if model.degree else 2 * _FOLLOWED]]
            trials = np.vstack([trials, self.extremes, domain.spread(len(trials))])
        else:
            poles = poles[np.argsort(np.abs(poles - step.pole))[:_FOLLOWED]]
        poles = poles[np.lexsort((poles.real, poles.imag))]
        with np.errstate(all="ignore"):
            places, shares = _predict(model, p, poles, trials)
        margins = np.abs(poles.real) + _REPEATED * np.abs(poles)
        progress = (places - poles[:, None]).real / margins[:, None]
        start, found = domain.unit(p[None]), []
        for j in np.argsort(-progress.max(axis=1))[: _BRANCHES if step.pole is None else 1]:
            k = progress[j].argmax()
            way = shares[j, k] * (domain.unit(trials[k : k + 1]) - start)
            to = trials[k] if shares[j, k] == 1 else domain.parameters(start + way)[0]
            found.append(_Step(step.depth + 1, progress[j, k], to, places[j, k]))
        return [x for x in found if x.progress > _WORTH]

    def find(self, model: ProjectedModel) -> Verdict | None:
        """The verdict at parameters where the model is unstable, if there seem to be any."""
        domain, random, d = self.domain, np.random.default_rng(0), self.domain.box.shape[1]
        starts = np.vstack([*self.witnesses, self.extremes, domain.spread(0)[: 6 + 2 * d]])
        starts = starts[np.sort(np.unique(starts, axis=0, return_index=True)[1])]
        queue: list[_Step] = []
        known: dict[bytes, Poles] = {}
        count = len(starts) + int(np.clip(self.budget(model), _STEPS, 50 + 20 * d))
        for k in range(count):
            if k >= len(starts) and not queue:
                break
            # A pole that is predicted to cross is followed to the end before the next one.
            queue.sort(key=lambda x: (x.progress > 1, x.depth, x.progress))
            step = _Step(0, 0, starts[k], None) if k < len(starts) else queue.pop()
            if (poles := known.get(step.p.tobytes())) is None:
                poles = poles_near(model, step.p, domain.centre) if model.degree else None
                if poles is None or (poles.real > _BESIDE * np.abs(poles)).any():
                    verdict = model.verdict(step.p[None])
                    if len(verdict.unstable):
                        return verdict
                    poles = verdict.poles
                known[step.p.tobytes()] = poles
            queue += self._proposals(model, step, poles, random)
        return None
