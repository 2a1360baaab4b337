"""Periodic orbits of one system, and what a problem that finds them must offer."""

import abc
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact

from ..._model import System
from ..._support import AnyArray, Real
from .balance import Balance, Point
from .fourier import resize


class Orbits(NamedTuple):
    """In the order of their curve: `x(t) = Re(sum(states[i, k] exp(1j k omega[i] t)))`.

    `omega` is that of the motion, which may be a fraction of the input's.
    """

    omega: Float[AnyArray, " k"]
    states: Complex[AnyArray, "k h+1 n"]
    tangent: tuple[Complex[np.ndarray, "k h+1 n"], Float[np.ndarray, " k"]] | None = None
    """For a forced response, the direction of the curve in `states` and in `log(omega)`."""
    folds: tuple[int, ...] = ()
    summits: tuple[tuple[int, int], ...] = ()
    """The pairs of a point and an output whose peak has a maximum there."""
    failure: str | None = None
    """Why the curve ends early."""
    error: Real = np.inf
    """What the higher harmonics would change, if it has been estimated."""
    cornered: bool = False
    """Whether the force has corners along them, and so was sampled finely."""

    @property
    def harmonics(self) -> int:
        return self.states.shape[1] - 1

    def take(self, which: np.ndarray) -> "Orbits":
        tangent = self.tangent and (self.tangent[0][which], self.tangent[1][which])
        return Orbits(self.omega[which], self.states[which], tangent, cornered=self.cornered)

    def with_harmonics(self, count: int) -> "Orbits":
        return Orbits(self.omega, resize(self.states, count), cornered=self.cornered)

    def widened(self, order: int) -> "Orbits":
        """In a model whose basis starts with that of their own."""
        return self.mapped(np.eye(order, self.states.shape[2]))

    def mapped(self, T: Inexact[np.ndarray, "r n"]) -> "Orbits":
        """In the states `T x` of another model, as a guess for `resolve`."""
        tangent = self.tangent and (self.tangent[0] @ T.T, self.tangent[1])
        return self._replace(states=self.states @ T.T, tangent=tangent)


class Condition(NamedTuple):
    """The one equation that, beside the balance, fixes each point when the model changes.

    It is linear in the outputs Y and the residuals R at two probes:
    `sum(Re(output_weights * Y) - residual_weights * R) = level`.
    """

    gradient: Float[AnyArray, "k unknowns+1"]
    """Of its left side, to the point."""
    probes: Float[AnyArray, "extra unknowns+1"]
    """The probes that are not points."""
    which: np.ndarray
    """For each point, its two probes among the points and then `probes`."""
    output_weights: Complex[AnyArray, "k 2 h+1 q"]
    residual_weights: Float[AnyArray, "k 2 unknowns"]


class Problem(eqx.Module):
    """Which orbits are wanted."""

    periods: int = eqx.field(default=1, static=True, kw_only=True)
    """Those of the input within one of the motion."""

    def model_of(self, system: System) -> System:
        """The system that the other methods must be given."""
        return system

    @abc.abstractmethod
    def balance(self, system: System, p: Float[AnyArray, " d"], harmonics: int) -> Balance:
        """Its equations on a system."""

    def balance_of(self, orbits: Orbits, system: System, p: Float[AnyArray, " d"]) -> Balance:
        """Those that these orbits were found with."""
        balance = self.balance(system, p, orbits.harmonics)
        return balance.resampled(orbits.harmonics, orbits.cornered)

    @abc.abstractmethod
    def follow(self, balance: Balance, tolerance: float) -> Orbits:
        """All of them, with Newton's method run to this relative change."""

    @abc.abstractmethod
    def correct(
        self, balance: Balance, orbits: Orbits, tolerance: float
    ) -> tuple[Point, Bool[AnyArray, " k"]]:
        """The nearest solutions to these guesses, and which were found."""

    @abc.abstractmethod
    def condition(self, balance: Balance, orbits: Orbits, points: Point) -> Condition:
        """What is held when the points are differentiated."""

    @property
    @abc.abstractmethod
    def drive(self) -> Complex[AnyArray, " m"] | None:
        """The amplitude of the input; `None` for a free vibration."""

    @property
    def level(self) -> Float[AnyArray, " #k"]:
        """The right side of `Condition`."""
        return np.zeros(1)
