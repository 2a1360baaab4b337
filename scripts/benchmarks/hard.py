"""The automatic mode on models that are far from normal, or full of resonances."""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jaxmor as jm
import meshes

from .against_pymor import DATA
from .harness import Case, Job
from .solids import automatic, first_order, true_error

INLET, BAND, ERROR = DATA / "inlet.mat", (0.01, 20), 1e-3


def inlet() -> tuple[Any, ...]:
    stored = scipy.io.loadmat(INLET)
    return tuple(stored[name] for name in "ABCE")


def channel() -> tuple[Any, ...]:
    A, B, C = meshes.channel_flow(54)
    return A, B, C, sp.eye_array(A.shape[0])


def over_band(system: jm.System, rom: jm.System) -> float:
    return true_error(
        system, rom, np.r_[np.geomspace(BAND[0], 1, 8), np.linspace(1.3, BAND[1], 32)]
    )


def factorizations(matrices: Callable[[], Any]) -> Job:
    A, _, _, E = matrices()
    pencils = [sp.csc_array(1j * omega * E - A) for omega in np.geomspace(*BAND, 10)]
    return Job(lambda: [splu(K).nnz for K in pencils], lambda _: ERROR)


def flow(title: str, matrices: Callable[[], Any], **options: Any) -> Case:
    sides = {
        "jaxmor": functools.partial(
            automatic, matrices, first_order, over_band, error=ERROR, band=BAND
        ),
        "10 of SciPy's `splu`": functools.partial(factorizations, matrices),
    }
    title += ", `error=1e-3` (difference: true error over 1e-3)"
    return Case(title, sides, 1, lambda ours, theirs: ours / theirs, **options)


def network(resistance: float) -> Job:
    given = meshes.rlc_network(59, resistance)

    def run() -> jm.Reduction:
        with warnings.catch_warnings(action="ignore", category=jm.AccuracyWarning):
            return jm.reduce(first_order(*given), order=120, keep="passivity")

    def answer(result: jm.Reduction) -> float:
        print(result, file=sys.stderr)
        omega = np.r_[np.geomspace(1e6, 1e15, 40), np.linspace(1e9, 1e11, 160)]
        error = true_error(first_order(*given), result.rom, omega)
        return error / result.error_estimate if jm.is_passive(result.rom) else np.inf

    return Job(run, answer)


CASES = {
    "inlet": flow("supersonic inlet, n = 11,730", inlet, needs=INLET),
    "channel": flow("tracer in a channel, n = 11,664", channel),
    **{
        name: Case(
            f"RLC network, n = 10,325, 9 ports, {resistance} Ω a link, order 120, passive "
            "(difference: true error over reported)",
            {"jaxmor": functools.partial(network, resistance)},
            limit=1.2,
        )
        for name, resistance in (("network", 5), ("network-resonant", 0.5))
    },
}
