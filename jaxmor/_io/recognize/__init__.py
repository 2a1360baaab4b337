"""From named matrices to a system."""

from .lookup import Names, check_names
from .ports import Ports, RowsLike, read_ports
from .recognition import Found, build_system
