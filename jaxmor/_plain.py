"""A system as NumPy and SciPy matrices under their usual names."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ._checks import MAX_ENTRIES, is_traced, real_dtype
from ._matrices import SMALL, Dense
from ._sums import MatrixSum
from ._system import System, check_system
from ._terms import Term
from ._terms.base import Form
from ._terms.hadamard import Hadamard
from ._terms.monomials import Monomials, monomials

MAX_EXPLICIT = MAX_ENTRIES // 4
"""The most entries of a matrix that is written out only to be exported."""

USE_NATIVE = "The native format holds every system: `save` it with the suffix .jaxmor."

# How a coefficient depends on s: the power, the order of integration, the delay.
_Factor = tuple[int, float | None, float | None]
_ONE: _Factor = (0, None, None)
_S: _Factor = (1, None, None)
_S2: _Factor = (2, None, None)


def to_numpy(system: System, p: Any = None) -> dict[str, Any]:
    """The matrices of a system at the parameters `p`, as NumPy arrays.

    Large sparse matrices are SciPy CSR arrays. A `Reduction` stands for its `.rom`.

    | structure | keys | equations |
    |---|---|---|
    | first order | `E A B C D` | `E x' = A x + B u`, `y = C x + D u` |
    | delay | those, `delays`, `Ad1 Ad2 ...` | adds `Ad1 x(t - delays[0]) + ...` |
    | fractional | those of first order, `alpha` | `K(s) = sE - s^(-alpha) A` |
    | second order | `M D K B C Cv feedthrough` | `M x'' + D x' + K x = B u`, |
    | | | `y = C x + Cv x' + feedthrough u` |

    Every key of the structure is there, even if its matrix is zero or the identity. Each degree of
    the polynomial terms adds one more; these matrices need not be symmetric.

    | key | shape | term |
    |---|---|---|
    | `H2 H3 ...` | (n, n^k) | `Hk (x ⊗ ... ⊗ x)` |
    | `N` | (n, m n) | `N (u ⊗ x)`, so `N = [N_1 ... N_m]` |
    | `N_deg2 N_deg3 ...` | (n, m n^k) | `N_degk (u ⊗ x ⊗ ... ⊗ x)` |

    Raises:
        ValueError: for any other structure, or a matrix of more than 2^26 stored entries that
            would have to be built from a polynomial term.
    """
    system = concrete_system(system)
    p = system._parameters(p)
    if is_traced(p):
        raise TypeError("`p` is traced. Convert a system outside `jit`, `grad` and `vmap`.")
    result = _linear_part(system, p)
    n = system.order
    for term in system.H:
        result[f"H{term.degree}"] = _explicit(term, p, n, f"H{term.degree}")
    for degree in sorted({term.degree for terms in system.N for term in terms}):
        key = "N" if degree == 1 else f"N_deg{degree}"
        result[key] = _side_by_side(system, degree, p, key)
    for key, value in result.items():
        if not np.isfinite(value.data if sp.issparse(value) else value).all():
            raise ValueError(
                f"`{key}` contains NaN or Inf" + (f" at `p` = {p}." if len(p) else ".")
            )
        if sp.issparse(value) and value.shape[0] * value.shape[1] <= SMALL**2:
            result[key] = value.toarray()
    return result


def concrete_system(system: Any) -> System:
    """The system itself, or that of a `Reduction`, whose numbers can be read."""
    system = getattr(system, "rom", system)
    check_system(system)
    if is_traced(system):
        raise TypeError("`system` is traced. Save or convert it outside `jit`, `grad` and `vmap`.")
    if any(matrix.data.ndim > 2 for matrix in system.K.matrices):
        raise ValueError("`system` is a batch of systems from `vmap`. Pass them one at a time.")
    return system


def _no_names(reason: str) -> ValueError:
    return ValueError(
        f"`system` is not a first-order, second-order, delay or fractional model: {reason}. "
        + USE_NATIVE
    )


def _by_factor(total: MatrixSum, p: Any, name: str) -> dict[_Factor, Any]:
    for function in (f for c in total.coefficients for f in c.functions if f.uses_s):
        raise _no_names(f"its {name} depends on s through the function `{function.name}`")
    return sum_by_factor(total, p)


def sum_by_factor(total: MatrixSum, p: Any) -> dict[_Factor, Any]:
    """The sum of the matrices at each distinct built-in function of s."""
    dense = any(isinstance(matrix, Dense) for matrix in total.matrices)
    parts: dict[_Factor, Any] = {}
    for c, matrix in zip(total.coefficients, total.matrices):
        tau = None if c.tau is None else float(c.tau)
        factor = (c.power, None, tau) if c.alpha is None else (0, float(c.alpha) - c.power, tau)
        value = matrix.to_host()
        if sp.issparse(value):
            value = value.toarray() if dense else sp.csr_array(value)
        value = value * np.asarray(c.gain(p))[()]
        parts[factor] = parts[factor] + value if factor in parts else value
    return parts


def _zeros(like: Any) -> Any:
    return sp.csr_array(like.shape) if sp.issparse(like) else np.zeros(like.shape)


def _linear_part(system: System, p: Any) -> dict[str, Any]:
    K, B, C = (_by_factor(getattr(system, name), p, name) for name in "KBC")
    shape = (system.n_outputs, system.n_inputs)
    if system.D is not None:
        D = _by_factor(system.D, p, "D")
    else:
        D = {_ONE: np.zeros(shape) if min(shape) <= SMALL else sp.csr_array(shape)}
    for name, parts in (("B", B), ("C", C), ("D", D)):
        if set(parts) - {_ONE, _S if name == "C" and _S2 in K else _ONE}:
            raise _no_names(f"its {name} depends on s")

    def pop(parts: dict[_Factor, Any], *factors: _Factor) -> list[Any]:
        like = next(iter(parts.values()))
        return [parts.pop(factor) if factor in parts else _zeros(like) for factor in factors]

    described = ", ".join(map(_describe, K))
    if _S2 in K:
        matrices = [*pop(K, _S2, _S, _ONE), B[_ONE], *pop(C, _ONE, _S), D[_ONE]]
        result = dict(zip(("M", "D", "K", "B", "C", "Cv", "feedthrough"), matrices))
    else:
        integrals = [f for f in K if f[1] is not None and f[2] is None]
        fractional = len(integrals) == 1 and set(K) <= {_S, *integrals}
        E, A = pop(K, _S, integrals[0] if fractional else _ONE)
        result = {"E": E, "A": -A, "B": B[_ONE], "C": C[_ONE], "D": D[_ONE]}
        if fractional:
            result["alpha"] = np.asarray(integrals[0][1])
        if delayed := [f for f in K if f[:2] == _ONE[:2]]:
            result["delays"] = np.array([f[2] for f in delayed])
            result |= {f"Ad{i + 1}": -K.pop(f) for i, f in enumerate(delayed)}
    if K:
        raise _no_names(f"its K has the terms {described}")
    return result


def _describe(factor: _Factor) -> str:
    power, alpha, tau = factor
    exponent = power - (alpha or 0)
    parts = [] if exponent == 0 else ["s" if exponent == 1 else f"s^{exponent:g}"]
    return " ".join(parts + ([] if tau is None else [f"exp(-{tau:g} s)"])) or "1"


def check_explicit(entries: float, key: str) -> None:
    if entries > MAX_EXPLICIT:
        raise ValueError(
            f"`{key}` as an explicit matrix would have {int(entries):,} entries, above the limit "
            f"of {MAX_EXPLICIT:,}. {USE_NATIVE}"
        )


def _check_columns(columns: int, key: str) -> None:
    if columns >= 2**63:
        raise ValueError(f"`{key}` would have more columns than 64 bits can count. {USE_NATIVE}")


def _side_by_side(system: System, degree: int, p: Any, key: str) -> Any:
    n, m = system.order, system.n_inputs
    _check_columns(m * n**degree, key)
    blocks, stored = [], 0
    for terms in system.N:
        term = next((term for term in terms if term.degree == degree), None)
        blocks.append(sp.csr_array((n, n**degree)) if term is None else _explicit(term, p, n, key))
        check_explicit(stored := stored + blocks[-1].size, key)
    if all(map(sp.issparse, blocks)):
        return sp.hstack([block.tocoo() for block in blocks], format="csr")
    check_explicit(m * n ** (degree + 1), key)
    return np.hstack([block.toarray() if sp.issparse(block) else block for block in blocks])


def _explicit(term: Term, p: Any, n: int, key: str) -> Any:
    _check_columns(n**term.degree, key)
    total = None
    for coefficient, form in zip(term.coefficients, term.forms):
        matrix = _form_matrix(form, n, key) * np.asarray(coefficient.gain(p))[()]
        if sp.issparse(matrix):
            # Sorted rows let SciPy add them without a work array as long as a row.
            matrix.sum_duplicates()
        total = matrix if total is None else total + matrix
    return total


def _form_matrix(form: Form, n: int, key: str) -> Any:
    degree = form.degree
    if isinstance(form, Hadamard):
        matrix = _hadamard_matrix(form, n, key)
        dense = all(isinstance(factor, Dense) for factor in form.factors)
        return matrix.toarray() if dense and n ** (degree + 1) <= MAX_EXPLICIT else matrix
    check_explicit(n ** (degree + 1), key)
    if not isinstance(form, Monomials):
        identity = np.eye(n, dtype=real_dtype())
        return _form_matrix(form.project(identity, identity), n, key)  # type: ignore[arg-type]
    indices, orderings = monomials(n, degree)
    shape = (n,) * degree
    ordered = np.sort(np.unravel_index(np.arange(n**degree), shape), axis=0)
    which = np.searchsorted(
        np.ravel_multi_index(tuple(indices.T), shape), np.ravel_multi_index(tuple(ordered), shape)
    )
    return (np.asarray(form.tensor) / orderings)[:, which]


def _hadamard_matrix(form: Hadamard, n: int, key: str) -> Any:
    """`left` times the matrix whose rows are the Kronecker products of the factors' rows."""
    factors = [sp.csr_array(factor.to_host()) for factor in form.factors]
    counts = np.prod([np.diff(factor.indptr).astype(float) for factor in factors], axis=0)
    check_explicit(counts.sum(), key)
    h = len(counts)
    rows, columns, values = np.arange(h), np.zeros(h, np.int64), np.ones(h)
    for factor in factors:
        picked = factor[rows].tocoo()
        rows, values = rows[picked.row], values[picked.row] * picked.data
        columns = columns[picked.row] * n + picked.col
    if form.left is not None:
        left = sp.csr_array(form.left.to_host())
        # A sparse product needs work space for every column, so leave out the empty ones.
        used, columns = np.unique(columns, return_inverse=True)
        check_explicit(min(counts[left.indices].sum(), n * len(used)), key)
        product = (left @ sp.csr_array((values, (rows, columns)), shape=(h, len(used)))).tocoo()
        rows, columns, values = product.row, used[product.col], product.data
    return sp.csr_array((values, (rows, columns)), shape=(n, n**form.degree))
