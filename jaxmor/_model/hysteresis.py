"""Telling a loss factor, `s^2 M + K (1 + i eta)`, from a model that is truly complex in time.

A loss factor damps positive frequencies and drives negative ones, so its response grows without
bound: Crandall, "The role of damping in vibration theory", J. Sound Vib. 11 (1970). It is read
from the values of K, since there are many ways to write it.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Inexact

from .._linalg import Matrix
from .._support import AnyArray, add_up, complex_dtype, epsilon, is_traced, namespace
from .coefficients import Coefficient, tabulate
from .equations import Equations
from .sums import PowerOfS, sum_by_factor

LOSS_FACTOR = (
    "A loss factor makes this a frequency-domain model. It holds for positive frequencies only, "
    "cannot be simulated, and its poles at negative frequencies are no instability."
)


class Hysteresis(NamedTuple):
    signs: Float[AnyArray, " equations"]
    """That of each equation's loss factor, and 0 where it has none."""
    is_damped: Bool[AnyArray, ""]
    """Whether there is other damping too, which can outweigh the loss factor."""
    grows: Bool[AnyArray, ""] = np.zeros((), bool)
    """Whether it fails to in some equation on its own: an estimate that needs no poles."""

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
    grows = xp.any(k.imag**2 > d.real**2 * k.real)
    return Hysteresis(lossy * xp.sign(k.imag) * xp.sign(k.real), xp.any(damping), grows)


def _of_first_order(E: sp.csr_array, K: sp.csr_array) -> Hysteresis:
    """For `s E + K`, if its complex entries multiply positions, which real rows `x' = v` define."""
    positions = abs(K.imag).sum(axis=0) > 0
    kinematic = (abs(K) @ positions == 0) & (abs(E) @ positions > 0)
    if E.imag.count_nonzero() or not (kinematic @ abs(E))[positions].all():
        return _NONE
    velocities, forces = kinematic @ abs(K) > 0, abs(K.imag).sum(axis=1) > 0
    damping = forces @ (abs(K) @ velocities + abs(E) @ positions)
    return Hysteresis(np.sign(K.real.multiply(K.imag).sum(axis=1)), damping > 0)


def hysteresis(system: Equations, p: Float[AnyArray, " d"]) -> Hysteresis:
    """The imaginary part of the stiffness. In first-order form it is found only if not traced."""
    K = system.K
    if K.is_real:
        return _NONE
    if any(c.power > 1 or c.is_opaque for c in K.coefficients):
        terms = [(_shares(c, p), _diagonal(m)) for c, m in zip(K.coefficients, K.matrices)]
        return _of_oscillators(
            *(add_up(x[i] * diagonal for x, diagonal in terms) for i in range(3))
        )
    if not all(c.is_monomial for c in K.coefficients) or is_traced(
        K, [c.gain(p) for c in K.coefficients]
    ):
        return _NONE
    parts = sum_by_factor(K, p)
    return _of_first_order(*(sp.csr_array(parts.get(PowerOfS(k), K.shape)) for k in (1, 0)))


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
