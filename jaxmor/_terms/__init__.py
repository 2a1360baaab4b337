from .base import Term
from .function import polynomial
from .hadamard import hadamard
from .kronecker import kronecker
from .tensors import matricize, symmetrize

__all__ = ["Term", "hadamard", "kronecker", "matricize", "polynomial", "symmetrize"]
