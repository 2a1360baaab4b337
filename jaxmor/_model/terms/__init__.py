"""Nonlinear terms. A polynomial offers its symmetric form, a transpose of that, and its projection;
any other function offers its Taylor polynomials."""

from .base import Form, Term
from .elements import Elements, elements, polynomial_degree, read_function
from .function import Slice, Taylor, freeze, polynomial
from .hadamard import Hadamard, hadamard
from .kronecker import kronecker
from .local import LocalForm, submatrix
from .monomials import (
    MAX_DEGREE,
    STRIDE,
    Monomials,
    check_tensor_size,
    monomial_index,
    monomials,
    read_degree,
)
from .pointwise import Pointwise, make_pointwise, pointwise
from .reading import (
    InputTerms,
    StateTerms,
    by_degree,
    listed,
    polynomials,
    read_H,
    read_N,
    slopes,
    summands,
)
from .remainder import Remainder
from .tensors import matricize, symmetrize
from .whole import Whole
