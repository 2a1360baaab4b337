"""The states at which a term is sampled, and the sampling of each kind of term."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._model import Elements, Form, System, factor_at, forms_of, rebuild, tabulate
from ..._support import AnyArray, is_eager, norm, ratio
from .elements import STATES, sample_elements
from .rows import States, row_samples, sample_rows

_WORK_MARGIN = 30
"""An error in the elements' work shifts the phase of a vibration anew in each period."""
_WORK_TOLERANCES = (1e-8, 1e-3)
_FEW_ELEMENTS = 32
"""So few are all kept: a sample of them would take longer to find than it could ever save."""
_RESPONSES = 48
"""How many of the points lend their responses to the sample states."""


class RowSampling(NamedTuple):
    """What the chosen rows must serve: the `states`, or else the responses at the points."""

    s: Inexact[AnyArray, " count"]
    p: Float[AnyArray, "count d"] | None
    error: Float[AnyArray, ""] | float
    """Roughly that of the reduced model."""
    states: States | None = None


def _is_sampled(form: Form) -> bool:
    return bool(form.rows) and not form.is_polynomial


def sample_count(system: System, order: int) -> int:
    """How many states to sample for a reduced model of this order; zero if no term needs any."""
    forms = filter(_is_sampled, forms_of(system))
    return max((STATES if x.is_costly else row_samples(x, order) for x in forms), default=0)


@functools.partial(jax.jit, static_argnums=3)
def _mixtures(rom: System, s: Inexact[Array, " k"], p: Float[Array, "k d"], count: int) -> Array:
    """Random sums of the linear responses at a few points, and a little of every other state."""
    random = np.random.RandomState(0)

    def response(row: tuple[Array, Array, Array]) -> Array:
        s, p, b = row
        return factor_at(rom, s, p).solve(rom.B.apply(s, p, b[:, None]))[:, 0]

    directions = random.standard_normal((len(s), rom.n_inputs))
    responses = jax.lax.map(response, (s + 0j, p, directions + 0j))
    responses = jnp.where(jnp.isfinite(responses), responses, 0)
    responses = ratio(responses, norm(responses, 1)[:, None])

    # Each state is a sum of three responses.
    chosen = random.randint(len(s), size=(3, count))
    phases = np.exp(2j * np.pi * random.rand(3, count, 1))
    weights = phases * random.rand(3, count, 1) ** 2
    states = (weights * responses[chosen]).real.sum(axis=0)
    noise = random.standard_normal(states.shape) * np.geomspace(1e-3, 0.1, count)[:, None]
    return (states + noise * norm(states, 1)[:, None] / np.sqrt(rom.order)).T


def _real_K(rom: System, rate: float, p: np.ndarray) -> Float[np.ndarray, "r r"]:
    """K at the real point `s = rate`."""
    kappa = tabulate(rom.K.coefficients, np.array([rate]), p[None])[0]
    return np.sum([c.real * matrix.to_host() for c, matrix in zip(kappa, rom.K.matrices)], axis=0)


def hyperreduce(rom: System, sampling: RowSampling) -> System:
    """The projected system, with as few rows or elements as its error allows.

    Traced elements all stay: their number would be a shape, and each has a derivative of its own.
    """
    count = sample_count(rom, rom.order)
    if not count:
        return rom
    s, p, error, states = sampling
    chosen = np.linspace(0, len(s) - 1, _RESPONSES).round().astype(int)
    s = s[chosen]
    p = np.zeros((_RESPONSES, 0)) if p is None else p[chosen]
    # Linear responses give the shapes of states, but not their sizes.
    rescale = states is None
    if states is None:
        states = _mixtures(rebuild(rom, H=(), N=()), s, p, count)

    def sampled(form: Form) -> Form:
        if not isinstance(form, Elements):
            goal = jax.lax.stop_gradient(error)
            return sample_rows(form, states, goal, rescale) if _is_sampled(form) else form
        if form.rows <= _FEW_ELEMENTS or not is_eager(rom, sampling):
            return form
        rate = float(np.median(np.abs(s)))
        K = _real_K(rom, rate, np.asarray(p).mean(axis=0))
        goal = float(np.clip(error / _WORK_MARGIN, *_WORK_TOLERANCES))
        return sample_elements(form, np.asarray(states).T[:STATES], K, rate, goal, rescale)

    return rebuild(rom, sampled)
