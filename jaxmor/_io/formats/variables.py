"""What every reader returns: named arrays whose shapes are known before they are read."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Int

from ..._support import MAX_ENTRIES, HostMatrix, stored_values

MAX_DIMENSION = 2**24
"""The most states, inputs or outputs."""

MAX_INFLATION = 1040
"""Deflate cannot expand its input by more, so a header that claims to is wrong."""

_LARGEST_EXACT = 2**53 - 1
"""Doubles hold every whole number up to this."""

DIRECTIONS = 100
"""A direction has at most two digits."""

STRUCTURAL_CARDS = "cards, which are not read"
"""The kind of a variable that stands for a deck's elements or constraints of one name."""

Labels: TypeAlias = Int[np.ndarray, " rows"]
"""Each is `DIRECTIONS * node + direction`."""


def label_text(label: int) -> str:
    return "{}:{}".format(*divmod(int(label), DIRECTIONS))


class FileError(ValueError):
    """A fault of the file; `load` puts the path in front."""


def damaged(reason: str) -> FileError:
    return FileError(f"The file is truncated or corrupt: {reason}.")


@contextlib.contextmanager
def reported_by(reader: str, *errors: type[Exception]) -> Iterator[None]:
    """Turn the `errors` that another library runs into on a damaged file into a `FileError`."""
    try:
        yield
    except FileError:
        raise
    except errors as error:
        raise damaged(f"{reader} reports {str(error)!r:.200}") from None


def format_shape(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape)) or "scalar"


def check_declared(name: str, shape: Sequence[int], stored: int | None = None) -> None:
    """Refuse a header before anything is allocated. `stored` counts a sparse matrix's entries."""
    entries = math.prod(shape) if stored is None else stored
    if min([entries, *shape]) < 0:
        raise damaged(f"`{name}` declares a negative size")
    if entries > MAX_ENTRIES:
        raise FileError(
            f"`{name}` declares {entries:,} entries (shape {format_shape(shape)}), above the limit "
            f"of {MAX_ENTRIES:,}."
        )
    # A Kronecker matrix may have any number of columns, which cost nothing while it is sparse.
    if stored is not None and (shape[0] > MAX_DIMENSION or shape[1] >= 2**63):
        raise FileError(
            f"`{name}` declares the shape {format_shape(shape)}, above the limit of "
            f"{MAX_DIMENSION:,} states, inputs or outputs."
        )


def as_float(array: np.ndarray) -> np.ndarray:
    """Integers wrap round when they are negated or added, so convert before anything else."""
    return np.asarray(array, complex if array.dtype.kind == "c" else float)


def is_zero(matrix: HostMatrix) -> bool:
    """Whether a matrix is missing, or holds only zeros."""
    return matrix is None or not (hasattr(matrix, "matrices") or stored_values(matrix).any())


def entry_positions(
    name: str, index: np.ndarray, shape: tuple[int, int]
) -> Int[np.ndarray, "2 count"]:
    """Rows and columns from 0, for a table whose two columns count them from 1."""
    limits = [min(size, _LARGEST_EXACT) for size in shape]
    inside = (index >= 1) & (index <= limits) & (index == np.rint(index))
    for k in np.flatnonzero(~inside.all(axis=1))[:1]:
        raise damaged(
            f"entry {k + 1} of `{name}` is at ({index[k, 0]:g}, {index[k, 1]:g}), outside "
            f"{format_shape(shape)} (indices count from 1)"
        )
    return index.T.astype(np.int32 if max(shape) < 2**31 else np.int64) - 1


def mirrored(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, images: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries, followed by the `images` of those off the diagonal, on its other side."""
    off = rows != columns
    return np.r_[rows, columns[off]], np.r_[columns, rows[off]], np.r_[values, images[off]]


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """A named array in a file. Nothing is allocated for it until `read` is called."""

    name: str
    """A struct's fields are named `struct.field`."""
    shape: tuple[int, ...]
    read: Callable[[], HostMatrix] | None = None
    """Gives a floating-point array, dense or sparse; `None` unless the variable holds numbers."""
    cells: Callable[[], list["Variable"]] | None = None
    kind: str = ""
    """What it is instead of numbers."""
    file: str = ""
    """Its own file, if it is one of a set."""
    alias: str = ""
    """The usual name of what its format or its file's name says it is."""
    labels: Labels | None = None
    """Those of its rows."""
    parts: tuple["Variable | None", ...] = ()
    """For `A0 + p[0] A1 + ...`, the summands."""
    source: "Variable | None" = None
    """What it is the transpose, the negative or another reading of."""
    in_role: Callable[[str], "Variable"] | None = None
    """For a file that leaves its shape and symmetry open: the matrix that it is in a given role."""

    @property
    def label(self) -> str:
        return self.file or self.name

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        shape = format_shape(self.shape) if self.shape or self.read else ""
        return f"{self.label} ({f'{shape} {self.kind}'.strip()})"
