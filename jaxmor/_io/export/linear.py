"""K, B, C and D as taps: each a matrix times a derivative of x, or u, now or a delay ago."""

import math
from typing import NamedTuple

from ..._model import Coefficient, System
from .expressions import Coefficients
from .text import Tables

MAX_LAG = 2**24
"""The longest delay, in steps. Even one delayed number would then take 400 MB of history."""
DELAY_ROUNDING = 1e-13
"""A delay this close to a multiple of `dt` is meant as one, as 0.3 is for 0.1."""


class Tap(NamedTuple):
    """A matrix times `columns` entries of the signal (x, x', ..., u), from `first` on."""

    first: int
    columns: int
    matrix: int
    """Where it starts in `s->matrices`."""
    delay: float
    """In units of `dt`."""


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
        self.assembly: list[str] = []
        self.taps: dict[tuple[str, int, float], Tap] = {}
        """By the matrix's name, the power of s and the delay. Those of the equation come first."""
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

    def _place(self, name: str, power: int, tau: float, size: int) -> int:
        if (name, power, tau) not in self.taps:
            n, m, steps = self.system.order, self.system.n_inputs, tau / self.dt
            first, columns = (power * n, n) if name in "KC" else ((self.order_in_time + 1) * n, m)
            whole = math.isclose(steps, round(steps), rel_tol=DELAY_ROUNDING)
            delay = round(steps) if whole else steps
            self.taps[name, power, tau] = Tap(first, columns, self.size, delay)
            self.size += size
        return self.taps[name, power, tau].matrix

    def history(self) -> tuple[int, int, int]:
        """How many steps of `dt` the delays span, and the start and length of what they read."""
        taps = [tap for tap in self.taps.values() if tap.delay]
        first = min((tap.first for tap in taps), default=0)
        end = max((tap.first + tap.columns for tap in taps), default=1)
        return math.ceil(max((tap.delay for tap in taps), default=0)), first, end - first
