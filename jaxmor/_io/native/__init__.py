"""jaxmor's own file format, which holds any system whole."""

from .functions import provide_functions
from .reader import MANIFEST, read_native
from .writer import write_native
