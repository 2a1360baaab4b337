"""Reading a mesh with its regions, from a file or from another library."""

from .sources import read_mesh

__all__ = ["read_mesh"]
