"""What finite-element programs write: matrices whose rows are nodes and directions."""

from .ansys import read_full
from .dmig import read_punch
from .nastran import read_op4
from .rounding import without_grounding
from .triplets import is_triplets, read_dofs, read_triplets
