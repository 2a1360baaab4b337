"""A chip package with six film coefficients, each from 1 to 1e4 W/m^2K."""

import functools
import itertools
import sys
from typing import Any

import numpy as np
import rslab
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jaxmor as jm

from .harness import Case, Job
from .shared import TRIALS, trial

BOX, BAND = ([1.0] * 6, [1e4] * 6), (1e-4, 1e4)
OMEGA = np.array([1.3e-4, 3e-3, 0.07, 0.9, 17, 600])
CORNERS = np.array(list(itertools.product(*zip(*BOX))))
UNSEEN = np.vstack([10 ** np.random.default_rng(5).uniform(0, 4, (30, 6)), CORNERS])


def as_system(package: Any) -> jm.System:
    films = ((jm.parameter(i), -film) for i, film in enumerate(package.films))
    return jm.first_order(jm.affine((1, -package.S), *films), package.B, package.C, E=package.E)


def true_error(package: Any, states: Any, field: bool = False) -> float:
    """By SuperLU at 30 random parameters and all 64 corners, over each parameter's own peak.

    Args:
        states: gives the reduced model's full states, (n, inputs), at a point s and parameters p.
    """
    worst = 0.0
    for p in UNSEEN:
        K, gaps, peaks = package.S + sum(h * film for h, film in zip(p, package.films)), [], []
        for s in 1j * OMEGA:
            exact = splu(sp.csc_array(K + s * package.E), "MMD_AT_PLUS_A").solve(package.B + 0j)
            for found, x in (gaps, states(s, p) - exact), (peaks, exact):
                largest = np.linalg.norm(x, axis=1).max() if field else 1e-300
                found.append((np.linalg.norm(x if field else package.C @ x, 2), largest))
        worst = max(worst, *(np.max(gaps, axis=0) / np.max(peaks, axis=0))[: 1 + field])
    return worst


def galerkin_states(package: Any, V: np.ndarray) -> Any:
    E, S, *films = (V.T @ (X @ V) for X in (package.E, package.S, *package.films))
    return lambda s, p: V @ np.linalg.solve(s * E + S + np.tensordot(p, films, 1), V.T @ package.B)


def ours(k: int, error: float, field: bool = False) -> Job:
    package = trial().meshes.package(k)

    def states(result: jm.Reduction, s: complex, p: np.ndarray) -> np.ndarray:
        small = jm.to_numpy(result.rom, p)
        return np.asarray(result.V) @ np.linalg.solve(s * small["E"] - small["A"], small["B"])

    def answer(result: jm.Reduction) -> float:
        print(result, file=sys.stderr)
        if k > 1:
            return result.error_estimate
        found = true_error(package, functools.partial(states, result), field)
        print(f"  true error      {found:.1e}", file=sys.stderr)
        return found

    return Job(lambda: jm.reduce(as_system(package), error=error, p=BOX, field=field), answer)


def factored(k: int) -> Job:
    package = trial().meshes.package(k)
    K = sp.csc_array(package.S + 100 * sum(package.films))
    return Job(lambda: rslab.ldlt(K).n, lambda _: 1e-3)


def greedy(order: int) -> Job:
    """pyMOR's weak greedy search with its coercive error estimator, on `(s E + K(p)) x = B u`.

    That estimator needs a real s, so s is one more parameter, from the band, and so is the input.
    """
    from pymor.algorithms.greedy import rb_greedy
    from pymor.core.logger import set_log_levels
    from pymor.models.basic import StationaryModel
    from pymor.operators.constructions import LincombOperator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.functionals import (
        MinThetaParameterFunctional,
        ProjectionParameterFunctional,
    )
    from pymor.reductors.coercive import CoerciveRBReductor

    set_log_levels({"pymor": "ERROR"})
    package, random = trial().meshes.package(), np.random.default_rng(0)

    def affine(matrices: Any, weights: Any) -> Any:
        return LincombOperator([NumpyMatrixOperator(X) for X in matrices], weights)

    def entries(name: str, size: int) -> list[Any]:
        return [ProjectionParameterFunctional(name, size, i) for i in range(size)]

    def run() -> np.ndarray:
        matrices = [sp.csc_matrix(X) for X in (package.S, package.E, *package.films)]
        K = affine(matrices, [1.0, *entries("s", 1), *entries("h", 6)])
        model = StationaryModel(K, affine(package.B.T[:, :, None], entries("u", 4)))
        least = model.parameters.parse({"s": BAND[0], "h": BOX[0], "u": np.ones(4)})
        bound = MinThetaParameterFunctional(K.coefficients, least)
        reductor = CoerciveRBReductor(model, product=K.assemble(least), coercivity_estimator=bound)
        rb_greedy(
            model, reductor, list(map(model.parameters.parse, training)), max_extensions=order
        )
        return reductor.bases["RB"].to_numpy()

    films = 10 ** np.clip(random.uniform(-1, 5, (1000, 6)), 0, 4)
    training = [
        {"s": 10 ** random.uniform(-4, 4), "h": h, "u": np.eye(4)[i % 4]}
        for i, h in enumerate(films)
    ]

    def answer(V: np.ndarray) -> float:
        found = true_error(package, galerkin_states(package, V))
        print(f"pyMOR: order {V.shape[1]}, true error {found:.1e}", file=sys.stderr)
        return found

    return Job(run, answer)


def case(title: str, sides: dict[str, Any], limit: float) -> Case:
    return Case(title, sides, limit, lambda ours, theirs: ours / theirs, TRIALS)


CASES = {
    "package": case(
        "package with six films, n = 2025, `error=1e-3` (difference: our true error over theirs)",
        {
            "jaxmor": functools.partial(ours, 1, 1e-3),
            "pyMOR greedy reduced basis": functools.partial(greedy, 104),
        },
        limit=1.2,
    ),
    "package-field": case(
        "the same with `field=True, error=1e-2` (difference: true error of the field)",
        {"jaxmor": functools.partial(ours, 1, 1e-2, True)},
        limit=1e-2,
    ),
    "package-large": case(
        "package with six films, n = 107,217, `error=1e-3` (difference: reported error over that)",
        {
            "jaxmor": functools.partial(ours, 4, 1e-3),
            "one factorization of K": functools.partial(factored, 4),
        },
        limit=1,
    ),
}
