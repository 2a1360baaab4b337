"""A small model as pure functions, for the user's own loops: one sample in time, or its rate."""

from .field import vector_field
from .system import DiscreteSystem, discretize, has_jumping_outputs, outputs_after_jumps
