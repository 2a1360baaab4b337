"""The modes of a structure on the host: checked, normalized, and with their changes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from jaxtyping import Complex, Float

from ..._linalg import Factors, Matrix, Pattern
from ..._support import AnyArray, HostMatrix, add_up, check_fits, core_count, norm, ratio, settings
from .davidson import Problem, clusters, lowest_pairs, times
from .pencil import GAP, Roles, is_symmetric, typical_square

_SHIFT = 1e-12
"""Of a typical row's `omega^2`: below the modes of a slender part, and above the rounding of K."""
_BLUR = 1e4
"""Rounding K to twelve digits, as a file may, moves a rigid motion so much more than to sixteen."""
_REAL = 1e-6
"""Rounding gives the copies of a repeated frequency an imaginary part up to this share."""

Rows = Float[np.ndarray, "k n"]


class Terms(NamedTuple):
    """`K(s) = sum(gains[i] s^exponents[i] matrices[i])`, at one parameter."""

    matrices: tuple[Matrix, ...]
    gains: Complex[AnyArray, " terms"]
    exponents: Float[AnyArray, " terms"]


def _real_sum(terms: Terms, which: np.ndarray, name: str) -> HostMatrix:
    """The real part. An imaginary one is a loss factor, unless it is skew."""
    n = terms.matrices[0].shape[0]
    parts = []
    for gain, matrix, is_chosen in zip(terms.gains, terms.matrices, which):
        if is_chosen:
            parts.append((gain if gain.imag else gain.real) * matrix.to_host())
    total = add_up(parts) if parts else sp.csr_array((n, n))
    total = total.astype(np.result_type(float, total.dtype), copy=False)
    if not np.iscomplexobj(total):
        return total
    is_loss = name == "stiffness" and (is_symmetric(total.imag) or not is_symmetric(total.real))
    if abs(total.imag).max() and not is_loss:
        raise ValueError(
            f"`system` has a complex {name} that is no loss factor, so its modes are not real. "
            "`poles` serves a small model of that kind."
        )
    return total.real.copy()


