"""The options of the command line, and the checks that need no model."""

import argparse
import contextlib
import importlib.metadata
import math
import os
import re
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

from .solids import add_mesh_options


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxmor: error: {message} (see `{self.prog} --help`)\n")


def _number(kind: type[float], low: float, high: float, wanted: str) -> Callable[[str], float]:
    def read(text: str) -> float:
        with contextlib.suppress(ValueError):
            if low < (value := kind(text)) < high:
                return value
        raise argparse.ArgumentTypeError(f"must be {wanted}, got {text.strip()!r}")

    return read


_finite = _number(float, -math.inf, math.inf, "a finite number")
_positive = _number(float, 0, math.inf, "a positive number")
_fraction = _number(float, 0, 1, "between 0 and 1")
# The limit keeps the angular frequency finite.
_hertz = _number(float, 0, 1e300, "a positive number")
_order = _number(int, 0, math.inf, "a positive integer")
_count = _number(int, 1, math.inf, "an integer of at least 2")
_index = _number(int, -1, math.inf, "an integer of at least 0")
_RANGE = "LOW", "HIGH"


def _size(text: str) -> float:
    found = re.fullmatch(r"(.+?) *(?:([kmgt])(i?))?b?", text.strip().lower())
    number, prefix, binary = found.groups("") if found else ("", "", "")
    with contextlib.suppress(ValueError):
        value = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
        if 1 <= value < 2**62:
            return value
    raise argparse.ArgumentTypeError(f"must be a size such as 8GB or 500MiB, got {text!r}")


def _name(text: str) -> tuple[str, str]:
    role, _, name = text.partition("=")
    if not role or not name:
        raise argparse.ArgumentTypeError(f"must look like A=stiffness, got {text!r}")
    return role, name


def _row(text: str) -> int | str:
    text = text.strip()
    return int(text) if re.fullmatch("-?[0-9]{1,18}", text) else text


def _version() -> str:
    try:
        return importlib.metadata.version("jaxmor")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _add_model_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    text = "a file of matrices, a set or an archive of such files, a saved model, a deck or a mesh"
    add("model", metavar="MODEL", help=text)
    text = "which variable is which matrix, as in A=-stiff E=mass, or A=A0,A1 for A0 + p A1"
    add("--names", nargs="+", action="extend", type=_name, metavar="ROLE=NAME", help=text)
    for flag, what in (("--drive", "inputs"), ("--sense", "outputs; by default those of --drive")):
        text = f"the rows (from 0), or the labels NODE:DIRECTION or SET:DIRECTION, of the {what}"
        text += ". Append :velocity or :acceleration to read that" * (flag == "--sense")
        add(flag, nargs="+", action="extend", type=_row, metavar="ROW", help=text)
    text = "add ALPHA M + BETA K to the damping"
    add("--rayleigh", nargs=2, type=_finite, metavar=("ALPHA", "BETA"), help=text)
    add("--no-cache", action="store_true", help="keep no compiled programs in the cache folder")
    add_mesh_options(command)


