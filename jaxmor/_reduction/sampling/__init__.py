"""Where a model is looked at: bands, boxes, grids, tuples of tones, and probes in time."""

from .band import row_rates, scan_band
from .domain import OFFSET, UNDAMPED, SampleGrid, SamplingDomain, corners, poles_near
from .intermodulation import IntermodulationLoads, intermodulation
from .probes import (
    PERIODS_AT_RESONANCE,
    SAMPLES,
    TRAINING,
    Probe,
    checking_probes,
    make_probes,
    training_probes,
)
from .sustained import periods_to_ring_up, ringing_poles, settling_time, sustained_probes
