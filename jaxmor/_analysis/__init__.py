from .frequency import FrequencyError, frequency_error
from .theorems import Verification, verify
from .transient import TimeError, time_error

__all__ = [
    "FrequencyError",
    "TimeError",
    "Verification",
    "frequency_error",
    "time_error",
    "verify",
]
