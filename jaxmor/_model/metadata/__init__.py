"""What a system knows beyond its equations: its names, and where a reduced one holds."""

from .names import Names, check_distinct, read_names
from .validity import Validity, warn_outside, with_slack
