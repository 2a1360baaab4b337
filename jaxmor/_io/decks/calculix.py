"""Running CalculiX on a job, and reading the matrices that it writes."""

import contextlib
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import scipy.io
import scipy.sparse as sp

from ..formats import FileError, Labels, SourceFile, read_dofs

_ERROR = re.compile(r"^ *\*ERROR.*(?:\n {2,}[^\s*].*)*", re.MULTILINE)
"""A message goes on in indented lines."""

_SKIPPED_CARD = re.compile(r"WARNING reading the input file. Card image:\s*(\*[^,\s]*)")
_SKIPPED_OPTION = re.compile(
    r"parameter not recognized:\s*\n\s*(\S+) *\n.*Card image:\s*\n\s*(\*[^,\s]*)"
)
_HARMLESS_OPTIONS = {
    "*STEP": None,
    "*FREQUENCY": None,
    "*STATIC": None,
    "*TIE": {"TYPE", "NOTHICKNESS", "ADJUST=YES"},
    "*BOUNDARY": {"NAME"},
    "*BEAMSECTION": {"TEMPERATURE", "POISSON"},
    "*SHELLSECTION": {"CONTROLS", "SECTIONINTEGRATION"},
    "*SOLIDSECTION": {"CONTROLS", "STACKDIRECTION", "OFFSET"},
    "*ORIENTATION": {"DEFINITION=COORDINATES"},
    "*ELASTIC": {"MODULI"},
}
"""Abaqus's options that CalculiX may skip without making another structure; `None` is any."""

_QUOTED_ERRORS = 3
_QUOTED_LINES = 5
_BLOCK = 2**24


class Output(NamedTuple):
    """What a run has left. The files last as long as its context."""

    folder: Path
    log: str

    def labels(self) -> Labels:
        return read_dofs(SourceFile.at(self.folder / "job.dof"))

    def triangle(self, suffix: str, order: int) -> sp.coo_array:
        """With a header, it is a Matrix Market file, which SciPy reads ten times as fast."""
        source = self.folder / f"job{suffix}"
        target = source.with_suffix(f"{suffix}.mtx")
        with source.open("rb") as entries, target.open("wb") as file:
            count = sum(block.count(b"\n") for block in iter(lambda: entries.read(_BLOCK), b""))
            header = f"%%MatrixMarket matrix coordinate real general\n{order} {order} {count}\n"
            file.write(header.encode())
            entries.seek(0)
            shutil.copyfileobj(entries, file, _BLOCK)
        source.unlink()
        matrix = scipy.io.mmread(target, spmatrix=False)
        if (matrix.row[-1], matrix.col[-1]) != (order - 1, order - 1):
            raise FileError(f"CalculiX's matrices are cut short. Is {self.folder.parent} full?")
        return matrix


def _program() -> str:
    program = shutil.which("ccx")
    if program is None:
        raise FileNotFoundError(
            "A deck is assembled by CalculiX, but there is no `ccx` on the PATH. Install it with "
            "`sudo apt-get install calculix-ccx`, or `conda install -c conda-forge calculix`."
        )
    return os.path.abspath(program)


def _run(program: str, folder: Path) -> int:
    with (folder / "job.log").open("wb") as log:
        command = [program, "-i", "job"]
        child = subprocess.Popen(
            command, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
    try:
        return child.wait()
    finally:
        # After Ctrl-C, it must be gone before its folder is removed.
        child.kill()
        child.wait()


def _refuse_skipped(log: str) -> None:
    """CalculiX goes on without what it does not know."""
    skipped = _SKIPPED_CARD.findall(log)
    for option, keyword in _SKIPPED_OPTION.findall(log):
        harmless = _HARMLESS_OPTIONS.get(keyword, set())
        if harmless is not None and harmless.isdisjoint([option, option.partition("=")[0]]):
            skipped.append(f"{option} of {keyword}")
    if skipped:
        raise FileError(
            f"CalculiX does not know {', '.join(dict.fromkeys(skipped))}, which the model would "
            "lack. Write that with CalculiX's keywords, or delete it."
        )


def _refuse_failure(output: Output, status: int) -> None:
    """Its status is 0 after some errors."""
    errors = dict.fromkeys(" ".join(error.split()) for error in _ERROR.findall(output.log))
    if errors:
        raise FileError(f"CalculiX reports: {' '.join(list(errors)[:_QUOTED_ERRORS])}")
    if status or not (output.folder / "job.dof").is_file():
        lines = [line.strip() for line in output.log.splitlines() if line.strip()]
        raise FileError(
            f"CalculiX ended with the status {status}, before it had written the matrices. Its "
            f"last words were: {' '.join(lines[-_QUOTED_LINES:]) or 'none'}"
        )


@contextlib.contextmanager
def running(lines: Iterable[str], files: Mapping[str, Path]) -> Iterator[Output]:
    """Run the job in a folder of its own. Writing its `lines` may add to its other `files`."""
    program = _program()
    with tempfile.TemporaryDirectory(prefix="jaxmor-") as name:
        folder = Path(name)
        with (folder / "job.inp").open("w", encoding="utf-8") as deck:
            deck.writelines(f"{line}\n" for line in lines)
        for copy, original in files.items():
            shutil.copyfile(original, folder / copy)
        status = _run(program, folder)
        output = Output(folder, (folder / "job.log").read_text("utf-8", errors="replace"))
        _refuse_failure(output, status)
        _refuse_skipped(output.log)
        yield output
