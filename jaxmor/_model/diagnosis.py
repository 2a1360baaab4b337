"""Mistakes in a model's matrices that have a likely cause, and so deserve their own words."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import numpy as np
import scipy.sparse as sp

from .._linalg import choose_solver
from .._support import is_eager
from .equations import Equations, solver_of
from .sums import MatrixSum, sum_by_factor

T = TypeVar("T")
S = TypeVar("S", bound=Equations)

SINGULAR = (
    "K(s, p) is singular to working precision, or not finite, at a requested point: "
    "it lies on a pole or a branch point. Move the point."
)


def refuse_empty_rows(system: Equations) -> None:
    for axis, kind in enumerate(("row", "column")):
        filled = np.zeros(system.order, bool)
        for matrix in system.K.matrices:
            entries = matrix.entries()
            filled[entries[axis][entries[2] != 0]] = True
        if len(empty := np.flatnonzero(~filled)):
            names = ", ".join(map(str, empty[:6])) + f" and {len(empty) - 6} more" * (
                len(empty) > 6
            )
            subject = f"{kind} {names} of K is" if len(empty) == 1 else f"{kind}s {names} of K are"
            raise ValueError(
                f"`system` is singular at every s: {subject} zero in every matrix (counting from "
                "0). Fixed degrees of freedom are often exported as empty rows; remove them."
            )


def with_diagnosis(function: Callable[[S], T], system: S) -> T:
    """`function(system)`, with a second look if it finds K singular.

    The band solvers judge by growth alone, to compile quickly, and a graded matrix has that too.
    """
    try:
        return function(system)
    except ValueError as error:
        if SINGULAR not in str(error) or not is_eager(system):
            raise
        refuse_empty_rows(system)
        if solver_of(system).checks_entrywise:
            raise
    return function(eqx.tree_at(solver_of, system, choose_solver(system.K.matrices, "sparse")))


def _by_power(system: Equations) -> dict[int, sp.csr_array]:
    """The matrices that multiply plain powers of s, without a parameter."""
    pairs = zip(system.K.coefficients, system.K.matrices)
    plain = [(c, m) for c, m in pairs if c.is_monomial and not (c.parameters or c.functions)]
    parts = sum_by_factor(MatrixSum(*zip(*plain)), None) if plain else {}
    return {factor.power: sp.csr_array(matrix) for factor, matrix in parts.items()}


def _is_one_triangle(system: Equations) -> bool:
    sides = set()
    for matrix in system.K.matrices:
        rows, columns, values = matrix.entries()
        sides |= {
            side for side, x in enumerate((rows > columns, rows < columns)) if values[x].any()
        }
        if len(sides) == 2:
            return False
    if not sides or system.order < 8:
        return False
    powers = _by_power(system)
    if 0 not in powers or max(powers) == 0:
        return False
    # A cascade is triangular too, but has no such mass, and its mirror image conserves nothing.
    mass, stiffness = powers[max(powers)], powers[0]
    diagonal = stiffness.diagonal()
    balance = stiffness.sum(axis=0) + stiffness.sum(axis=1) - diagonal
    conserves = np.mean(np.abs(balance) < 1e-3 * np.abs(diagonal)) > 0.5
    return bool(max(powers) == 2 or conserves or mass.count_nonzero() > system.order)


def _has_reversed_sign(system: Equations) -> bool:
    if any(
        kappa.parameters or kappa.functions or not kappa.is_monomial
        for kappa in system.K.coefficients
    ):
        return False
    powers = _by_power(system)
    if set(powers) != {0, 1} or system.order < 8:
        return False
    signs = np.sign((powers[0].diagonal() * powers[1].diagonal().conj()).real)
    return bool(np.mean(signs < 0) > 0.25 and not (signs > 0).any())


def likely_slips(system: Equations) -> list[str]:
    found = []
    if _is_one_triangle(system):
        found.append(
            "The matrices of `system` hold one triangle only. If they were exported from symmetric "
            "ones, add the other: `X + X.T - diag(X)`."
        )
    if _has_reversed_sign(system):
        found.append(
            "The sign of A looks reversed: its whole diagonal makes the states grow. jaxmor reads "
            "`E x' = A x + B u`, so a conductance or stiffness matrix enters as `A = -K`."
        )
    return found
