"""A linear system at one parameter, as one matrix for each way in which it depends on s."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from ..._model import (
    Coefficient,
    PowerOfS,
    Roots,
    System,
    polynomial_eigenvalues,
    structured,
    sum_by_factor,
)
from ..._support import HostMatrix, add_up, as_real, epsilon, to_dense

Frequencies = Complex[np.ndarray, " count"]

ROUNDINGS = 300
"""An assembled entry may be off by so many units in the last place of its row."""


class Key(NamedTuple):
    part: str
    """One of K, B, C and D."""
    factor: PowerOfS

    @property
    def is_plain(self) -> bool:
        """Whether its factor is a whole power of s."""
        return self.factor.alpha is None and self.factor.tau is None

    def __call__(self, s: Frequencies) -> Frequencies:
        return s**self.factor.exponent * np.exp(-(self.factor.tau or 0) * s)

    def coefficient(self) -> Coefficient:
        power, alpha, tau = self.factor
        return Coefficient(
            power=power,
            alpha=None if alpha is None else as_real(alpha, "exponent"),
            tau=None if tau is None else as_real(tau, "exponent"),
        )


def _is_symmetric(matrix: HostMatrix) -> bool:
    probe = np.random.default_rng(0).uniform(0.5, 1, matrix.shape[0])
    gaps = np.abs(matrix @ probe - probe @ matrix)
    return bool((gaps <= ROUNDINGS * epsilon() * (abs(matrix) @ probe)).all())


class Matrices(dict[Key, HostMatrix]):
    """Only those of K may be sparse. The methods that take frequencies are for small models."""

    @classmethod
    def of(cls, system: System, p: np.ndarray | None = None) -> "Matrices":
        matrices = cls()
        for part in ("K", "B", "C", "D"):
            total = getattr(system, part)
            if total is None:
                continue
            for factor, matrix in sum_by_factor(total, p).items():
                stored = matrix if part == "K" else to_dense(matrix)
                matrices[Key(part, factor)] = stored * np.float64(1)  # In double precision.
        return matrices

    def part(self, name: str) -> dict[Key, HostMatrix]:
        return {key: matrix for key, matrix in self.items() if key.part == name}

    @property
    def order(self) -> int:
        return next(iter(self.part("K").values())).shape[0]

    def shifted(self, shift: float) -> HostMatrix:
        """The real part of K at a real s."""
        return add_up([key(np.array(shift)) * x.real for key, x in self.part("K").items()])

    def _sides(self, left: Callable, right: Callable) -> "Matrices":
        def apply(key: Key, matrix: HostMatrix) -> HostMatrix:
            if key.part in ("K", "C"):
                matrix = right(matrix)
            if key.part in ("K", "B"):
                matrix = left(matrix)
            return matrix

        return Matrices((key, apply(key, matrix)) for key, matrix in self.items())

    def project(self, V: np.ndarray, W: np.ndarray) -> "Matrices":
        small = self._sides(lambda x: W.T @ x, lambda x: x @ V)
        for key, matrix in self.part("K").items():
            # The projection of a slender part's stiffness cancels too many digits to show this.
            if W is V and _is_symmetric(matrix):
                small[key] = (small[key] + small[key].T) / 2
        return small

    def leading(self, order: int) -> "Matrices":
        return self._sides(lambda x: x[:order], lambda x: x[:, :order])

    def at(self, name: str, s: Frequencies) -> Complex[np.ndarray, "count rows columns"]:
        keys, matrices = zip(*self.part(name).items())
        return np.tensordot(np.transpose([key(s + 0j) for key in keys]), np.array(matrices), 1)

    def states(self, s: Frequencies, left: bool = False) -> Complex[np.ndarray, "count r ports"]:
        """`K^-1 B`, or `K^-T C^T`; NaN if K is singular."""
        K = self.at("K", s)
        rhs = self.at("C", s).mT if left else self.at("B", s)
        try:
            return np.linalg.solve(K.mT if left else K, rhs)
        except np.linalg.LinAlgError:
            return np.nan * rhs

    def response(self, s: Frequencies) -> Complex[np.ndarray, "count q m"]:
        values = self.at("C", s) @ self.states(s)
        return values + self.at("D", s) if self.part("D") else values

    def roots(self) -> Roots:
        """The poles; none unless K is a regular polynomial in s."""
        K = self.part("K")
        none = Roots(np.zeros(0, complex), np.zeros(0))
        by_power = {key.factor.power: matrix for key, matrix in K.items()}
        if not all(key.is_plain for key in K) or not max(by_power):
            return none
        zero = np.zeros((self.order, self.order))
        try:
            return polynomial_eigenvalues([by_power.get(k, zero) for k in range(max(by_power) + 1)])
        except np.linalg.LinAlgError:
            return none


def gather(models: list[Matrices]) -> dict[Key, list[HostMatrix]]:
    """Each matrix of all the models. One that a model leaves out is zero there."""
    examples = {key: matrix for model in models for key, matrix in model.items()}
    return {
        key: [model[key] if key in model else 0 * example for model in models]
        for key, example in examples.items()
    }


def as_system(summands: Iterable[tuple[Key, Coefficient, HostMatrix]]) -> System:
    """From matrices, each with its function of p."""
    pairs: dict[str, list[tuple[Coefficient, HostMatrix]]] = {}
    for key, coefficient, matrix in summands:
        pairs.setdefault(key.part, []).append((key.coefficient() * coefficient, matrix))
    K, B, C = (structured(*pairs[part]) for part in "KBC")
    return System(K, B, C, D=structured(*pairs["D"]) if "D" in pairs else None)
