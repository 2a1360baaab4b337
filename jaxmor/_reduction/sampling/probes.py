"""The inputs and initial states that a reduced model is tried on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from ..._model import terms_of
from ..surrogate import ProjectedModel
from .domain import SamplingDomain, poles_near

SAMPLES = 257
"""Sixteen to a period, on the longest probes."""
_SEEN = 16
"""Each of the four shapes comes four times among the probes that are learnt from."""
_UNSEEN = 8
"""It comes twice among those that only check."""
_PERIODS = 4
"""How many periods a probe lasts."""
PERIODS_AT_RESONANCE = 16
"""A resonance takes many more to build up."""
_DECAYS = 30
"""After this many time constants, a longer run shows nothing new."""
TRAINING = 96
"""The runs of a descent. With half as many, it fits them and misses others several times more."""
_TRAINING_AT_RESONANCE = 64
"""Those take more steps each."""
_EXTREME = 0.15
"""This share of the probes that a descent learns from have the usual shapes, at the full size."""
_LEAST_SIZE = 0.4
"""The weakest of the probes that a descent learns from has this share of the range."""
_SHAPES = ("sine", "raised cosine", "pulse", "two tones")


class Probe(NamedTuple):
    """Input `j` is the real part of `sum(weights[j] * exp(rates[j] t))`."""

    weights: Complex[np.ndarray, "m 3"]
    rates: Complex[np.ndarray, "m 3"]
    span: float
    p: Float[np.ndarray, " d"]
    x0: Inexact[np.ndarray, " n"] | None
    seen: bool
    """Whether the bases may learn from it. The others only check."""
    signal: Callable[[np.ndarray], np.ndarray] | None = None
    """A user's input, in place of the exponentials."""
    steps: int = 0
    """If it lasts until a resonance has rung up: the steps of a fixed grid between its samples."""

    @property
    def ts(self) -> Float[np.ndarray, " samples"]:
        return np.linspace(0, self.span, SAMPLES)

    @property
    def omega(self) -> float:
        """That of a sustained one."""
        return float(self.rates[0, 0].imag)

    @property
    def is_free(self) -> bool:
        return self.signal is None and not self.weights.any()

    def inputs(self, ts: Float[np.ndarray, " times"]) -> Float[np.ndarray, "times m"]:
        if self.signal is not None:
            return self.signal(ts)
        return (self.weights * np.exp(self.rates * ts[:, None, None])).real.sum(axis=2)


def _shape(kind: str, omega: float, other: float, phase: complex) -> list[list[complex]]:
    """The weights and the rates of its two exponentials."""
    if kind == "sine":
        return [[-1j, 0], [1j * omega, 0]]
    if kind == "raised cosine":
        return [[1, 1], [1j * omega, 0]]
    if kind == "pulse":
        return [[1, -1], [-omega / 2, -omega]]
    return [[phase, -1j], [1j * other, 1j * omega]]


def _longest(model: ProjectedModel, domain: SamplingDomain) -> float:
    """The time in which the slowest motion dies out, or swings some twenty times."""
    if model.degree is None:
        return np.inf
    poles = poles_near(model, domain.anchors[0], domain.centre)
    if not len(poles):
        return np.inf
    with np.errstate(divide="ignore"):
        to_die_out = _DECAYS / np.abs(poles.real)
        to_swing = 4 * _DECAYS / np.abs(poles)
    return float(np.minimum(to_die_out, to_swing).max())


def _resonances(model: ProjectedModel, domain: SamplingDomain) -> Float[np.ndarray, " count"]:
    """The frequencies of those in the band, the highest peak first."""
    tops = domain.tops(model, domain.anchors[0])
    if not len(tops.omega):
        return tops.omega
    heights = model.heights(domain.rows(tops))
    return np.abs(tops.omega[np.argsort(-heights)])


