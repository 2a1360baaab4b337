"""The commands: `info`, `modes`, `reduce`, `response` and `export`."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np

from .._io import Found, describe_deck, export, find_model, read_ports, save, written_files
from .._model import (
    LOSS_FACTOR,
    MARGINAL,
    SMALL,
    System,
    Verdict,
    about_rest,
    has_loss_factor,
    judge,
    likely_slips,
    name_poles,
    names_of,
)
from .._reduction import (
    backbone,
    find_band,
    forced_response,
    functions_of,
    modes,
    read_box,
    read_request,
    reduce_automatically,
    table_of,
)
from .._support import AccuracyWarning, Box, StabilityWarning, configure, settings
from .arguments import parse
from .cache import compiled_programs_kept
from .outputs import check_targets, draw_curve, write_curve, write_figure
from .solids import build_solid, is_mesh
from .speech import complain, say, with_flags

_UNSTABLE, _USER_ERROR, _INACCURATE, _INTERRUPTED = 1, 2, 3, 130
_VERDICTS = {True: "yes", False: "no", None: "not checked"}


def _read(options: Namespace, optional_ports: bool) -> Found | None:
    if is_mesh(options):
        system = build_solid(options, optional_ports)
        return None if system is None else Found(system, {}, True)
    path = Path(options.model).expanduser()
    if options.command == "info" and not options.drive and path.suffix.lower() == ".inp":
        for label, text in describe_deck(path).items():
            say(options, label, with_flags(text))
        return None
    names = {role: None if name.lower() == "none" else name for role, name in options.names or ()}
    ports = read_ports(options.drive, options.sense, options.rayleigh)
    return find_model(options.model, names, ports._replace(optional=optional_ports))


def _find(options: Namespace, optional_ports: bool = False) -> Found | None:
    """With `optional_ports`, a bare mesh is described, and gives `None`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        found = _read(options, optional_ports)
    for warning in caught:
        if warning.category is UserWarning:
            complain("warning", str(warning.message))
    if found is None:
        return None
    system = about_rest(found.system)
    sizes = f"{system.order} states, {system.n_inputs} input(s), {system.n_outputs} output(s)"
    if not found.has_ports:
        sizes = f"{system.order} states, no inputs or outputs (give --drive, and --sense)"
    if system.n_parameters:
        sizes += f", {system.n_parameters} parameter(s)"
    say(options, "model", sizes)
    return found._replace(system=system)


def _system(options: Namespace, outputs: Sequence[str], figure: str | None = None) -> System:
    """The model, with a check of the files to write before it is read, and before the work."""
    for output in outputs:
        check_targets(options.model, output, figure)
    system = cast(Found, _find(options)).system
    # Only now are all files of the input known, such as an archive or an included file.
    for output in outputs:
        check_targets(options.model, output, figure)
    return system


def _box(options: Namespace, system: System) -> Box | None:
    if len(options.parameter) != system.n_parameters:
        raise ValueError(
            f"The model has {system.n_parameters} parameter(s), but --parameter LOW HIGH was given "
            f"{len(options.parameter)} time(s)."
        )
    return tuple(np.transpose(options.parameter)) if options.parameter else None


def _band(band: tuple[float, float], hertz: bool = False) -> str:
    text = "{:g} to {:g} rad/s".format(*band)
    return text + " ({:g} to {:g} Hz)".format(*np.divide(band, 2 * np.pi)) * hertz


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
    if (found := _find(options, optional_ports=True)) is None:
        return 0
    system, facts, has_ports = found
    for role, text in facts.items():
        say(options, role, text)
    say(options, "structure", _structure(system))
    say(options, "solver", system.solver)
    if system.n_parameters and not options.parameter:
        say(options, "band", "depends on the parameters; give their ranges with --parameter")
        return 0
    box = read_box(system, _box(options, system))
    try:
        if has_ports:
            say(options, "band", _band(find_band(system, box)))
    except ValueError:
        say(options, "band", "none found")
    samples = np.vstack([box, box.mean(axis=0)])
    verdict = judge(system, samples) if system.order <= SMALL else Verdict(None)
    text = _VERDICTS[verdict.stable]
    if has_loss_factor(system):
        text = LOSS_FACTOR
    elif verdict.stable is False:
        text = f"no: poles at {name_poles(verdict)}" if len(verdict.unstable) else MARGINAL
    say(options, "stable", text)
    for mistake in likely_slips(system):
        complain("warning", mistake)
    return 0


