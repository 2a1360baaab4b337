"""3-D solids from meshes, which meshio reads and writes (the `fem` extra)."""

from ._reading import read_mesh as _read_mesh  # noqa: F401  The command line describes meshes.
from ._solid import solid
from ._stress import stress
from ._writing import write

__all__ = ["solid", "stress", "write"]
