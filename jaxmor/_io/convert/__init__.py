"""To and from the models of pyMOR, python-control and SciPy."""

from .control import from_control, to_control
from .pymor import from_pymor, to_pymor
from .signal import from_scipy, to_scipy
