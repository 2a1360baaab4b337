"""What finite-element programs write: matrices whose rows are nodes and directions."""

from .ansys import read_full
from .nastran import read_op4, read_punch
from .triplets import is_triplets, read_triplets
