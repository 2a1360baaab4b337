"""Periodic orbits of one small system, by harmonic balance.

A `Problem` says which orbits are wanted. `find_orbits` finds them on values without derivatives,
`stability` judges them, and `read_outputs` gives their outputs with derivatives.
"""

from .floquet import EarlyMultipliers, stability
from .forced import Forced
from .free import Free, without_damping
from .orbits import Orbits, Problem
from .outputs import read_outputs
from .truncation import find_orbits, resolve, truncation_errors
