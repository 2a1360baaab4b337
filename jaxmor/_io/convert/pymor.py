"""To and from pyMOR's input-output models."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from ..._model import System, affine, first_order, parameter, rebuild, second_order, time_delay
from ..._reduction import Reduction
from ..._support import HostMatrix, Numbers, require, to_dense
from .linear import LinearMatrices, read_linear, refuse_discrete

if TYPE_CHECKING:
    from pymor.models.interface import Model
    from pymor.operators.interface import Operator


def _without_accelerations(model: LinearMatrices) -> LinearMatrices:
    """pyMOR has no such outputs, but `x'' = M^-1 (B u - D x' - K x)`."""
    if len(model.C) < 3:
        return model
    stiffness, damping, mass = model.K
    position, velocity, acceleration = map(to_dense, model.C)
    try:
        factors = spla.splu(sp.csc_array(mass.T, dtype=np.result_type(mass.dtype, acceleration)))
    except RuntimeError:
        raise ValueError(
            "`system` reads accelerations and has a singular M, which pyMOR cannot hold."
        ) from None
    reading = factors.solve(acceleration.T).T
    direct = reading @ model.B
    C = [position - reading @ stiffness, velocity - reading @ damping]
    return model._replace(C=C, D=direct if model.D is None else direct + to_dense(model.D))


def to_pymor(system: System | Reduction, p: Numbers | None = None) -> "Model":
    """A linear system at the parameters `p`, as a pyMOR model. Sparse matrices stay sparse.

    The result is an `LTIModel`, a `SecondOrderModel` or a `LinearDelayModel`.
    """
    models = require("pymor.models.iosys", "pymor")
    wrap = require("pymor.operators.numpy", "pymor").NumpyMatrixOperator
    K, delayed, B, C, D = _without_accelerations(read_linear(system, p, "pyMOR"))

    def operator(matrix: HostMatrix) -> "Operator":
        return wrap(sp.csc_array(matrix) if sp.issparse(matrix) else matrix)

    B, C, D = operator(B), [operator(c) for c in C], None if D is None else operator(D)
    if len(K) == 3:
        return models.SecondOrderModel(*map(operator, K[::-1]), B, *C, D=D)
    A, E = operator(-K[0]), operator(K[1])
    if delayed:
        Ad = tuple(operator(-matrix) for matrix in delayed.values())
        return models.LinearDelayModel(A, Ad, tuple(delayed), B, *C, D=D, E=E)
    return models.LTIModel(A, B, *C, D=D, E=E)


def _refuse_initial_data(model: "Model", mu: object) -> None:
    """A `System` has no start of its own, so its runs would differ from the model's."""
    start = getattr(model, "initial_data", None)
    if start is None:
        return
    is_open = start.parametric and mu is None
    if is_open or start.as_range_array(mu).norm().any():
        raise ValueError(
            "`model` has `initial_data`, but a `System` holds no initial state. Convert "
            "`model.with_(initial_data=None)`, and give `simulate` and `reduce` the state as "
            "`x0=model.initial_data.as_range_array(mu).to_numpy().ravel()`."
        )


def from_pymor(model: "Model", mu: Mapping[str, Numbers] | Numbers | None = None) -> System:
    """A continuous-time `LTIModel`, `SecondOrderModel` or `LinearDelayModel` as a `System`.

    Operators that are linear combinations with polynomial coefficients become `affine` sums. Then
    `p` lists pyMOR's parameters in alphabetical order, as `mu.to_numpy()` does. A model that does
    not start from rest is refused.

    Args:
        mu: parameter values at which to fix the model, which works for any coefficients.
    """
    models = require("pymor.models.iosys", "pymor")
    from .pymor_operators import OperatorReader

    if not isinstance(model, models.LTIModel | models.SecondOrderModel | models.LinearDelayModel):
        raise TypeError(
            "`model` must be an LTIModel, SecondOrderModel or LinearDelayModel of pyMOR, "
            f"got {type(model).__name__}."
        )
    refuse_discrete(model.sampling_time)
    reader = OperatorReader(model, mu)
    _refuse_initial_data(model, reader.mu)
    B, D = reader.read("B"), reader.read_optional("D")
    if isinstance(model, models.SecondOrderModel):
        M, E, K, C = map(reader.read, ("M", "E", "K", "Cp"))
        system = second_order(M, E, K, B, C, Cv=reader.read_optional("Cv"))
    else:
        A, C, E = map(reader.read, "ACE")
        if isinstance(model, models.LinearDelayModel):
            pairs = [(tau, reader.convert(Ad, "Ad")) for tau, Ad in zip(model.tau, model.Ad)]
            system = time_delay(A, B, C, E=E, delays=pairs)
        else:
            system = first_order(A, B, C, E=E)
    if (system := rebuild(system, D=D)).n_parameters < reader.count:
        # The last parameters are unused, but `p` must still be as long as `mu`.
        unused = affine((0 * parameter(reader.count - 1), system.B.matrices[0]))
        return rebuild(system, B=system.B.plus(unused))
    return system
