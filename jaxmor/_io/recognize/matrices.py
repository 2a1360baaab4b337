"""Reading the variables of a model with n states, once their declared shapes fit."""

from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from ..._model import MatrixSum, affine, parameter
from ..._support import HostMatrix, stored_values, to_dense
from ..formats import (
    MAX_DIMENSION,
    PICKLED,
    FileError,
    Variable,
    check_declared,
    format_shape,
    is_zero,
)
from .lookup import RoleLookup, as_argument, scalar_value

MatrixOrSum: TypeAlias = HostMatrix | MatrixSum
"""It is a sum where `names` gives a list for the role."""

LinearPart: TypeAlias = tuple[MatrixSum, MatrixOrSum, MatrixOrSum, MatrixOrSum | None]
"""K(s, p), B, C and the feedthrough."""


class MatrixReader:
    """Reads a variable in a role, or says why its shape does not fit a model of n states."""

    def __init__(self, lookup: RoleLookup, n: int):
        self.lookup, self.n = lookup, n
        self.roles: dict[str, list[str]] = {}
        """The variables that were read, by role."""

    def is_state_matrix(self, variable: Variable) -> bool:
        fits = variable.shape == (self.n, self.n) or variable.size == self.n == 1
        return fits and variable.read is not None

    def has_state_axis(self, variable: Variable) -> bool:
        return self.n in variable.shape or variable.size == self.n

    def require(self, role: str, variable: Variable | None) -> Variable:
        if variable is None:
            remedy = f"Say which variable it is, as in {as_argument({role: '...'})}."
            if role in "BC":
                rows = "`drive`" if role == "B" else "`sense`"
                remedy = f"Give its rows, or labels such as '101:3', as {rows}. Or s{remedy[1:]}"
            if role == "C":
                remedy += f" If it is the transpose of B, pass {as_argument({'C': 'B.T'})}."
            raise self.lookup.error(f"The matrix {role} is missing.", remedy)
        return variable

    def shape_error(self, role: str, variable: Variable, wanted: str, hint: str = "") -> FileError:
        remedy = f"Name another variable with {as_argument({role: '...'})}"
        # What has the model's size, or cannot be looked into, is likely a part of it.
        unrelated = variable.kind != PICKLED and not self.has_state_axis(variable)
        optional = unrelated and role not in ("A", "B", "C", "M", "K")
        remedy += f", or pass {as_argument({role: None})} if there is none." if optional else "."
        return self.lookup.error(f"{role} must be {wanted}, but it is {variable}.", hint + remedy)

    def read(self, role: str, variable: Variable, shape: tuple[int, ...]) -> MatrixOrSum:
        if variable.parts:
            factors = [1, *map(parameter, range(len(variable.parts) - 1))]
            pairs = [(c, self.read(role, v, shape)) for c, v in zip(factors, variable.parts) if v]
            return affine(*pairs)  # type: ignore[arg-type]
        return self.array(role, variable, shape)

    def array(
        self, role: str, variable: Variable, shape: tuple[int, ...], dense: bool = False
    ) -> HostMatrix:
        """The finite values, in the given shape. A vector may be stored either way round."""
        self.lookup.use(variable)
        self.roles.setdefault(role, []).append(str(variable))
        is_vector = max(variable.shape, default=1) == variable.size == max(shape) == np.prod(shape)
        if variable.read is None or not (variable.shape == shape or is_vector):
            raise self.shape_error(role, variable, f"a {format_shape(shape)} matrix")
        value = variable.read()
        if not np.isfinite(stored_values(value)).all():
            raise FileError(f"`{variable.label}` contains NaN or Inf.")
        if sp.issparse(value) and dense:
            check_declared(variable.label, shape)
            value = to_dense(value)
        return value.reshape(shape)

    def square(self, role: str, variable: Variable | None) -> MatrixOrSum | None:
        return None if variable is None else self.read(role, variable, (self.n, self.n))

    def _port_matrix(self, role: str, variable: Variable | None, axis: int) -> MatrixOrSum:
        """A matrix with one entry per state along `axis`."""
        n, variable = self.n, self.require(role, variable)
        shape = variable.shape
        if max(shape, default=1) == variable.size and (variable.size == n or n == 1):
            other = variable.size // n
        elif len(shape) == 2 and shape[axis] == n:
            other = shape[1 - axis]
        else:
            transposed = as_argument({role: f"{variable.label}.T"})
            hint = f"If it is stored transposed, pass {transposed}. "
            wanted = f"a matrix with {n} {('rows', 'columns')[axis]}"
            raise self.shape_error(role, variable, wanted, hint if n in shape else "")
        if other > MAX_DIMENSION:
            raise FileError(
                f"{variable} declares more inputs or outputs than the limit of {MAX_DIMENSION:,}."
            )
        return self.read(role, variable, (other, n) if axis else (n, other))

    def inputs(self) -> MatrixOrSum:
        return self._port_matrix("B", self.lookup.find("B", self.has_state_axis), 0)

    def outputs(self, role: str, variable: Variable | None) -> MatrixOrSum:
        return self._port_matrix(role, variable, 1)

    def feedthrough(
        self, role: str, variable: Variable | None, shape: tuple[int, int]
    ) -> MatrixOrSum | None:
        if variable is None or scalar_value(variable) == 0:
            return None
        value = self.read(role, variable, shape)
        return None if is_zero(value) else value

    def expand(self, found: Variable | list[Variable | None] | None) -> list[Variable | None]:
        """A list of variables, with a cell array's cells in its place and `None` for empty ones."""
        listed = [] if found is None else found if isinstance(found, list) else [found]
        self.lookup.used.update(filter(None, listed))
        cells = [cell for v in listed for cell in (v.cells() if v and v.cells else [v])]
        return [cell if cell is not None and cell.size else None for cell in cells]
