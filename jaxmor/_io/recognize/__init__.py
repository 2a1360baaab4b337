"""From named matrices to a system."""

from .lookup import Names, check_names
from .ports import Ports, RowsLike, read_ports
from .recognition import Found, build_system

__all__ = ["Found", "Names", "Ports", "RowsLike", "build_system", "check_names", "read_ports"]
