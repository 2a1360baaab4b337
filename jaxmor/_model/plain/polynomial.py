"""Polynomial terms as matrices that multiply Kronecker powers."""

import numpy as np
import scipy.sparse as sp

from ..._linalg import Dense
from ..._support import AnyArray, HostMatrix, real_dtype, to_dense
from ..system import System
from ..terms import Form, Hadamard, Monomials, Term, monomial_index, monomials
from .limits import MAX_EXPLICIT, check_columns, check_explicit


def input_matrix(system: System, degree: int, p: AnyArray, key: str) -> HostMatrix:
    n, m = system.order, system.n_inputs
    check_columns(m * n**degree, key)
    blocks, stored = [], 0
    for terms in system.N:
        found = [term_matrix(term, p, n, key) for term in terms if term.degree == degree]
        blocks += found or [sp.csr_array((n, n**degree))]
        check_explicit(stored := stored + blocks[-1].size, key)
    if all(map(sp.issparse, blocks)):
        return sp.hstack([sp.coo_array(block) for block in blocks], format="csr")
    check_explicit(m * n ** (degree + 1), key)
    return np.hstack([to_dense(block) for block in blocks])


def term_matrix(term: Term, p: AnyArray, n: int, key: str) -> HostMatrix:
    check_columns(n**term.degree, key)
    total = None
    for coefficient, form in zip(term.coefficients, term.forms):
        matrix = _form_matrix(form, n, key) * np.asarray(coefficient.gain(p))[()]
        if sp.issparse(matrix):
            # Sorted rows let SciPy add them without a work array as long as a row.
            matrix.sum_duplicates()
        total = matrix if total is None else total + matrix
    return total


def _form_matrix(form: Form, n: int, key: str) -> HostMatrix:
    degree = form.degree
    if isinstance(form, Hadamard):
        matrix = _hadamard_matrix(form, n, key)
        dense = all(isinstance(factor, Dense) for factor in form.factors)
        return to_dense(matrix) if dense and n ** (degree + 1) <= MAX_EXPLICIT else matrix
    check_explicit(n ** (degree + 1), key)
    if not isinstance(form, Monomials):
        identity = np.eye(n, dtype=real_dtype())
        return _form_matrix(form.project(identity, identity), n, key)  # type: ignore[arg-type]
    which = monomial_index(np.indices((n,) * degree).reshape(degree, -1), n)
    return (np.asarray(form.tensor) / monomials(n, degree)[1])[:, which]


def _hadamard_matrix(form: Hadamard, n: int, key: str) -> HostMatrix:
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