def _add_parameter_ranges(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    text = "the range of a parameter; give it once for each, in order"
    add("--parameter", nargs=2, action="append", type=_finite, metavar=_RANGE, help=text)
    command.set_defaults(parameter=[])


def _add_parameter_values(command: argparse.ArgumentParser) -> None:
    text = "the value of a parameter; give it once for each, in order"
    command.add_argument("--parameter", action="append", type=_finite, metavar="VALUE", help=text)


def _add_band(command: argparse.ArgumentParser, text: str) -> None:
    add = command.add_mutually_exclusive_group().add_argument
    add("--band", nargs=2, type=_positive, metavar=_RANGE, help=text)
    add("--band-hz", nargs=2, type=_hertz, metavar=_RANGE, help="the same in hertz")


def _add_quiet(command: argparse.ArgumentParser) -> None:
    text = "print only warnings and errors"
    command.add_argument("-q", "--quiet", action="store_true", help=text)


def _add_reduce_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    text = "the file to write: .mat or .npz for plain matrices, any other name for jaxmor's own"
    add("-o", "--output", required=True, metavar="ROM", type=os.path.expanduser, help=text)

    add_size = command.add_mutually_exclusive_group(required=True).add_argument
    add_size("--order", type=_order, metavar="R", help="the number of states to keep")
    text = "take the lowest order whose largest error, over the peak response, is below E"
    add_size("--error", type=_fraction, metavar="E", help=text)
    text = "keep the singular values above T times the largest"
    add_size("--tol", type=_fraction, metavar="T", help=text)

    text = "the angular frequencies that matter (default: picked from the model)"
    _add_band(command, text)

    text = "use N log-spaced points (default: as many as the band and its resonances need)"
    add("--points", type=_count, metavar="N", help=text)
    text = "the memory for the factors of K, as in 8GB or 500MiB; a plain number is in bytes"
    add("--memory", type=_size, metavar="SIZE", help=text)
    text = "what must hold exactly: the static gain, passivity, or both"
    add("--keep", nargs="+", action="extend", choices=("gain", "passivity"), help=text)
    add_range = command.add_mutually_exclusive_group().add_argument
    text = "the peak size of the inputs, or of each; the error is then checked in time"
    add_range("--amplitude", nargs="+", type=_finite, metavar="A", help=text)
    text = "the range of the inputs in place of --amplitude; give it once for all, or for each"
    ends = "LOWER", "UPPER"
    add_range("--inputs", nargs=2, action="append", type=_finite, metavar=ends, help=text)
    text = "add this damping ratio to every mode of a structure, as in 0.02 for 2%%"
    add("--damping", type=_fraction, metavar="RATIO", help=text)
    add("--galerkin", action="store_true", help="project with W = V, which keeps definiteness")
    add("--field", action="store_true", help="the error also covers the whole state")
    add("--bases", action="store_true", help="save the bases too, which give back the full states")
    text = "write the response, error and singular values to FILE"
    add("--plot", metavar="FILE", type=os.path.expanduser, help=text)


def _add_response_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    text = "the CSV file to write, with a row for each point of the curve"
    add("-o", "--output", required=True, metavar="FILE", type=os.path.expanduser, help=text)
    add_kind = command.add_mutually_exclusive_group(required=True).add_argument
    text = "the response to A cos(omega t), with one A for all inputs or one for each"
    add_kind("--amplitude", nargs="+", type=_finite, metavar="A", help=text)
    text = "the backbone: the free vibration at each of these peaks of the first output"
    add_kind("--peaks", nargs="+", type=_positive, metavar="Y", help=text)
    _add_band(command, "the angular frequencies of the response")
    add("--mode", type=_index, metavar="N", help="the mode of the backbone (default: 0)")
    text = "the error allowed, relative to the highest peak and to the frequency (default: 1e-3)"
    add("--error", type=_fraction, default=1e-3, metavar="E", help=text)
    text = "a fixed number of harmonics (default: as many as --error needs)"
    add("--harmonics", type=_order, metavar="H", help=text)
    text = "draw the curve of each output in FILE"
    add("--plot", metavar="FILE", type=os.path.expanduser, help=text)


def _add_modes_options(command: argparse.ArgumentParser) -> None:
    text = "how many of the lowest modes to find (default: 10)"
    command.add_argument("--count", type=_order, default=10, metavar="N", help=text)


def _add_export_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    text = "NAME.c for C source, which also writes NAME.h, or NAME.fmu"
    add("-o", "--output", required=True, metavar="FILE", type=os.path.expanduser, help=text)
    add("--dt", required=True, type=_positive, help="the fixed time step")


_COMMANDS = {
    "info": ("Describe a model.", [_add_parameter_ranges]),
    "modes": ("List the modes of a structure.", [_add_parameter_values, _add_modes_options]),
    "reduce": ("Reduce a model.", [_add_parameter_ranges, _add_reduce_options, _add_quiet]),
    "response": (
        "Find a resonance curve or a backbone.",
        [_add_parameter_values, _add_response_options, _add_quiet],
    ),
    "export": (
        "Write a model as a stand-alone simulator.",
        [_add_parameter_values, _add_export_options, _add_quiet],
    ),
}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="jaxmor", description="Model order reduction.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxmor {_version()}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (text, groups) in _COMMANDS.items():
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for add_options in (_add_model_options, *groups):
            add_options(command)
    # argparse would take -1e-3 and -5,0,0:z for options, but not after a blank.
    words = sys.argv[1:] if argv is None else argv
    options = parser.parse_args([re.sub(r"^(?=-\.?\d)", " ", word) for word in words])
    command = commands.choices[options.command]
    if options.command in ("reduce", "response"):
        options.band = options.band or options.band_hz and [math.tau * x for x in options.band_hz]
        if options.band and options.band[0] >= options.band[1]:
            flag = "--band-hz" if options.band_hz else "--band"
            command.error(f"argument {flag}: LOW must be below HIGH")
    if options.command == "reduce" and any(low > high for low, high in options.inputs or ()):
        command.error("argument --inputs: LOWER cannot be above UPPER")
    if options.command == "response":
        if bool(options.amplitude) != bool(options.band):
            command.error("--amplitude needs --band or --band-hz, and --peaks takes neither")
        if options.amplitude and options.mode is not None:
            command.error("argument --mode: it is for a backbone, so it goes with --peaks")
    if options.command in ("info", "reduce") and any(a > b for a, b in options.parameter):
        command.error("argument --parameter: LOW cannot be above HIGH")
    if options.names and len(dict(options.names)) < len(options.names):
        command.error("argument --names: a role is given twice")
    return options