def _reduce(options: Namespace) -> int:
    system = _system(options, [options.output], options.plot)
    box = _box(options, system)
    if box is not None and Path(options.output).suffix.lower() in (".mat", ".npz"):
        raise ValueError(f"--output {options.output} cannot hold parameters; use a .jaxmor file.")
    if options.bases and Path(options.output).suffix.lower() in (".mat", ".npz"):
        raise ValueError(f"--output {options.output} cannot hold --bases; use a .jaxmor file.")
    amplitude = options.amplitude and np.squeeze(options.amplitude)
    inputs = options.inputs and tuple(map(np.squeeze, np.transpose(options.inputs)))
    wishes = options.order, options.error, options.tol, options.band, box, options.galerkin
    request = read_request(
        system,
        *wishes,
        options.keep,
        amplitude,
        inputs=inputs,
        field=options.field,
        damping=options.damping,
    )
    configure(memory=options.memory, progress=False if options.quiet else None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        reduction, findings, _ = reduce_automatically(request._replace(points=options.points))
    for category, text in dict.fromkeys((x.category, str(x.message)) for x in caught):
        if category in (AccuracyWarning, StabilityWarning):
            complain("warning" if category is AccuracyWarning else "UNSTABLE", text)

    origin = "" if options.band else " (picked from the model; set it with --band)"
    say(options, "band", _band(findings.band, bool(options.band_hz)) + origin)
    kind = "Galerkin" if reduction.galerkin else "two-sided"
    work = f"{len(reduction.points)} points, {reduction.factorizations} factorization(s)"
    say(options, "reduced", f"{reduction.rom.order} states, {kind}, {work}")
    facts = dict(findings.facts)
    verdict = facts.pop("stability", _VERDICTS[reduction.stable])
    say(options, "stable", "NO" if findings.unstable else verdict)
    for name, text in facts.items():
        say(options, name.split()[0], with_flags(text))
    for text, error in findings.errors.items():
        say(options, "error", f"{error:.2e} {text}")
    save(options.output, reduction if options.bases else reduction.rom, bases=options.bases)
    say(options, "wrote", options.output)
    if options.plot:
        write_figure(options.plot, reduction, findings, request.box.mean(axis=0))
        say(options, "wrote", options.plot)
    if findings.unstable:
        return _UNSTABLE
    useless = not np.max(list(findings.errors.values())) < 1
    return _INACCURATE if reduction.converged is False or useless else 0


def _values(options: Namespace, system: System) -> list[float] | None:
    p = options.parameter
    if len(p or ()) != system.n_parameters:
        raise ValueError(
            f"The model has {system.n_parameters} parameter(s), but --parameter VALUE was given "
            f"{len(p or ())} time(s)."
        )
    return p


def _modes(options: Namespace) -> int:
    found = _find(options, optional_ports=True)
    if found is None:
        raise ValueError("The modes of a mesh need its material, --fixed and --drive.")
    result = modes(found.system, options.count, _values(options, found.system))
    print(table_of(result, found.has_ports))
    return 0


def _response(options: Namespace) -> int:
    system = _system(options, [options.output], options.plot)
    p = _values(options, system)
    configure(progress=False if options.quiet else None)
    accuracy = {"error": options.error, "harmonics": options.harmonics}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if options.peaks:
            curve = backbone(system, options.peaks, p, mode=options.mode or 0, **accuracy)
        else:
            curve = forced_response(system, options.amplitude, options.band, p, **accuracy)
    doubts = dict.fromkeys(str(x.message) for x in caught if x.category is AccuracyWarning)
    for text in doubts:
        complain("warning", text)
    for line in repr(curve).removeprefix("ResponseCurve of ").splitlines():
        say(options, "" if line.startswith(" ") else "curve", line.strip())
    names = names_of(system).outputs
    write_curve(options.output, curve, names)
    say(options, "wrote", options.output)
    if options.plot:
        draw_curve(options.plot, curve, names)
        say(options, "wrote", options.plot)
    return _INACCURATE if doubts else 0


def _export(options: Namespace) -> int:
    try:
        files = written_files(options.output)
        system = _system(options, [options.output, *map(str, files[1:])])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            export(options.output, system, dt=options.dt, p=options.parameter)
    except ValueError as error:
        text = str(error).replace("`path`", "--output").replace("`p`", "--parameter")
        raise ValueError(text.replace("`system`", "the model")) from None
    for warning in caught:
        complain("warning", str(warning.message))
    for file in files:
        say(options, "wrote", str(file))
    return 0


_COMMANDS = {
    "info": _info,
    "modes": _modes,
    "reduce": _reduce,
    "response": _response,
    "export": _export,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options, before = parse(argv), vars(settings).copy()
    try:
        with compiled_programs_kept(not options.no_cache):
            return _COMMANDS[options.command](options)
    except OSError as error:
        complain("error", f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except (ValueError, TypeError, ImportError, MemoryError) as error:
        complain("error", str(error) or type(error).__name__)
    except KeyboardInterrupt:
        return _INTERRUPTED
    finally:
        vars(settings).update(before)
    return _USER_ERROR
