"""Writing a system's plain matrices for other tools."""

import zipfile
from typing import IO

import scipy.io
import scipy.sparse as sp

from ..._model import USE_NATIVE, check_explicit
from ..._support import HostMatrix, to_dense
from .archive import write_array
from .variables import MAX_DIMENSION

_MAX_MAT_BYTES = 2**31 - 2**10
"""The format's 2 GiB for a variable, less room for its header."""

_SECOND_ORDER = {"D": "E", "C": "Cp", "feedthrough": "D"}


def _renamed(matrices: dict[str, HostMatrix]) -> dict[str, HostMatrix]:
    # pyMOR's letters leave no doubt about D and C, and many files have an unrelated `alpha`.
    names = _SECOND_ORDER if "M" in matrices else {"alpha": "fractional_alpha"}
    # With B last, a file that is cut off between two variables cannot pass for a simpler model.
    return {names.get(key, key): matrices[key] for key in sorted(matrices, key=lambda k: k == "B")}


def write_mat(file: IO[bytes], matrices: dict[str, HostMatrix]) -> None:
    for key, value in matrices.items():
        sparse = sp.issparse(value)
        if sparse and value.shape[1] > MAX_DIMENSION:
            raise ValueError(
                f"`{key}` has {value.shape[1]:,} columns, above the limit of {MAX_DIMENSION:,} for "
                f"a .mat file, which stores a pointer for each. {USE_NATIVE}"
            )
        size = value.size * value.dtype.itemsize
        if size + (4 * (value.size + value.shape[1]) if sparse else 0) > _MAX_MAT_BYTES:
            raise ValueError(f"`{key}` is above a .mat file's limit of 2 GiB. {USE_NATIVE}")
    scipy.io.savemat(file, _renamed(matrices), do_compression=True)


def write_npz(file: IO[bytes], matrices: dict[str, HostMatrix]) -> None:
    for key, value in matrices.items():
        if sp.issparse(value):
            check_explicit(value.shape[0] * value.shape[1], key)
    with zipfile.ZipFile(file, "w") as archive:
        for key, value in _renamed(matrices).items():
            write_array(archive, f"{key}.npy", to_dense(value))
