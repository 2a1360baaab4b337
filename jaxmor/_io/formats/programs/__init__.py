"""What finite-element programs write: matrices whose rows are nodes and directions."""

from .ansys import read_full
from .dmig import read_punch
from .nastran import read_op4
from .triplets import is_triplets, read_triplets
