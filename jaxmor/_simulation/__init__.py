"""One system in time: the arguments and the choice of a stepper. The steppers lie below."""

from .arguments import read_start
from .discrete import DiscreteSystem, discretize, vector_field
from .periodic import (
    EarlyMultipliers,
    Forced,
    Free,
    Orbits,
    Problem,
    find_orbits,
    read_outputs,
    resolve,
    stability,
    truncation_errors,
    without_damping,
)
from .problem import time_order
from .signals import Exponentials, SignalLike
from .simulate import check_simulable, outputs_or_nan, simulate, trajectories
from .solution import Solution
from .steady import linearize
from .steppers import EXTRAPOLATE, INTEGRATE, NODES, Runs, run_vibrations, vibrates
