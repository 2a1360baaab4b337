"""The automatic mode on nonlinear solids. The timed work includes differentiating the elements."""

import functools
import sys
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import rslab
import scipy.sparse as sp

import jaxmor as jm

from .harness import Case, Job
from .shared import TRIALS, trial


class Part(NamedTuple):
    generator: str
    counts: tuple[int, int, int]
    first: float
    """Roughly its first frequency."""
    error: float
    band: tuple[float, float]
    amplitude: float

    def solid(self) -> Any:
        return getattr(trial().meshes, self.generator)(self.counts)

    def reduce(self, system: jm.System) -> jm.Reduction:
        return jm.reduce(system, error=self.error, band=self.band, amplitude=self.amplitude)


PARTS = {
    "beam": Part("clamped_beam", (20, 1, 1), 335, 1e-3, (100, 1000), 200),
    "cantilever": Part("cantilever", (20, 1, 1), 52.7, 1e-3, (20, 100), 15),
    "panel": Part("curved_panel", (12, 8, 1), 2000, 1e-2, (1500, 2500), 100),
}
MEDIUM, LARGE = (PARTS["panel"]._replace(counts=x) for x in ((23, 15, 1), (72, 48, 1)))


def as_system(solid: Any, law: str = "kirchhoff") -> jm.System:
    term = jm.elements(solid.dofs, solid.data, energy=getattr(trial().meshes, law))
    return jm.second_order(solid.M, solid.D, None, solid.B, solid.C, H=[term])


def reduced(part: Part) -> Job:
    solid = part.solid()

    def answer(result: jm.Reduction) -> float:
        print(result, file=sys.stderr)
        return result.error_estimate / part.error

    return Job(lambda: part.reduce(as_system(solid)), answer)


def factored(part: Part) -> Job:
    K = sp.csc_array(part.solid().K)
    return Job(lambda: rslab.ldlt(K).n, lambda _: 1)


def marched(part: Part, steps: int) -> Job:
    """At 40 steps a period."""
    full, ts = trial().Full(part.solid()), 2 * np.pi / part.first / 40 * np.arange(steps + 1)
    return Job(
        lambda: trial().march(full, lambda t: part.amplitude * np.sin(part.first * t), ts),
        lambda _: 1,
    )


def stepped(part: Part, steps: int) -> Job:
    rom = part.reduce(as_system(part.solid())).rom
    ts = 2 * np.pi / part.first / 40 * np.arange(steps + 1)

    def run() -> Any:
        u = lambda t: part.amplitude * jnp.sin(part.first * t)  # noqa: E731
        return np.asarray(jm.simulate(rom, u, ts, dt=ts[1]).y)

    return Job(run, lambda _: 1)


def case(title: str, part: Part, **peers: Any) -> Case:
    sides = {"jaxmor": functools.partial(reduced, part), **peers}
    sides["one factorization of K"] = functools.partial(factored, part)
    title += f", `error={part.error:g}` (difference: reported error over that)"
    return Case(title, sides, 1, lambda ours, _: ours, TRIALS)


def beside_a_run(title: str, part: Part) -> Case:
    return case(title, part, **{"one full run, 8 periods": functools.partial(marched, part, 320)})


CASES = {
    "solid-beam": beside_a_run("clamped beam, n = 1053", PARTS["beam"]),
    "solid-cantilever": beside_a_run("cantilever, n = 1080", PARTS["cantilever"]),
    "solid-panel": case("curved panel, n = 11,745", MEDIUM),
    "solid-panel-large": case("curved panel, n = 122,265", LARGE),
    "solid-steps": Case(
        "curved panel, n = 11,745, in time",
        {
            "reduced, 1000 steps": functools.partial(stepped, MEDIUM, 1000),
            "full, one step": functools.partial(marched, MEDIUM, 1),
        },
        limit=0,
        needs=TRIALS,
    ),
}