def in_range(probe: Probe, inputs: Float[np.ndarray, "2 m"], signs: np.ndarray) -> Probe:
    """A shape that swings spans the range. Any other goes from the value nearest to 0 to an end."""
    lower, upper = inputs
    values = probe.inputs(probe.ts)
    peaks = np.abs(values).max(axis=0)
    rest = np.clip(0, lower, upper)
    rises = ((signs > 0) & (upper > rest)) | (lower == rest)
    ends = np.where(rises, upper, lower)
    swings = values.min(axis=0) < -1e-9 * peaks
    offsets = np.where(swings, (lower + upper) / 2, rest)
    sizes = np.where(swings, signs * (upper - lower) / 2, ends - rest)
    # The offset is a third exponential, with a rate of zero.
    weights = np.column_stack([probe.weights * (sizes / peaks)[:, None], offsets])
    rates = np.pad(probe.rates, ((0, 0), (0, 1)))
    return probe._replace(weights=weights, rates=rates)


def _accompaniment(
    omega: float, domain: SamplingDomain, random: np.random.Generator
) -> tuple[str, float]:
    """The shape and the frequency of an input that does not lead: slow, or soon over."""
    kind = random.choice(["raised cosine", "raised cosine", "pulse", "pulse", "two tones"])
    faster = min(omega * 30 ** random.uniform(0.3, 1), domain.high)
    if kind == "pulse":
        return kind, faster
    slower = omega * (domain.low / omega) ** (random.uniform() ** 0.5)
    return kind, slower


