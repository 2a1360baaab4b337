"""K, B, C and D as taps: each a matrix times a derivative of x, or u, now or some steps ago."""

from typing import NamedTuple

import numpy as np

from ..._model import Coefficient, System
from .expressions import Coefficients
from .radau import RADAU, Weights, delay_weights
from .text import Tables, literal

MAX_LAG = 2**24
"""The longest delay, in steps. Even one delayed number would then take 400 MB of history."""


class Tap(NamedTuple):
    """The `tap` of `c/prelude.c`."""

    lag: int
    first: int
    columns: int
    matrix: int
    weights: Weights
    coupling: Weights

    def __str__(self) -> str:
        fields = [*map(str, self[:4]), literal(self.weights), literal(self.coupling)]
        return "{" + ", ".join(fields) + "}"


def _delay(coefficient: Coefficient) -> float:
    return 0.0 if coefficient.tau is None else float(coefficient.tau)


def _check(coefficient: Coefficient, name: str, most: int, dt: float) -> None:
    if coefficient.is_opaque:
        function = next(f for f in coefficient.functions if f.uses_s)
        cause = f"depends on s through the function `{function.name}`, which has no form in time"
    elif coefficient.alpha is not None:
        cause = f"has the fractional power s^{coefficient.exponent:g}, which needs the whole past"
    elif coefficient.power > most:
        source = "a delayed state more often than the present one" if name == "K" else "the input"
        cause = f"has s^{coefficient.power}, which would differentiate {source}"
    elif _delay(coefficient) > MAX_LAG * dt:
        cause = f"has the delay {_delay(coefficient):g}, which is over {MAX_LAG:,} steps of `dt`"
    else:
        return
    raise ValueError(f"`system` cannot be exported: its {name} {cause}.")


class LinearPart:
    """The taps of the equation and of the output, and the C that assembles their matrices."""

    def __init__(self, system: System, dt: float, tables: Tables, coefficients: Coefficients):
        self.system, self.dt = system, dt
        self.order_in_time = max([1, *(c.power for c in system.K.coefficients if not _delay(c))])
        self.equation: list[Tap] = []
        self.output: list[Tap] = []
        self.assembly: list[str] = []
        self.places: dict[tuple[str, int, float], int] = {}
        """Where in `s->matrices` each sum starts, by its name, power of s and delay."""
        self.size = 0
        for name in "KBCD":
            if (total := getattr(system, name)) is None:
                continue
            for coefficient, matrix in zip(total.coefficients, total.matrices):
                _check(coefficient, name, self.order_in_time if name in "KC" else 0, dt)
                values = tables.dense(matrix, name)
                place = self._place(name, coefficient.power, _delay(coefficient), values.size)
                gain = ("-" if name == "K" else "") + coefficients.add(coefficient, name)
                table = tables.add(values.T, name)
                self.assembly.append(
                    f"add_scaled({values.size}, {gain}, {table}, s->matrices + {place});"
                )

    def sensitivity(self, power: int) -> Weights:
        """(dt A)^(order - power): the stages of this derivative of x by those of the highest."""
        return np.linalg.matrix_power(self.dt * RADAU, self.order_in_time - power)

    def _place(self, name: str, power: int, tau: float, size: int) -> int:
        if (name, power, tau) not in self.places:
            self.places[name, power, tau] = self.size
            self._add_taps(name, power, tau)
            self.size += size
        return self.places[name, power, tau]

    def _add_taps(self, name: str, power: int, tau: float) -> None:
        n, m, is_output = self.system.order, self.system.n_inputs, name in "CD"
        first, columns = (power * n, n) if name in "KC" else ((self.order_in_time + 1) * n, m)
        for lag, weights in delay_weights(tau / self.dt, pointwise=is_output).items():
            coupling = (
                weights @ self.sensitivity(power) if name == "K" and not lag else np.zeros((3, 3))
            )
            tap = Tap(lag, first, columns, self.size, weights, coupling)
            (self.output if is_output else self.equation).append(tap)

    def history(self) -> tuple[int, int, int]:
        """How many past steps the taps read, and the start and length of that part of a signal."""
        taps = [tap for tap in self.equation + self.output if tap.lag]
        first = min((tap.first for tap in taps), default=0)
        end = max((tap.first + tap.columns for tap in taps), default=0)
        return max((tap.lag for tap in taps), default=0), first, end - first
