"""Evaluating a projected term that is no polynomial at a few of its rows or elements."""

from .sampling import RowSampling, hyperreduce, sample_count
