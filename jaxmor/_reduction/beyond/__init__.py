"""What a reduced model does beyond its outputs from rest, in its band and at constant parameters.

Each file compares it with the surrogate: outside the band, after a jump of the parameters, in the
whole state, and from an initial state.
"""

from .band import leakage_against, leakage_of, tolerance_in_time
from .field import StatePairs, fit_field, harmonic_pairs
from .jumps import JumpErrorEstimator, JumpLoads, parameters_can_jump
from .starts import free_responses