def _is_rigid(squares: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """For the first of these values, which are as many as have a bound on their rounding."""
    sizes = np.abs(squares)
    gaps = np.flatnonzero(sizes[1:] > GAP * np.maximum(sizes[:-1], 1e-300))
    # The gap to the massless states, or to stiff connectors, says nothing.
    gaps = gaps[gaps < len(rounding)]
    own = squares[: len(rounding)].real
    is_blurred = np.abs(own) <= _BLUR * rounding
    is_rigid = np.abs(own) <= 8 * rounding
    for last in gaps:
        group = slice(last + 1)
        # A projection has lost the entries whose rounding blurred it, but their signs are random.
        is_noise = own[group].min() < -sizes[last] / GAP**0.5
        if is_blurred[group].all() or is_noise:
            is_rigid[group] = True
    return is_rigid


def _refuse_unless_vibrating(squares: np.ndarray) -> None:
    if (np.abs(squares.imag) > _REAL * np.abs(squares)).any():
        raise ValueError(
            "`system` has undamped frequencies that are not real, since its M or K is not "
            "symmetric. Use `poles`; or if it is a two-sided reduced model, reduce with "
            "`galerkin=True`."
        )
    if (squares.real < 0).any():
        raise ValueError(
            f"`system` has a mode with omega^2 = {squares.real.min():.3g}, which does not vibrate. "
            "The structure has buckled, or a sign is wrong, or it is free and its file has too few "
            "digits. If it is a two-sided reduced model, reduce with `galerkin=True`."
        )


class Spectrum:
    """The lowest modes, with all copies of the last frequency.

    `sides[0]` has the shapes, with `|x^T M x| = 1`. `sides[1]` has the left ones, with
    `y^T M x = 1`.
    """

    def __init__(self, terms: Terms, roles: Roles, count: int, say: Callable[[str], None]):
        self._terms = terms
        self._problems = _problems(terms, roles)
        right, left = self._problems
        estimates, shapes = lowest_pairs(right, count, say)
        if not len(shapes):
            raise ValueError("`system` has no mass, so it has no modes.")
        rounding = right.rounding(shapes)
        is_rigid = _is_rigid(estimates, rounding)
        squares = np.where(is_rigid, 0, estimates[: len(shapes)])
        _refuse_unless_vibrating(squares)
        self.squares = squares.real
        self.labels = clusters(self.squares, np.where(is_rigid, 0, rounding))

        # The two shapes of a double mode can come as a complex pair.
        shapes = self._normalized(shapes.real + shapes.imag)
        tests = shapes
        if not right.symmetric:
            tests = lowest_pairs(left, len(shapes), say)[1]
            tests = tests.real + tests.imag
            tests = np.linalg.lstsq(tests @ times(right.M, shapes).T, tests)[0]
            quotients = (tests * times(right.K, shapes)).sum(axis=1)
            self.squares = np.where(is_rigid, 0, quotients)
        self.sides = (shapes, tests)

    def _normalized(self, shapes: Rows) -> Rows:
        """The copies of a frequency become those that its damping does not couple."""
        M = self._problems[0].M
        shapes = shapes.copy()
        for label in np.unique(self.labels):
            members = self.labels == label
            own = shapes[members]
            masses = own @ times(M, own).T
            sizes, mix = np.linalg.eigh((masses + masses.T) / 2)
            own = (mix / np.sqrt(np.abs(sizes))).T @ own
            square = self.squares[members][0]
            if len(own) > 1 and square and (sizes > 0).all():
                own = np.linalg.eigh(self._losses(own, np.sqrt(square)))[1].T @ own
            shapes[members] = own
        peaks = np.take_along_axis(shapes, np.abs(shapes).argmax(axis=1)[:, None], axis=1)
        return shapes * np.sign(peaks)

    def _losses(self, shapes: Rows, omega: float) -> Float[np.ndarray, "k k"]:
        """The symmetric part of `Im K(i omega)`, projected."""
        matrices, gains, exponents = self._terms
        factors = gains * (1j * omega) ** exponents
        blocks = (shapes @ matrix.multiply(shapes.T) for matrix in matrices)
        losses = add_up(factor * block for factor, block in zip(factors, blocks)).imag
        return losses + losses.T

    def shares(self, ports: Rows) -> Float[np.ndarray, "k ports"]:
        """Each mode's share of the static deflection of each port under its own load.

        The loads of a free structure are balanced by its inertia, and rigid motions get no share.
        """
        problem = self._problems[0]
        shapes, tests = self.sides
        is_elastic = self.squares > 0
        residues = (shapes @ ports.T) * (tests @ ports.T)
        own = ratio(residues, self.squares[:, None]) * is_elastic[:, None]
        rest = self._beyond(ports, 0)
        others = (ports * self._outside(problem.inverse(rest), 0)).sum(axis=1)
        return ratio(own, np.abs(own.sum(axis=0) + others))

    def _beyond(self, loads: Rows, side: int) -> Rows:
        """The loads without what drives the known modes."""
        shapes = self.sides[side]
        tests = self.sides[1 - side]
        return loads - times(self._problems[side].M, (loads @ tests.T) @ shapes)

    def _outside(self, states: Rows, side: int) -> Rows:
        """The states without the known modes."""
        inertia = times(self._problems[side].M, states)
        return states - (inertia @ self.sides[1 - side].T) @ self.sides[side]

    def responses(self, loads: Rows, side: int) -> Rows:
        """For each mode i, `(K - omega_i^2 M)^-1 loads[i]` without the modes of that frequency.

        The known modes give their part at once. The rest is a regular problem, which GMRES solves
        with the same factors. With `side`, the matrices are transposed.
        """
        count = len(loads)
        gaps = self.squares - self.squares[:count, None]
        is_other = self.labels != self.labels[:count, None]
        weights = (loads @ self.sides[1 - side].T) * is_other / np.where(is_other, gaps, 1)
        states = weights @ self.sides[side]
        for i in np.flatnonzero(loads.any(axis=1)):
            states[i] += self._remainder(loads[i], self.squares[i], side)
        return states

    def _remainder(self, load: np.ndarray, square: float, side: int) -> np.ndarray:
        problem = self._problems[side]
        scale = problem.scale

        def smoothed(force: np.ndarray) -> np.ndarray:
            solved = problem.inverse(self._beyond(force[None], side))
            return self._outside(solved, side)[0] / scale

        def product(scaled: np.ndarray) -> np.ndarray:
            inertia = problem.M @ (scaled * scale)
            return scaled - (square + problem.shift) * smoothed(inertia)

        start = smoothed(load)
        if not norm(start):
            return start
        operator = spla.LinearOperator((len(scale), len(scale)), product, dtype=float)
        solved, failed = spla.gmres(operator, start, rtol=1e-9, restart=80, maxiter=4)
        if failed and norm(product(solved) - start) > 1e-5 * norm(start):
            raise ValueError(
                "The derivative of a shape has not converged, since the next mode has nearly its "
                "frequency. Raise `count`."
            )
        return solved * scale


def _problems(terms: Terms, roles: Roles) -> tuple[Problem, Problem]:
    """That of the shapes and its transpose, with one factorization, which is made when needed."""
    K = _real_sum(terms, roles.stiffness, "stiffness")
    M = _real_sum(terms, roles.mass, "mass")
    ones = np.ones(K.shape[0])
    stiffnesses = abs(K) @ ones
    masses = abs(M) @ ones
    if not np.isfinite([stiffnesses, masses]).all():
        raise ValueError("The mass or the stiffness of `system` is not finite at this `p`.")
    # Rotations may be half of the rows, and have next to no mass.
    shift = _SHIFT * typical_square(stiffnesses, masses, quantile=0.25)
    sizes = stiffnesses + shift * masses
    for state in np.flatnonzero(sizes == 0)[:1]:
        raise ValueError(f"State {state} of `system` has neither stiffness nor mass.")

    is_kept = roles.stiffness | roles.mass
    matrices = [matrix for matrix, kept in zip(terms.matrices, is_kept) if kept]
    pattern = Pattern(matrices)

    @functools.lru_cache(maxsize=1)
    def factors(shift: float) -> Factors:
        weights = np.asarray(terms.gains * np.where(roles.mass, shift, 1))[is_kept]
        entries = pattern.assemble(matrices, weights if weights.imag.any() else weights.real)
        entries = np.ascontiguousarray(entries.real)
        return Factors(pattern, entries, lambda cost: check_fits(cost.peak, settings.budget))

    def solve(transpose: bool, shift: float, columns: np.ndarray) -> np.ndarray:
        return factors(shift).solve(columns, transpose, core_count())

    symmetric = is_symmetric(K) and is_symmetric(M)
    right = Problem(K, M, symmetric, shift, sizes**-0.5, functools.partial(solve, False))
    if symmetric:
        return right, right
    return right, right._replace(K=K.T, M=M.T, solve=functools.partial(solve, True))
