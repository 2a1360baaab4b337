"""MAT-files of version 7.3, which are HDF5 files that store every array transposed."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._support import HostMatrix, require
from .matlab5 import MAX_DEPTH, compressed_columns
from .variables import (
    MAX_INFLATION,
    FileError,
    Variable,
    as_float,
    check_declared,
    damaged,
    reported_by,
)

if TYPE_CHECKING:
    import h5py

_NUMERIC = {"double", "single", "logical", "canonical empty"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_MAX_VARIABLES = 100_000
"""Links between groups can make a small file list variables without practical end."""

_reading = functools.partial(
    reported_by, "HDF5", OSError, KeyError, RuntimeError, TypeError, ValueError
)


def _array(dataset: "h5py.Dataset", name: str) -> np.ndarray:
    check_declared(name, dataset.shape[::-1])
    if dataset.external or dataset.is_virtual:
        raise FileError(f"`{name}` keeps its data in another file, which is not followed.")
    # HDF5 would fill in the chunks that are missing, however many.
    stored = dataset.id.get_storage_size()
    if dataset.size * dataset.dtype.itemsize > MAX_INFLATION * stored:
        held = f"only {stored:,} bytes" if stored else "none"
        raise damaged(f"`{name}` declares {dataset.size:,} entries but stores {held}")
    array = np.asarray(dataset[()])
    if array.dtype.names == ("real", "imag"):
        return as_float(array["real"]) + 1j * array["imag"]
    return array


def _read_dense(dataset: "h5py.Dataset", name: str) -> np.ndarray:
    with _reading():
        return as_float(_array(dataset, name)).T


def _read_sparse(group: "h5py.Group", name: str, shape: tuple[int, int]) -> HostMatrix:
    check_declared(name, shape, 0)
    with _reading():
        members = dict(_members(group))
        # A matrix of zeros has only its column pointers.
        values, rows, pointers = (
            _array(members[key], name).ravel() if key in members else np.zeros(0)
            for key in ("data", "ir", "jc")
        )
        return compressed_columns(name, shape, values, rows, pointers)


def _read_cells(dataset: "h5py.Dataset", name: str) -> list[Variable]:
    with _reading():
        return [
            next(_variables(dataset.file[reference], f"{name}{{{i + 1}}}", MAX_DEPTH))
            for i, reference in enumerate(_array(dataset, name).ravel())
        ]


def _members(group: "h5py.Group") -> Iterator[tuple[str, "h5py.HLObject"]]:
    import h5py

    for key in group:
        # Other links can lead out of the file.
        if not key.startswith("#") and isinstance(group.get(key, getlink=True), h5py.HardLink):
            yield key, group[key]


def _variables(node: "h5py.HLObject", name: str, depth: int) -> Iterator[Variable]:
    kind = node.attrs.get("MATLAB_class", "")
    kind = kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
    is_group = hasattr(node, "keys")
    if is_group and "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), int(node["jc"].size) - 1)
        yield Variable(name, shape, functools.partial(_read_sparse, node, name, shape))
    elif is_group and kind in ("struct", "") and depth < MAX_DEPTH:
        for key, member in _members(node):
            yield from _variables(member, f"{name}.{key}", depth + 1)
    elif is_group or not hasattr(node, "shape"):
        yield Variable(name, (), kind="MATLAB object")
    elif node.attrs.get("MATLAB_empty", 0):
        yield Variable(name, (0, 0), lambda: np.zeros((0, 0)))
    elif kind == "cell":
        cells = functools.partial(_read_cells, node, name)
        yield Variable(name, node.shape[::-1], cells=cells, kind="cell array")
    elif kind in _NUMERIC or (not kind and node.dtype.kind in "biufc"):
        yield Variable(name, node.shape[::-1], functools.partial(_read_dense, node, name))
    else:
        yield Variable(name, (), kind="text" if kind == "char" else "MATLAB object")


@contextlib.contextmanager
def open_matlab73(path: Path) -> Iterator[list[Variable]]:
    h5py = require("h5py", "hdf5", f"The MATLAB v7.3 file {path}")
    with _reading():
        file = h5py.File(path, "r")
    with file:
        variables = []
        with _reading():
            for variable in (v for key, node in _members(file) for v in _variables(node, key, 0)):
                variables.append(variable)
                if len(variables) > _MAX_VARIABLES:
                    raise FileError(f"It has more variables than the limit of {_MAX_VARIABLES:,}.")
        yield variables
