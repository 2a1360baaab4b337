"""What only a long run at resonance shows: the modes that it pumps, and the error in its course."""

from .check import LongRun, account_of
from .pumping import pumped_rows
from .reference import SustainedReference
