"""`reduce(build, p=box)`: the builds that it takes, its true error, and the speed of its result."""

import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, splu

import jaxmor as jm

from .harness import Case, Job
from .shared import TRIALS, trial

ERROR, MOST_BUILDS = 1e-2, 200
BEAM = {"p": ([0.8, 0.007, -0.5], [1.2, 0.013, 0.5]), "band": (5, 1000)}
RODS = {"p": ([0.7, -0.5], [1.4, 0.8]), "band": (0.1, 10)}
DESIGN, SWEEP = np.array([1.1, 0.009, 0.2]), 1j * np.geomspace(5, 1000, 200)

Assembler = Callable[[np.ndarray], tuple[Any, ...]]


def cantilever(p: np.ndarray) -> tuple[Any, ...]:
    solid = trial().meshes.cantilever(length=p[0], thickness=p[1], taper=p[2])
    return solid.M, solid.D, solid.K, solid.B, solid.C


def rods(p: np.ndarray, n: int = 1000) -> tuple[Any, ...]:
    """Two tapered rods on the same ports. One's length takes its modes past the other's."""
    area = np.exp(np.outer([p[1], -p[1] / 2], np.linspace(0, 1, n))).ravel()
    h = np.repeat([p[0], 1], n) / n
    stretch = sp.block_diag([sp.eye_array(n) - sp.eye_array(n, k=-1)] * 2)
    M, K = sp.diags_array(area * h), stretch.T @ sp.diags_array(area / h) @ stretch
    B, C = np.zeros((2 * n, 1)), np.zeros((2, 2 * n))
    B[[n - 1, -1], 0], C[[0, 0, 1], [n - 1, -1, n // 2]] = (1, 0.7), 1
    return M, 0.02 * M + 1e-3 * K, K, B, C


def solve(matrices: tuple[Any, ...], s: np.ndarray) -> np.ndarray:
    M, D, K, B, C = matrices
    return np.array([C @ splu(sp.csc_array(z * z * M + z * D + K)).solve(B + 0j) for z in s])


def true_error(assemble: Assembler, rom: jm.System, p: Any, band: tuple[float, float]) -> float:
    """At all corners and 30 random parameters, with the built model's own resonances."""
    inside, worst = np.random.default_rng(1).uniform(*p, (30, len(p[0]))), 0.0
    for point in np.vstack([list(itertools.product(*zip(*p))), inside]):
        matrices = assemble(point)
        squares = eigsh(matrices[2].tocsc(), 12, matrices[0].tocsc(), 0, return_eigenvectors=False)
        s = 1j * np.r_[np.geomspace(*band, 12), np.clip(np.sqrt(squares), *band)]
        exact = solve(matrices, s)
        gap, peak = (
            np.linalg.norm(x, 2, (1, 2)).max() for x in (rom.transfer(s, point) - exact, exact)
        )
        worst = max(worst, gap / peak)
    return worst


def fit(assemble: Assembler, options: dict[str, Any]) -> tuple[jm.Reduction, int]:
    calls = []

    def build(p: np.ndarray) -> jm.System:
        calls.append(p)
        return jm.second_order(*assemble(p))

    return jm.reduce(build, error=ERROR, **options), len(calls)


def reduction(assemble: Assembler, options: dict[str, Any]) -> Job:
    def answer(outcome: tuple[jm.Reduction, int]) -> float:
        result, builds = outcome
        error = true_error(assemble, result.rom, **options)
        print(f"{result}\n  true error      {error:.1e}", file=sys.stderr)
        met = result.converged and error <= ERROR and builds <= MOST_BUILDS
        return error / result.error_estimate if met else np.inf

    return Job(lambda: fit(assemble, options), answer)


def fitted_sweep() -> Job:
    rom = fit(cantilever, BEAM)[0].rom
    return Job(lambda: np.asarray(rom.transfer(SWEEP, DESIGN)))


def built_sweep() -> Job:
    return Job(lambda: solve(cantilever(DESIGN), SWEEP))


def built_sweep_in_jaxmor() -> Job:
    return Job(lambda: np.asarray(jm.second_order(*cantilever(DESIGN)).transfer(SWEEP)))


TERMS = f", `error=1e-2`, at most {MOST_BUILDS} builds (difference: true error over reported)"
CASES = {
    "shape": Case(
        "cantilever of any length, thickness and taper, n = 1,080" + TERMS,
        {"jaxmor": functools.partial(reduction, cantilever, BEAM)},
        limit=2,
        needs=TRIALS,
    ),
    "crossing": Case(
        "two rods whose modes cross, n = 2,000" + TERMS,
        {"jaxmor": functools.partial(reduction, rods, RODS)},
        limit=2,
    ),
    "shape-sweep": Case(
        "200 frequencies of a new cantilever",
        {
            "jaxmor, fitted": fitted_sweep,
            "building, and SciPy's `splu`": built_sweep,
            "building, and `transfer`": built_sweep_in_jaxmor,
        },
        limit=ERROR,
        needs=TRIALS,
    ),
}
