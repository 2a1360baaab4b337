"""One system: how it is built, and what can be read off it."""

from .coefficients import Coefficient, constant, delay, evaluate, parameter, tabulate
from .connect import (
    MOST_VARYING,
    Embedded,
    LoopGain,
    Mapped,
    Port,
    eliminate_rows,
    feedback,
    interconnect,
    loop_gain,
    mapped,
    port_rows,
    read_port_list,
)
from .describe import ranges
from .diagnosis import SINGULAR, likely_slips, refuse_empty_rows, with_diagnosis
from .equations import (
    anonymous,
    check_band,
    check_box,
    check_inputs,
    check_jumps,
    check_parameter_count,
    check_spectrum,
    coefficients_of,
    degree_of,
    factor_at,
    forms_of,
    given_names,
    names_of,
    read_parameters,
    remember,
    replaced,
    resident,
    solver_of,
    terms_of,
    time_order,
    uses_velocity,
    validity_of,
    with_metadata,
)
from .expansion import expanded, from_rhs, keeps_rhs
from .fit import FitBasis, Fitted, centred, fitted, stretched
from .forces import ForceKernel, Motion, Terms, coloured_tangent, force, tangent
from .functions import UserFunction, as_pytree, inspect_function
from .hysteresis import LOSS_FACTOR, has_loss_factor
from .metadata import (
    UNCHECKED_JUMP,
    Leakage,
    Names,
    Validity,
    relative_jumps,
    warn_where,
    with_slack,
)
from .plain import USE_NATIVE, as_matrices, check_explicit, concrete_system, to_numpy
from .stability import (
    MARGINAL,
    SMALL,
    Roots,
    Verdict,
    assess_stability,
    companion,
    equilibrate,
    frequency_scale,
    is_passive,
    is_stable,
    judge,
    name_poles,
    passivity_shortfall,
    pencil_eigenvalues,
    poles,
    polynomial_eigenvalues,
    refuse_loss_factor,
    with_delays,
)
from .structures import first_order, fractional, second_order, time_delay
from .sums import MatrixSum, PowerOfS, affine, as_sum, power_blocks, structured, sum_by_factor
from .system import System, about_rest, check_system, join, read_system, rebuild
from .terms import (
    MAX_DEGREE,
    STRIDE,
    Elements,
    Form,
    Hadamard,
    Monomials,
    Pointwise,
    Remainder,
    Slice,
    Taylor,
    Term,
    Whole,
    check_tensor_size,
    elements,
    hadamard,
    kronecker,
    make_pointwise,
    matricize,
    monomial_index,
    monomials,
    pointwise,
    polynomial,
    polynomials,
    read_function,
    slopes,
    submatrix,
    summands,
    symmetrize,
)
from .transfer import FUNCTIONS, describe_point, plan_transfer, refuse_branch_point, sample_checked
