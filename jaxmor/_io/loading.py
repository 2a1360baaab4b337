"""`load`: recognizing the format from the content."""

import errno
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from jaxtyping import ArrayLike

from .._model import System
from .._reduction import Reduction
from .decks import is_deck, load_deck
from .formats import (
    FileError,
    Folders,
    SourceFile,
    Variable,
    damaged,
    is_matrix,
    is_tar,
    open_matlab73,
    read_full,
    read_matlab5,
    read_npz,
    read_op4,
    read_punch,
    read_set,
    tar_folders,
    zip_folders,
)
from .native import MANIFEST, read_native
from .paths import as_path, protect
from .recognize import Found, Names, Ports, RowsLike, build_system, check_names, read_ports

_HINTS = {
    b"\x1f\x8b": "Only text files and tar archives are read gzipped; unpack this one first.",
    b"\x89HDF": "It is HDF5 without MATLAB's header; save it with `save -v7`.",
    b"# Created by Octave": "It is in Octave's text format; save it with `save -v7`.",
    b"\x93NUMPY": "It is a single array; put A, B and C in one file with `numpy.savez`.",
    b"*": "If it is from Abaqus, write it with *MATRIX OUTPUT, and not *ELEMENT MATRIX OUTPUT.",
    b"version https://git-lfs": "It is a Git LFS pointer; fetch the file with `git lfs pull`.",
}


def load(
    path: str | os.PathLike[str],
    *,
    names: Mapping[str, str | Sequence[str | None] | None] | None = None,
    functions: Mapping[str, Callable[..., ArrayLike]] | None = None,
    drive: RowsLike | None = None,
    sense: RowsLike | None = None,
    rayleigh: tuple[float, float] | None = None,
) -> System | Reduction:
    """Read a system from a native, MATLAB or .npz file, from Matrix Market files, from what
    Abaqus, Ansys, CalculiX or Nastran wrote, or from an `.inp` deck, which CalculiX assembles.

    Matrices are known by their usual names in any letter case: `A B C E D`, or `M K B C Cv` with
    `D` or `E` as the damping, and `N` and `H` for bilinear and polynomial terms. Nothing is
    unpickled. A file that is ambiguous, incomplete or damaged raises a `ValueError`.

    The result is a `System`, unless the file is from `save` with `bases=True`: that gives the
    `Reduction` back.

    Args:
        path: a file. For a set of them (`model.A`, `model_B.mtx.gz`, `jobSTIF1.mtx`, ...), any of
            its files, their common stem, their folder, or a zip or tar archive.
        names: the variable for each role that the usual names do not settle, as in
            `{"A": "-sys.stiff", "C": "B.T", "E": None, "N": ["N_a", None]}`. For a matrix,
            `["A0", "A1", "A2"]` is `A0 + p[0] A1 + p[1] A2`. `"unused"` lists the matrices that
            are no part of the model.
        functions: for a native file, the functions that `save` stored by name.
        drive, sense: the inputs and the outputs, as rows of the file (from 0) or as labels such as
            `"101:3"` (node and direction). A deck takes sets too, as in `"TIP:3"`. An output may
            end in `":velocity"` or `":acceleration"`. `sense` defaults to `drive`.
        rayleigh: `(alpha, beta)`, which adds `alpha M + beta K` to the damping.

    Warns:
        UserWarning: of unused vectors and rectangular matrices that fit the model, and of empty
            rows, which are dropped. For a deck, of analyses that are no part of the model.
    """
    found = _find(path, names, read_ports(drive, sense, rayleigh), functions)
    return found if isinstance(found, Reduction) else found.system


class _LoadOptions(NamedTuple):
    """The arguments of `load`, checked."""

    names: Names
    ports: Ports
    functions: Mapping[str, Callable[..., ArrayLike]]

    def build(self, variables: list[Variable], column_major: bool = True) -> Found:
        return build_system(variables, self.names, self.ports, column_major)

    def read_set(self, files: list[SourceFile], name: str | None, where: object) -> list[Variable]:
        lists = (x.split(",") if isinstance(x, str) else x or [] for x in self.names.values())
        wanted = {
            x.strip().removeprefix("-").removesuffix(".T") for part in lists for x in part if x
        }
        return read_set(files, name, str(where), wanted)


def find_model(
    path: str | os.PathLike[str], names: object, ports: Ports, functions: object = None
) -> Found:
    """`load`, with the variables that the system was made from."""
    found = _find(path, names, ports, functions)
    return Found(found.rom, {}) if isinstance(found, Reduction) else found


def _find(
    path: str | os.PathLike[str], names: object, ports: Ports, functions: object
) -> Found | Reduction:
    source, roles = as_path(path), check_names(names)
    if functions is not None and not isinstance(functions, Mapping):
        raise TypeError('`functions` must map names to functions, as in {"kernel": kernel}.')
    try:
        return _load(source, _LoadOptions(roles, ports, functions or {}))
    except FileError as error:
        raise ValueError(f"Cannot load {source}. {error}") from None
    except zlib.error as error:
        raise ValueError(f"Cannot load {source}. {damaged(str(error))}") from None


