"""Frequency sweeps, and the time to an accurate rail model, beside pyMOR."""

import functools
from typing import Any

import jax
import numpy as np

import jaxmor as jm
import meshes
from rail import rail

from .harness import Case, Job
from .shared import DATA

RAIL = DATA / "rail_5177.mat"
ORDER = 20
UNSEEN = 1j * np.geomspace(1.3e-6, 77, 120)
MODELS = {
    "rod": (jm.examples.heated_rod, 5.0, np.geomspace(1e-2, 1e2, 1000)),
    "rail": (lambda: rail(RAIL), None, np.geomspace(1e-6, 1e2, 100)),
    "block": (lambda: jm.second_order(*meshes.steel_block(10)), None, np.geomspace(1e2, 1e5, 6)),
}


def for_pymor(system: jm.System, p: Any = None) -> Any:
    from pymor.core.cache import disable_caching
    from pymor.core.logger import set_log_levels

    set_log_levels({"pymor": "ERROR"})
    # Or a warm run would only look its answers up.
    disable_caching()
    return jm.to_pymor(jm.System(system.K, system.B, system.C), p)


def our_sweep(name: str) -> Job:
    build, p, omega = MODELS[name]
    system = build()
    return Job(lambda: jax.block_until_ready(system.transfer(1j * omega, p)))


def their_sweep(name: str) -> Job:
    build, p, omega = MODELS[name]
    model = for_pymor(build(), p)
    return Job(lambda: model.transfer_function.freq_resp(omega))


def rail_error(system: jm.System, rom: jm.System) -> float:
    if not jm.is_stable(rom):
        return np.inf
    return float(jm.frequency_error(system, rom, UNSEEN).max)


def our_rail() -> Job:
    system, points = rail(RAIL), jm.log_points(1e-6, 1e2, 16, directions="all")
    return Job(
        lambda: jax.block_until_ready(jm.reduce(system, points, ORDER, weights="quadrature")),
        lambda result: rail_error(system, result.rom),
    )


def their_rail(method: str) -> Job:
    from pymor.reductors import bt, h2

    system, reductor = rail(RAIL), {"bt": bt.BTReductor, "irka": h2.IRKAReductor}[method]
    model = for_pymor(system)
    return Job(
        lambda: reductor(model).reduce(ORDER), lambda rom: rail_error(system, jm.from_pymor(rom))
    )


def sweep_case(name: str, title: str) -> Case:
    sides = {"jaxmor": our_sweep, "pyMOR `freq_resp`": their_sweep}
    bound = {side: functools.partial(make, name) for side, make in sides.items()}
    return Case(title, bound, limit=1e-8, needs=RAIL if name == "rail" else None)


CASES = {
    "sweep-rod": sweep_case("rod", "1000 frequencies, rod: n = 5000"),
    "sweep-rail": sweep_case("rail", "100 frequencies, rail: n = 5177"),
    "sweep-block": sweep_case("block", "6 frequencies, steel block: n = 10,890"),
    "reduce-rail": Case(
        "rail to order 20 (difference: our error over theirs)",
        {
            "jaxmor, 16 weighted points": our_rail,
            "pyMOR balanced truncation": functools.partial(their_rail, "bt"),
            "pyMOR IRKA": functools.partial(their_rail, "irka"),
        },
        limit=1.5,
        compare=lambda ours, theirs: ours / theirs,
        needs=RAIL,
    ),
}
