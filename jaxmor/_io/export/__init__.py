"""A system as a stand-alone simulator: C source, or an FMU around it. `c/` has the fixed parts."""

from .files import export, written_files
