"""`export`: reading its arguments, and replacing the files."""

import os
from pathlib import Path

import numpy as np

from ..._model import System, about_rest, concrete_system, read_parameters
from ..._reduction import Reduction
from ..._simulation import read_start, time_order
from ..._support import Numbers, as_real, is_traced
from ..paths import as_path, foreign_file, replacing, replacing_all
from .fmu import build_fmu
from .labels import identifier
from .source import Simulator, write_c

MIN_STEP, MAX_STEP = 1e-30, 1e30
"""Beyond these, the powers of the step leave the range of a double."""

_OPENING = b"/* A fixed-step simulator written by jaxmor"
"""How a header starts, and so does a source, which repeats its header."""


def export(
    path: str | os.PathLike[str],
    system: System | Reduction,
    *,
    dt: float,
    p: Numbers | None = None,
    x0: Numbers | None = None,
    v0: Numbers | None = None,
) -> None:
    """Write a system, or the `.rom` of a `Reduction`, as a simulator that needs no Python.

    `NAME.c` gives C99 with the header `NAME.h`, which declares `NAME_state`, `NAME_init` and
    `NAME_step`. `NAME.fmu` gives an FMI 2.0 co-simulation unit around the same C, and needs the
    `fmu` extra. The method is Radau IIA with three stages, which is L-stable and of order 5.

    If exporting fails, existing files stay as they were. A `NAME.h` is replaced only if an export
    wrote it.

    For a state of the full model, pass `reduction.project(x0)`. Delays read zeros before the start.
    `NAME` is cut down to its Latin letters and digits: `my gear-box.c` gives `my_gear_box_step`,
    and `3d.c` gives `model_3d_step`. In a table, an index out of range behaves as in JAX, and a
    step that crosses a corner has a lower order. `searchsorted` with `method="sort"` is refused,
    since it writes to a computed index.

    An FMU keeps to these rules:

    - Its inputs start at zero, or at the nearest end of the model's input range.
    - It divides a communication step into the fewest equal steps that are no longer than `dt`. Each
      change of that inner step, or of a parameter, costs a factorization.
    - Inputs are held, unless the host sets their first derivatives. In FMPy 0.3.32, the
      `set_input_derivatives` of `simulate_fmu` fails: call `setRealInputDerivatives` in a loop.
    - A tiny step is added to the next, and leaves the outputs as they were. That is one below 1e-12
      `dt` or the rounding error of the time, or one below 1e-3 `dt` that cannot be solved.
    - The first step outside the model's ranges is logged under `logStatusWarning`.
    - The host can save and restore the state, but not serialize it.
    - With delays and steps shorter than `dt`, it asks the host for more memory during the run.
    - Its binary is compiled by `CC`, or else `cc`, `gcc` or `clang`, with `-O3` unless `CC` names a
      level. Without a compiler you get a warning, and only the sources.
    - Built from those, every global symbol has the prefix `NAME_` (FMI 2.0, section 2.1.1).

    Args:
        dt: the step of the C. An FMU takes any communication step, in parts no longer than this.
        p: the default parameters, which `NAME_init(s, NULL)` takes and an FMU starts with. They
            can still be set at run time, also between steps. An FMU with parameters must have them.
        x0, v0: the state and its velocity to start from, as in `simulate`; rest by default. They
            too can still be set at run time.

    Raises:
        ValueError: with the cause, for a system that is complex, fractional, too large, or has a
            function that cannot be written in C.
    """
    target, *header = written_files(path)
    model = about_rest(concrete_system(system))
    if is_traced(dt, p, x0, v0):
        raise TypeError(
            "`dt`, `p`, `x0` or `v0` is traced. Export outside `jit`, `grad` and `vmap`."
        )
    defaults = None if p is None else np.asarray(read_parameters(model, p), float)
    simulator = Simulator(
        _identifier(target), model, _read_step(dt), defaults, _start(model, x0, v0)
    )
    if header:
        _replace_c(header[0], target, simulator)
    else:
        with replacing(target) as file:
            file.write(build_fmu(simulator))


def written_files(path: str | os.PathLike[str]) -> list[Path]:
    """The file `path`, and the header if it has one."""
    target = as_path(path)
    if target.suffix.lower() not in (".c", ".fmu"):
        raise ValueError(f"`path` must end in .c or .fmu, got {target.name!r}.")
    return [target, target.with_suffix(".h")] if target.suffix.lower() == ".c" else [target]


def _identifier(path: Path) -> str:
    if not (name := identifier(path.stem)):
        raise ValueError(
            f"`path` names the C functions, so it needs a Latin letter or a digit before its "
            f"suffix, got {path.name!r}."
        )
    return f"model_{name}" if name[0].isdigit() else name


def _start(system: System, x0: Numbers | None, v0: Numbers | None) -> np.ndarray:
    """The state, and below it the velocity if the system has one."""
    x0, v0 = (None if x is None else as_real(x, name) for x, name in ((x0, "x0"), (v0, "v0")))
    rows = read_start(system, x0, v0, None)[: min(2, time_order(system))]
    return np.array([np.zeros(system.order) if x is None else x for x in rows], float)


def _read_step(dt: float) -> float:
    step = as_real(dt, "dt")
    if isinstance(dt, bool) or step.ndim or not MIN_STEP <= step <= MAX_STEP:
        raise ValueError(f"`dt` must be one positive number, from 1e-30 to 1e30, got {dt!r}.")
    return float(dt)


def _words(path: Path) -> bytes:
    """The content without its layout, which a checkout or a formatter may have changed."""
    return b" ".join(path.read_bytes().split()) if path.is_file() else b""


def _is_exported(header: Path, source: Path) -> bool:
    """Whether an export wrote this header, and nobody has edited it as far as its source shows."""
    declarations = _words(header)
    definitions = _words(source)
    if definitions.startswith(_OPENING) and not definitions.startswith(declarations):
        return False
    return declarations.startswith(_OPENING)


def _replace_c(header: Path, source: Path, simulator: Simulator) -> None:
    """Replace both files or neither: a header beside another model's source corrupts memory."""
    texts = write_c(simulator)
    if header.is_file() and not _is_exported(header, source):
        raise foreign_file(header, source)
    with replacing_all([header, source]) as drafts:
        for draft, text in zip(drafts, texts):
            draft.write_bytes(text.encode("ascii"))
