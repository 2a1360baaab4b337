"""The runs that `tune` learns from in time, and others that only check the result."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ..._model import System
from ..._simulation import read_positive, read_times, samples_of_input
from ..sampling import (
    SAMPLES,
    TRAINING,
    Probe,
    SamplingDomain,
    checking_probes,
    corners,
    training_probes,
)
from ..surrogate import ProjectedModel

FINER = 4
"""The check takes so many times the steps, so that it sees what a descent has made of its grid."""
_CHECKS = 24
_CORNERS = 8
"""So many corners of the box also meet the two largest inputs."""
_MOST_SUBSTEPS = 8
"""Uneven times ask for no more than so many times the usual steps."""
_MOST_STEPS = 2**16


class GivenInputs(NamedTuple):
    """The user's, at even times from 0 to `span`."""

    values: list[Inexact[np.ndarray, "times m"]]
    span: float
    substeps: int


def _listed(u: Any, count: int, n_inputs: int) -> list[Any]:
    """A list may also be the samples of one input, a number or a row for each time."""
    if not isinstance(u, list | tuple):
        return [u]
    if not u:
        raise ValueError("`u` is an empty list.")
    is_one_value = [not callable(x) and np.shape(x) in ((), (n_inputs,)) for x in u]
    return [u] if len(u) == count and all(is_one_value) else list(u)


def read_inputs(system: System, u: Any, ts: Any, dt: Any) -> GivenInputs:
    if u is None or ts is None:
        raise ValueError("`loss='time'` needs an input `u` and times `ts`, or an `amplitude`.")
    ts = np.asarray(read_times(ts))
    span = float(ts[-1] - ts[0])
    usual = span / (SAMPLES - 1)
    step = read_positive(dt, "dt")
    if step is None:
        # A vibration needs more steps than it takes to plot it.
        vibrates = any(c.power > 1 for c in system.K.coefficients)
        step = max(np.diff(ts).min(), min(usual / _MOST_SUBSTEPS, span / (len(ts) - 1)))
        step = min(step, usual) / (2 if vibrates else 1)
    substeps = math.ceil(usual / float(step) * (1 - 1e-9))
    if substeps * (SAMPLES - 1) > _MOST_STEPS:
        raise ValueError(f"`ts` and `dt` ask for more than {_MOST_STEPS:,} steps. Raise `dt`.")
    times = np.linspace(ts[0], ts[-1], FINER * substeps * (SAMPLES - 1) + 1)
    inputs = _listed(u, len(ts), system.n_inputs)
    values = [samples_of_input(x, ts, system.n_inputs, times) for x in inputs]
    if not np.isfinite(values).all():
        raise ValueError("`u` gave NaN or Inf between `ts[0]` and `ts[-1]`.")
    return GivenInputs(values, span, substeps)


def _joined(values: np.ndarray, span: float, ts: np.ndarray) -> Inexact[np.ndarray, "times m"]:
    times = np.linspace(0, span, len(values))
    return np.stack([np.interp(ts, times, column) for column in values.T], axis=1)


def _probe(signal: Callable, span: float, p: np.ndarray, seen: bool) -> Probe:
    none = np.zeros((0, 0), complex)
    return Probe(none, none, span, p, None, seen, signal)


class Runs(NamedTuple):
    training: list[Probe]
    checking: list[Probe]
    substeps: int


def given_runs(
    given: GivenInputs, domain: SamplingDomain, samples: Float[np.ndarray, "count d"] | None
) -> Runs:
    """Each input meets one sample of the box, or several if the inputs are few.

    The checks are the same inputs at other parameters, and up to a quarter slower.
    """
    inputs = given.values
    hardest = []
    if samples is None:
        is_fixed = not np.ptp(domain.box, axis=0).any()
        wanted = min(TRAINING, len(inputs) * (1 + 4 * domain.box.shape[1]))
        copies = 1 if is_fixed else max(1, wanted // len(inputs))
        samples = domain.typical(copies * len(inputs), seed=7)
        if not is_fixed:
            # A model that has never met these can blow up there.
            largest = np.argsort([-np.linalg.norm(values) for values in inputs])[:2]
            hardest = list(itertools.product(largest, corners(domain.box, seed=0)[:_CORNERS]))
    count = max(len(inputs), len(samples))
    pairs = [(k % len(inputs), samples[k % len(samples)]) for k in range(count)]
    training = []
    for k, p in pairs + hardest:
        signal = functools.partial(_joined, inputs[k], given.span)
        training.append(_probe(signal, given.span, p, True))

    random = np.random.default_rng(0)
    count = min(_CHECKS, 4 * len(training))
    checking = []
    for k, p in zip(np.resize(random.permutation(len(inputs)), count), domain.samples(count, 5)):
        slower = given.span * random.uniform(1.05, 1.25)
        checking.append(_probe(functools.partial(_joined, inputs[k], slower), given.span, p, False))
    return Runs(training, checking, given.substeps)


def probe_runs(
    model: ProjectedModel, domain: SamplingDomain, inputs: Float[np.ndarray, "2 m"]
) -> Runs:
    """The automatic mode's probes, for inputs within this range."""
    training, substeps = training_probes(model, domain, inputs)
    return Runs(training, checking_probes(model, domain, inputs), substeps)
