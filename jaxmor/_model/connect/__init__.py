"""Systems that feed one another, as one system: a block K with the parts' terms."""

from .embedded import Embedded
from .joints import Port, eliminate_rows, joined, port_rows, read_port_list
from .loops import MOST_VARYING, LoopGain, loop_gain
from .mapped import Mapped, mapped
from .wiring import Gain, feedback, interconnect, parallel, series
