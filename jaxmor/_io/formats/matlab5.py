"""MAT-files of versions 5 to 7.

`scipy.io.loadmat` allocates whatever a header declares and can crash the interpreter on a damaged
file, also where the shapes from `whosmat` are sound. So the few element types that hold matrices
are read here, with every length checked.
"""

import functools
import math
import struct
import zlib
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..._support import HostMatrix
from .variables import MAX_INFLATION, Variable, as_float, check_declared, damaged

MAX_DEPTH = 4
"""Structs and cell arrays nested more deeply are not searched."""

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"}
_TYPES |= {7: "f4", 9: "f8"}
"""NumPy's type for each of MATLAB's codes: integers, then floating point."""
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _TEXT, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_NUMERIC = range(6, 16)
_COMPLEX, _LOGICAL = 0x800, 0x200
_HEADER_BYTES = 1024
"""Enough for the flags, shape and name of a variable, so only this is inflated to list it."""

_MAX_AXES = 32
"""More than any model needs, and few enough for the shape to fit in `_HEADER_BYTES`."""


class _Elements:
    """A run of tagged data elements."""

    def __init__(self, data: memoryview, order: str):
        self.data, self.order, self.position = data, order, 0

    def take(self) -> tuple[int, memoryview]:
        start = self.position
        if start + 8 > len(self.data):
            raise damaged("it ends inside a variable")
        kind, length = struct.unpack_from(self.order + "II", self.data, start)
        if kind >> 16:  # Up to four bytes share their tag's word.
            self.position += 8
            return kind & 0xFFFF, self.data[start + 4 : start + 4 + min(kind >> 16, 4)]
        if length > (left := len(self.data) - start - 8):
            raise damaged(f"a variable declares {length:,} bytes where {left:,} remain")
        self.position += 8 + length + (0 if kind == _COMPRESSED else -length % 8)
        return kind, self.data[start + 8 : start + 8 + length]

    def numbers(self, kinds: str = "iuf") -> np.ndarray:
        kind, data = self.take()
        dtype = np.dtype(self.order + _TYPES.get(kind, "S1"))
        if dtype.kind not in kinds or len(data) % dtype.itemsize:
            raise damaged("a variable's numbers have an unknown type")
        return np.frombuffer(data, dtype)

    def matrix(self) -> memoryview:
        kind, data = self.take()
        if kind != _MATRIX:
            raise damaged("a struct or cell array holds an unknown element")
        return data

    def header(self) -> tuple[int, tuple[int, ...], str]:
        """The flags, shape and name that start a variable."""
        flags = self.numbers("iu")
        if len(flags) != 2:
            raise damaged("a variable has no header")
        shape = () if int(flags[0]) & 0xFF == _OPAQUE else tuple(self.numbers("iu").tolist())
        if min(shape, default=0) < 0 or len(shape) > _MAX_AXES:
            raise damaged("a variable declares an impossible shape")
        return int(flags[0]), shape, bytes(self.take()[1]).decode("latin-1")


def _inflate(data: memoryview, order: str, whole: bool) -> memoryview:
    inflater = zlib.decompressobj()
    tag = inflater.decompress(data if whole else data[: 4 * _HEADER_BYTES], 8)
    kind, length = struct.unpack(order + "II", tag.ljust(8, b"\0"))
    if kind != _MATRIX or length > MAX_INFLATION * len(data):
        raise damaged(f"a compressed variable of {len(data):,} bytes declares {length:,}")
    body = inflater.decompress(inflater.unconsumed_tail, length + 8 if whole else _HEADER_BYTES)
    # Some writers end with the mark of a flush, and leave out the checksum.
    flushed = data[-4:] == b"\0\0\xff\xff" and len(body) == length
    if whole and not (inflater.eof or flushed):
        raise damaged("a compressed variable does not have its declared length")
    return memoryview(body)


def _read_dense(name: str, body: Callable[[], _Elements], shape: tuple[int, ...]) -> np.ndarray:
    check_declared(name, shape)
    elements = body()
    parts = [elements.numbers() for _ in range(1 + bool(elements.header()[0] & _COMPLEX))]
    if any(len(part) != math.prod(shape) for part in parts):
        raise damaged(f"`{name}` declares {math.prod(shape):,} entries but has {len(parts[0]):,}")
    values = as_float(parts[0]) if len(parts) == 1 else as_float(parts[0]) + 1j * parts[1]
    return values.reshape(shape, order="F")


