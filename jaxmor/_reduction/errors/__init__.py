"""Estimating the error of a reduced model against a wider one: in frequency, and in time."""

from .base import ErrorEstimator, Estimate, WorstOf
from .enrichment import EnrichedModel, Moments, Rows, element_count, has_costly_terms
from .field import FieldNorms
from .frequency import ACCURATE, FrequencyErrorEstimator
from .grid_runs import grid_of, run_on_grid
from .padding import padded
from .reference import LEAST_PEAK, TransientReference
from .sustained import LongRun, SustainedReference, account_of, pumped_rows
from .transient import TransientErrorEstimator
from .vibrations import Tolerances, Vibrations
from .widening import Reference
