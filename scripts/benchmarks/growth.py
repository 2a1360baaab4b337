"""What a gradient costs, and how `reduce` grows with the states and the points."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxmor as jm
import meshes
from experiments import CHAFEE, CHAIN, ROD

from .harness import Case, Job, difference
from .solids import BAND


def through_points(method: str) -> tuple[Callable[[Any], Any], Any]:
    experiment = CHAIN if method == "chain" else ROD
    count = 3 if method == "interpolate" else 200
    system, points = experiment.system, jm.log_points(*experiment.band, count, p=experiment.box)

    def loss(steps: jax.Array) -> jax.Array:
        moved = jm.Points(points.sigma * jnp.exp(steps), p=points.p)
        if method == "interpolate":
            rom = jm.interpolate(system, moved).rom
        else:
            rom = jm.reduce(system, moved, experiment.orders[0], galerkin=experiment.galerkin).rom
        return jnp.abs(rom.transfer(0.3j, experiment.parameters[0])).sum()

    return loss, np.zeros(count)


def through_time() -> tuple[Callable[[Any], Any], Any]:
    rom, u = CHAFEE.reduce()[5].rom, CHAFEE.inputs["input 1"]
    return (lambda p: jnp.sum(jm.simulate(rom, u, CHAFEE.ts, p).y ** 2)), 1.0


def differentiate(problem: Callable[..., Any], gradient: bool, *arguments: Any) -> Job:
    loss, at = problem(*arguments)
    run = jax.jit(jax.value_and_grad(loss) if gradient else lambda x: (loss(x),))
    return Job(lambda: jax.block_until_ready(run(at)), lambda result: np.asarray(result[0]))


def gradient_case(title: str, problem: Callable[..., Any], *arguments: Any) -> Case:
    sides = {"value": False, "with gradient": True}
    bound = {k: functools.partial(differentiate, problem, v, *arguments) for k, v in sides.items()}
    return Case(title, bound, limit=1e-8)


def chain(n: int, count: int) -> Job:
    system, points = jm.examples.mass_spring(n), jm.log_points(1e-3, 1e3, count)
    return Job(
        lambda: jax.block_until_ready(jm.reduce(system, points, 30, galerkin=True)),
        lambda result: np.asarray(result.rom.transfer(1j * np.geomspace(0.01, 10, 20))),
    )


def chain_case(title: str, *sizes: tuple[int, int]) -> Case:
    sides = {f"n = {n:,}, {count} points": functools.partial(chain, n, count) for n, count in sizes}
    return Case(title, sides, limit=1e-5)


def long_chain(n: int) -> Job:
    """Building the system is timed too. The answer is the true error, by direct solves."""

    def error(result: jm.Reduction) -> float:
        s = 1j * np.geomspace(1e-2, 1e1, 400)
        top = s[np.linalg.norm(result.rom.transfer(s), axis=(1, 2)).argmax()]
        points = jm.Points(np.r_[top, s[::133]])
        return float(jm.frequency_error(jm.examples.mass_spring(n), result.rom, points).max)

    return Job(lambda: jm.reduce(jm.examples.mass_spring(n), error=1e-4), error)


def long_rod(n: int) -> Job:
    """It is heated all along, so no part near the ports will do. It has a closed form."""
    loss = 1e-8
    A = sp.diags_array([1.0, -2.0 - loss, 1.0], offsets=[-1, 0, 1], shape=(n, n))

    def error(result: jm.Reduction) -> float:
        s = 1j * np.geomspace(1e-11, 1e3, 400)
        exact = -np.expm1(-2 * np.arcsinh((s + loss) ** 0.5 / 2)) / (s + loss)
        return difference(np.ravel(result.rom.transfer(s)), exact)

    return Job(lambda: jm.reduce(jm.first_order(A, np.ones(n), np.eye(1, n)), error=1e-4), error)


def mean_square(system: jm.System) -> jax.Array:
    return jnp.mean(jnp.abs(system.transfer(1j * np.geomspace(*BAND, 100))) ** 2)


def through_design(reduces: bool, gradient: bool) -> Job:
    """Assembling the system is timed too. The answer is the gradient, or else the value."""
    build, count = meshes.block_of_elements(14)

    def loss(factors: jax.Array) -> jax.Array:
        system = build(factors)
        return mean_square(jm.reduce(system, error=1e-6, band=BAND).rom if reduces else system)

    run = jax.value_and_grad(loss) if gradient else lambda x: (loss(x),)
    return Job(
        lambda: jax.block_until_ready(run(np.ones(count))), lambda x: list(map(np.asarray, x))
    )


def last_in_common(first: list[Any], other: list[Any]) -> float:
    ours, theirs = list(zip(first, other))[-1]
    return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))


CASES = {
    "gradient-design": Case(
        "steel block, n = 28,350, to 8232 stiffness factors, `error=1e-6`",
        {
            "automatic mode, value and gradient": functools.partial(through_design, True, True),
            "its value alone": functools.partial(through_design, True, False),
            "full model, `jax.grad` over 100 frequencies": functools.partial(
                through_design, False, True
            ),
        },
        limit=1e-2,
        compare=last_in_common,
    ),
    "rod-1e6": Case(
        "automatic mode, heated rod, n = 1,000,000, `error=1e-4` (difference: true error)",
        {"jaxmor": functools.partial(long_rod, 10**6)},
        limit=1e-4,
    ),
    "gradient-interpolate": gradient_case(
        "`interpolate` under `jit`, rod, 3 points", through_points, "interpolate"
    ),
    "gradient-rod": gradient_case("`reduce` under `jit`, rod, 200 points", through_points, "rod"),
    "gradient-chain": gradient_case(
        "`reduce` under `jit`, chain, 200 points", through_points, "chain"
    ),
    "gradient-simulate": gradient_case(
        "`simulate` under `jit`, Chafee-Infante, r = 5", through_time
    ),
    **{
        f"chain-{name}": Case(
            f"automatic mode, chain, n = {n:,}, `error=1e-4` (difference: true error)",
            {"jaxmor": functools.partial(long_chain, n)},
            limit=1e-4,
        )
        for name, n in (("1e6", 10**6), ("1e7", 10**7))
    },
    "grow-states": chain_case("`reduce`, chain: more states", (100_000, 200), (1_000_000, 200)),
    "grow-points": chain_case("`reduce`, chain: more points", (100_000, 200), (100_000, 2000)),
}
