"""The inputs and initial states that a reduced model is tried on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from ..._model import terms_of
from ..surrogate import ProjectedModel
from .domain import SamplingDomain, poles_near

SAMPLES = 257
"""Sixteen to a period, on the longest probes."""
_SEEN, _UNSEEN = 16, 8
"""Each of the four shapes comes four times among those that are learnt from, and twice besides."""
_PERIODS, _PERIODS_AT_RESONANCE = 4, 16
"""A resonance takes many periods to build up."""
_DECAYS = 30
"""After this many time constants, a longer run shows nothing new."""


class Probe(NamedTuple):
    """Input `j` is the real part of `sum(weights[j] * exp(rates[j] t))`."""

    weights: Complex[np.ndarray, "m 3"]
    rates: Complex[np.ndarray, "m 3"]
    span: float
    p: Float[np.ndarray, " d"]
    x0: Inexact[np.ndarray, " n"] | None
    seen: bool
    """Whether the bases may learn from it. The others only check."""

    @property
    def ts(self) -> Float[np.ndarray, " samples"]:
        return np.linspace(0, self.span, SAMPLES)

    @property
    def is_free(self) -> bool:
        return not self.weights.any()

    def inputs(self, ts: Float[np.ndarray, " times"]) -> Float[np.ndarray, "times m"]:
        return (self.weights * np.exp(self.rates * ts[:, None, None])).real.sum(axis=2)


def _shape(kind: int, omega: float, other: float, phase: complex) -> list[list[complex]]:
    """The weights and rates of a sine, a raised cosine, a pulse or two tones."""
    return [
        [[-1j, 0], [1j * omega, 0]],
        [[1, 1], [1j * omega, 0]],
        [[1, -1], [-omega / 2, -omega]],
        [[phase, -1j], [1j * other, 1j * omega]],
    ][kind % 4]  # type: ignore[return-value]


def _longest(model: ProjectedModel, domain: SamplingDomain) -> float:
    """The time in which the slowest motion dies out, or swings some twenty times."""
    if model.degree is None or not len(
        poles := poles_near(model, domain.anchors[0], domain.centre)
    ):
        return np.inf
    with np.errstate(divide="ignore"):
        return float(np.minimum(_DECAYS / np.abs(poles.real), 4 * _DECAYS / np.abs(poles)).max())


def _resonances(model: ProjectedModel, domain: SamplingDomain) -> Float[np.ndarray, " count"]:
    """The frequencies of those in the band, the highest peak first."""
    tops = domain.tops(model, domain.anchors[0])
    if not len(tops.omega):
        return tops.omega
    return np.abs(tops.omega[np.argsort(-model.heights(domain.rows(tops)))])


def _in_range(probe: Probe, inputs: Float[np.ndarray, "2 m"], signs: np.ndarray) -> Probe:
    """A shape that swings spans the range. Any other goes from the value nearest to 0 to an end."""
    (lower, upper), values = inputs, probe.inputs(probe.ts)
    peaks, rest = np.abs(values).max(axis=0), np.clip(0, lower, upper)
    ends = np.where(((signs > 0) & (upper > rest)) | (lower == rest), upper, lower)
    swings = values.min(axis=0) < -1e-9 * peaks
    offsets = np.where(swings, (lower + upper) / 2, rest)
    sizes = np.where(swings, signs * (upper - lower) / 2, ends - rest)
    weights = np.column_stack([probe.weights * (sizes / peaks)[:, None], offsets])
    return probe._replace(weights=weights, rates=np.pad(probe.rates, ((0, 0), (0, 1))))


def _forced(
    model: ProjectedModel, domain: SamplingDomain, inputs: np.ndarray, count: int, seen: bool
) -> list[Probe]:
    varying = np.flatnonzero(np.ptp(inputs, axis=0)) if np.ptp(inputs, axis=0).any() else [0]
    random, tops = np.random.default_rng(int(seen)), _resonances(model, domain)
    periods, longest = _PERIODS_AT_RESONANCE if len(tops) else _PERIODS, _longest(model, domain)
    # Below this, inputs are all ramps or constants for as long as a probe lasts.
    low = min(max(domain.low, 1 / longest), domain.high)
    tuned = tops[: count // 4] * (1 if seen else 1.1)
    steps = np.arange(count - len(tuned)) + random.uniform(0, 1, count - len(tuned))
    frequencies = np.append(tuned, low * (domain.high / low) ** (steps / len(steps)))
    samples = domain.samples(count, 5 + seen)
    samples[: len(domain.anchors) - 1] = domain.anchors[1:]
    probes = []
    for k, (omega, p) in enumerate(zip(frequencies, random.permutation(samples))):
        leader, shapes = varying[k % len(varying)], []
        for j in range(inputs.shape[1]):
            kind, own = 0 if k < len(tuned) else k // len(varying), omega
            if j != leader:
                # The others are steady or slow, or a pulse that is soon over.
                kind = random.choice([1, 1, 2, 2, 3])
                faster = min(omega * 30 ** random.uniform(0.3, 1), domain.high)
                own = (
                    faster if kind == 2 else omega * (domain.low / omega) ** random.uniform() ** 0.5
                )
            other = np.clip(own * 10 ** random.uniform(-1, 0.5), domain.low, domain.high)
            shapes.append(_shape(kind, own, other, np.exp(2j * np.pi * random.uniform())))
        weights, rates = np.array(shapes, complex).swapaxes(0, 1)
        probe = Probe(weights, rates, min(2 * np.pi * periods / omega, longest), p, None, seen)
        probes.append(_in_range(probe, inputs, random.choice([-1, 1], len(weights))))
    return probes


def _free(model: ProjectedModel, domain: SamplingDomain, x0: np.ndarray) -> list[Probe]:
    """Each decay at the time scales from the bottom of the band to its top."""
    longest = min(_longest(model, domain), 4 * _DECAYS / domain.low)
    shortest = min(_DECAYS / domain.high, longest)
    spans = np.geomspace(longest, shortest, 1 + int(np.ceil(np.log(longest / shortest) / 3.5)))
    silence = np.zeros((model.full.system.n_inputs, 3), complex)
    return [
        Probe(silence, silence, span, p, x, True)
        for x in x0
        for p in domain.anchors
        for span in spans
    ]


def make_probes(
    model: ProjectedModel,
    domain: SamplingDomain,
    inputs: Float[np.ndarray, "2 m"] | None,
    x0: np.ndarray | None,
    few: bool,
) -> list[Probe]:
    probes = [] if x0 is None else _free(model, domain, x0)
    if inputs is None:
        return probes
    seen = _SEEN + 8 * (inputs.shape[1] > 1 or bool(domain.box.size)) - 4 * few
    unseen = _forced(model, domain, inputs, _UNSEEN, False)
    if terms_of(model.full.system):
        # A smaller input can be harder, as near a threshold.
        sizes = 30 ** -np.random.default_rng(2).uniform(0.2, 1, (4, inputs.shape[1], 1))
        longest = sorted(unseen, key=lambda probe: -probe.span)
        rest = np.outer(np.clip(0, *inputs), [0, 0, 1])
        unseen += [
            x._replace(weights=rest + k * (x.weights - rest)) for x, k in zip(longest, sizes)
        ]
    if x0 is not None:
        # An input may meet a motion that is still under way.
        probes += [probe._replace(x0=x0[k % len(x0)]) for k, probe in enumerate(unseen[:_UNSEEN:2])]
    return probes + _forced(model, domain, inputs, seen, True) + unseen
