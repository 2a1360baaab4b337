"""The undamped modes of a structure, and the damping that is defined by them."""

from .damping import DampingLike, ModalDamping, read_damping
from .modes import Modes, modes, table_of
from .pencil import Roles, free_vibrations, is_symmetric, roles_of
