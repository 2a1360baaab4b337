"""The undamped modes of a structure, and the damping that is defined by them."""

from .modes import Modes, modes, table_of
