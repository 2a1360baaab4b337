"""Telling a loss factor, `s^2 M + K (1 + i eta)`, from a model that is truly complex in time.

A loss factor damps positive frequencies and drives negative ones, so its response grows without
bound: Crandall, "The role of damping in vibration theory", J. Sound Vib. 11 (1970). It is read
from the values of K, since there are many ways to write it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Inexact, Int

from .._linalg import Matrix
from .._support import AnyArray, add_up, complex_dtype, epsilon, is_traced, namespace
from .coefficients import Coefficient, tabulate
from .equations import Equations
from .sums import MatrixSum, PowerOfS, sum_by_factor

LOSS_FACTOR = (
    "A loss factor makes this a frequency-domain model. It holds for positive frequencies only, "
    "cannot be simulated, and its poles at negative frequencies are no instability."
)


class Hysteresis(NamedTuple):
    signs: Float[AnyArray, " equations"]
    """That of each equation's loss factor, and 0 where it has none."""
    is_damped: Bool[AnyArray, ""]
    """Whether there is other damping too, which can outweigh the loss factor."""

    @property
    def has_one_sign(self) -> Bool[AnyArray, ""]:
        return (self.signs > 0).any() != (self.signs < 0).any()


_NONE = Hysteresis(np.zeros(1), np.zeros((), bool))


def _diagonal(matrix: Matrix) -> Inexact[AnyArray, " n"]:
    if not is_traced(matrix):
        return matrix.to_host().diagonal()
    rows, columns, values = matrix.entries()
    return jax.ops.segment_sum(values * (rows == columns), rows, matrix.shape[0])


def _shares(c: Coefficient, p: AnyArray) -> list[AnyArray]:
    """How much a coefficient adds to the mass, to the damping and to the stiffness."""
    if not c.is_opaque:
        role = {2: 0, 0: 2}.get(c.power, 1) if c.is_monomial else 1
        return [c.gain(p) * (role == i) for i in range(3)]
    # A mass is what grows like s^2, and a stiffness is what remains at s = 0.
    s = np.array([0, 1, 2.0**40, 2.0**41], complex_dtype())
    values = jax.vmap(c, (0, None))(s, p)
    xp = namespace(values)
    rest, unit, far, farther = xp.nan_to_num(xp.asarray(values), posinf=0, neginf=0)
    mass = far / s[2] ** 2 * (abs(farther - 4 * far) < 0.01 * abs(far))
    change = unit - rest - mass
    return [mass, change * (abs(change) > epsilon() ** 0.5 * abs(unit)), rest]


def _of_oscillators(mass: AnyArray, damping: AnyArray, stiffness: AnyArray) -> Hysteresis:
    """For the equations `m x'' + d x' + k x`, each of which may have any complex factor."""
    xp = namespace(mass, damping, stiffness)
    d, k = (x / xp.where(mass == 0, 1, mass) for x in (damping, stiffness))
    noise = 100 * epsilon()
    # Damping in proportion to K has its phase. A rotor's gyroscopic term has far more.
    spins = abs(d.imag * k.real) > 2 * abs(k.imag * d.real) + noise * abs(d * k)
    lossy = (abs(k.imag) > noise * abs(k)) & mass.any() & ~spins.any()
    return Hysteresis(lossy * xp.sign(k.imag) * xp.sign(k.real), xp.any(damping))


class _Entries(NamedTuple):
    """Those of a square matrix, each position once. Traced ones are padded with zeros."""

    rows: Int[AnyArray, " entries"]
    columns: Int[AnyArray, " entries"]
    values: Inexact[AnyArray, " entries"]

    def summed(self, weights: AnyArray, by: AnyArray, n: int) -> Float[AnyArray, " n"]:
        if is_traced(self, weights):
            return jax.ops.segment_sum(1.0 * weights, by, n)
        return np.bincount(by, weights, n)

    def rows_with(self, columns: Bool[AnyArray, " n"]) -> Bool[AnyArray, " n"]:
        """Those that have an entry in any of these columns."""
        chosen = namespace(self, columns).asarray(columns)[self.columns]
        return self.summed(abs(self.values) * chosen, self.rows, len(columns)) > 0

    def columns_with(self, rows: Bool[AnyArray, " n"]) -> Bool[AnyArray, " n"]:
        return _Entries(self.columns, self.rows, self.values).rows_with(rows)


