"""Path arguments, the files that models came from, and the one way in which files are replaced."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple


class _Stamp(NamedTuple):
    """A file as it is now. Its links and other spellings of its path have the same stamp."""

    device: int
    inode: int
    size: int
    modified: int


_SOURCES: set[_Stamp] = set()
"""The files that this process has read a model or a mesh from."""

_RESULTS: set[_Stamp] = set()
"""Those that it has written. It may read one back, and then write it again."""


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be a string or a Path, got {type(path).__name__}.")
    if not os.fspath(path):
        raise ValueError("`path` is empty.")
    return Path(path).expanduser()


def _stamp(path: Path) -> _Stamp:
    status = path.stat()
    return _Stamp(status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns)


def protect(path: Path) -> None:
    """Record that a model or a mesh comes from this file, so that no result replaces it."""
    stamp = _stamp(path)
    if stamp not in _RESULTS:
        _SOURCES.add(stamp)


def is_protected(path: Path) -> bool:
    return path.is_file() and _stamp(path) in _SOURCES


def foreign_file(path: Path, owner: Path) -> FileExistsError:
    """The refusal to replace a file that the user did not name, and that may be their own."""
    return FileExistsError(
        f"Writing {owner} would also replace {path}, which jaxmor did not write or which has been "
        "edited since. Move or delete that file, or choose another name."
    )


def check_target(path: Path) -> Path:
    """The file behind any links, if it may be replaced."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(f"`path` must name a file, but {path} is a folder.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"`path` is in the folder {target.parent}, which does not exist.")
    if target.exists() and not target.is_file():
        raise ValueError(f"`path` must name a regular file, but {path} is a device or a pipe.")
    # Renaming would get round the protection of a read-only file.
    if not os.access(target.parent, os.W_OK) or target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"`path` cannot be written: {path} or its folder is read-only.")
    if is_protected(target):
        raise ValueError(
            f"`path` would replace {path}, from which a model or a mesh was read. Choose another "
            "name, or delete that file first."
        )
    return target


def _hidden_beside(path: Path) -> Path:
    return path.with_name(f".jaxmor-{secrets.token_hex(8)}.tmp")


def _put_in_place(drafts: dict[Path, Path], obsolete: Sequence[Path]) -> None:
    """Give each target its draft, and delete the `obsolete` files: all of that, or none.

    The rename of the last target decides. Until then the other old files are only set aside, and
    all of them before a new one arrives, so that not even a killed process mixes old and new ones.
    """
    *sides, main = drafts
    backups = {old: _hidden_beside(old) for old in (*sides, *obsolete) if old.exists()}
    try:
        for old, backup in backups.items():
            os.rename(old, backup)
        for target, draft in drafts.items():
            os.replace(draft, target)
    finally:
        # An interrupt can fall between any two lines, so only the files tell how far it went.
        if drafts[main].exists():
            for target in sides:
                if not drafts[target].exists():
                    target.unlink()
            for old, backup in backups.items():
                if os.path.lexists(backup):
                    os.rename(backup, old)
        for backup in backups.values():
            backup.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing_all(paths: Sequence[Path], obsolete: Sequence[Path] = ()) -> Iterator[list[Path]]:
    """Empty files to fill, which take the places of `paths` only once all are complete.

    The `obsolete` files are deleted in the same step. After a failure or an interrupt, all files
    are as they were.
    """
    for path in obsolete:
        check_target(path)
    targets = [check_target(path) for path in paths]
    drafts = {target: _hidden_beside(target) for target in targets}
    if len(drafts) < len(targets):
        raise ValueError(f"Two of the files that make up {paths[-1]} are links to the same one.")
    try:
        for target, draft in drafts.items():
            draft.touch(exist_ok=False)
            if target.exists():
                shutil.copymode(target, draft)
        yield list(drafts.values())
        for draft in drafts.values():
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
        _put_in_place(drafts, obsolete)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    _RESULTS.update(map(_stamp, targets))


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """An open file that takes the place of `path` only once it is complete."""
    with replacing_all([path]) as (draft,), draft.open("wb") as file:
        yield file
