"""Reduce the steel rail of Benner and Saak, linear and bilinear, and print the errors.

    python scripts/rail.py FOLDER/rail_5177.mat

The file is the FEniCS version of the Oberwolfach model, as M-M.E.S.S. ships it.
"""

import argparse
import os
import time
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.io

import jaxmor as jm

ORDER = 40
BAND = (1e-6, 1e2)
TIMES = np.linspace(0, 2000, 41)
"""Seconds."""

_PER_HEAT_CAPACITY = 1 / (7620 * 654)
_CONDUCTIVITY = 26.4
_TRANSFER = 7.0164
# Each output as {state: weight}, with states counted from 1.
_OUTPUTS = (
    {60: 3, 4: -1, 22: -1},
    {63: 2, 2: -1, 3: -1},
    {51: 1, 43: -1},
    {55: 1, 47: -1},
    {92: 2, 9: -1, 16: -1},
    {83: 3, 10: -1, 15: -1, 34: -1},
)


def rail(path: str | os.PathLike[str], bilinear: bool = False) -> jm.System:
    """The rail with 7 inputs and 6 outputs.

    The linear form's inputs are outside temperatures. In the bilinear form the first six are heat
    transfer coefficients.
    """
    file, k = scipy.io.loadmat(path), _PER_HEAT_CAPACITY
    B = k * np.vstack([file[f"B_{j}"] for j in range(7)]).T
    C = np.zeros((len(_OUTPUTS), len(B)))
    for row, weights in zip(C, _OUTPUTS):
        row[np.array(list(weights)) - 1] = list(weights.values())
    A = -k * (_CONDUCTIVITY * file["S"] + _TRANSFER * file["M_GAMMA_6" if bilinear else "M_GAMMA"])
    if not bilinear:
        return jm.first_order(A, _TRANSFER * B, C, E=file["M"])
    N = [*(-k * file[f"M_GAMMA_{j}"] for j in range(6)), None]
    return jm.first_order(A, B * ([0.02] * 6 + [_TRANSFER]), C, E=file["M"], N=N)


def spray(t: Any) -> Any:
    """Heat transfer coefficients that swell and fade out of step, up to 200 W/(m^2 K)."""
    coefficients = 200 * jnp.sin(jnp.pi * t / jnp.linspace(1500, 4000, 6)) ** 2
    return jnp.append(coefficients, 0.02 * (1 - jnp.exp(-t / 200)))


def linear_figures(path: str | os.PathLike[str]) -> dict[str, Any]:
    system = rail(path)
    points = jm.log_points(*BAND, 40, directions="all")
    reduction = jm.reduce(system, points, ORDER, weights="quadrature")
    # The midpoints of 78 equal steps in log(omega), none of which is among the points.
    unseen = 1j * np.geomspace(*BAND, 157)[1::2]
    return {
        "order": reduction.rom.order,
        "stable": jm.is_stable(reduction.rom),
        "error over the peak, unseen frequencies": jm.frequency_error(
            system, reduction, unseen
        ).max,
    }


def bilinear_figures(path: str | os.PathLike[str]) -> dict[str, Any]:
    system = rail(path, bilinear=True)
    reduction = jm.reduce(system, jm.log_points(*BAND, 60), ORDER, weights="quadrature")
    result = jm.time_error(system, reduction, spray, TIMES, dt=50.0)
    without = jm.simulate(jm.System(system.K, system.B, system.C), spray, TIMES, dt=50.0).y
    return {
        "order": reduction.rom.order,
        "stable": jm.is_stable(reduction.rom),
        "error over the peak, in time": float(result.e_max),
        "the same for the full model without N": float(
            jm.TimeError(result.ts, result.y, without, result.p).e_max
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="rail_5177.mat, or another mesh of the same model")
    path = parser.parse_args().path
    if not os.path.isfile(path):
        parser.error(f"there is no file {path}")
    for name, figures in (("linear", linear_figures), ("bilinear", bilinear_figures)):
        start, found = time.perf_counter(), figures(path)
        print(f"{name} ({time.perf_counter() - start:.1f} s)")
        for label, value in found.items():
            print(f"  {label}: {value:.2e}" if isinstance(value, float) else f"  {label}: {value}")


if __name__ == "__main__":
    main()
