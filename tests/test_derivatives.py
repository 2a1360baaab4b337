"""Every mode of differentiation is right or refused, through each function, at special points too.

Each case is a scalar function of three numbers. A seeded draw gives it a mode of each order, so
that every mode is used, and its derivatives are compared with differences of its plain values.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm

RANDOM = np.random.default_rng(30)
TS = np.linspace(0, 2, 11)
WEIGHTS = RANDOM.normal(size=len(TS))
POINTS = {"zero": np.zeros(3), "repeated": np.full(3, 0.2), "any": RANDOM.uniform(0.05, 0.3, 3)}
N = 70
I = sp.eye_array(N)
T = 40 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(N, N))
V = np.linalg.qr(RANDOM.normal(size=(N, 3)))[0]


def by_columns(f):
    return lambda k: jnp.stack([jax.jvp(f, (k,), (e,))[1] for e in np.eye(3)[:1]])


FIRST = {"grad": jax.grad, "jacfwd": jax.jacfwd, "jacrev": jax.jacrev, "jvp": by_columns}
SECOND = {
    "hessian": jax.hessian,
    "rev-over-rev": lambda f: jax.jacrev(jax.jacrev(f)),
    "rev-over-fwd": lambda f: jax.jacrev(jax.jacfwd(f)),
    "fwd-over-fwd": lambda f: jax.jacfwd(jax.jacfwd(f)),
}


def in_time(system, u, **options):
    y = jm.simulate(system, u, TS, **options).y[:, 0]
    return WEIGHTS @ y + y @ y


def in_frequency(system, count=5):
    return (abs(system.transfer(1j * np.geomspace(0.3, 30, count))) ** 2).mean()


def spring(k):
    terms = [jm.hadamard(1, 1, coefficient=90.0), jm.hadamard(1, 1, 1, coefficient=-4e3)]
    return jm.second_order(1.0, 0.4, jm.affine((500 + 30 * k[0], 1.0)), 1.0, 25.0, H=terms)


def rod(k, **terms):
    A = jm.affine((-1 - k[0], T), (-1 - k[1], I))
    return jm.first_order(A, 30 * np.eye(N)[0], (1 + k[2]) * np.eye(N)[1], **terms)


def cubic_rod(k):
    return rod(k, H=[jm.hadamard(I, I, I, coefficient=-9 * k[1] - 1)])


def driven_spring(k, **options):
    return in_time(spring(k), lambda t: 9 * k[1] * jnp.sin(43 * t), x0=k[2:] / 25, **options)


def undriven_mode(k):
    """At zero, the fast mode shows only in the mixed second derivative."""
    A = jnp.array([[-1, 0, 0], [k[0], -0.2, 70], [0, -70, -0.2 - k[2]]])
    system = jm.first_order(A, np.eye(3)[0], 70 * np.eye(3)[2])
    return in_time(system, lambda t: k[1] * jnp.cos(t), x0=k[2] * np.eye(3)[0])


def delayed(k):
    square = jm.hadamard(1, 1, coefficient=k[1])
    system = jm.time_delay(-1.0, 1.0, 1.0, delays=[(0.437 + k[0], -0.9)], H=[square])
    return in_time(system, lambda t: k[2] * jnp.sin(3 * t), dt=0.025)


def fractional(k):
    system = jm.fractional(k[0] - 1, 1.0, 1.0, alpha=0.3 + k[1])
    return in_time(system, lambda t: k[2] * jnp.sin(3 * t), dt=0.1)


def sampled(k):
    system = jm.second_order(1.0, 0.3 + k[0], 60 + k[1], 1.0, 20.0)
    return in_time(system, k[2] * np.sin(5 * TS))


def sampled_by(plant, k, p=None):
    def sample(z, u):
        return plant.step(z, u, p), plant.output(z, u, p)[0]

    z = plant.initial(k[2:] / 25)
    y = jax.lax.scan(sample, z, k[1] * np.sin(5 * TS))[1]
    return WEIGHTS @ y + y @ y


def discrete_delayed(k):
    square = jm.hadamard(1, 1, coefficient=k[1])
    system = jm.time_delay(
        -1.0, 1.0, 1.0, delays={0.437: jm.affine((jm.parameter(0), 1))}, H=[square]
    )
    return sampled_by(jm.discretize(system, 0.2), k, k[0] - 0.9)


def discrete_linear(k):
    system = jm.second_order(1.0, 0.3, jm.affine((jm.parameter(0), 60)), 1.0, 20.0)
    return sampled_by(jm.discretize(system, 0.2 + k[2] / 10), k, 1 + k[0])


def rate(k):
    return (jm.vector_field(spring(k))(k[1:] / 25 + 0.01, k[0]) ** 2).sum()


class Case(NamedTuple):
    function: Callable
    orders: tuple[int, ...] = (1, 2)
    """Those to try. A right second derivative needs a right first one, and compiling is slow."""
    has_second: bool = True
    compiles: bool = True


def host(function):
    return Case(function, has_second=False, compiles=False)


CASES = {
    "adaptive": Case(driven_spring),
    "undriven mode": Case(undriven_mode, (2,)),
    "fixed": Case(lambda k: driven_spring(k, dt=0.02), (2,)),
    "delay": Case(delayed, (2,)),
    "fractional": Case(fractional, (2,)),
    "exponential": Case(sampled, (2,)),
    "discretize": Case(lambda k: sampled_by(jm.discretize(spring(k), 0.2, rtol=1e-8), k)),
    "discretize, delay": Case(discrete_delayed, (2,)),
    "discretize, linear": Case(discrete_linear, (2,)),
    "vector_field": Case(rate, (2,)),
    "hold": Case(lambda k: in_time(spring(k), 9 * k[1] * np.sin(5 * TS), hold=True), (1,)),
    "sparse": Case(lambda k: in_time(cubic_rod(k), lambda t: k[2] * jnp.sin(60 * t)), (1,)),
    "transfer": Case(lambda k: in_frequency(rod(k), 300)),
    "linearize": Case(lambda k: in_frequency(jm.linearize(cubic_rod(k), 4 * k[2])), (2,)),
    "project": Case(lambda k: in_frequency(jm.project(rod(k), V + k[2] * V[::-1])), (2,)),
    "points": Case(
        lambda k: in_frequency(jm.reduce(rod(k), jm.log_points(0.3, 30, 4), 3).rom),
        has_second=False,
    ),
    "automatic": host(lambda k: in_frequency(jm.reduce(rod(k), error=1e-9, band=(0.3, 30)).rom)),
    "frequency_error": Case(
        lambda k: jm.frequency_error(rod(k), jm.project(rod(k), V), [2j]).max, has_second=False
    ),
    "poles": host(lambda k: abs(jm.poles(spring(k))[0])),
    "backbone": host(lambda k: jm.backbone(spring(k), 1 + k[1:2], harmonics=5).omega.sum()),
}


def draw():
    modes = {
        order: itertools.cycle(RANDOM.permutation(list(names)).tolist())
        for order, names in {1: FIRST, 2: SECOND}.items()
    }
    return [(name, next(modes[order])) for name, case in CASES.items() for order in case.orders]


def differences(f, step=1e-3):
    return lambda k: np.array([f(k + e) - f(k - e) for e in step * np.eye(3)]) / (2 * step)


@pytest.mark.parametrize(("name", "mode"), draw())
def test_a_derivative_matches_differences_or_is_refused(name, mode):
    case = CASES[name]
    prepare = jax.jit if case.compiles else lambda f: f
    derivative = prepare((FIRST | SECOND)[mode](case.function))
    if mode in SECOND and not case.has_second:
        with pytest.raises(TypeError, match="has first derivatives only"):
            derivative(POINTS["any"])
        return
    reference = differences(prepare(case.function))
    if mode in SECOND:
        reference = differences(reference)
    for point, k in POINTS.items():
        found = derivative(k)
        expected = reference(k)
        assert abs(expected).max() > 1e-6, point
        assert abs(found - expected[: len(found)]).max() < 1e-3 * abs(expected).max(), point
