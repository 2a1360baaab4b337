"""The Radau IIA method, which serves every structure, stiff or not."""

from .adjoint import run_adaptive
from .fixed import run_fixed
from .jacobians import Point, dense_jacobian, host_of, jacobian_like
from .radau import INTEGRATE, NODES
from .vibration import Runs, run_vibrations, vibrates
