"""Systems that feed one another, as one system: a block K with the parts' terms."""

from .embedded import Embedded
from .loops import MOST_VARYING, LoopGain, loop_gain
from .wiring import Gain, feedback, interconnect, parallel, series
