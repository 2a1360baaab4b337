"""What a reduced model must have exactly: the response at infinity, the poles at zero and on the
right, the static gain, stability and passivity. Each acts on one small model.
"""

from .base import Constraint
from .gain import include_static, static_vectors
from .passivity import Passivity, refuse_active, refuse_unstructured
from .poles import can_split, find_parts
from .preserved import PreservedModes
from .rightmost import BoxSearch
from .stability import Stability
