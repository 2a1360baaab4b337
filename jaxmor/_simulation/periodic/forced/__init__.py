"""The response to a harmonic input: one branch across a band, its stability, and all the others."""

from .atlas import MOST_PERIODS, Atlas, merged
from .problem import Forced
from .stability import Branch, judge
