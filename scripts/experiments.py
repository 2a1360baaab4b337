"""The paper's three experiments: models, points, inputs and error measures.

Goyal, Pontes Duff and Benner, "Dominant Subspaces of High-Fidelity Nonlinear Structured Parametric
Dynamical Systems and Model Reduction".
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jaxmor as jm


def per_parameter_peak(full: np.ndarray, reduced: np.ndarray) -> np.ndarray:
    return np.abs(full - reduced).max(axis=2) / np.abs(full).max(axis=(1, 2))[:, None]


def mean_absolute(full: np.ndarray, reduced: np.ndarray) -> np.ndarray:
    return np.abs(full - reduced).mean(axis=2)


def overall_peak(full: np.ndarray, reduced: np.ndarray) -> np.ndarray:
    return np.linalg.norm(full - reduced, axis=2) / np.linalg.norm(full, axis=2).max()


def matrices(model: jm.System) -> list[Any]:
    return [matrix.to_host() for matrix in model.K.matrices]


def euler(model: jm.System, u: Callable[[Any], Any], ts: np.ndarray, p: float) -> np.ndarray:
    """The paper's Euler steps for the rod, full or reduced, but with the diffusion implicit."""
    E, diffusion, loss, feedback = map(sp.csc_array, matrices(model))
    N = model.N[0][0].forms[0].factors[0].to_host()
    B, C, dt = np.asarray(model.B())[:, 0], np.asarray(model.C()), ts[1] - ts[0]
    solve = splu(E - dt * (diffusion - p * loss)).solve
    lag = round(1 / dt)
    x = np.zeros((lag + len(ts), model.order))
    for k, value in enumerate(np.asarray(u(ts[:-1])), start=lag):
        x[k + 1] = solve(E @ x[k] + dt * (p * (feedback @ x[k - lag]) + value * (N @ x[k] + B)))
    return x[lag:] @ C.T


def radau(model: jm.System, u: Any, ts: np.ndarray, p: Any, dt: float | None = None) -> np.ndarray:
    return np.asarray(jm.simulate(model, u, ts, p, dt=dt).y)


@dataclasses.dataclass
class Experiment:
    title: str
    build: Callable[[], jm.System]
    band: tuple[float, float]
    count: int
    box: tuple[float, float] | None
    galerkin: bool
    orders: tuple[int, ...]
    inputs: dict[str, Callable[[Any], Any]]
    ts: np.ndarray
    parameters: tuple[float | None, ...]
    measure: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """The error at each parameter and time, from outputs of shape (parameters, times, q)."""
    measure_name: str
    stepper: Callable[..., np.ndarray]
    """The same for the full and the reduced models."""
    targets: dict[tuple[int, str], float]

    @functools.cached_property
    def system(self) -> jm.System:
        return self.build()

    @property
    def points(self) -> jm.Points:
        return jm.log_points(*self.band, self.count, p=self.box)

    def reduce(self) -> dict[int, jm.Reduction]:
        """By requested order. The rod's highest is above its numerical rank, as in the paper."""
        first = jm.reduce(self.system, self.points, self.orders[0], galerkin=self.galerkin)
        with warnings.catch_warnings(action="ignore", category=jm.AccuracyWarning):
            return {self.orders[0]: first, **{r: first.truncate(r) for r in self.orders[1:]}}

    def outputs(self, model: jm.System, name: str) -> np.ndarray:
        u = self.inputs[name]
        return np.stack([self.stepper(model, u, self.ts, p) for p in self.parameters])

    @functools.cached_property
    def reference(self) -> dict[str, np.ndarray]:
        return {name: self.outputs(self.system, name) for name in self.inputs}

    def error(self, rom: jm.System, name: str) -> float:
        return float(self.measure(self.reference[name], self.outputs(rom, name)).max())


CHAFEE = Experiment(
    "Chafee-Infante",
    jm.examples.chafee_infante,
    band=(1e-3, 1e3),
    count=200,
    box=(0.25, 2.0),
    galerkin=False,
    orders=(5,),
    inputs={
        "input 1": lambda t: 10 * (jnp.sin(jnp.pi * t) + 1),
        "input 2": lambda t: 5 * t * jnp.exp(-t),
    },
    ts=np.linspace(0, 5, 501),
    parameters=(0.25, 1.0, 2.0),
    measure=per_parameter_peak,
    measure_name="error / peak",
    stepper=radau,
    targets={(5, "input 1"): 2e-3, (5, "input 2"): 5e-6},
)
CHAIN = Experiment(
    "Mass-spring chain",
    jm.examples.mass_spring,
    band=(1e-3, 1e3),
    count=1000,
    box=None,
    galerkin=True,
    orders=(10, 20, 30),
    inputs={
        "input": lambda t: 50 * jnp.array([jnp.sin(20 * t) + 1, jnp.sin(t) * jnp.exp(-t / 10)])
    },
    ts=np.linspace(0, 150, 1501),
    parameters=(None,),
    measure=mean_absolute,
    measure_name="mean absolute error",
    stepper=radau,
    targets={(10, "input"): 1.59e-2, (20, "input"): 7.65e-4, (30, "input"): 3.98e-6},
)
ROD = Experiment(
    "Heated rod, Euler",
    jm.examples.heated_rod,
    band=(1e-2, 1e2),
    count=1000,
    box=(1.0, 10.0),
    galerkin=False,
    orders=(5, 10, 20),
    inputs={"input": lambda t: 0.05 * (jnp.cos(10 * t) + jnp.cos(5 * t))},
    ts=np.linspace(0, 10, 501),
    parameters=tuple(np.linspace(1, 10, 10)),
    measure=overall_peak,
    measure_name="error / overall peak",
    stepper=euler,
    targets={(5, "input"): 1.0e-6, (10, "input"): 3.25e-9, (20, "input"): 1.39e-10},
)
# Euler steps damp the response to the jump of u at t = 0, which lies above the band of the points.
# An accurate stepper shows it.
ROD_RADAU = dataclasses.replace(
    ROD, title="Heated rod, Radau", stepper=functools.partial(radau, dt=0.02), targets={}
)
EXPERIMENTS = {"chafee": CHAFEE, "chain": CHAIN, "rod": ROD}
