"""A full and a reduced system: making the one from the other, and comparing them."""

from .automatic import (
    CheckReport,
    find_band,
    read_box,
    read_request,
    reduce_adaptive,
    reduce_automatically,
)
from .comparison import (
    FrequencyError,
    TimeError,
    TransferFunction,
    Verification,
    error_over_peak,
    frequency_error,
    functions_of,
    on_diagonal,
    read_grid,
    read_rom,
    read_samples,
    spectral_norm,
    time_error,
    verify,
)
from .curves import ResponseCurve, backbone, forced_response
from .interpolation import interpolate
from .modal import Modes, modes, table_of
from .points import Points, log_points
from .projection import MassMatrix, project
from .reduce import reduce
from .result import Reduction, check_reduction, report_of
from .states import FreeResponses, StateChecks
from .tuning import tune
