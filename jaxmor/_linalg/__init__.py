"""Matrices: their storage, their solvers, and sweeps of many solves. It knows no system."""

from .elimination import eliminate
from .entries import Entries
from .jacobian import LONGEST_ROW, Coloured, blank_jacobian, sparse_jacobian
from .plan import Plan, plan_sweep
from .reading import MatrixLike, as_matrix, assembled, sparse_entries
from .solvers import (
    Cost,
    DenseLU,
    Factorization,
    Factors,
    Pattern,
    Solver,
    SparseLU,
    choose_solver,
    factorize,
    magnitude,
)
from .storage import (
    SMALL,
    Coordinates,
    Dense,
    Diagonals,
    HostMatrix,
    Matrix,
    combine,
    coordinates,
    enlarged,
    identity,
)
from .sweep import map_rows, run_chunks, sweep, take_rows
