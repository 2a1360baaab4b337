"""The header and the source of a simulator, from the fixed parts and those of one system."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._model import Names, System, given_names, terms_of
from ..._simulation import EXTRAPOLATE, INTEGRATE, NODES
from .expressions import Coefficients
from .labels import header_labels, step_limits
from .linear import LinearPart
from .terms import term_functions
from .text import Tables, function, literal, template

MAX_STATES = 300
"""A step factors a dense matrix of three times this size, which then takes 6.5 MB."""
MAX_BYTES = 2**28
"""Of the delayed signals in the state: well within the 2 GB that linkers allow static data."""


class Simulator(NamedTuple):
    """What to export. Every field has been checked, and `name` is an identifier."""

    name: str
    system: System
    dt: float
    defaults: Float[np.ndarray, " d"] | None
    start: Float[np.ndarray, "levels n"]
    """The state, and the velocity if there is one."""

    @property
    def names(self) -> Names:
        system = self.system
        return given_names(system).filled(system.n_inputs, system.n_outputs, self.n_parameters)

    @property
    def n_parameters(self) -> int:
        return self.system.n_parameters if self.defaults is None else len(self.defaults)


def _check_exportable(system: System) -> None:
    if not system.is_real:
        raise ValueError("`system` cannot be exported: it is complex, and the C is real.")
    if system.order > MAX_STATES:
        raise ValueError(
            f"`system` is too large to export: it has {system.order:,} states, and the C's dense "
            f"matrices allow {MAX_STATES}. Reduce it first."
        )


def _stepper(linear: LinearPart) -> tuple[str, dict[str, tuple[int, ...]]]:
    """The file in `c/` that takes a step of this system, and the arrays that only it needs."""
    system, n = linear.system, linear.system.order
    states = linear.order_in_time * n
    if terms_of(system):
        arrays = {"peaks": (states,), "unknowns": (3, n), "jacobian": (n * n,)}
        return "newton.c", arrays
    if linear.history()[0]:
        return "delayed.c", {}
    # Compilers vectorize a loop more readily if it has no remainder.
    rows = 4 * math.ceil((states + system.n_outputs) / 4)
    return "mapped.c", {"map": (states + 2 * system.n_inputs, rows)}


def _struct(linear: LinearPart, coefficients: int, parameters: int) -> dict[str, object]:
    n, (lags, _, delayed), taps = linear.system.order, linear.history(), len(linear.taps)
    arrays = {
        "z": (linear.order_in_time * n,),
        **_stepper(linear)[1],
        "p": (max(parameters, 1),),  # C has no empty arrays.
        "coefficients": (coefficients,),
        "matrices": (linear.size,),
        "lu": (3 * n, 3 * n),
        "row_scale": (3 * n,),
        "sensitivity": (linear.order_in_time + 1, 3, 3),
        **dict.fromkeys(["weights", "coupling"], (taps, 3, 3)),
        "overlaps": (taps, 2, 3),
        "overlap_weights": (taps, 2, 3, 3),
        "recalled": (3 * n + linear.system.n_outputs,),
        "past": (lags + 1, 1 + 3 * delayed),  # The last, so that an FMU can extend it.
    }
    if (size := 8 * lags * 3 * delayed) > MAX_BYTES:
        raise ValueError(
            f"`dt` is too small for the delays of `system`: {lags:,} past steps would take "
            f"{size / 1e6:,.0f} MB, above the limit of {MAX_BYTES / 1e6:.0f} MB."
        )
    lines = [f"double {key}{''.join(f'[{k}]' for k in shape)};" for key, shape in arrays.items()]
    counters = f"int rows[{3 * n}], lags[{taps}], oldest, extra, cursor, unmapped, factored, ready;"
    lines[-1:-1] = ["double h, time;", counters]
    size = 8 * sum(map(math.prod, arrays.values())) + 12 * n
    return {"fields": "\n".join(f"    {line}" for line in lines), "kilobytes": -(-size // 1000)}


def _constants(linear: LinearPart) -> str:
    arrays = {"NODES[3]": NODES, "RADAU[3][3]": INTEGRATE}
    arrays |= {"EXTRAPOLATION[3][3]": EXTRAPOLATE} if terms_of(linear.system) else {}
    lines = [f"static const double {key} = {literal(value)};" for key, value in arrays.items()]
    taps = (f"    {{{tap.first}, {tap.matrix}, {tap.delay!r}}}," for tap in linear.taps.values())
    return "\n".join([*lines, "static const tap TAPS[] = {", *taps, "};", ""])


def _defaults(simulator: Simulator, tables: Tables) -> dict[str, object]:
    if not simulator.n_parameters:
        return {"defaults": "NULL", "null": "There are none, so p may be NULL."}
    if simulator.defaults is None:
        return {"defaults": "NULL", "null": "They have no defaults."}
    table = tables.add(simulator.defaults, "the default parameters")
    return {"defaults": table, "null": f"NULL stands for {literal(simulator.defaults)}."}


def _start(simulator: Simulator, tables: Tables) -> dict[str, object]:
    x0, v0, *_ = (
        *(tables.add(x, "the initial state") if x.any() else "NULL" for x in simulator.start),
        "NULL",
    )
    return {
        "x0": x0,
        "v0": v0,
        "start": "from the exported state" if simulator.start.any() else "at rest",
    }


def write_c(simulator: Simulator) -> tuple[str, str]:
    """The header and the source. The source repeats the header, so it never names a file."""
    system, tables = simulator.system, Tables()
    coefficients = Coefficients(tables, simulator.n_parameters)
    _check_exportable(system)
    linear = LinearPart(system, simulator.dt, tables, coefficients)
    functions = term_functions(system, tables, coefficients) if terms_of(system) else []
    assembly = ["(void)p;", *coefficients.lines(), *linear.assembly]
    functions.append(function("assemble(model *s, const double *p)", assembly))
    lags, delayed_from, delayed = linear.history()
    feedthrough = linear.taps.get(("D", 0, 0.0))
    values = {
        "name": simulator.name,
        "dt": literal(simulator.dt),
        "states": system.order,
        "inputs": system.n_inputs,
        "outputs": system.n_outputs,
        "parameters": simulator.n_parameters,
        "order": linear.order_in_time,
        "equation_taps": sum(name in "KB" for name, _, _ in linear.taps),
        "has_delays": int(lags > 0),
        "lags": lags + 1,
        "delayed_from": delayed_from,
        "delayed": delayed,
        "feedthrough": feedthrough.matrix if feedthrough else -1,
        "limits": step_limits(system, simulator.names),
        **_struct(linear, coefficients.count, simulator.n_parameters),
        **_start(simulator, tables),
        **header_labels(simulator.name, system, simulator.names),
        **_defaults(simulator, tables),
    }
    files = ["interface.h", "prelude.c", "stages.c", "history.c", _stepper(linear)[0], "public.c"]
    header, prelude, *rest = (template(file, **values) for file in files)
    parts = [header, prelude, _constants(linear), *tables.definitions, *functions, *rest]
    return header, "\n".join(parts)
