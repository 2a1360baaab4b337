"""The ways to advance a `TimeProblem` in time."""

from .diffrax_solver import run_diffrax
from .dormand_prince import STABILITY_LIMIT, explicit_step_budget, run_explicit
from .exponential import run_exact
from .implicit import (
    Point,
    Runs,
    dense_jacobian,
    host_of,
    jacobian_like,
    run_adaptive,
    run_fixed,
    run_vibrations,
    vibrates,
)
from .step_control import FEWEST_STEPS, Tolerance
