"""`reduce(..., interface=)`: a structure that is to be joined to others."""

from .pipeline import reduce_part
