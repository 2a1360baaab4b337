"""One system in time: the arguments and the choice of a stepper. The steppers lie below."""

from .arguments import read_positive, read_start, read_times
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
from .signals import Exponentials, SignalLike, samples_of_input
from .simulate import check_simulable, simulate, trajectories
from .solution import Solution
from .steady import linearize
from .steppers import (
    EXTRAPOLATE,
    INTEGRATE,
    NODES,
    Grid,
    Runs,
    make_grid,
    march,
    run_vibrations,
    vibrates,
)
