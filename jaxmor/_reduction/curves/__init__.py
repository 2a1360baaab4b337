"""Resonance curves and backbones: the public functions, and their result."""

from .response import backbone, forced_response
from .result import ResponseCurve
