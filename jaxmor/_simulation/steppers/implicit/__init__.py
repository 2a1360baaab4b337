"""The Radau IIA method, which serves every structure, stiff or not."""

from .adjoint import run_adaptive
from .fixed import run_fixed
from .jacobians import dense_jacobian, host_of
from .radau import INTEGRATE, NODES
