from .base import Term
from .function import polynomial
from .hadamard import hadamard, linear_term
from .kronecker import kronecker
from .tensors import matricize, symmetrize

__all__ = ["Term", "hadamard", "kronecker", "linear_term", "matricize", "polynomial", "symmetrize"]
