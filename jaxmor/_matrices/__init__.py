from .reading import as_matrix, sparse_entries
from .storage import (
    NARROW_BAND,
    SMALL,
    Coordinates,
    Dense,
    Diagonals,
    Matrix,
    coordinates,
    identity,
    shift,
)

__all__ = [
    "NARROW_BAND",
    "SMALL",
    "Coordinates",
    "Dense",
    "Diagonals",
    "Matrix",
    "as_matrix",
    "coordinates",
    "identity",
    "shift",
    "sparse_entries",
]
