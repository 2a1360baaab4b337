"""Estimating the error of a reduced model against a wider one: in frequency, in time, on orbits."""

from .base import ErrorEstimator, Estimate, WorstOf
from .enrichment import EnrichedModel, element_count, has_costly_terms
from .field import FieldNorms
from .frequency import ACCURATE, FrequencyErrorEstimator
from .grid_runs import grid_of, run_on_grid
from .periodic import PeriodicReference
from .reference import LEAST_PEAK, TransientReference
from .transient import TransientErrorEstimator
