"""Periodic orbits of one small system, by harmonic balance.

A `Problem` says which orbits are wanted. `find_orbits` finds them on values without derivatives,
`judge` or `free_stability` says which are stable, and `read_outputs` gives their outputs with
derivatives. An `Atlas` collects the further branches of a forced response.
"""

from .floquet import free_stability
from .forced import MOST_PERIODS, Atlas, Branch, Forced, judge, merged
from .free import Free
from .orbits import Orbits, Problem
from .outputs import read_outputs
from .truncation import find_orbits, resolve, truncation_errors
