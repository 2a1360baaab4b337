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
from ..sampling import SamplingDomain, corners, poles_near
from ..surrogate import ProjectedModel, Surrogate
from .confirmation import confirm_unstable

Parameters = Float[np.ndarray, "count d"]
Poles = Complex[np.ndarray, " poles"]

_POOL = 4096
"""At how many parameters of the whole box the coefficients are taken, to find their extremes."""
_TRIALS = 256
"""At how many they are taken in each step."""
_STEPS = 14
"""The steps towards one pole or one extreme."""
_SHRINK = 0.6
"""The factor by which each step narrows the region."""
_MOST_POLES = 40
"""How many poles are predicted at a start."""
_FOLLOWED = 4
"""How many are predicted in a later step: the one that is followed, and its neighbours."""
_BRANCHES = 3
"""How many steps a start proposes."""
_WORTH = 0.5
"""A step is taken if it is predicted to use up this share of a pole's distance from the axis."""
_BESIDE = 1e-9
"""How far from a pole, for its size, K is inverted."""
_REPEATED = 1e-6
"""Poles this close, for their size, share their vectors."""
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
    s = poles * (1 + _BESIDE)
    at = np.tile(p, (len(poles), 1))
    kappa = model.full.kappa(s, at)
    step = 1e-4 * np.abs(s)
    slopes = (model.full.kappa(s + step, at) - kappa) / step[:, None]
    solve = model.sweeps.factor(kappa, s)
    random = np.random.default_rng(0)

    def modes(left: bool) -> np.ndarray:
        """This close to a pole, one step of inverse iteration gives its vector."""
        x = solve(left, random.standard_normal((len(s), model.order, 1)) + 0j)[..., 0]
        return x / np.linalg.norm(x, axis=1, keepdims=True)

    v = modes(left=False)
    w = modes(left=True)
    couplings = np.nan_to_num(w @ model.K @ v.T)

    # The vectors of a repeated pole are normalized together, by the inverse of `w_j^T K' v_k`.
    is_repeated = np.abs(s[:, None] - s) <= _REPEATED * np.abs(s)
    overlap = np.nan_to_num(np.einsum("jt,tjk->jk", slopes, couplings))
    overlap = np.where(is_repeated, overlap, 0)
    sizes = np.abs(overlap).max(axis=1, keepdims=True) + 1e-300
    return np.linalg.pinv(overlap / sizes) @ (couplings / sizes)


def _coefficients(
    model: ProjectedModel, poles: Poles, p: Parameters
) -> Complex[np.ndarray, "poles count terms"]:
    full = model.full
    if model.degree is None:
        return np.stack([full.kappa(np.full(len(p), s), p) for s in poles])
    return full.kappa(np.ones(len(p)), p) * poles[:, None, None] ** full.powers


def _predict(
    model: ProjectedModel, p: np.ndarray, poles: Poles, trials: Parameters
) -> tuple[np.ndarray, np.ndarray]:
    """For each pole and each trial, the rightmost place that it is predicted to reach on the way,
    alone or with a neighbour; and at which share of the way.

    At the share t, the poles are the eigenvalues of `diag(λ) + t P` with `P_jk = -w_j^T dK v_k`.
    A pole alone takes its entry on the diagonal, and a pair its block of 2 by 2.
    """
    kappa = _coefficients(model, poles, np.vstack([p, trials]))
    decreases = kappa[:, :1] - kappa[:, 1:]
    couplings = _couplings(model, p, poles)

    def perturbation(j: np.ndarray, k: np.ndarray) -> np.ndarray:
        return (decreases[j] @ couplings[:, j, k].T[..., None])[..., 0]

    every = np.arange(len(poles))
    moves = perturbation(every, every)
    places = poles[:, None] + moves
    shares = np.ones(moves.shape)
    for offset in (1, 2):
        j = every[:-offset]
        k = every[offset:]
        # A pair is taken where its frequencies meet, or else at the end of the way.
        gap = (poles[j] - poles[k])[:, None]
        closing = moves[j] - moves[k]
        meeting = -gap.imag / closing.imag
        t = np.where((meeting > 0) & (meeting < 1), meeting, 1)

        mean = ((poles[j] + poles[k])[:, None] + t * (moves[j] + moves[k])) / 2
        half_gap = (gap + t * closing) / 2
        rightmost = mean + np.sqrt(half_gap**2 + t**2 * perturbation(j, k) * perturbation(k, j))
        is_further = rightmost.real > places[j].real
        places[j] = np.where(is_further, rightmost, places[j])
        shares[j] = np.where(is_further, t, shares[j])
    return np.where(np.isfinite(places), places, poles[:, None]), shares


