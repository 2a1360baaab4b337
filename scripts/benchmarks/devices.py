"""Work for the default device, beside the same on the CPU.

`rows` times each solver, for `benchmark.py --device`. `WORKLOADS` are whole tasks for
`scripts/gpu`, in which jaxmor chooses its methods for the device.
"""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxmor as jm
import meshes
from experiments import CHAFEE, CHAIN, ROD_RADAU, Experiment

from .harness import Job, Timing, difference, measure


def rod(n: int) -> tuple[jm.System, float | None]:
    return jm.examples.heated_rod(n), 3.0


def web(n: int) -> tuple[jm.System, float | None]:
    """A chain in which each mass is tied to the next four."""
    K = sp.diags_array([-1.0] * 4 + [8.5] + [-1.0] * 4, offsets=range(-4, 5), shape=[n] * 2)
    M, ends = sp.eye_array(n), np.eye(n, 1)
    return jm.second_order(M, 0.01 * (M + K), K, ends, ends.T), None


def die(k: int) -> tuple[jm.System, float | None]:
    A, B, C, E = meshes.silicon_die(k)
    return jm.first_order(A, B, C, E=E), None


Build = Callable[[], tuple[jm.System, float | None]]
LINES = ("tridiagonal", "banded", "partitioned", "sparse")
MODELS: dict[str, tuple[Build, int, tuple[str, ...]]] = {
    "rod, n = 5000": (functools.partial(rod, 5000), 256, LINES),
    "rod, n = 1,000,000": (functools.partial(rod, 10**6), 1, LINES),
    "band of half-width 4, n = 20,000": (functools.partial(web, 20_000), 64, LINES[1:]),
    "silicon die, n = 1014": (functools.partial(die, 6), 16, ("dense", "block", "sparse")),
}
"""For each model, its points and its solvers."""
LIMIT = 1e-4
"""The long rod's K has a condition number of 4e11, which is what limits the agreement."""


def sweep(build: Build, count: int, solver: str | None = None) -> Job:
    system, p = build()
    if solver is not None:
        system = system.with_solver(solver)
    s = 1j * np.geomspace(1, 100, count)
    return Job(lambda: jax.block_until_ready(system.transfer(s, p)))


def rows(runs: int) -> Iterator[tuple[str, str, Timing, Timing, float, float]]:
    """With the differences of the device's answer from the CPU's, and from the first solver's."""
    for name, (build, count, solvers) in MODELS.items():
        sides: list[Callable[[], Job]] = [
            functools.partial(sweep, build, count, solver) for solver in solvers
        ]
        with mock.patch.dict(os.environ, JAX_PLATFORMS="cpu"):
            on_cpu = measure(sides, runs)
        for solver, side, cpu in zip(solvers, sides, on_cpu):
            # One at a time, since they would share the device's memory.
            (device,) = measure([side], runs)
            from_cpu = difference(device.answer, cpu.answer)
            from_first = difference(device.answer, on_cpu[0].answer)
            yield f"{name}, {count} point(s)", solver, cpu, device, from_cpu, from_first


def rod_sweep(n: int, points: int) -> Job:
    return sweep(functools.partial(rod, n), points)


def die_sweep(layers: int, points: int) -> Job:
    return sweep(functools.partial(die, layers), points)


def paper(experiment: Experiment, n: int, points: int, samples: int) -> Job:
    """Reduce at given points, and simulate the reduced model."""
    system = experiment.build(n)  # type: ignore[call-arg]
    where = jm.log_points(*experiment.band, points, p=experiment.box)
    u = next(iter(experiment.inputs.values()))
    ts = experiment.ts[:samples]

    def run() -> np.ndarray:
        rom = jm.reduce(system, where, experiment.orders[0], galerkin=experiment.galerkin).rom
        return experiment.stepper(rom, u, ts, experiment.parameters[-1])

    return Job(run)


def clamped_beam(bricks: int, degree: int = 2, law: str = "kirchhoff") -> jm.System:
    """Of steel, 1000 x 25 x 10 mm. The input accelerates it, and the output is its deflection."""
    import skfem

    along = np.linspace(0, 1, bricks + 1)
    mesh = skfem.MeshHex.init_tensor(along, np.array([0, 0.025]), np.array([0, 0.01]))
    return jm.fem.solid(
        mesh,
        young=210e9,
        poisson=0.3,
        density=7850,
        fixed=lambda x: (x[0] == 0) | (x[0] == 1),
        drive=[(None, 2)],
        sense=[((0.5, 0, 0), 2)],
        law=law,
        rayleigh=(6, 0),
        degree=degree,
    )


