"""Names for what the signatures take."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike

AnyArray: TypeAlias = np.ndarray | Array
"""NumPy where the values are concrete, and JAX where they are traced or on a device."""

Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
"""A user's number, array or nested list, not yet checked."""

Box: TypeAlias = Sequence[Numbers]
"""The corners `(lower, upper)` of a range of parameters."""

Scalar: TypeAlias = ArrayLike
"""One number, which may be traced."""

Real: TypeAlias = float | AnyArray
"""One real number that has been checked, and may be traced."""

HostMatrix: TypeAlias = np.ndarray | sp.sparray

SameArray = TypeVar("SameArray", bound=AnyArray)
"""An array of the library that the arguments are from."""
