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

import jaxmor as jm


def per_parameter_peak(full: np.ndarray, reduced: np.ndarray) -> np.ndarray:
    return np.abs(full - reduced).max(axis=2) / np.abs(full).max(axis=(1, 2))[:, None]


def mean_absolute(full: np.ndarray, reduced: np.ndarray) -> np.ndarray:
    return np.abs(full - reduced).mean(axis=2)


def overall_peak(full: np.ndarray, reduced: np.ndarray) -> np.ndarray:
    return np.linalg.norm(full - reduced, axis=2) / np.linalg.norm(full, axis=2).max()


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
    options: dict[str, Any]
    """For `simulate`, the same for the full and the reduced models."""
    targets: dict[tuple[int, str], float]

    @functools.cached_property
    def system(self) -> jm.System:
        return self.build()

    @property
    def points(self) -> jm.Points:
        return jm.log_points(*self.band, self.count, p=self.box)

    def reduce(self) -> dict[int, jm.Reduction]:
        """By requested order. One above the numerical rank gives a model of that rank."""
        first = jm.reduce(self.system, self.points, self.orders[0], galerkin=self.galerkin)
        with warnings.catch_warnings(action="ignore", category=jm.AccuracyWarning):
            return {self.orders[0]: first, **{r: first.truncate(r) for r in self.orders[1:]}}

    def outputs(self, model: jm.System, name: str) -> np.ndarray:
        u = self.inputs[name]
        return np.stack(
            [jm.simulate(model, u, self.ts, p, **self.options).y for p in self.parameters]
        )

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
    options={},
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
    inputs={"input": lambda t: 50 * jnp.array([jnp.sin(20 * t) + 1, jnp.sin(t) * jnp.exp(-t / 10)])},
    ts=np.linspace(0, 150, 1501),
    parameters=(None,),
    measure=mean_absolute,
    measure_name="mean absolute error",
    options={},
    targets={(10, "input"): 1.59e-2, (20, "input"): 7.65e-4, (30, "input"): 3.98e-6},
)
ROD = Experiment(
    "Heated rod",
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
    options={"dt": 0.02},
    targets={(5, "input"): 1.0e-6, (10, "input"): 3.25e-9, (20, "input"): 1.39e-10},
)
EXPERIMENTS = {"chafee": CHAFEE, "chain": CHAIN, "rod": ROD}
