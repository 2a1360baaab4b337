"""The resonance curve of a reduced beam, beside a plain NumPy solver and a sweep in time."""

import copy
import functools
import sys
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxmor as jm

from . import nonlinear
from .harness import Case, Job
from .shared import TRIALS, trial

AMPLITUDE, BAND, HARMONICS = 12, (250, 500), 7
PERIODS, SAMPLES = 150, 32
"""Of each run of the sweep. In so many periods a transient of the beam falls to 1e-3."""


def reduced_beam() -> Any:
    """Of order 17. Its energy is half the form `S` in the states and their products in pairs."""
    return list(trial().enrich(trial().Full(trial().meshes.clamped_beam()), 150, 2))[-1][1]


def as_system(beam: Any) -> jm.System:
    r, (a, b) = len(beam.B), beam.pairs
    pairs = np.eye(r)[a][:, :, None] * np.eye(r)[b][:, None]
    pairs += pairs.mT
    mixed = np.tensordot(beam.S[:r, r:], pairs, 1)
    quadratic = mixed / 2 + mixed.transpose(1, 2, 0)
    cubic = np.tensordot(pairs, np.tensordot(beam.S[r:, r:], pairs, 1), (0, 0)) / 2
    H = [jm.kronecker(-x.reshape(r, -1), x.ndim - 1) for x in (quadratic, cubic)]
    return jm.second_order(beam.M, beam.D, beam.S[:r, :r], beam.B, beam.C, H=H)


def ours() -> Job:
    """It also judges the stability of each point, estimates its error, and locates the folds."""
    system = as_system(reduced_beam())
    return Job(
        lambda: jm.forced_response(system, AMPLITUDE, BAND, harmonics=HARMONICS, error=1e-2),
        lambda curve: float(curve.peak.max()),
    )


def plain() -> Job:
    beam = reduced_beam()
    run = functools.partial(trial("balance").forced, beam, AMPLITUDE, BAND, 0.01, HARMONICS)
    return Job(run, lambda rows: rows[:, 1].max())


def swept(count: int) -> Job:
    """`count` frequencies from the start of the band, at the spacing of 300 over all of it."""
    system = as_system(reduced_beam())

    def run() -> float:
        x, v = np.zeros((2, system.order))
        for omega in np.linspace(*BAND, 300)[:count]:
            ts = np.linspace(0, 2 * np.pi * PERIODS / omega, PERIODS * SAMPLES + 1)
            u = functools.partial(lambda t, w: AMPLITUDE * jnp.cos(w * t), w=np.asarray(omega))
            result = jm.simulate(system, u, ts, x0=x, v0=v, rtol=1e-5, states=True)
            *_, older, old, x = np.asarray(result.x)
            v = (3 * x - 4 * old + older) / 2 / ts[1]
        return float(abs(result.y[-SAMPLES:, 0]).max())

    return Job(run)


def ours_at(count: int) -> Job:
    omega = np.linspace(*BAND, 300)[count - 1]

    def peak(curve: jm.ResponseCurve) -> float:
        rising = slice(int(curve.folds[0]))
        return float(np.interp(omega, curve.omega[rising], curve.peak[rising, 0]))

    return Job(ours().run, peak)


MASSES, CHAIN_FORCE, CHAIN_BAND = 12, 0.02, (0.15, 0.33)
"""A chain between two walls with cubic springs, which is driven at its third mass."""


