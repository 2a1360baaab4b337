"""Measure what weights, tuning and the adaptive choice of points gain, and print Markdown tables.

Every error is measured on frequencies and parameters that no method was given.
"""

import argparse
import pathlib
import warnings

import numpy as np
import scipy.linalg

import jaxmor as jm
from experiments import EXPERIMENTS, Experiment

SLICOT = {"building": 10, "cdplayer": 12, "heat": 6, "iss": 20}


def line(*cells: object) -> None:
    texts = [f"{cell:.2e}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("| " + " | ".join(texts) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    line(*cells)
    line(*["---"] * len(cells))


def unseen_errors(experiment: Experiment, reduction: jm.Reduction) -> dict[str, float]:
    random, count = np.random.default_rng(11), 1500
    omega = np.exp(random.uniform(*np.log(experiment.band), count))
    p = None if experiment.box is None else random.uniform(*experiment.box, count)
    result = jm.frequency_error(experiment.system, reduction, jm.Points(1j * omega, p=p))
    errors = {name: np.asarray(error) for name, error in result.errors.items()}
    rms = float(np.sqrt(sum(np.mean(error**2) for error in errors.values())))
    return {"max": float(result.max), "rms": rms, "linear": float(errors["F_L"].max())}


def tuned(experiment: Experiment) -> jm.Reduction:
    points = jm.log_points(*experiment.band, 40, p=experiment.box)
    order, galerkin = experiment.orders[0], experiment.galerkin
    return jm.tune(experiment.system, points, order, p=experiment.box, galerkin=galerkin)


def tuning() -> None:
    header("model", "method", "max", "rms", "max of F_L", "in time")
    for experiment in EXPERIMENTS.values():
        order = experiment.orders[0]

        def plain(weights: str | None = None, e: Experiment = experiment, r: int = order):
            return jm.reduce(e.system, e.points, r, galerkin=e.galerkin, weights=weights)

        methods = {
            "Algorithm 1": plain,
            "quadrature": lambda: plain("quadrature"),
            "tuned": lambda e=experiment: tuned(e),
        }
        for method, run in methods.items():
            reduction = run()
            in_time = ", ".join(
                f"{experiment.error(reduction.rom, u):.2e}" for u in experiment.inputs
            )
            errors = unseen_errors(experiment, reduction).values()
            line(f"{experiment.title}, r = {order}", method, *errors, in_time)


def adaptive_errors(experiment: Experiment, tol: float) -> tuple[jm.Reduction, float, float]:
    """The adaptive reduction, its error, and that of all the points at the same order."""
    system, points, galerkin = experiment.system, experiment.points, experiment.galerkin
    reduction = jm.reduce_adaptive(system, points, tol=tol, galerkin=galerkin)
    full = jm.reduce(system, points, reduction.rom.order, galerkin=galerkin)
    return reduction, *(unseen_errors(experiment, x)["max"] for x in (reduction, full))


def adaptive() -> None:
    header("model", "tol", "order", "factorizations", "estimate", "error", "with all points")
    for experiment in EXPERIMENTS.values():
        for tol in (1e-3, 1e-6):
            reduction, *errors = adaptive_errors(experiment, tol)
            counts = (reduction.rom.order, reduction.factorizations)
            line(experiment.title, f"{tol:g}", *counts, reduction.error_estimate, *errors)


def h2_error(full: tuple, reduced: tuple) -> float:
    """The true relative H2 error of two triples (A, B, C), from a Lyapunov equation."""

    def squared_norm(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> float:
        return np.trace(C @ scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T) @ C.T)

    (A, B, C), (a, b, c) = full, reduced
    error = squared_norm(scipy.linalg.block_diag(A, a), np.vstack([B, b]), np.hstack([C, -c]))
    return float(np.sqrt(error / squared_norm(*full)))


def h2_errors(path: pathlib.Path, order: int) -> tuple[jm.Reduction, dict[str, float]]:
    import scipy.io
    import scipy.sparse as sp
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor
    from pymor.reductors.h2 import IRKAReductor

    set_log_levels({"pymor": "ERROR"})
    stored = scipy.io.loadmat(path)
    full = tuple(sp.csr_array(stored[key]).toarray().astype(float) for key in "ABC")
    model, triples = LTIModel.from_matrices(*full), {}
    for name, reductor in (("balanced truncation", BTReductor), ("IRKA", IRKAReductor)):
        A, B, C, _, E = reductor(model).reduce(order).to_matrices()
        triples[name] = (
            (A, B, C) if E is None else (np.linalg.solve(E, A), np.linalg.solve(E, B), C)
        )
    low, high = stored["w"].min() / 10, stored["w"].max() * 10
    points = jm.log_points(low, high, 400)
    system = jm.first_order(*full)
    result = jm.tune(system, points, order, loss="h2", start="poles", steps=30)
    A, E = -np.asarray(result.rom.K(0.0)), np.asarray(result.rom.K(1.0) - result.rom.K(0.0))
    triples["tune"] = (np.linalg.solve(E, A), np.linalg.solve(E, result.rom.B()), result.rom.C())
    return result, {name: h2_error(full, triple) for name, triple in triples.items()}


def slicot(folder: pathlib.Path) -> None:
    header("model", "r", "balanced truncation", "IRKA", "`tune`", "over the better", "stable")
    for name, order in SLICOT.items():
        result, errors = h2_errors(folder / f"{name}.mat", order)
        *peers, ours = errors.values()
        line(name, order, *peers, ours, f"{ours / min(peers):.3f}", result.stable)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["tuning", "adaptive", "slicot"])
    parser.add_argument("--data", type=pathlib.Path, default=pathlib.Path("../shared/data"))
    arguments = parser.parse_args()
    warnings.simplefilter("always", jm.AccuracyWarning)
    if arguments.table == "slicot":
        slicot(arguments.data)
    else:
        {"tuning": tuning, "adaptive": adaptive}[arguments.table]()


if __name__ == "__main__":
    main()
