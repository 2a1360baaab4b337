"""The files in a zip or tar archive, read where they lie."""

import contextlib
import functools
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, cast

from .archive import open_member
from .text import SourceFile
from .variables import MAX_INFLATION, FileError, damaged

_MAX_FILES = 10_000
"""Each may be opened in the search for a model, so their number bounds its time."""

Folders = dict[str, list[SourceFile]]


def _by_folder(members: Iterable[SourceFile]) -> Folders:
    folders: Folders = {}
    for count, member in enumerate(members):
        if count == _MAX_FILES:
            raise FileError(f"The archive has more files than the limit of {_MAX_FILES:,}.")
        path = PurePosixPath(member.name.replace("\\", "/"))
        if not path.name.startswith("."):
            folders.setdefault(str(path.parent), []).append(member._replace(name=path.name))
    return folders


def zip_folders(archive: zipfile.ZipFile) -> Folders:
    return _by_folder(
        SourceFile(x.filename, x.file_size, functools.partial(open_member, archive, x.filename))
        for x in archive.infolist()
        if not x.is_dir()
    )


def is_tar(path: Path) -> bool:
    try:
        return tarfile.is_tarfile(path)
    except (EOFError, OSError, zlib.error, lzma.LZMAError):
        return False


@contextlib.contextmanager
def tar_folders(path: Path) -> Iterator[Folders]:
    def members(archive: tarfile.TarFile) -> Iterator[SourceFile]:
        for info in archive:
            # Finding the next header would unpack all of this member.
            if info.offset_data + info.size > MAX_INFLATION * path.stat().st_size:
                raise damaged(f"`{info.name}` declares {info.size:,} bytes, far more than it holds")
            # A link is not followed, and the set must not load without it.
            if info.issym() or info.islnk():
                yield SourceFile(info.name, 0, functools.partial(refuse_link, info.name))
            elif info.isreg():
                opener = functools.partial(archive.extractfile, info)
                yield SourceFile(info.name, info.size, cast("functools.partial[IO[bytes]]", opener))

    def refuse_link(name: str) -> IO[bytes]:
        raise FileError(f"`{name}` in the archive is a link, which is not followed.")

    try:
        with tarfile.open(path) as archive:
            folders = _by_folder(members(archive))
            # `tarfile` takes a damaged header for the end, and only the end has the checksum.
            stream = cast(IO[bytes], archive.fileobj)
            stream.seek(archive.offset)
            if stream.read(2**20).strip(b"\0"):
                raise damaged("its tar archive has a damaged header")
            yield folders
    except (tarfile.TarError, EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise
        raise damaged(f"its tar archive cannot be read ({error})") from None
