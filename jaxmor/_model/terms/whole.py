"""A term with a slope at rest, as the user wrote it."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..._linalg import enlarged
from ..._support import add_up
from ..coefficients import Coefficient
from ..sums import MatrixSum
from .base import Basis, Form, Term, Vector, Vectors


class Whole(Form):
    """`f(x) = slope x + remainder(x)`, where the remainder has no slope at rest.

    Every other form is such a remainder. A system keeps the two parts together, so that the term
    means the same wherever it is put, and only `about_rest` parts them.
    """

    slope: MatrixSum
    """Its coefficients are numbers, times s for a slope by the velocity."""
    remainder: Form
    degree: int = eqx.field(static=True, default=1)
    is_real: bool = eqx.field(static=True, default=True)
    is_polynomial: ClassVar[bool] = False

    @property
    def uses_velocity(self) -> bool:
        return self.remainder.uses_velocity

    def apply(self, xs: Vectors) -> Vector:
        levels = jnp.split(xs[0], 1 + self.uses_velocity)
        summands = zip(self.slope.coefficients, self.slope.matrices)
        linear = add_up(c.scale * matrix.apply(levels[c.power]) for c, matrix in summands)
        return linear + self.remainder.apply(xs)

    def project(self, V: Basis, W: Basis) -> Form:
        raise AssertionError("A system is projected after `about_rest`.")

    def taylor(self, scale: Coefficient, degree: int | None = None) -> list[Term]:
        return self.remainder.taylor(scale, degree)

    def fit(self, n: int, name: str) -> Form:
        remainder = self.remainder.fit(n, name)
        matrices = tuple(enlarged(matrix, n) for matrix in self.slope.matrices)
        slope = MatrixSum(self.slope.coefficients, matrices)
        return dataclasses.replace(self, slope=slope, remainder=remainder)


def with_slope(remainder: Form, summands: list[MatrixSum]) -> Form:
    """The whole term, from its remainder and the summands of its slope, if it has any."""
    if not summands:
        return remainder
    slope = summands[0]
    for summand in summands[1:]:
        slope = slope.plus(summand)
    return Whole(slope, remainder)
