"""What every layer needs: arrays, checks, settings, threads and compilation. It knows no matrix."""

from .arrays import (
    add_up,
    by_parts,
    complex_dtype,
    epsilon,
    is_batched,
    is_eager,
    is_traced,
    library,
    namespace,
    nearby,
    norm,
    pad_rows,
    ratio,
    real_dtype,
    stopped,
    stored_values,
    to_dense,
    to_device,
)
from .checks import (
    MAX_ENTRIES,
    AccuracyWarning,
    StabilityWarning,
    as_count,
    as_fraction,
    as_numbers,
    as_real,
    as_vector,
    check_size,
    fail_if,
    warn,
    warn_if,
)
from .compile import jittable, kernel_hint, one_kernel, quick_jit
from .derivatives import (
    along,
    by_jacobian,
    derivatives,
    first_order_only,
    flatten,
    no_tangent,
    push_forward,
    variation,
    with_rule,
    without_zeros,
)
from .devices import on_cpu
from .optional import require
from .progress import progress_bar, stages
from .settings import check_fits, configure, machine_memory, settings
from .snapshot import Snapshot
from .threads import (
    Task,
    batches_can_deadlock,
    compiled_side_by_side,
    core_count,
    one_at_a_time,
    serial_blas,
    side_by_side,
    threaded_blas,
)
from .types import AnyArray, Box, HostMatrix, Numbers, Real, SameArray, Scalar
