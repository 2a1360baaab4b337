"""The ways to advance a `TimeProblem` in time."""

from .diffrax_solver import run_diffrax
from .dormand_prince import STABILITY_LIMIT, explicit_step_budget, run_explicit
from .exponential import held_exponential, run_exact
from .implicit import (
    EXTRAPOLATE,
    INTEGRATE,
    NODES,
    host_of,
    jacobian_like,
    run_adaptive,
    run_fixed,
    stability_function,
)
from .multistep import Grid, make_grid, march
from .probes import Orders, generic_like, per_order, rounding_shares, with_probes
from .step_control import FEWEST_STEPS, Tolerance
from .switches import Steps, can_jump, missed_jumps
from .vector_field import factor_dense
from .vibration import Runs, fits_grid, run_vibrations
