"""`jaxmor info` and `jaxmor reduce`."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._analysis import frequency_error
from .._analysis.pairs import functions_of
from .._bases.rows import check_connected
from .._files import load, save
from .._reduction.result import read_order
from .._settings import configure, settings
from .._stability.checks import assess_stability
from .._system import System
from .arguments import parse
from .band import pick_band
from .outputs import check_targets, write_figure
from .sampling import first_points, known_poles, unseen_points
from .strategy import SMALL, Attempt, first_attempt, stable_alternative

_UNSTABLE, _USER_ERROR, _INTERRUPTED = 1, 2, 130


def _say(options: Namespace, label: str, text: str) -> None:
    if not getattr(options, "quiet", False):
        print(f"{label:<11}{text}", flush=True)


def _complain(kind: str, text: str) -> None:
    print(f"jaxmor: {kind}: {' '.join(text.split())}", file=sys.stderr, flush=True)


def _load(options: Namespace) -> System:
    names: dict[str, Any] = {}
    for role, name in options.names or ():
        parts = [None if part.lower() == "none" else part for part in name.split(",")]
        names[role] = parts if len(parts) > 1 else parts[0]
    system = load(options.model, names=names or None)
    sizes = f"{system.order} states, {system.n_inputs} input(s), {system.n_outputs} output(s)"
    if system.n_parameters:
        sizes += f", {system.n_parameters} parameter(s)"
    _say(options, "model", sizes)
    return system


def _box(options: Namespace, system: System) -> tuple[Any, np.ndarray]:
    """The parameter box or `None`, and as rows its centre and two corners."""
    if len(options.parameter) != system.n_parameters:
        raise ValueError(
            f"The model has {system.n_parameters} parameter(s), but --parameter LOW HIGH was given "
            f"{len(options.parameter)} time(s)."
        )
    if not options.parameter:
        return None, np.zeros((1, 0))
    lower, upper = np.transpose(options.parameter)
    return (lower, upper), np.stack([(lower + upper) / 2, lower, upper])


def _structure(system: System) -> str:
    K = system.K.coefficients
    degree = max(kappa.power for kappa in K)
    words = [{1: "first order", 2: "second order"}.get(degree, f"degree {degree} in s")]
    words += ["delayed"] * any(kappa.tau is not None for kappa in K)
    words += ["fractional"] * any(kappa.alpha is not None for kappa in K)
    words += ["complex"] * (not system.is_real)
    nonlinear = [function.name for function in functions_of(system)[1:]]
    return ", ".join([*words, f"nonlinear ({', '.join(nonlinear)})" if nonlinear else "linear"])


def _info(options: Namespace) -> int:
    system = _load(options)
    _say(options, "structure", _structure(system))
    _say(options, "solver", system.solver)
    if system.n_parameters and not options.parameter:
        _say(options, "band", "depends on the parameters; give their ranges with --parameter")
        return 0
    _, samples = _box(options, system)
    try:
        _say(options, "band", "{:g} to {:g} rad/s".format(*pick_band(system, samples)))
    except ValueError:
        _say(options, "band", "none found")
    stable = assess_stability(system, samples, quiet=True) if system.order <= SMALL else None
    _say(options, "stable", {True: "yes", False: "no", None: "not checked"}[stable])
    return 0


def _stabilized(system: System, first: Attempt, roots: np.ndarray) -> Attempt:
    order = first.reduction.rom.order
    if system.order <= SMALL and np.any(roots.real > 1e-9 * np.abs(roots).max(initial=0)):
        _complain("warning", "The full model is itself unstable.")
        return first
    other = stable_alternative(system, first.reduction)
    if other is None:
        return first
    kind = "Galerkin" if other.reduction.galerkin else "two-sided"
    _complain(
        "warning",
        f"The first model, of order {order}, was unstable. Using the {kind} model of order "
        f"{other.reduction.rom.order} instead.",
    )
    return other


def _stability(result: Attempt) -> str:
    if result.unstable:
        return "NO"
    return {
        True: "yes",
        False: "marginal: a pole lies on the imaginary axis, to within rounding",
        None: "not checked",
    }[result.reduction.stable]


def _reduce(options: Namespace) -> int:
    check_targets(options.model, options.output, options.plot)
    system = _load(options)
    box, samples = _box(options, system)
    if box is not None and Path(options.output).suffix.lower() in (".mat", ".npz"):
        raise ValueError(f"--output {options.output} cannot hold parameters; use a .jaxmor file.")
    order, tol = read_order(system, options.order, options.tol)
    check_connected(system)
    configure(progress=not options.quiet)

    band = options.band or pick_band(system, samples)
    origin = "" if options.band else " (picked from the model; set it with --band)"
    _say(options, "band", f"{band[0]:g} to {band[1]:g} rad/s{origin}")
    points = first_points(system, band, box, order or 0, options.points)
    result, roots = first_attempt(system, points, order, tol, options.galerkin, not options.points)
    if result.unstable:
        result = _stabilized(system, result, roots)
    for note in result.notes:
        _complain("warning", note)
    reduction = result.reduction
    kind = "Galerkin" if reduction.galerkin else "two-sided"
    _say(
        options, "reduced", f"{reduction.rom.order} states, {kind}, {len(reduction.points)} points"
    )
    _say(options, "stable", _stability(result))
    save(options.output, reduction.rom)

    roots = np.append(roots, known_poles(reduction.rom, samples[0]))
    unseen = unseen_points(reduction.points, band, box, roots)
    measured = frequency_error(system, reduction, unseen)
    for name, errors in measured.errors.items():
        worst, peak = np.max(np.asarray(errors)), float(measured.peaks[name])
        text = f"{worst:.2e} of the peak of {name} ({peak:.3g}), at {len(unseen)} unseen points"
        _say(options, "error", text)
    _say(options, "wrote", options.output)
    if options.plot:
        write_figure(options.plot, system, reduction, unseen, samples[0])
        _say(options, "wrote", options.plot)
    if result.unstable:
        _complain(
            "UNSTABLE",
            f"{options.output} has a pole in the right half-plane. If the full model is stable, "
            "try another --order, a wider --band or more --points.",
        )
        return _UNSTABLE
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options, progress = parse(argv), settings.progress
    try:
        return _info(options) if options.command == "info" else _reduce(options)
    except OSError as error:
        _complain("error", f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except (ValueError, TypeError, ImportError, MemoryError) as error:
        _complain("error", str(error) or type(error).__name__)
    except KeyboardInterrupt:
        return _INTERRUPTED
    finally:
        configure(progress=progress)
    return _USER_ERROR
