"""The Radau IIA method, which serves every structure, stiff or not."""

from .fixed import run_fixed
from .jacobians import host_of, jacobian_like
from .radau import EXTRAPOLATE, INTEGRATE, NODES, stability_function
from .replay import run_adaptive
