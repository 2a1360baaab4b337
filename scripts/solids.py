"""Nonlinear solids: the automatic mode beside modal derivatives and POD, as Markdown.

Every model, full or reduced, is stepped by one plain generalized-alpha solver that is no part of
jaxmor. The full runs take about ten minutes, and `--keep` stores them.
"""

import argparse
import pathlib
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.sparse.linalg import eigsh

import jaxmor as jm
from benchmarks import nonlinear
from benchmarks.nonlinear import SWUNG, Part, as_system, full_model
from benchmarks.shared import trial
from jaxmor._model import Motion, forces

PERIODS, STEPS = 8, 60
PARTS = nonlinear.PARTS | {"cantilever": SWUNG}
ROWS = [(name, "kirchhoff") for name in PARTS] + [
    ("beam", "neo_hooke"),
    ("cantilever", "neo_hooke"),
]


def inputs(part: Part) -> list[Callable[[float], float]]:
    a, w, high = part.amplitude, part.first, part.band[1]
    return [
        lambda t: a * np.sin(1.03 * w * t),
        lambda t: a * np.sin(min(1.7 * w, 0.97 * high) * t),
        lambda t: -a * (np.sin(0.8 * w * t) + np.sin(1.2 * w * t)) / 2,
    ]


def march(model: Any, part: Part, u: Callable[[float], float]) -> np.ndarray:
    ts = np.linspace(0, 2 * np.pi * PERIODS / part.first, PERIODS * STEPS + 1)
    return trial().march(model, u, ts)[0]


class Small:
    """A reduced `System`, as that solver takes it."""

    def __init__(self, rom: jm.System):
        parts = jm.to_numpy(jm.System(rom.K, rom.B, rom.C))
        self.M, self.D, K, self.B, self.C = *map(parts.get, "MDK"), parts["B"][:, 0], parts["C"]
        force = lambda x: K @ x - forces.force(rom, Motion(x, jnp.zeros(1)))  # noqa: E731
        compiled = map(jax.jit, (force, jax.jacfwd(force)))
        self.force, self.tangent = (lambda x, f=f: np.asarray(f(x)) for f in compiled)
        self.solver = lambda A: np.linalg.inv(A).dot


def full_runs(full: Any, part: Part, path: pathlib.Path) -> tuple[np.ndarray, float]:
    """The states for each input, and the time of one run."""
    if not path.exists():
        start = time.process_time()
        states = [march(full, part, u) for u in inputs(part)]
        np.savez(path, states=states, seconds=(time.process_time() - start) / len(states))
    stored = np.load(path)
    return stored["states"], float(stored["seconds"])


def leading(full: Any, vectors: np.ndarray, count: int) -> np.ndarray:
    """By energy."""
    values, mix = scipy.linalg.eigh(vectors.T @ (full.K @ vectors))
    return vectors @ (mix[:, -count:] / np.sqrt(values[-count:]))


def modal_derivatives(full: Any, count: int, amplitude: float) -> np.ndarray:
    """The modes that the load drives most, and all their static derivatives (Idelsohn and Cardona,
    "A Reduction Method for Nonlinear Structural Dynamic Analysis", 1985)."""
    squares, modes = eigsh(full.K, 6 * count, full.M, sigma=0)
    shares = np.abs(full.B @ modes) / squares
    chosen = np.argsort(-shares / np.sqrt(squares))[:count]
    modes, solve = modes[:, chosen], full.solver(full.K)
    modes = modes * amplitude * shares.max()

    def even(x: np.ndarray) -> np.ndarray:
        return full.force(x) + full.force(-x)

    pairs = [(modes[:, i], modes[:, j]) for i, j in zip(*np.triu_indices(count))]
    vectors = np.column_stack([modes, *(solve(even(a + b) - even(a - b)) for a, b in pairs)])
    vectors /= np.sqrt((vectors * (full.K @ vectors)).sum(axis=0))
    return leading(full, vectors, vectors.shape[1])


def errors(rom: jm.System, part: Part, truths: np.ndarray) -> str:
    small, found = Small(rom), []
    for u, y in zip(inputs(part), truths):
        try:
            found.append(f"{abs(march(small, part, u) @ small.C.T - y).max() / abs(y).max():.1e}")
        except ArithmeticError:
            found.append("fails")
    return ", ".join(found)


def compare(name: str, law: str, folder: pathlib.Path) -> None:
    part, solid = PARTS[name], PARTS[name].solid()
    full = full_model(solid, law)
    states, training = full_runs(full, part, folder / f"{name}-{law}.npz")

    def row(method: str, make: Callable[[], Any], before: float = 0) -> int:
        start = time.perf_counter()
        result = make()
        seconds, rom = before + time.perf_counter() - start, getattr(result, "rom", result)
        reported = f"{result.error_estimate:.1e}" if rom is not result else ""
        cells = f"{name}, {law}", method, rom.order, f"{seconds:.0f} s", reported
        print(
            "|",
            " | ".join(map(str, (*cells, errors(rom, part, states @ solid.C.T)))),
            "|",
            flush=True,
        )
        return rom.order

    order = row("jaxmor", lambda: part.reduce(as_system(solid, law)))
    if law == "kirchhoff":
        system = as_system(solid)
        for count in (3, 5):
            basis = lambda k=count: modal_derivatives(full, k, part.amplitude)  # noqa: E731
            row(f"{count} modes and derivatives", lambda x=basis: jm.project(system, x()))
        row("POD", lambda: jm.project(system, leading(full, states[0].T, order)), training)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; all by default")
    parser.add_argument("--keep", type=pathlib.Path, help="a folder for the full runs")
    arguments = parser.parse_args()
    print(
        "| model | method | r | time to build | reported | true, three inputs |\n"
        + "| --- " * 6
        + "|"
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, law in ROWS:
            if name in (arguments.parts or PARTS):
                compare(name, law, arguments.keep or pathlib.Path(folder))


if __name__ == "__main__":
    main()
