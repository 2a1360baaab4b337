"""From named matrices to a system."""

from .lookup import Names, check_names
from .ports import RATES, Port, Ports, RowsLike, read_ports, with_rates, with_rayleigh
from .recognition import Found, build_system
