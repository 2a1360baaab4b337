"""pyMOR's operators as `affine` sums. This module imports pyMOR, so import it late."""

import functools
import itertools
import math
import numbers
from typing import Any

from pymor.algorithms.to_matrix import to_matrix
from pymor.models.interface import Model
from pymor.operators import constructions as operators
from pymor.operators.block import BlockOperatorBase
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters import functionals

from ..._model import Coefficient, MatrixSum, as_sum, constant, parameter
from ..._support import HostMatrix
from .linear import LARGEST_DENSE

_FIX = "Fix the parameters with `from_pymor(model, mu)`, or write the sum with `affine`."


def _stays_sparse(op: Operator) -> bool:
    if isinstance(op, BlockOperatorBase):
        return all(map(_stays_sparse, op.blocks.flat))
    if isinstance(op, operators.AdjointOperator):
        return op.source_product is None and _stays_sparse(op.operator)
    if isinstance(op, operators.LincombOperator | operators.ConcatenationOperator):
        return all(x.source == x.range and _stays_sparse(x) for x in op.operators)
    return op is None or isinstance(
        op, NumpyMatrixOperator | operators.IdentityOperator | operators.ZeroOperator
    )


class OperatorReader:
    """Reads the operators of one model, at `mu` if that is given."""

    def __init__(self, model: Model, mu: object):
        if "t" in model.parameters:
            raise ValueError("`model` depends on the time t, but a `System` is time-invariant.")
        self.model = model
        try:
            self.mu = None if mu is None else model.parameters.parse(mu)
        except (ValueError, AssertionError):
            raise ValueError(f"`mu` must give the parameters {model.parameters}.") from None
        sizes = dict(sorted(model.parameters.items())) if mu is None else {}
        self.starts = dict(zip(sizes, itertools.accumulate(sizes.values(), initial=0)))
        self.count = sum(sizes.values())

    def read(self, name: str) -> MatrixSum:
        return self.convert(getattr(self.model, name), name)

    def read_optional(self, name: str) -> MatrixSum | None:
        is_zero = isinstance(getattr(self.model, name), operators.ZeroOperator)
        return None if is_zero else self.read(name)

    def convert(self, op: Operator, name: str) -> MatrixSum:
        if not op.parametric or self.mu is not None:
            vector = {"B": "column", "C": "row", "D": "row"}.get(name[0])
            return as_sum(self._matrix(op, name), f"model.{name}", vector)
        if not isinstance(op, operators.LincombOperator):
            raise ValueError(
                f"`model.{name}` is a parametric {type(op).__name__}, not a linear combination. "
                + _FIX
            )
        parts = []
        for term, theta in zip(op.operators, op.coefficients):
            matrix = self.convert(term, name)
            parts += [matrix.times(monomial) for monomial in self._monomials(theta, name)]
        return functools.reduce(MatrixSum.plus, parts)

    def _matrix(self, op: Operator, name: str) -> HostMatrix:
        if min(op.source.dim, op.range.dim) > LARGEST_DENSE and not _stays_sparse(op):
            raise ValueError(
                f"`model.{name}` is a {type(op).__name__} of size {op.source.dim:,}, whose matrix "
                "could be dense. Give it as a sparse NumpyMatrixOperator."
            )
        try:
            return to_matrix(op, mu=self.mu)
        except NotImplementedError:
            raise TypeError(
                f"`model.{name}` is a {type(op).__name__}, which pyMOR cannot turn into a matrix."
            ) from None

    def _monomials(self, theta: functionals.ParameterFunctional, name: str) -> list[Coefficient]:
        """A polynomial in the parameters, as the terms of a sum."""
        if isinstance(theta, numbers.Number) or not theta.parametric:
            value: Any = theta if isinstance(theta, numbers.Number) else theta()
            return [constant(value, name)]
        if isinstance(theta, functionals.ProjectionParameterFunctional):
            return [parameter(self.starts[theta.parameter] + theta.index)]
        if isinstance(theta, functionals.ProductParameterFunctional):
            factors = [self._monomials(factor, name) for factor in theta.factors]
            return [math.prod(picks, start=Coefficient()) for picks in itertools.product(*factors)]
        if isinstance(theta, functionals.LincombParameterFunctional):
            pairs = zip(theta.functionals, theta.coefficients)
            return [term * c for f, c in pairs for term in self._monomials(f, name)]
        raise ValueError(
            f"`model.{name}` has a coefficient of type {type(theta).__name__}, which JAX cannot "
            f"trace. {_FIX}"
        )
