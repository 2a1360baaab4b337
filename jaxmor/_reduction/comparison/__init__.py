"""Measuring a reduced system against the full one, in frequency and in time."""

from .frequency import FrequencyError, error_over_peak, frequency_error, on_diagonal, spectral_norm
from .pairs import TransferFunction, functions_of, read_grid, read_rom, read_samples
from .theorems import Verification, verify
from .transient import TimeError, outputs, time_error
