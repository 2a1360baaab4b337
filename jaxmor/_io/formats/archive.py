"""Zip archives of .npy arrays, which both .npz and the native format are."""

import functools
import math
import os
import tokenize
import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy

from .variables import MAX_INFLATION, FileError, Variable, as_float, check_declared, damaged

PICKLED = "pickled object, which is never read"


def open_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    try:
        info = archive.getinfo(name)
    except KeyError:
        raise damaged(f"the archive has no member `{name}`") from None
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or info.flag_bits & 1:
        raise FileError(f"`{name}` is encrypted, or compressed by a method other than deflate.")
    available = min(info.compress_size, os.path.getsize(str(archive.filename)))
    if info.file_size > available * (MAX_INFLATION if info.compress_type else 1):
        raise damaged(f"`{name}` declares {info.file_size:,} bytes, more than the archive holds")
    return archive.open(info)


def _header(stream: IO[bytes], name: str) -> tuple[tuple[int, ...], np.dtype]:
    try:
        is_first_version = npy.read_magic(stream) == (1, 0)
        read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read(stream)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError):
        raise damaged(f"`{name}` is not a NumPy array") from None
    return shape, dtype


def read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with open_member(archive, name) as stream:
        shape, dtype = _header(stream, name)
        if dtype.kind not in "biufc":
            raise FileError(f"`{name}` must hold numbers, got the type {dtype}.")
        check_declared(name, shape)
        if stream.tell() + math.prod(shape) * dtype.itemsize != archive.getinfo(name).file_size:
            raise damaged(f"the length of `{name}` does not match its declared shape {shape}")
        stream.seek(0)
        try:
            return npy.read_array(stream, allow_pickle=False)
        except ValueError:
            raise damaged(f"`{name}` ends early") from None


def write_array(archive: zipfile.ZipFile, name: str, array: np.ndarray) -> None:
    with archive.open(member_info(name), "w", force_zip64=array.nbytes > 2**30) as stream:
        npy.write_array(stream, array, allow_pickle=False)


def member_info(name: str) -> zipfile.ZipInfo:
    """The default date is fixed, so equal systems give equal files."""
    info = zipfile.ZipInfo(name)
    info.compress_type, info.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
    return info


def read_npz(archive: zipfile.ZipFile) -> list[Variable]:
    def read(member: str) -> np.ndarray:
        return as_float(read_array(archive, member))

    variables = []
    for member in archive.namelist():
        # Opening every member compares its two copies of the name, so damage cannot hide one.
        with open_member(archive, member) as stream:
            if not member.endswith(".npy"):
                continue
            shape, dtype = _header(stream, member)
        name = member.removesuffix(".npy")
        if dtype.kind in "biufc":
            variables.append(Variable(name, shape, functools.partial(read, member)))
        else:
            kind = PICKLED if dtype.hasobject else "text or records"
            variables.append(Variable(name, shape, kind=kind))
    return variables
