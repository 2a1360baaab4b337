"""Three nonlinear benchmarks at large amplitudes: the automatic mode beside POD, as Markdown.

POD is trained on the first input of each model. It needs the `pymor` extra.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxmor as jm
from jaxmor import project

DEIM_ROWS = 40
"""As many as jaxmor keeps at order 10."""


def fitzhugh_nagumo(cells: int = 128) -> jm.System:
    """A nerve fibre with a voltage and a recovery variable in each cell.

    The inputs are the current into its left end and a bias, and the outputs both variables there.
    """
    eps, dx, one = 0.015, 1 / (cells - 1), sp.eye_array(cells)
    step = sp.eye_array(cells - 1, cells, k=1) - sp.eye_array(cells - 1, cells)
    # The end cells are half as long.
    diffusion = -sp.diags_array(np.r_[2, np.ones(cells - 2), 2]) @ step.T @ step / dx**2
    A = sp.kron([[-0.1 / eps, -1 / eps], [0.5, -2]], one) + sp.kron([[eps, 0], [0, 0]], diffusion)
    B = np.column_stack([2 * eps / dx * np.eye(2 * cells)[0], np.repeat([0.05 / eps, 0.05], cells)])
    voltage = sp.eye_array(cells, 2 * cells)
    H = [
        jm.hadamard(*[voltage] * k, left=voltage.T, coefficient=c / eps)
        for k, c in ((2, 1.1), (3, -1))
    ]
    return jm.first_order(A, B, np.eye(2 * cells)[[0, cells]], H=H)


class Trial(NamedTuple):
    build: Callable[[], jm.System]
    orders: tuple[int, ...]
    band: tuple[float, float]
    amplitude: Any
    ts: np.ndarray
    inputs: list[Callable[[Any], Any]]


TRIALS = {
    "beam": Trial(
        jm.examples.von_karman_beam,
        (14, 20),
        (30, 3000),
        300,
        np.linspace(0, 0.1, 2001),
        [
            lambda t: 300 * jnp.sin(400 * t),
            lambda t: 300 * jnp.sin(1000 * t),
            lambda t: 200 * jnp.sin(150 * t) + 100 * jnp.sin(2200 * t),
        ],
    ),
    "neuron": Trial(
        fitzhugh_nagumo,
        (10,),
        (1e-2, 1e3),
        (20, 1),
        np.linspace(0, 8, 1601),
        [
            lambda t: jnp.array([5e4 * t**3 * jnp.exp(-15 * t), 1.0]),
            lambda t: jnp.array([20 * jnp.exp(-(((t - 0.3) / 0.1) ** 2)), 1.0]),
            lambda t: jnp.array([20 * jnp.sin(10 * t), 1.0]),
            lambda t: jnp.array([20 * jnp.sin(2 * t) ** 2, 1.0]),
            lambda t: jnp.array([20 * jnp.sin(25 * t) * jnp.exp(-t / 2), 1.0]),
        ],
    ),
    "ladder": Trial(
        jm.examples.diode_ladder,
        (10,),
        (1e-2, 1e3),
        5,
        np.linspace(0, 3, 601),
        [
            lambda t: 5 * (jnp.cos(2 * np.pi * t) + 1) / 2,
            lambda t: 5 * jnp.exp(-t),
            lambda t: 2.5 * (jnp.sin(3 * t) + jnp.sin(40 * t)),
        ],
    ),
}


def response(system: jm.System, u: Any, ts: np.ndarray, states: bool = False) -> Any:
    return jm.simulate(system, u, ts, rtol=1e-7, states=states)


def errors(rom: jm.System, trial: Trial, truths: list[np.ndarray]) -> list[float]:
    found = []
    for u, y in zip(trial.inputs, truths):
        try:
            found.append(float(np.abs(response(rom, u, trial.ts).y - y).max() / np.abs(y).max()))
        except ValueError:
            found.append(np.inf)
    return found


def by_pod(name: str, order: int) -> jm.System:
    from pymor.algorithms.ei import deim
    from pymor.algorithms.pod import pod
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    trial = TRIALS[name]
    system = trial.build()
    states = np.asarray(response(system, trial.inputs[0], trial.ts, states=True).x).T
    options = {"method": "qr_svd", "rtol": 0.0}
    V = pod(NumpyVectorSpace.from_numpy(states), modes=order, **options)[0].to_numpy()
    rom = project(system, V, V)
    if name != "ladder":
        return rom

    def curved(v: Any) -> Any:
        return jnp.expm1(40 * v) - 40 * v

    across = -np.diff(np.eye(system.order), axis=0, prepend=0)
    across[0] *= -1
    currents = NumpyVectorSpace.from_numpy(np.asarray(curved(across @ states)))
    rows, basis, _ = deim(currents, DEIM_ROWS, rtol=1e-12, pod_options={"method": "qr_svd"})
    U = basis.to_numpy()
    left = -(across @ V).T @ U @ np.linalg.inv(U[rows])
    return jm.System(rom.K, rom.B, rom.C, H=[jm.pointwise(curved, across[rows] @ V, left=left)])


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, str]:
    start = time.perf_counter()
    return work(*arguments, **options), f"{time.perf_counter() - start:.0f} s"


def line(*cells: Any) -> None:
    print("| " + " | ".join(f"{x:.1e}" if isinstance(x, float) else str(x) for x in cells) + " |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"some of {', '.join(TRIALS)}; all by default")
    line("model", "r", "method", "time to build", "reported", "true, input 1", "true, other inputs")
    line(*["---"] * 7)
    for name in parser.parse_args().models or TRIALS:
        trial, rows = TRIALS[name], []
        system = trial.build()
        for order in trial.orders:
            options = {"order": order, "band": trial.band, "amplitude": trial.amplitude}
            ours, seconds = timed(jm.reduce, system, **options)
            rows.append((order, "jaxmor", seconds, ours.error_estimate, ours.rom))
            theirs, seconds = timed(by_pod, name, order)
            rows.append((order, "POD" + "-DEIM" * (name == "ladder"), seconds, "", theirs))
        truths = [np.asarray(response(system, u, trial.ts).y) for u in trial.inputs]
        for *cells, rom in rows:
            first, *others = errors(rom, trial, truths)
            line(name, *cells, first, ", ".join(f"{x:.1e}" for x in others))


if __name__ == "__main__":
    main()