def solid(bricks: int, amplitude: float) -> Job:
    """The answer is the reduced model's static stiffening, which does not depend on its basis."""
    beam = clamped_beam(bricks)

    def reduce() -> jm.Reduction:
        return jm.reduce(beam, error=1e-3, band=(100, 1000), amplitude=amplitude)

    def compliance_under_load(result: jm.Reduction) -> np.ndarray:
        return np.asarray(jm.linearize(result.rom, amplitude).transfer(0.0))

    return Job(reduce, compliance_under_load)


def resonance(elements: int, harmonics: int) -> Job:
    """The devices may sample the curve differently, so the answer is its folds and its top."""
    beam = jm.examples.von_karman_beam(elements)

    def follow() -> jm.ResponseCurve:
        return jm.forced_response(beam, 10, (250, 500), harmonics=harmonics, error=0.1)

    def landmarks(curve: jm.ResponseCurve) -> np.ndarray:
        folds = np.asarray(curve.omega)[np.asarray(curve.folds)]
        return np.log([*folds, np.max(curve.peak)])

    return Job(follow, landmarks)


def tuning(n: int, steps: int) -> Job:
    system = jm.examples.heated_rod(n)
    start = jm.log_points(0.1, 10, 6, p=(1, 10))
    return Job(lambda: np.asarray(jm.tune(system, start, 3, steps=steps).loss_history))


def simulations(count: int) -> Job:
    """Of the reduced Chafee-Infante model, each with its own parameter and adaptive steps."""
    points = jm.log_points(*CHAFEE.band, 40, p=CHAFEE.box)
    rom = jm.reduce(jm.examples.chafee_infante(100), points, 5).rom
    ts = np.linspace(0, 2, 21)
    parameters = np.linspace(0.25, 2, count)

    def simulate(p: jax.Array) -> jax.Array:
        return jm.simulate(rom, jnp.sin, ts, p, rtol=1e-6).y

    simulate_all = jax.jit(jax.vmap(simulate))
    return Job(lambda: jax.block_until_ready(simulate_all(parameters)))


class Workload(NamedTuple):
    title: str
    """With a field for each size."""
    prepare: Callable[..., Job]
    full: tuple[Any, ...]
    small: tuple[Any, ...]
    allowed: float
    """The largest difference between two devices' answers, relative to the largest entry."""

    def job(self, small: bool) -> Job:
        return self.prepare(*(self.small if small else self.full))

    def describe(self, small: bool) -> str:
        return self.title.format(*(self.small if small else self.full))


WORKLOADS = {
    "sweep": Workload(
        "rod, n = {:,}, {:,} frequencies",
        rod_sweep,
        full=(5000, 2000),
        small=(200, 8),
        allowed=1e-7,
    ),
    "sweep-3d": Workload(
        "silicon die of {} layers, {} frequencies",
        die_sweep,
        full=(8, 64),
        small=(5, 2),
        allowed=1e-9,
    ),
    "chafee": Workload(
        "reduce and simulate Chafee-Infante, n = {:,}, {:,} points",
        functools.partial(paper, CHAFEE),
        full=(500, 200, 501),
        small=(100, 20, 51),
        allowed=1e-5,
    ),
    "chain": Workload(
        "reduce and simulate the mass-spring chain, n = {:,}, {:,} points",
        functools.partial(paper, CHAIN),
        full=(1000, 1000, 1501),
        small=(100, 40, 51),
        allowed=1e-5,
    ),
    "rod": Workload(
        "reduce and simulate the heated rod, n = {:,}, {:,} points",
        functools.partial(paper, ROD_RADAU),
        full=(5000, 1000, 501),
        small=(100, 20, 101),
        allowed=1e-5,
    ),
    "tune": Workload(
        "heated rod, n = {:,}, {} steps", tuning, full=(1000, 50), small=(30, 3), allowed=1e-4
    ),
    "vmap": Workload(
        "{:,} reduced simulations", simulations, full=(10_000,), small=(100,), allowed=1e-5
    ),
    "resonance": Workload(
        "beam of {} elements, {} harmonics", resonance, full=(8, 7), small=(4, 3), allowed=1e-5
    ),
    # Each side may err by the `error` that was asked for, and a slope by a few times that.
    "solid": Workload(
        "reduce a beam of {} bricks at amplitude {}",
        solid,
        full=(20, 200),
        small=(4, 200),
        allowed=1e-2,
    ),
}
"""The longest comes last, where it gets the time that the others have left."""