def _load(path: Path, options: _LoadOptions) -> Found | Reduction:
    # The path may go on within an archive.
    file = next((x for x in (path, *path.parents) if x.is_file()), None)
    if file is not None:
        with file.open("rb") as stream:
            start = stream.read(512)
        if start.startswith(b"PK"):
            return _load_zip(file, path, options)
        if start.strip(b"\0") and is_tar(file):
            protect(file)
            with tar_folders(file) as folders:
                return _load_within(folders, file, path, options)
        if file == path and (found := _load_file(path, start, options)) is not None:
            protect(file)
            return found
    folder, name = (path, None) if path.is_dir() else (path.parent, path.name)
    files = [
        SourceFile.at(f) for f in folder.glob("*") if f.is_file() and not f.name.startswith(".")
    ]
    if variables := options.read_set(files, name, folder):
        return options.build(variables)
    if path.is_dir():
        raise FileError("The folder has no Matrix Market files. For other formats, name the file.")
    raise FileNotFoundError(
        errno.ENOENT, "No such file, and no Matrix Market files with this stem", str(path)
    )


def _load_file(path: Path, start: bytes, options: _LoadOptions) -> Found | None:
    """The model, or `None` if the file is one of a set."""
    if start[124:128] in (b"\x00\x02IM", b"\x02\x00MI"):
        with open_matlab73(path) as variables:
            return options.build(variables)
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return options.build(read_matlab5(path.read_bytes()))
    if not start or start.startswith(b"MATLAB"):
        raise damaged("its MATLAB header is incomplete" if start else "it is empty")
    for read in (read_full, read_op4):
        if (matrices := read(path, start)) is not None:
            return options.build(matrices)
    if is_deck(path) or (path.suffix.lower() == ".inp" and not is_matrix(SourceFile.at(path))):
        if options.names:
            raise ValueError(f"`names` does not apply to {path}, which is a deck.")
        return load_deck(path, options.ports)
    # Below a few cards, the lines of a punch file can look like a list of entries.
    if (matrices := read_punch(member := SourceFile.at(path))) is not None:
        return options.build(matrices)
    if is_matrix(member) or path.suffix.lower() == ".dof":
        return None
    hint = "".join(f" {h}" for magic, h in _HINTS.items() if start.startswith(magic))
    raise FileError(
        "It is not a jaxmor, MATLAB (v5 to v7.3) or .npz file, nor one of matrices from Abaqus, "
        f"Ansys, CalculiX or Nastran, nor a list of `row column value` lines, and does not "
        f"start with '%%MatrixMarket'.{hint}"
    )


def _load_within(folders: Folders, archive: Path, path: Path, options: _LoadOptions) -> Found:
    inner, sets = PurePosixPath(path.relative_to(archive).as_posix()), {}
    for folder, files in folders.items():
        if path == archive or folder in (str(inner), str(inner.parent)):
            name = None if str(inner) in (".", folder) else inner.name
            sets[archive / folder] = options.read_set(files, name, archive / folder)
    found = [where for where, variables in sets.items() if variables]
    if len(found) > 1:
        raise FileError(
            f"Several of its folders hold matrices. Name one, as in {str(found[-1])!r}."
        )
    if not found:
        raise FileError(
            "This archive holds no NumPy arrays, and no set of matrix files"
            f"{'' if path == archive else ' by that name'}. Unpack it and load its contents."
        )
    return options.build(sets[found[0]])


def _load_zip(file: Path, path: Path, options: _LoadOptions) -> Found | Reduction:
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.namelist()
            # A native file is jaxmor's own, and may be loaded, changed and saved again.
            if MANIFEST not in members:
                protect(file)
            if file != path or not any(x == MANIFEST or x.endswith(".npy") for x in members):
                return _load_within(zip_folders(archive), file, path, options)
            if MANIFEST not in members:
                return options.build(read_npz(archive), column_major=False)
            for name, value in {"names": options.names or None, **options.ports._asdict()}.items():
                if value is not None and name != "optional":
                    raise ValueError(f"`{name}` does not apply to {path}, which is a native file.")
            stored = read_native(archive, options.functions)
            return stored if isinstance(stored, Reduction) else Found(stored, {})
    except (zipfile.BadZipFile, EOFError, NotImplementedError, UnicodeDecodeError) as error:
        raise damaged(f"its zip archive cannot be read ({error})") from None
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        raise damaged("its zip archive points outside the file") from None


def is_part_of_a_model(path: Path) -> bool:
    """Whether it is a file of a set, which nothing here writes."""
    return is_matrix(SourceFile.at(path))
