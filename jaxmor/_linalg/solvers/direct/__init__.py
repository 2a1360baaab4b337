"""Sparse direct solves on the host, in NumPy: one analysis per pattern, and checked factors."""

from .factors import Factors
from .methods import Cost
from .pattern import Pattern