def _poles_to_predict(model: ProjectedModel, step: _Step, poles: Poles) -> Poles:
    """In the order of their frequencies, so that those that may meet are neighbours."""
    if step.pole is None:
        # The least damped come first, and of equally damped ones the slowest.
        damping = -poles.real / (np.abs(poles) + np.abs(poles).min())
        count = _MOST_POLES if model.degree else 2 * _FOLLOWED
        chosen = poles[np.argsort(damping)[:count]]
    else:
        chosen = poles[np.argsort(np.abs(poles - step.pole))[:_FOLLOWED]]
    return chosen[np.lexsort((chosen.real, chosen.imag))]


def _urgency(step: _Step) -> tuple[bool, int, float]:
    """A pole that is predicted to cross is followed to the end before the next one."""
    return step.progress > 1, step.depth, step.progress


def _by_parts(values: np.ndarray) -> np.ndarray:
    return np.hstack([values.real, values.imag])


class BoxSearch:
    """It remembers where any model was unstable, and whether the full one is so there."""

    def __init__(self, surrogate: Surrogate, domain: SamplingDomain):
        self._surrogate = surrogate
        self.domain = domain
        self.witnesses: list[np.ndarray] = []
        """The parameters at which some model was unstable."""
        self.own = Verdict(None)
        """Unstable poles that the full model is known to have."""

    @property
    def anchors(self) -> Parameters:
        """Those of the domain, and the point nearest to zero."""
        lower, upper = self.domain.box
        return np.vstack([self.domain.anchors, np.clip(0, lower, upper)])

    @functools.cached_property
    def extreme_gains(self) -> Complex[np.ndarray, "count terms"]:
        return self.gains(np.vstack([self.anchors, self.extremes]))

    def gains(self, p: Parameters) -> Complex[np.ndarray, "count terms"]:
        """The coefficients of K without their powers of s."""
        full = self.domain.full
        # A delay would turn them to zero at a real s.
        s = 1 if full.degree else 1j * self.domain.centre
        return full.kappa(np.full(len(p), s), p)

    def _near(self, p: np.ndarray, reach: float, random: np.random.Generator) -> Parameters:
        """Steps along a few axes, and along all."""
        domain = self.domain
        origins = np.tile(p, (_TRIALS // 2, 1))
        steps = reach * random.standard_normal(origins.shape)
        along_all = domain.parameters(domain.unit(origins) + steps)
        along_few = domain.around(origins, reach, random)
        return np.vstack([along_few, along_all])

    @functools.cached_property
    def extremes(self) -> Parameters:
        """Where each coefficient of K that varies is largest, and where it is smallest."""
        domain = self.domain
        random = np.random.default_rng(0)
        pool = np.vstack([domain.spread(0), domain.scattered(_POOL, 1)])
        gains = np.nan_to_num(self.gains(pool))
        extremes = []
        for term, kappa in enumerate(domain.full.system.K.coefficients):
            # Both ends of the real part, and both of the imaginary part.
            for turn in (1, -1, 1j, -1j):
                heights = (turn * gains[:, term]).real
                if not np.ptp(heights):
                    continue
                p = pool[heights.argmax()]
                # Those of a product of parameters are at corners, and need no search.
                if kappa.functions:
                    p = self._ascend(p, term, turn, random)
                extremes.append(p)
        return np.reshape(extremes, (len(extremes), pool.shape[1]))

    def _ascend(
        self, p: np.ndarray, term: int, turn: complex, random: np.random.Generator
    ) -> np.ndarray:
        """From `p` to a maximum of the real part of `turn` times this term's coefficient."""
        for step in range(_STEPS):
            trials = np.vstack([p, self._near(p, 0.2 * _SHRINK**step, random)])
            heights = np.nan_to_num(turn * self.gains(trials)[:, term]).real
            p = trials[heights.argmax()]
        return p

    @property
    def inner_extremes(self) -> tuple[np.ndarray, ...]:
        """Those that lie well beyond what the corners show."""
        if not any(kappa.functions for kappa in self.domain.full.system.K.coefficients):
            return ()
        at_corners = _by_parts(self.gains(corners(self.domain.box, seed=0)))
        at_extremes = _by_parts(self.gains(self.extremes))
        if not len(at_extremes):
            return ()
        margin = _BEYOND_CORNERS * np.ptp(at_extremes, axis=0)
        is_above = at_extremes > at_corners.max(axis=0) + margin
        is_below = at_extremes < at_corners.min(axis=0) - margin
        return tuple(self.extremes[(is_above | is_below).any(axis=1)])

    def note(self, verdict: Verdict) -> None:
        """Keep the parameters of an instability, and ask whether the full model has one there."""
        p = verdict.p
        if not len(verdict.unstable) or any(np.array_equal(p, x) for x in self.witnesses):
            return
        self.witnesses.append(p)
        if len(self.own.unstable):
            return
        surrogate = self._surrogate
        poles = surrogate.model.verdict(p[None]).unstable
        if not len(poles):
            return
        if not surrogate.basis.is_complete:
            # The surrogate may have false poles too, and the true one is near the reduced model's.
            nearest = np.argsort(np.abs(poles - verdict.unstable[0]))[0]
            confirmed = confirm_unstable(surrogate, complex(poles[nearest]), p)
            if confirmed is None:
                return
            poles = np.array([confirmed])
        self.own = Verdict(False, poles, p)

    def budget(self, model: ProjectedModel) -> int:
        """At how many parameters the poles of this model can be had."""
        return self.domain.affordable_poles(model, 1 if model.degree else _DELAY_COST)

    def _proposals(
        self, model: ProjectedModel, step: _Step, poles: Poles, random: np.random.Generator
    ) -> list[_Step]:
        """The steps that are worth taking next, from these poles at the parameters of `step`."""
        poles = poles[poles != 0]
        if model.full.system.is_real:
            poles = poles[poles.imag >= 0]
        if not len(poles) or step.depth == _STEPS:
            return []
        is_start = step.pole is None
        trials = self._near(step.p, 0.5 * _SHRINK**step.depth, random)
        if is_start:
            trials = np.vstack([trials, self.extremes, self.domain.spread(seed=len(trials))])
        poles = _poles_to_predict(model, step, poles)
        with np.errstate(all="ignore"):
            places, shares = _predict(model, step.p, poles, trials)
        margins = np.abs(poles.real) + _REPEATED * np.abs(poles)
        progress = (places - poles[:, None]).real / margins[:, None]

        branches = _BRANCHES if is_start else 1
        proposals = []
        for pole in np.argsort(-progress.max(axis=1))[:branches]:
            best = progress[pole].argmax()
            if progress[pole, best] > _WORTH:
                p = self._between(step.p, trials[best], shares[pole, best])
                proposals.append(_Step(step.depth + 1, progress[pole, best], p, places[pole, best]))
        return proposals

    def _between(self, start: np.ndarray, end: np.ndarray, share: float) -> np.ndarray:
        """The parameters at this share of the way, in the unit cube."""
        if share == 1:
            return end
        origin = self.domain.unit(start[None])
        way = self.domain.unit(end[None]) - origin
        return self.domain.parameters(origin + share * way)[0]

    def _starts(self) -> list[_Step]:
        spread = self.domain.spread(0)[: 6 + 2 * self.domain.box.shape[1]]
        starts = np.vstack([*self.witnesses, self.extremes, spread])
        _, first_of_each = np.unique(starts, axis=0, return_index=True)
        return [_Step(depth=0, progress=0, p=p, pole=None) for p in starts[np.sort(first_of_each)]]

    def _stable_poles(self, model: ProjectedModel, p: np.ndarray) -> Poles | None:
        """The poles by a cheap method, if K is a polynomial in s and none seems unstable."""
        if not model.degree:
            return None
        poles = poles_near(model, p, self.domain.centre)
        seems_unstable = (poles.real > _BESIDE * np.abs(poles)).any()
        return None if seems_unstable else poles

    def find(self, model: ProjectedModel) -> Verdict | None:
        """The verdict at parameters where the model is unstable, if there seem to be any."""
        random = np.random.default_rng(0)
        starts = self._starts()
        most_steps = int(np.clip(self.budget(model), _STEPS, 50 + 20 * self.domain.box.shape[1]))
        queue: list[_Step] = []
        known: dict[bytes, Poles] = {}
        for k in range(len(starts) + most_steps):
            if k < len(starts):
                step = starts[k]
            elif queue:
                queue.sort(key=_urgency)
                step = queue.pop()
            else:
                break
            key = step.p.tobytes()
            if key not in known:
                poles = self._stable_poles(model, step.p)
                if poles is None:
                    verdict = model.verdict(step.p[None])
                    if len(verdict.unstable):
                        return verdict
                    poles = verdict.poles
                known[key] = poles
            queue += self._proposals(model, step, known[key], random)
        return None
