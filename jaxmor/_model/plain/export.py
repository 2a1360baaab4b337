"""A system as NumPy and SciPy matrices under their usual names."""

from typing import cast

import numpy as np
import scipy.sparse as sp

from ..._linalg import SMALL
from ..._support import HostMatrix, Numbers, is_traced, stored_values, to_dense, warn
from ..equations import read_parameters
from ..expansion import expanded, keeps_rhs
from ..system import System, about_rest, check_system
from .linear import linear_part
from .polynomial import input_matrix, term_matrix


def to_numpy(system: System, p: Numbers | None = None) -> dict[str, HostMatrix]:
    """The matrices of a system at the parameters `p`, as NumPy arrays.

    Large sparse matrices are SciPy CSR arrays. A `Reduction` stands for its `.rom`.

    | structure | keys | equations |
    |---|---|---|
    | first order | `E A B C D` | `E x' = A x + B u`, `y = C x + D u` |
    | delay | those, `delays`, `Ad1 Ad2 ...` | adds `Ad1 x(t - delays[0]) + ...` |
    | fractional | those of first order, `alpha` | `K(s) = sE - s^(-alpha) A` |
    | second order | `M D K B C Cv feedthrough` | `M x'' + D x' + K x = B u`, |
    | | | `y = C x + Cv x' + feedthrough u` |

    Every key of the structure is there, even if its matrix is zero or the identity. Outputs that
    read accelerations add `Ca`. Each degree of the polynomial terms adds one more; these
    matrices need not be symmetric.

    | key | shape | term |
    |---|---|---|
    | `H2 H3 ...` | (n, n^k) | `Hk (x ⊗ ... ⊗ x)` |
    | `N` | (n, m n) | `N (u ⊗ x)`, so `N = [N_1 ... N_m]` |
    | `N_deg2 N_deg3 ...` | (n, m n^k) | `N_degk (u ⊗ x ⊗ ... ⊗ x)` |

    Raises:
        ValueError: for any other structure, or a matrix of more than 2^26 stored entries that
            would have to be built from a polynomial term.
    """
    system = as_matrices(system)
    p = read_parameters(system, p)
    if is_traced(p):
        raise TypeError("`p` is traced. Convert a system outside `jit`, `grad` and `vmap`.")
    result = linear_part(system, p)
    n = system.order
    for term in system.H:
        if not term.is_polynomial:
            raise ValueError(
                "`system` has a `pointwise` term or `elements`, which no plain matrices can "
                "hold. Save it as a .jaxmor file, or `export` it."
            )
        result[f"H{term.degree}"] = term_matrix(term, p, n, f"H{term.degree}")
    for degree in sorted({term.degree for terms in system.N for term in terms}):
        key = "N" if degree == 1 else f"N_deg{degree}"
        result[key] = input_matrix(system, degree, p, key)
    for key, value in result.items():
        if not np.isfinite(stored_values(value)).all():
            where = f" at `p` = {p}" if len(p) else ""
            raise ValueError(f"`{key}` contains NaN or Inf{where}.")
        if sp.issparse(value) and value.shape[0] * value.shape[1] <= SMALL**2:
            result[key] = to_dense(value)
    return result


def as_matrices(given: object) -> System:
    """The system for a format that holds only matrices, and so no `f` of `from_rhs`."""
    system = about_rest(concrete_system(given))
    if keeps_rhs(system):
        warn(
            "Plain matrices hold only the Taylor expansion of `f` to its `degree`. To keep `f` "
            "itself, save the system as a .jaxmor file, or `export` it."
        )
    return expanded(system)


def concrete_system(given: object) -> System:
    """The system itself, or that of a `Reduction`, whose numbers can be read."""
    system = cast(System, getattr(given, "rom", given))
    check_system(system)
    if is_traced(system):
        raise TypeError("`system` is traced. Save or convert it outside `jit`, `grad` and `vmap`.")
    if any(matrix.data.ndim > 2 for matrix in system.K.matrices):
        raise ValueError("`system` is a batch of systems from `vmap`. Pass them one at a time.")
    return system
