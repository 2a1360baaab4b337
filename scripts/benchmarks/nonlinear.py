"""The automatic mode on nonlinear solids. The timed work includes differentiating the elements."""

import functools
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import rslab
import scipy.sparse as sp

import jaxmor as jm

from .harness import Case, Job, difference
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
SWUNG = PARTS["cantilever"]._replace(band=(15, 150), amplitude=25)
"""Its tip moves by a fifth of its length."""
MEDIUM, LARGE = (PARTS["panel"]._replace(counts=x) for x in ((23, 15, 1), (72, 48, 1)))


def as_system(solid: Any, law: str = "kirchhoff") -> jm.System:
    term = jm.elements(solid.dofs, solid.data, energy=getattr(trial().meshes, law))
    return jm.second_order(solid.M, solid.D, None, solid.B, solid.C, H=[term])


def reduced(part: Part, law: str = "kirchhoff") -> Job:
    solid = part.solid()

    def answer(result: jm.Reduction) -> float:
        print(result, file=sys.stderr)
        return result.error_estimate / part.error

    return Job(lambda: part.reduce(as_system(solid, law)), answer)


def batched(part: Part) -> Job:
    """A reduction in a hundred lines of JAX, which knows Kirchhoff's law."""
    peer = trial("batched")
    full = peer.Full(part.solid())

    def answer(result: Any) -> float:
        V, estimate, *_ = result
        print(f"the peer has order {V.shape[1]} and reports {estimate:.1e}", file=sys.stderr)
        return estimate / part.error

    return Job(lambda: peer.reduce(full, part.amplitude, part.error, part.band), answer)


def full_model(solid: Any, law: str) -> Any:
    """As the plain solver `march` takes it."""
    full = trial().Full(solid)
    if law != "kirchhoff":
        # Kirchhoff's tangent is close enough for Newton's method.
        force = jax.jit(lambda x: solid.force(x, getattr(trial().meshes, law)))
        full.force = lambda x: np.asarray(force(x))
    return full


def full_run(solver: str, steps: int) -> Job:
    """Eight periods of the neo-Hookean beam, at so many steps each. It answers with its error."""
    part = PARTS["beam"]
    solid = part.solid()
    system = as_system(solid, "neo_hooke")
    full = full_model(solid, "neo_hooke")
    period = 2 * np.pi / part.first
    ts = np.linspace(0, 8 * period, 81)

    def u(t: Any, xp: Any = jnp) -> Any:
        return part.amplitude * xp.sin(1.2 * part.first * t)

    def simulated(steps: int) -> np.ndarray:
        return np.asarray(jm.simulate(system, u, ts, dt=period / steps).y)

    def marched(steps: int) -> np.ndarray:
        grid = np.linspace(0, ts[-1], 8 * steps + 1)
        states = trial().march(full, functools.partial(u, xp=np), grid)[0]
        return states[:: steps // 10] @ solid.C.T

    def answer(y: np.ndarray) -> float:
        error = difference(y, simulated(80))
        print(f"{solver} errs by {error:.1e}", file=sys.stderr)
        return error

    return Job(functools.partial(simulated if solver == "simulate" else marched, steps), answer)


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


def beside_the_batched(title: str, part: Part) -> Case:
    sides = {
        "plain JAX and NumPy": functools.partial(batched, part),
        "jaxmor": functools.partial(reduced, part),
        "jaxmor, neo-Hooke": functools.partial(reduced, part, "neo_hooke"),
    }
    title += f", `error={part.error:g}` (difference: reported error over that)"
    return Case(title, sides, 1, lambda _, ours: ours, TRIALS)


CASES = {
    "batched-beam": beside_the_batched("clamped beam, amplitude 200", PARTS["beam"]),
    "batched-cantilever": beside_the_batched("cantilever, amplitude 25", SWUNG),
    "solid-full": Case(
        "neo-Hookean beam, n = 1053, 8 periods (difference: our error over theirs)",
        {
            "`simulate`, 240 steps": functools.partial(full_run, "simulate", 30),
            "NumPy, 4800 steps": functools.partial(full_run, "march", 600),
        },
        limit=1,
        compare=lambda ours, theirs: ours / theirs,
        needs=TRIALS,
    ),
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
