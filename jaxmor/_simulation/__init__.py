"""One system in time: the arguments and the choice of a stepper. The steppers lie below."""

from .arguments import read_positive, read_start, read_times
from .discrete import DiscreteSystem, discretize, vector_field
from .periodic import (
    MOST_PERIODS,
    Atlas,
    Branch,
    Forced,
    Free,
    Orbits,
    Problem,
    find_orbits,
    free_stability,
    judge,
    merged,
    read_outputs,
    resolve,
    truncation_errors,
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
    fits_grid,
    make_grid,
    march,
    run_vibrations,
)
