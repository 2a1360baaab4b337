"""Modal damping, `D = M Phi diag(2 zeta omega) Phi^T M`, without the modes of the full model.

That D is dense. But it is `M h(M^-1 K)` with `h(omega^2) = 2 zeta omega`, so the damped response is
a function of `M^-1 K`, and a projection approximates it by the same function of its own matrices
(Druskin and Knizhnerman, "Extended Krylov Subspaces: Approximation of the Matrix Square Root and
Related Functions", SIAM J. Matrix Anal. Appl. 19, 1998). At `s = i omega`, that function has its
pole where the undamped one has it at `s + zeta omega`. So the vectors come from the sparse undamped
model at those points, and every projection gets the damping of its own modes.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Complex, Float

from ..._linalg import Dense, coordinates
from ..._model import Coefficient, MatrixSum, System, rebuild
from ..._support import (
    AnyArray,
    Real,
    Snapshot,
    add_up,
    as_real,
    first_order_only,
    is_eager,
    is_traced,
    namespace,
    stopped,
    to_device,
    variation,
)
from .pencil import Roles, free_vibrations, is_symmetric, roles_of

DampingLike: TypeAlias = Real | Callable[[float], Real]
"""A damping ratio, or a function that gives it for a frequency in rad/s."""

_CUT_MARGIN = 10
"""Far from the factors a response converges slowly, so its last change understates its error."""
_STEP = 1e-5
"""Values of `omega^2` that differ by less take the slope of h from a difference of this size."""


def _ratio_at(function: Callable[[float], Real], omega: float) -> Real:
    ratio = as_real(function(omega), f"damping({omega:.6g})")
    if ratio.shape != () or stopped(ratio) < 0:
        raise ValueError(
            f"`damping` must give one ratio that is not negative, but gave {stopped(ratio)} at "
            f"{omega:.6g} rad/s."
        )
    return ratio


def _ratios(given: DampingLike, omega: Float[np.ndarray, " k"]) -> Float[AnyArray, " k"]:
    """A function is not asked about rigid motions."""
    if not callable(given):
        return given * (omega > 0)
    ratios = [_ratio_at(given, x) if x > 0 else 0.0 for x in omega.tolist()]
    return namespace(ratios).asarray(ratios)


@dataclasses.dataclass(frozen=True)
class ModalDamping:
    """For a system whose K holds a zero matrix times s in its place."""

    given: DampingLike
    values: DampingLike
    """The same, without derivatives."""
    gains: Float[np.ndarray, "2 terms"]
    """Of the terms of K, in the stiffness and in the mass."""
    roles: Roles
    term: int
    """That of the zero matrix."""

    def _rates(self, squares: np.ndarray) -> np.ndarray:
        """`h(omega^2) = 2 zeta omega`."""
        omega = np.sqrt(squares)
        return 2 * omega * np.asarray(_ratios(self.values, omega))

    def undamped_points(self, s: Complex[np.ndarray, " count"]) -> Complex[np.ndarray, " count"]:
        """Where the model without this damping responds as the damped one does at s."""
        return s + self._rates(np.abs(s) ** 2) / 2

    def branch_cut(self, high: float, fastest: float) -> tuple[np.ndarray, np.ndarray]:
        """Real points above a band, and how much of an error there reaches the band.

        The root in h has a cut, which adds `(4 zeta / pi) ∫ (omega / s) H(s) d log s` of the
        undamped response H. So the modes far above the band count too, although hardly.
        """
        count = max(2, round(2 * np.log10(fastest / high)))
        s = np.geomspace(high, max(fastest, 3 * high), count)
        return s + 0j, np.minimum(_CUT_MARGIN * self._rates(s**2) * high / s**2, 1)

    def _modes(
        self, matrices: Float[np.ndarray, "terms r r"], vectors: Float[np.ndarray, "r size"] | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`omega^2`, the shapes, and the shapes times M."""
        K, M = np.tensordot(self.gains, matrices.real, 1)
        squares, shapes = free_vibrations(K, M, vectors)
        return squares, shapes, shapes @ M

    def matrix(
        self, matrices: Float[np.ndarray, "terms r r"], vectors: Float[np.ndarray, "r size"] | None
    ) -> Float[np.ndarray, "r r"]:
        """D, for a Galerkin projection with these terms of K, as in `free_vibrations`."""
        squares, _, inertia = self._modes(matrices, vectors)
        weighted = np.sqrt(self._rates(squares))[:, None] * inertia
        return weighted.T @ weighted

    def _divided_differences(self, squares: np.ndarray) -> np.ndarray:
        rates = self._rates(squares)
        rise = self._rates(squares * (1 + _STEP)) - self._rates(squares * (1 - _STEP))
        slopes = rise / np.where(squares > 0, 2 * _STEP * squares, 1)
        gaps = squares - squares[:, None]
        is_apart = np.abs(gaps) > _STEP * squares
        return np.where(is_apart, (rates - rates[:, None]) / np.where(is_apart, gaps, 1), slopes)

    def with_derivative(self, projected: System, rom: System) -> System:
        """`projected`, whose damping changes as that of `rom` would with its mass and stiffness.

        This is the formula of Daleckii and Krein for the derivative of a function of a matrix
        (Higham, "Functions of Matrices", 2008, Theorem 3.11).
        """
        values = np.array([matrix.data for matrix in stopped(rom.K.matrices)])
        # In the reduced model itself, only exact zeros are rigid.
        squares, shapes, inertia = self._modes(values, np.zeros((rom.order, 1)))
        omega = np.sqrt(squares)

        def change_of(which: np.ndarray) -> AnyArray:
            terms = zip(projected.K.coefficients, projected.K.matrices, which)
            total = add_up(c.gain(None) * matrix.data for c, matrix, chosen in terms if chosen)
            return variation(total) if is_traced(total) else np.zeros(total.shape)

        dK, dM = map(change_of, self.roles)
        modal = shapes @ dK @ shapes.T - shapes @ dM @ shapes.T * squares
        change = inertia.T @ (self._divided_differences(squares) * modal) @ inertia
        change = change + dM @ shapes.T * self._rates(squares) @ inertia
        ratios = first_order_only(_ratios(self.given, omega), "A reduced model")
        change = change + inertia.T * (2 * omega * ratios) @ inertia
        matrices = list(projected.K.matrices)
        matrices[self.term] = Dense(to_device(change))
        return rebuild(projected, K=MatrixSum(projected.K.coefficients, tuple(matrices)))


