"""The exported C of four reduced models, beside `simulate` on the full models.

Both sides get the same input samples. `python -m benchmarks.exported`, in `scripts/`, prints the
time per step, the observed order and the speed-up.
"""

import ctypes
import functools
import itertools
import pathlib
import statistics
import subprocess
import tempfile
import timeit
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import jaxmor as jm
import meshes
from experiments import CHAFEE, CHAIN, ROD, Experiment

from .harness import Case, Job, difference, measure

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
DRIVER = """
#include "rom.h"
static rom_state s;
int start(const double *p) { return rom_init(&s, p); }
int run(int steps, const double *u, double *y) {
    int status = 0;
    for (int k = 0; k < steps && status <= 0; k++, u += rom_inputs, y += rom_outputs)
        status = rom_step(&s, u, u + rom_inputs, y);
    return status > 0 ? status : 0;
}
"""


class Compiled:
    """An exported system, built without a warning and loaded into this process."""

    def __init__(
        self, system: jm.System, dt: float, p: ArrayLike | None = None, optimize: str = "-O3"
    ):
        self.outputs = system.n_outputs
        with tempfile.TemporaryDirectory() as name:
            folder = pathlib.Path(name)
            jm.export(folder / "rom.c", system, dt=dt, p=p)
            (folder / "driver.c").write_text(DRIVER)
            files = ["rom.c", "driver.c", "-o", "rom.so", "-lm"]
            command = ["cc", *STRICT, optimize, "-shared", "-fPIC", *files]
            subprocess.run(command, cwd=folder, check=True)
            self.library = ctypes.CDLL(str(folder / "rom.so"))

    def start(self, p: ArrayLike | None = None) -> int:
        return self.library.start(None if p is None else np.array(p, float, ndmin=1).ctypes)

    def advance(self, u: np.ndarray) -> tuple[int, np.ndarray]:
        """The status, and the outputs at all samples but the first."""
        u, y = np.ascontiguousarray(u, float), np.zeros((len(u) - 1, self.outputs))
        return self.library.run(len(y), u.ctypes, y.ctypes), y

    def __call__(self, u: np.ndarray, p: ArrayLike | None = None) -> np.ndarray:
        status, y = (failed, None) if (failed := self.start(p)) else self.advance(u)
        if status:
            raise RuntimeError(f"The exported model failed with status {status}.")
        return y


def refined(samples: np.ndarray, parts: int) -> np.ndarray:
    """The same broken line, with each interval cut into equal parts."""
    fine = np.arange((len(samples) - 1) * parts + 1) / parts
    columns = samples.reshape(len(samples), -1).T
    return np.stack([np.interp(fine, np.arange(len(samples)), column) for column in columns], 1)


class Problem(NamedTuple):
    title: str
    full: Callable[[], jm.System]
    reduced: Callable[[], jm.System]
    u: Callable[[np.ndarray], ArrayLike]
    ts: np.ndarray
    p: float | None
    rtol: float | None
    """For a further run of the full model with adaptive steps, where those can compete."""

    @property
    def dt(self) -> float:
        return float(self.ts[1])

    @property
    def samples(self) -> np.ndarray:
        return np.asarray(self.u(self.ts)).T.reshape(len(self.ts), -1)


def example(experiment: Experiment, samples: int, rtol: float | None) -> Problem:
    def reduced() -> jm.System:
        return experiment.reduce()[experiment.orders[0]].rom

    u, ts = next(iter(experiment.inputs.values())), np.linspace(0, experiment.ts[-1], samples)
    title, p = experiment.title.split(",")[0], experiment.parameters[-1]
    return Problem(title, experiment.build, reduced, u, ts, p, rtol)


def steel() -> jm.System:
    return jm.second_order(*meshes.steel_block(8))


def reduced_steel() -> jm.System:
    return jm.reduce(steel(), order=30, band=(1e2, 1e5)).rom


def forces(t: np.ndarray) -> np.ndarray:
    return 1e3 * np.sin(np.outer([3e3, 1e4, 2e4], t))


PROBLEMS = {
    "chafee": example(CHAFEE, 501, 1e-4),
    "chain": example(CHAIN, 1501, 1e-4),
    "rod": example(ROD, 501, None),
    "block": Problem(
        "Steel block", steel, reduced_steel, forces, np.linspace(0, 5e-3, 501), None, None
    ),
}


def in_c(name: str) -> Job:
    problem = PROBLEMS[name]
    compiled, u = Compiled(problem.reduced(), problem.dt, problem.p), problem.samples
    return Job(lambda: compiled(u))


def full(name: str, adaptive: bool) -> Job:
    problem = PROBLEMS[name]
    system, u, ts = problem.full(), problem.samples, problem.ts
    options = {"rtol": problem.rtol} if adaptive else {"dt": problem.dt}
    if adaptive:
        u = problem.u  # The kinks between samples would only slow it down.
    return Job(lambda: np.asarray(jm.simulate(system, u, ts, problem.p, **options).y)[1:])


def case(name: str) -> Case:
    problem = PROBLEMS[name]
    sides = {"reduced, in C": functools.partial(in_c, name)}
    sides["full, same steps"] = functools.partial(full, name, False)
    if problem.rtol:
        sides[f"full, rtol = {problem.rtol:g}"] = functools.partial(full, name, True)
    return Case(f"`export`, {problem.title}, {len(problem.ts) - 1} steps", sides, limit=5e-2)


CASES = {f"export-{name}": case(name) for name in PROBLEMS}


def errors(problem: Problem, rom: jm.System) -> list[float]:
    """Of the C against `simulate` with far shorter steps, as `dt` is halved to rounding level."""
    u, found = problem.samples, list[float]()
    exact = np.asarray(jm.simulate(rom, u, problem.ts, problem.p, dt=problem.dt / 128).y)[1:]
    for parts in 2 ** np.arange(6):
        y = Compiled(rom, problem.dt / parts, problem.p)(refined(u, parts))
        found.append(difference(y[parts - 1 :: parts], exact))
        if len(found) > 1 and found[-1] < 1e-10:
            break
    return found


def time_per_step(problem: Problem, rom: jm.System) -> float:
    """Without `init`, which `in_c` includes."""
    compiled, u = Compiled(rom, problem.dt, problem.p), problem.samples
    runs = timeit.repeat(lambda: compiled.advance(u), compiled.start, number=1, repeat=51)
    return statistics.median(runs) / (len(u) - 1)


def row(name: str) -> list[str]:
    problem, sides = PROBLEMS[name], list(CASES[f"export-{name}"].sides.values())
    rom = problem.reduced()
    found, step = errors(problem, rom), time_per_step(problem, rom)
    ours, *others = measure(sides, 3)
    theirs = min(others, key=lambda timing: timing.warm)
    return [
        f"{problem.title}, r = {rom.order}",
        f"{len(problem.ts) - 1} of {problem.dt:g}",
        f"{found[0]:.0e}",
        ", ".join(f"{order:.1f}" for order in -np.diff(np.log2(found))),
        f"{1e6 * step:.2g} µs",
        f"{1e3 * ours.warm:.2g} ms",
        f"{1e3 * theirs.warm:.0f} ms",
        f"{theirs.warm / ours.warm:.0f}x",
        f"{difference(ours.answer, theirs.answer):.0e}",
    ]


def main() -> None:
    header = ["model", "steps", "error", "orders", "a step", "C", "full", "ratio", "difference"]
    for cells in itertools.chain([header, ["---"] * len(header)], map(row, PROBLEMS)):
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
