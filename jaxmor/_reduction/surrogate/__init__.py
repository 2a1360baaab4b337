"""The surrogate: a wide projection that stands in for the full model, from few factorizations of K.

It knows the full system and its factors, and no measure of a reduced model's error. All of it runs
in NumPy, since its sizes change at every step and would each be compiled.
"""

from .factorizations import FactorizationCache
from .full import Columns, FullModel, as_columns, in_batches
from .loads import Equations, ForceLoads, PortLoads, affordable_loads
from .projected import (
    PORT_MARGIN,
    ProjectedModel,
    SweepSolution,
    above,
    by_port,
    gaps,
    norms,
    peaks_by_parameter,
    peaks_of,
)
from .surrogate import Surrogate
