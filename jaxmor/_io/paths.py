"""Path arguments, and replacing a file in one step."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be a string or a Path, got {type(path).__name__}.")
    if not os.fspath(path):
        raise ValueError("`path` is empty.")
    return Path(path).expanduser()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` only once it is complete."""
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
    temporary = target.with_name(f".jaxmor-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
