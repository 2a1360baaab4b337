"""What a system knows beyond its equations: its names, and where a reduced one holds."""

from .alarm import warn_where
from .leakage import Leakage, warn_beyond_band, warn_of_leakage
from .names import Names, check_distinct, read_names
from .validity import (
    UNCHECKED_JUMP,
    Validity,
    relative_jumps,
    warn_if_large,
    warn_of_jumps,
    warn_outside,
    with_slack,
)
