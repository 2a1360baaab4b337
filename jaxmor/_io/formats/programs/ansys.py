"""Ansys's binary file of assembled matrices, through ansys-mapdl-reader."""

import struct
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ...._support import require
from ..variables import FileError, Variable, damaged, reported_by
from .entries import as_labels, assemble, matrix_variable

_FAULTS = ValueError, LookupError, TypeError, OverflowError, EOFError
_EXPORT = "Write the matrices with *EXPORT in the MMF format"


def read_full(path: Path, start: bytes) -> list[Variable] | None:
    """K and M, or `None` if the file, which has this `start`, is of another format."""
    # The first record has 100 words, and the first of those is the kind of file.
    if start[:4] != struct.pack("<i", 100) or start[8:12] != struct.pack("<i", 4):
        return None
    what = f"The Ansys file {path}"
    reader = require("ansys.mapdl.reader.full", "ansys", what, "ansys-mapdl-reader")
    with reported_by("ansys-mapdl-reader", *_FAULTS):
        file = reader.FullFile(path)
        header = file._header
        # The library's compiled part follows these without looking.
        if 4 * max(header[key] for key in header if key.startswith("ptr")) > path.stat().st_size:
            raise damaged("its header points beyond its end")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Missing (mass|stiffness)")
            try:
                dofs, *matrices = file.load_km(sort=True)
            except NotImplementedError as error:
                raise FileError(f"{error}. {_EXPORT}.") from None
    for key, part in (("ntermDl", "a damping matrix"), ("ncefull", "constraint equations")):
        if header.get(key):
            raise FileError(f"It holds {part}, which cannot be read. {_EXPORT}.")
    labels, variables = as_labels(np.asarray(dofs, float) + [0, 1], path.name), []
    for name, alias, matrix in zip(("stiffness", "mass"), "KM", matrices):
        if matrix is not None:
            x = sp.coo_array(matrix)
            whole = assemble(name, x.shape, x.row, x.col, x.data, symmetric=True)
            variables.append(matrix_variable(name, whole, alias, labels))
    return variables
