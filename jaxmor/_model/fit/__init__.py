"""The built-in functions of p that `reduce(build)` fits."""

from .basis import FitBasis, centred, stretched
from .coefficient import Fitted, fitted
