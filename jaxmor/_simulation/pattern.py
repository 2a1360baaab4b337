"""Making room in a sparse K for the Jacobian of the nonlinear terms."""

import equinox as eqx
import numpy as np
import scipy.sparse as sp

from .._linalg import LONGEST_ROW, Diagonals, blank_jacobian, choose_solver
from .._model import Coefficient, MatrixSum, System, solver_of, terms_of
from .._support import add_up
from .steppers import host_of

_LONGEST_ROW = 4 * LONGEST_ROW
"""A corner node of quadratic bricks has 375 entries, and one of tetrahedra can have more."""


def _known(system: System) -> sp.csr_array | None:
    """Where the Jacobian may have entries, or `None` while a transformation hides that."""
    patterns = [form.pattern(system.order) for term in terms_of(system) for form in term.forms]
    if any(pattern is None for pattern in patterns):
        return None
    total = sp.csr_array(add_up(patterns))
    # A long row would need as many colours as it has entries. It keeps its diagonal alone.
    short = sp.diags_array(1.0 * (np.diff(total.indptr) <= _LONGEST_ROW))
    return sp.csr_array(short @ total + sp.eye_array(system.order))


def with_jacobian_pattern(system: System) -> System:
    """The same equations, with a matrix of zeros in K that can hold the Jacobian."""
    matrices = system.K.matrices
    if system.solver == "dense" or not terms_of(system):
        return system
    if any(m.has_traced_pattern for m in matrices) or (pattern := _known(system)) is None:
        return system
    host = matrices[host_of(matrices)]
    rows, columns = pattern.nonzero()
    if isinstance(host, Diagonals) and np.isin(columns - rows, host.offsets).all():
        return system
    K = system.K.plus(MatrixSum((Coefficient(),), (blank_jacobian(pattern),)))
    solver = choose_solver(K.matrices, "sparse" if system.solver == "sparse" else None)
    return eqx.tree_at(lambda s: (s.K, solver_of(s)), system, (K, solver))