def _forced(
    model: ProjectedModel, domain: SamplingDomain, inputs: np.ndarray, count: int, seen: bool
) -> list[Probe]:
    """Sines at the highest resonances, and then each shape in turn, across the band.

    The inputs take turns to lead, with the probe's own shape and frequency.
    """
    random = np.random.default_rng(int(seen))
    resonances = _resonances(model, domain)
    periods = PERIODS_AT_RESONANCE if len(resonances) else _PERIODS
    longest = _longest(model, domain)

    tuned = resonances[: count // 4]
    if not seen:
        tuned = 1.1 * tuned
    # Below this, inputs are all ramps or constants for as long as a probe lasts.
    low = min(max(domain.low, 1 / longest), domain.high)
    untuned = count - len(tuned)
    positions = (np.arange(untuned) + random.uniform(0, 1, untuned)) / untuned
    frequencies = np.append(tuned, low * (domain.high / low) ** positions)

    samples = domain.samples(count, 6 if seen else 5)
    samples[: len(domain.anchors) - 1] = domain.anchors[1:]
    leaders = np.flatnonzero(np.ptp(inputs, axis=0)).tolist() or [0]

    probes = []
    for k, (omega, p) in enumerate(zip(frequencies, random.permutation(samples))):
        turn, position = divmod(k, len(leaders))
        leading_kind = "sine" if k < len(tuned) else _SHAPES[turn % len(_SHAPES)]
        shapes = []
        for j in range(inputs.shape[1]):
            if j == leaders[position]:
                kind = leading_kind
                frequency = omega
            else:
                kind, frequency = _accompaniment(omega, domain, random)
            other = np.clip(frequency * 10 ** random.uniform(-1, 0.5), domain.low, domain.high)
            phase = np.exp(2j * np.pi * random.uniform())
            shapes.append(_shape(kind, frequency, other, phase))
        weights, rates = np.array(shapes, complex).swapaxes(0, 1)
        span = min(2 * np.pi * periods / omega, longest)
        signs = random.choice([-1, 1], len(weights))
        probes.append(in_range(Probe(weights, rates, span, p, None, seen), inputs, signs))
    return probes


def scaled(probe: Probe, inputs: Float[np.ndarray, "2 m"], factor: np.ndarray | float) -> Probe:
    """With inputs that are so many times as far from their values nearest to zero."""
    lower, upper = inputs
    rest = np.outer(np.clip(0, lower, upper), [0, 0, 1])
    return probe._replace(weights=rest + factor * (probe.weights - rest))


def _weakened(probes: list[Probe], inputs: Float[np.ndarray, "2 m"]) -> list[Probe]:
    """The four longest, with inputs that are up to 30 times nearer to rest."""
    factors = 30 ** -np.random.default_rng(2).uniform(0.2, 1, (4, inputs.shape[1], 1))
    longest_first = sorted(probes, key=lambda probe: -probe.span)
    return [scaled(probe, inputs, factor) for probe, factor in zip(longest_first, factors)]


def _free(model: ProjectedModel, domain: SamplingDomain, x0: np.ndarray) -> list[Probe]:
    """Each decay at the time scales from the bottom of the band to its top."""
    longest = min(_longest(model, domain), 4 * _DECAYS / domain.low)
    shortest = min(_DECAYS / domain.high, longest)
    # Each span is up to 33 times shorter than the one before.
    steps = int(np.ceil(np.log(longest / shortest) / 3.5))
    spans = np.geomspace(longest, shortest, 1 + steps)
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
    """Free decays from each `x0`, and forced runs within the range `inputs`.

    With `few`, each run is costly, and fewer are learnt from.
    """
    probes = [] if x0 is None else _free(model, domain, x0)
    if inputs is None:
        return probes

    unseen = _forced(model, domain, inputs, _UNSEEN, seen=False)
    if x0 is not None:
        # An input may meet a motion that is still under way.
        probes += [probe._replace(x0=x0[k % len(x0)]) for k, probe in enumerate(unseen[::2])]
    if terms_of(model.full.system):
        # A smaller input can be harder, as near a threshold.
        unseen += _weakened(unseen, inputs)

    count = _SEEN
    if inputs.shape[1] > 1 or domain.box.size:
        count += 8
    if few:
        count -= 4
    return probes + _forced(model, domain, inputs, count, seen=True) + unseen


def _tones(
    model: ProjectedModel,
    domain: SamplingDomain,
    inputs: Float[np.ndarray, "2 m"],
    count: int,
    seen: bool,
) -> list[Probe]:
    """Pairs of sines that start from the middle of the range, of any sizes and frequencies."""
    random = np.random.default_rng(4 + seen)
    lower, upper = inputs
    shape = (count, len(lower), 2)
    omega = domain.low * (domain.high / domain.low) ** random.uniform(size=shape)
    shares = random.dirichlet([1, 1], shape[:2])
    sizes = random.uniform(_LEAST_SIZE, 1, (*shape[:2], 1)) * random.choice([-1, 1], shape)
    middle = np.broadcast_to((lower + upper) / 2, shape[:2])
    weights = np.dstack([-1j * shares * sizes * (upper - lower)[:, None] / 2, middle])
    rates = np.dstack([1j * omega, np.zeros(shape[:2])])

    periods = PERIODS_AT_RESONANCE if len(_resonances(model, domain)) else _PERIODS
    # Enough for the slower tone to show, as far as the samples resolve the faster one.
    pace = np.maximum(
        omega.min(axis=(1, 2)) / periods, omega.max(axis=(1, 2)) / PERIODS_AT_RESONANCE
    )
    spans = np.minimum(2 * np.pi / pace, _longest(model, domain))
    samples = domain.typical(count, seed=7 + seen)
    return [Probe(*x, None, seen) for x in zip(weights, rates, spans, samples)]


def training_probes(
    model: ProjectedModel, domain: SamplingDomain, inputs: Float[np.ndarray, "2 m"]
) -> tuple[list[Probe], int]:
    """Many, for a descent; and the steps to a sample that a fixed grid needs for them.

    Most are ordinary, and some extreme.
    """
    is_resonant = len(_resonances(model, domain)) > 0
    count = _TRAINING_AT_RESONANCE if is_resonant else TRAINING
    extreme = _forced(model, domain, inputs, round(_EXTREME * count), seen=True)
    ordinary = _tones(model, domain, inputs, count - len(extreme), seen=True)
    return extreme + ordinary, 2 if is_resonant else 1


def checking_probes(
    model: ProjectedModel, domain: SamplingDomain, inputs: Float[np.ndarray, "2 m"]
) -> list[Probe]:
    """Others of both kinds, for the result of that descent."""
    extreme = _forced(model, domain, inputs, _SEEN, seen=False)
    return extreme + _tones(model, domain, inputs, _UNSEEN, seen=False)
