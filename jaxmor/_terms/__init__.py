from .base import Term
from .hadamard import hadamard, linear_term
from .kronecker import kronecker

__all__ = ["Term", "hadamard", "kronecker", "linear_term"]
