"""3-D solids from meshes, with scikit-fem and meshio (the `fem` extra)."""

from ._reading import read_mesh as _read_mesh  # noqa: F401  The command line describes meshes.
from ._solid import solid
from ._writing import write

__all__ = ["solid", "write"]