def _read_ratio(damping: DampingLike) -> Real:
    if not is_eager(stopped(damping)):
        raise TypeError("`damping` cannot be traced by `jit` or `vmap`; `grad` alone works.")
    if callable(damping):
        return _ratio_at(damping, 1.0)
    ratio = as_real(damping, "damping")
    if ratio.shape != () or not 0 <= stopped(ratio) < 1:
        raise ValueError(
            "`damping` must be one ratio from 0 to below 1, such as 0.02 for 2%, or a function of "
            f"omega. Got {stopped(ratio)}."
        )
    return ratio


def _gains(K: MatrixSum, which: np.ndarray) -> Float[np.ndarray, " terms"]:
    gains = np.zeros(len(which))
    for i in np.flatnonzero(which):
        term = MatrixSum(K.coefficients[i : i + 1], K.matrices[i : i + 1])
        if term.coefficients[0].uses_p:
            raise ValueError(
                "`damping` needs a mass and a stiffness without parameters, since the modes would "
                "move with them. Give `system` Rayleigh's damping instead."
            )
        if not term.is_real or not is_symmetric(term.matrices[0].to_host()):
            raise ValueError(
                "`damping` needs a mass and a stiffness that are real and symmetric, and `system` "
                "has others. Give it a damping matrix instead."
            )
        gains[i] = term.coefficients[0].gain(None)
    return gains


def read_damping(system: System, damping: DampingLike) -> tuple[System, ModalDamping]:
    """The system with room for this damping, which is traced if the ratio is."""
    ratio = _read_ratio(damping)
    roles_of(system.K, "damping")
    n = system.order
    origin = np.zeros(1, int)
    zero = coordinates(0 * namespace(ratio).reshape(ratio, 1), origin, origin, (n, n))
    if all(isinstance(matrix, Dense) for matrix in system.K.matrices):
        zero = Dense(to_device(np.zeros((n, n)) * ratio))  # type: ignore[assignment]
    K = system.K.plus(MatrixSum((Coefficient(power=1),), (zero,)))
    roles = roles_of(K, "damping")
    gains = np.array([_gains(stopped(K), which) for which in roles])
    given = damping if callable(damping) else ratio
    if callable(damping) and is_traced(ratio):
        # The search runs outside the transformation, where the function's own arrays are lost.
        given = Snapshot(damping, 1.0)
    modal = ModalDamping(given, stopped(given), gains, roles, len(system.K.matrices))
    return rebuild(system, K=K), modal