def _entries_of_power(K: MatrixSum, p: Float[AnyArray, " d"], power: int) -> _Entries:
    """Of the sum of the terms of K that have this power of s."""
    terms = [(c.gain(p), m) for c, m in zip(K.coefficients, K.matrices) if c.power == power]
    if not terms or not is_traced(terms, p):
        total = sp.coo_array(sum_by_factor(K, p, [power]).get(PowerOfS(power), K.shape))
        return _Entries(total.row, total.col, total.data)
    parts = [matrix.with_data(gain * matrix.data).entries() for gain, matrix in terms]
    rows, columns, values = (jnp.concatenate(part) for part in zip(*parts))
    order = jnp.lexsort((columns, rows))
    rows = rows[order]
    columns = columns[order]
    # All entries of a position are added into the first.
    is_first = (jnp.diff(rows, prepend=-1) != 0) | (jnp.diff(columns, prepend=-1) != 0)
    first = jax.lax.cummax(jnp.where(is_first, jnp.arange(len(rows)), 0))
    return _Entries(rows, columns, jax.ops.segment_sum(values[order], first, len(rows)))


def _of_first_order(E: _Entries, K: _Entries, n: int) -> Hysteresis:
    """For `s E + K`, if its complex entries multiply positions, which real rows `x' = v` define."""
    xp = namespace(E, K)
    everything = np.ones(n, bool)
    imaginary = K._replace(values=K.values.imag)
    positions = imaginary.columns_with(everything)
    forces = imaginary.rows_with(everything)
    kinematic = ~K.rows_with(positions) & E.rows_with(positions)
    has_that_form = ~xp.any(E.values.imag) & (E.columns_with(kinematic) | ~positions).all()

    velocities = K.columns_with(kinematic)
    is_damped = (forces & (K.rows_with(velocities) | E.rows_with(positions))).any()
    signs = xp.sign(K.summed(K.values.real * K.values.imag, K.rows, n))
    return Hysteresis(has_that_form * signs, has_that_form & is_damped)


def hysteresis(system: Equations, p: Float[AnyArray, " d"]) -> Hysteresis:
    """The imaginary part of the stiffness."""
    K = system.K
    if K.is_real:
        return _NONE
    if any(c.power > 1 or c.is_opaque for c in K.coefficients):
        terms = [(_shares(c, p), _diagonal(m)) for c, m in zip(K.coefficients, K.matrices)]
        return _of_oscillators(
            *(add_up(x[i] * diagonal for x, diagonal in terms) for i in range(3))
        )
    if not all(c.is_monomial for c in K.coefficients):
        return _NONE
    return _of_first_order(_entries_of_power(K, p, 1), _entries_of_power(K, p, 0), system.order)


def _generic_parameters(system: Equations) -> Float[np.ndarray, " d"]:
    return np.linspace(0.6, 0.9, system.n_parameters)


def has_loss_factor(system: Equations) -> bool:
    """Whether it is a second-order structure with a loss factor, for generic parameters."""
    if system.K.is_real or max(c.exponent for c in system.K.coefficients) != 2:
        return False
    with jax.ensure_compile_time_eval():
        return bool(hysteresis(system, _generic_parameters(system)).has_one_sign)


def switches_with_frequency(system: Equations) -> bool:
    """Whether a function in K jumps across the real axis, as `1 + i eta sign(omega)` does."""
    functions = tuple(c for c in system.K.coefficients if c.is_opaque and not is_traced(c))
    if not functions:
        return False
    s, p = 0.83 + np.array([1e-30j, -1e-30j]), np.tile(_generic_parameters(system), (2, 1))
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        above, below = tabulate(functions, s, p)
        return bool((abs(above - below) > epsilon() ** 0.5 * abs(above)).any())
