"""A linear system at one parameter, as matrices on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ..._model import (
    MatrixSum,
    System,
    as_matrices,
    read_parameters,
    sum_by_factor,
    terms_of,
)
from ..._reduction import Reduction
from ..._support import HostMatrix, Numbers, is_traced

LARGEST_DENSE = 2000
"""The most states of a sparse model that a conversion agrees to make dense."""

_Parts = dict[tuple[int, float], HostMatrix]


class LinearMatrices(NamedTuple):
    """`K = sum(s**k K[k]) + sum(exp(-tau s) delayed[tau])`, read by `sum(s**k C[k])`."""

    K: list[HostMatrix]
    delayed: dict[float, HostMatrix]
    B: HostMatrix
    C: list[HostMatrix]
    D: HostMatrix | None


def _collect(total: MatrixSum, p: np.ndarray | Array, name: str, target: str) -> _Parts:
    """The matrix that multiplies `s**power * exp(-tau s)`, by `(power, tau)`."""
    for kappa in total.coefficients:
        if kappa.has_memory:
            kind = "a user's function" if kappa.is_opaque else "a fractional power"
            raise ValueError(f"`system` has {kind} of s in {name}, which {target} cannot hold.")
    parts: _Parts = {}
    for (power, _, tau), part in sum_by_factor(total, p).items():
        key = power, tau or 0.0
        parts[key] = parts[key] + part if key in parts else part
    return parts


def _by_power(parts: _Parts, degree: int) -> list[HostMatrix]:
    zero = 0 * next(iter(parts.values()))
    return [parts.get((power, 0.0), zero) for power in range(degree + 1)]


def read_linear(system: System | Reduction, p: Numbers | None, target: str) -> LinearMatrices:
    """Split a first-order, second-order or delay system, and refuse anything else."""
    system = as_matrices(system)
    if is_traced(p):
        raise TypeError(f"A conversion to {target} cannot run under `jit`, `vmap` or `grad`.")
    if terms_of(system):
        raise ValueError(
            f"`system` has nonlinear terms in {'H' if system.H else 'N'}, and only linear models "
            f"convert to {target}. Its linear part is `linearize(system, 0)`."
        )
    values = read_parameters(system, p)
    K = _collect(system.K, values, "K", target)
    degree = max(1, *(power for power, _ in K))
    delayed = {tau: matrix for (_, tau), matrix in K.items() if tau}
    if degree > 2:
        raise ValueError(f"`system` has degree {degree} in s. Only degrees 1 and 2 convert.")
    if delayed and (degree > 1 or any(power and tau for power, tau in K)):
        raise ValueError(
            f"`system` has delays together with s^2 or a delayed derivative, which {target} "
            "cannot hold."
        )

    def polynomial(total: MatrixSum, name: str, most: int) -> list[HostMatrix]:
        parts = _collect(total, values, name, target)
        for power, tau in parts:
            if tau or power > most:
                kind = "a delay" if tau else f"s^{power}"
                raise ValueError(f"`system` has {kind} in {name}, which {target} cannot hold.")
        return _by_power(parts, max(power for power, _ in parts))

    B, C = polynomial(system.B, "B", 0)[0], polynomial(system.C, "C", 2 if degree == 2 else 0)
    D = None if system.D is None else polynomial(system.D, "D", 0)[0]
    return LinearMatrices(_by_power(K, degree), delayed, B, C, D)


def refuse_discrete(step: float | None) -> None:
    if step:
        known = "" if step is True else f" with sampling time {step:g}"
        raise ValueError(f"`model` is discrete-time{known}. jaxmor holds continuous-time models.")
