"""The Volterra kernels at tuples of different frequencies.

Three tones `v_i` make the second-order states `x_ij` at `s_i + s_j`, and the third-order state at
the sum of all three. That one is driven by the cubic terms, and by the quadratic terms of `v_i`
and `x_jk`. A tone of either sign is drawn, so differences occur as often as sums.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._model import Term, polynomials
from ..._support import complex_dtype, real_dtype
from ..surrogate import ForceLoads, ProjectedModel, affordable_loads, in_batches
from .domain import SamplingDomain

_TUPLES = 120
"""Enough triples of tones to meet most pairs of a dozen modes."""
_PAIRS = ((1, 2), (0, 2), (0, 1))
"""Pair `i` leaves out tone `i`."""

Terms = tuple[tuple[Term, ...], tuple[tuple[Term, ...], ...]]


class IntermodulationLoads(NamedTuple):
    loads: list[ForceLoads]
    """Those of second and of third order, where the model has any."""
    shares: Float[np.ndarray, " 2"]
    """The size of each order beside the linear response, up to 1."""

    def share(self, degree: int) -> float:
        """The weight of the vectors of this degree in the inputs."""
        if degree == 2:
            return float(self.shares[0])
        # A model whose lowest term is of a higher degree shows no size here.
        return float((self.shares[1] or self.shares[0] ** 2 or 1) ** ((degree - 1) / 2))


def _of_degree(
    terms: tuple[Term, ...], xs: list[Array], p: Array, s: Sequence[Array] = ()
) -> Array:
    found = (term.at_frequencies(xs, s, p) for term in terms if term.degree == len(xs))
    return sum(found, jnp.zeros_like(xs[0]))


def _driven(terms: Terms, u: Array, xs: list[Array], p: Array) -> Array:
    return sum(u[j] * _of_degree(own, xs, p) for j, own in enumerate(terms[1]))  # type: ignore[return-value]


@jax.jit
def _forces(
    terms: Terms,
    u: Complex[Array, "count 3 m"],
    v: Complex[Array, "count 3 n"],
    x: Complex[Array, "count 3 n"] | None,
    s: Complex[Array, "count 3"],
    p: Float[Array, "count d"],
) -> Array:
    """Those on the three pairs; or given the pairs' states `x`, those on the triple."""
    first, second = np.array(_PAIRS).T

    def pair(u: Array, v: Array, s: Array, p: Array) -> Array:
        both = _driven(terms, u[0], [v[1]], p) + _driven(terms, u[1], [v[0]], p)
        return 2 * _of_degree(terms[0], list(v), p, list(s)) + both

    def third(u: Array, v: Array, x: Array, a: Array, b: Array, s: Array, p: Array) -> Array:
        own = _of_degree(terms[0], [v, x], p, [s[0], s[1] + s[2]])
        own += _of_degree(terms[0], [v, a, b], p, list(s))
        return 2 * own + _driven(terms, u, [x], p) + 2 * _driven(terms, u, [a, b], p)

    def one(u: Array, v: Array, x: Array | None, s: Array, p: Array) -> Array:
        if x is None:
            pairs = np.array(_PAIRS)
            return jax.vmap(pair, (0, 0, 0, None))(u[pairs], v[pairs], s[pairs], p)
        tones = jnp.stack([s, s[first], s[second]], axis=1)
        parts = jax.vmap(third, (0,) * 6 + (None,))(u, v, x, v[first], v[second], tones, p)
        return parts.sum(axis=0, keepdims=True)

    return jax.vmap(one)(u, v, x, s, p)


def _tones(
    model: ProjectedModel, domain: SamplingDomain, count: int
) -> Complex[np.ndarray, "count 3"]:
    """Half are spread over the band, and half follow the energy of the response."""
    random = np.random.default_rng(3)
    line = domain.resolve(model, domain.anchors[0], 8, 300, 3)
    states = model.linear().solve(domain.rows(line)).right[0]
    energy = np.nan_to_num(np.linalg.norm(states, axis=(1, 2)) ** 2, posinf=0) * line.weights
    chances = sum(x / (x.sum() or 1) for x in (energy, line.weights / np.abs(line.omega)))
    omega = random.choice(line.omega, (count, 3), p=chances / np.sum(chances))
    if len(domain.signs) == 1:
        omega = omega * random.choice([-1, 1], omega.shape)
    return 1j * omega + domain.offset * np.abs(omega)


def intermodulation(
    model: ProjectedModel, domain: SamplingDomain, amplitude: np.ndarray | None
) -> IntermodulationLoads:
    """Without an amplitude, each order counts as much as the linear response."""
    full = model.full
    system = model.full.system
    if not full.groups:
        return IntermodulationLoads([], np.zeros(2))
    count = affordable_loads(full.n, 4 * _TUPLES) // 4
    s = _tones(model, domain, count)
    p = domain.samples(count, 3)
    u = np.random.default_rng(4).standard_normal((count, 3, system.n_inputs))
    # Two exponentials make a tone, and three tones share the power of one.
    u *= (1 if amplitude is None else amplitude) / np.abs(u).max(axis=2, keepdims=True) / 12**0.5
    ports = full.drive(False, s.ravel(), p.repeat(3, 0), u.reshape(3 * count, -1))
    linear = ForceLoads(s.ravel(), p.repeat(3, 0), ports).respond(model)
    del ports
    found = []
    sizes = []
    states: list[Any] = [linear, None]
    for points in (s.sum(axis=1, keepdims=True) - s, s.sum(axis=1, keepdims=True)):
        # Two tones can cancel, and K may be singular at zero.
        points = (points + 0.1 * domain.low * (np.abs(points) < domain.low)).ravel()
        forces = _all_forces(model, u, states, s, p)
        loads = ForceLoads(points, p.repeat(len(points) // count, 0), forces)
        states[1] = loads.respond(model)
        size = np.linalg.norm(states[1], axis=1)
        sizes.append(np.sqrt(np.mean(size**2) / np.mean(np.linalg.norm(linear, axis=1) ** 2)))
        if size.any():
            # Where all tones resonate, one tuple would drown the others.
            typical = np.quantile(size[size > 0], 0.7)
            found.append(loads.normalized(model, typical))
    shares = np.minimum(np.array(sizes) * [3, 10], 1)
    return IntermodulationLoads(found, 1.0 * (shares > 0) if amplitude is None else shares)


def _all_forces(
    model: ProjectedModel, u: np.ndarray, states: list[Any], s: np.ndarray, p: np.ndarray
) -> Complex[np.ndarray, "n columns"]:
    full = model.full
    driven = tuple(map(polynomials, full.system.N))
    forces = functools.partial(_forces, (polynomials(full.system.H), driven))

    def lifted(y: np.ndarray) -> np.ndarray:
        x = model.bases[0].lift(y.reshape(-1, model.order).T)
        return x.T.reshape(len(y), 3, -1).astype(complex_dtype())

    def batch(u: np.ndarray, states: list[Any], s: np.ndarray, p: np.ndarray) -> Array:
        return forces(u, *jax.tree.map(lifted, states), s, p)

    states = jax.tree.map(lambda y: y.reshape(len(p), 3, -1), states)
    given = u.astype(complex_dtype()), states, s.astype(complex_dtype()), p.astype(real_dtype())
    return np.asarray(in_batches(batch, given, max(1, full.batch // 2))).reshape(-1, full.n).T
