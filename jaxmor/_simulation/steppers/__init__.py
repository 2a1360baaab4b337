"""The ways to advance a `TimeProblem` in time."""

from .diffrax_solver import run_diffrax
from .dormand_prince import STABILITY_LIMIT, explicit_step_budget, run_explicit
from .exponential import run_exact
from .implicit import (
    INTEGRATE,
    NODES,
    host_of,
    jacobian_like,
    run_adaptive,
    run_fixed,
)
from .step_control import FEWEST_STEPS, Tolerance
from .vibration import Runs, run_vibrations, vibrates