def compressed_columns(
    name: str, shape: tuple[int, ...], values: np.ndarray, rows: np.ndarray, pointers: np.ndarray
) -> sp.coo_array:
    """MATLAB's sparse storage, checked because SciPy trusts the indices it is given."""
    pointers = pointers.astype(np.int64)
    if len(pointers) != shape[1] + 1 or pointers[0] != 0 or (np.diff(pointers) < 0).any():
        raise damaged(f"the column pointers of `{name}` do not fit its shape")
    count = int(pointers[-1])
    check_declared(name, shape, count)
    rows = rows[:count].astype(np.int64)
    if min(len(rows), len(values)) < count or ((rows < 0) | (rows >= shape[0])).any():
        raise damaged(f"the entries of `{name}` do not fit its shape")
    columns = np.searchsorted(pointers, np.arange(count), side="right") - 1
    return sp.coo_array((as_float(values[:count]), (rows, columns)), shape=shape)


def _read_sparse(name: str, body: Callable[[], _Elements], shape: tuple[int, ...]) -> HostMatrix:
    if len(shape) != 2:
        raise damaged(f"the sparse `{name}` is not a matrix")
    check_declared(name, shape, 0)
    elements = body()
    flags = elements.header()[0]
    rows, pointers = elements.numbers("iu"), elements.numbers("iu")
    kind, data = elements.take() if flags & _LOGICAL else (0, memoryview(b""))
    if not flags & _LOGICAL:
        values = elements.numbers()
    elif kind in _TYPES and len(data) >= len(rows) * np.dtype(_TYPES[kind]).itemsize:
        values = np.frombuffer(data, elements.order + _TYPES[kind], len(rows))
    else:  # MATLAB writes logical values as bytes, even under the tag of doubles.
        values = np.frombuffer(data, np.uint8)
    if flags & _COMPLEX:
        imaginary = elements.numbers()
        if len(imaginary) != len(values):
            raise damaged(f"the real and imaginary parts of `{name}` differ in length")
        values = as_float(values) + 1j * imaginary
    return compressed_columns(name, shape, values, rows, pointers)


def _variables(
    head: memoryview, order: str, depth: int, name: str = "", whole: Callable | None = None
) -> list[Variable]:
    """One variable, or the fields of a struct. `whole()` gives the data that `head` starts."""
    if not len(head):
        return [Variable(name, (0, 0), lambda: np.zeros((0, 0)))]
    flags, shape, own_name = _Elements(head, order).header()
    name, kind = name or own_name, flags & 0xFF

    def body() -> _Elements:
        return _Elements(head if whole is None else whole(), order)

    def cells() -> list[Variable]:
        (elements := body()).header()
        return [
            _variables(elements.matrix(), order, MAX_DEPTH, f"{name}{{{i + 1}}}")[0]
            for i in range(math.prod(shape))
        ]

    if kind in _NUMERIC or kind == _SPARSE:
        read = _read_sparse if kind == _SPARSE else _read_dense
        return [Variable(name, shape, functools.partial(read, name, body, shape))]
    if kind == _CELL:
        return [Variable(name, shape, cells=cells, kind="cell array")]
    if kind == _STRUCT and math.prod(shape) == 1 and depth < MAX_DEPTH:
        (elements := body()).header()
        width, text = int(elements.numbers("iu").sum()), bytes(elements.take()[1])
        fields = [text[i : i + width].split(b"\0")[0] for i in range(0, len(text), max(width, 1))]
        names = [f"{name}.{field.decode('latin-1')}" for field in fields]
        return [v for n in names for v in _variables(elements.matrix(), order, depth + 1, n)]
    if not 0 < kind <= _OPAQUE + 1:
        raise damaged(f"`{name}` has the unknown class {kind}")
    kinds = {_STRUCT: "struct array", _TEXT: "text"}
    return [Variable(name, shape, kind=kinds.get(kind, "MATLAB object"))]


def read_matlab5(content: bytes) -> list[Variable]:
    order = "<" if content[126:128] == b"IM" else ">"
    elements, variables = _Elements(memoryview(content)[128:], order), []
    while elements.position < len(elements.data):
        kind, data = elements.take()
        if kind == _COMPRESSED:
            whole = functools.partial(_inflate, data, order, True)
            variables += _variables(_inflate(data, order, False), order, 0, whole=whole)
        elif kind == _MATRIX:
            variables += _variables(data, order, 0)
        else:
            raise damaged(f"it holds an element of the unknown type {kind}")
    # MATLAB keeps the data of its objects in a variable without a name.
    return [variable for variable in variables if variable.name]