def chain() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stretch of each spring, K, and the damping."""
    stretch = np.eye(MASSES + 1, MASSES) - np.eye(MASSES + 1, MASSES, k=-1)
    K = stretch.T @ stretch
    return stretch, K, 0.004 * np.eye(MASSES) + 0.02 * K


def our_chain() -> Job:
    stretch, K, D = chain()
    unit = np.eye(MASSES)
    H = [jm.hadamard(stretch, stretch, stretch, left=-stretch.T)]
    system = jm.second_order(unit, D, K, unit[2], unit[MASSES // 2], H=H)
    return Job(
        lambda: jm.forced_response(system, CHAIN_FORCE, CHAIN_BAND, harmonics=HARMONICS),
        lambda curve: float(abs(curve.harmonics[:, 1]).max()),
    )


def pyharm_chain() -> Job:
    """With its default solver, and steps that give about as many points. It pins an older JAX, so
    install `pyharm-os` with `--no-deps`, beside numba, pandas, pydantic, tomli-w and click."""
    import logging

    from pyHarm import Maestro

    logging.disable()
    _, K, D = chain()

    def at(*nodes: int) -> dict:
        connect = {"chain": [nodes[0]]}
        if len(nodes) > 1:
            connect["INTERNAL"] = [nodes[1]]
        return {"connect": connect, "dirs": [0]}

    ends = [(0,), *((k, k + 1) for k in range(MASSES - 1)), (MASSES - 1,)]
    links = {f"spring {k}": {"type": "CubicSpring", "k": 1.0, **at(*x)} for k, x in enumerate(ends)}
    links["force"] = {"type": "CosinusForcing", "amp": CHAIN_FORCE, **at(2)}
    steps = {"ds0": 1e-3, "ds_min": 1e-10, "ds_max": 0.04}
    band = dict(zip(["puls_inf", "puls_sup"], CHAIN_BAND))
    matrices = {"M": np.eye(MASSES), "C": D, "G": 0 * D, "K": K}
    request = {
        "analysis": {"curve": {"study": "frf", "verbose": False, **steps, **band}},
        "system": {"type": "Base", "nh": HARMONICS, "nti": 32},
        "substructures": {"chain": {"matrix": matrices, "ndofs": 1}},
        "connectors": links,
    }

    def run() -> Any:
        maestro = Maestro(copy.deepcopy(request))
        maestro.operate()
        return maestro

    def answer(maestro: Any) -> float:
        dofs = maestro.system.expl_dofs
        fundamental = dofs.index[(dofs["node_num"] == MASSES // 2) & (dofs["harm"] == 1)]
        points = [x.x for x in maestro.nls["curve"].SolList if x.flag_accepted]
        print(f"pyHarm has {len(points)} points, up to {points[-1][-1]:.3g}", file=sys.stderr)
        return max(float(np.linalg.norm(x[fundamental])) for x in points)

    return Job(run, answer)


def of_a_mesh(part: nonlinear.Part, amplitude: float, band: Any, error: float) -> Job:
    solid = part.solid()

    def answer(curve: jm.ResponseCurve) -> float:
        print(curve, file=sys.stderr)
        return float(curve.error_estimate) / error

    return Job(
        lambda: jm.forced_response(nonlinear.as_system(solid), amplitude, band, error=error), answer
    )


def beside_a_factorization(title: str, part: nonlinear.Part, *request: Any) -> Case:
    sides = {
        "jaxmor": functools.partial(of_a_mesh, part, *request),
        "one factorization of K": functools.partial(nonlinear.factored, part),
    }
    title += f", `error={request[-1]:g}` (difference: reported error over that)"
    return Case(title, sides, 1, lambda ours, _: ours, TRIALS)


CASES = {
    "resonance-beam": beside_a_factorization(
        "Resonance curve of the clamped beam, n = 1053",
        *(nonlinear.PARTS["beam"], AMPLITUDE, BAND, 1e-3),
    ),
    "resonance-panel": beside_a_factorization(
        "Softening curve of the curved panel, n = 122,265",
        *(nonlinear.LARGE, 50, (1800, 2300), 1e-2),
    ),
    "resonance": Case(
        "Resonance curve of the clamped beam, r = 17, 7 harmonics",
        {"jaxmor, with stability and error": ours, "NumPy, without": plain},
        limit=1e-3,
        needs=TRIALS,
    ),
    "resonance-pyharm": Case(
        "Resonance curve of a chain of 12 masses, 7 harmonics",
        {"jaxmor, with stability, error and branches": our_chain, "pyHarm, without": pyharm_chain},
        limit=1e-2,
    ),
    "resonance-sweep": Case(
        "The same curve, beside 1% of a sweep of 300 frequencies",
        {
            "jaxmor": functools.partial(ours_at, 3),
            "`simulate`, 3 frequencies": functools.partial(swept, 3),
        },
        limit=1e-2,
        needs=TRIALS,
    ),
}
