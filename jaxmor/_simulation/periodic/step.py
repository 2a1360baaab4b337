"""Newton's step for harmonic balance: in NumPy on a CPU, and one XLA program on an accelerator.

The equations `R(z) = 0` have one unknown too many, so a linear one is added. With its `row`,

    [ R'(z) ]                [  R(z)  ]                [ R'(z) ]             [ 0 ]
    [  row  ] correction  =  [ excess ]      and       [  row  ] tangent  =  [ 1 ].

`Linearization` holds this mathematics for both libraries. On a CPU, NumPy compiles nothing for a
new number of unknowns, and the factors serve several corrections.
"""

from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Float
from scipy.linalg import lapack

from ..._support import AnyArray, Real, is_traced, library, on_cpu, one_at_a_time, threaded_blas

Unknowns = Float[AnyArray, " unknowns+1"]


class Equations(Protocol):
    """A pytree whose methods work on NumPy arrays and on traced ones."""

    def residual(self, z: Unknowns) -> Float[AnyArray, " unknowns"]: ...

    def jacobian(self, z: Unknowns) -> Float[AnyArray, "unknowns unknowns+1"]: ...

    @property
    def on_device(self) -> "Equations":
        """The same, with its arrays on the default device."""


class Heading(NamedTuple):
    """Where the curve of solutions leads, and the determinant of the matrix that says so."""

    tangent: Unknowns
    sign: Real
    log_det: Real


def last_unit(size: int) -> Float[np.ndarray, " size"]:
    unit = np.zeros(size)
    unit[-1] = 1
    return unit


class Linearization:
    """The LU factors of the Jacobian at one point, with one more row."""

    def __init__(self, equations: Equations, z: Unknowns, row: Unknowns):
        self._equations = equations
        jacobian = equations.jacobian(z)
        self._xp = library(jacobian)
        # The transpose is in LAPACK's order.
        transposed = self._xp.concatenate([jacobian, row[None]]).T
        if self._xp is np:
            with threaded_blas(len(row) ** 3 / 3):
                self._lu, self._pivots, _ = lapack.dgetrf(transposed, overwrite_a=True)
        else:
            factorize = one_at_a_time(lambda matrix: lu_factor(matrix))
            self._lu, self._pivots = factorize(transposed)

    def solve(self, b: Unknowns, transpose: bool = False) -> Unknowns:
        """A singular matrix gives no finite result."""
        trans = 0 if transpose else 1
        if self._xp is np:
            return lapack.dgetrs(self._lu, self._pivots, b, trans=trans)[0]
        substitute = one_at_a_time(lambda factors, b: lu_solve(factors, b, trans))
        return substitute((self._lu, self._pivots), b)

    def correction(self, z: Unknowns, excess: Real = 0.0) -> Unknowns:
        """What to subtract from `z`, where the added equation is off by `excess`."""
        residual = self._equations.residual(z)
        return self.solve(self._xp.concatenate([residual, self._xp.array([excess])]))

    def heading(self) -> Heading:
        xp = self._xp
        diagonal = self._lu.diagonal()
        swaps = xp.count_nonzero(self._pivots != np.arange(len(diagonal)))
        negatives = xp.count_nonzero(diagonal < 0)
        return Heading(
            tangent=self.solve(last_unit(len(diagonal))),
            sign=1 - 2 * ((swaps + negatives) % 2),
            log_det=xp.log(abs(diagonal)).sum(),
        )


@jax.jit
def newton_step(
    equations: Equations, z: Unknowns, row: Unknowns, excess: Real
) -> tuple[Unknowns, Heading]:
    """The force, its tangent, the Jacobian, its factors and both solutions, in one program."""
    linear = Linearization(equations, z, row)
    return linear.correction(z, excess), linear.heading()


class _OnDevice:
    """Stands in for a `Linearization`. Only vectors travel between the host and the device.

    Each correction is a whole Newton step, so that one program does all the work.
    """

    def __init__(self, equations: Equations, z: Unknowns, row: Unknowns):
        self._equations = equations.on_device
        self._z = z
        self._row = row
        self._heading: Heading | None = None

    def correction(self, z: Unknowns, excess: Real = 0.0) -> Unknowns:
        step = newton_step(self._equations, z, self._row, np.asarray(excess, float))
        correction, self._heading = jax.device_get(step)
        return correction

    def heading(self) -> Heading:
        """That of the last correction."""
        if self._heading is None:
            self.correction(self._z)
        assert self._heading is not None
        return self._heading


def linearize_at(equations: Equations, z: Unknowns, row: Unknowns) -> Linearization | _OnDevice:
    """On the default device. Traced values are part of the caller's program already."""
    if on_cpu() or is_traced(z, row):
        return Linearization(equations, z, row)
    return _OnDevice(equations, z, row)
