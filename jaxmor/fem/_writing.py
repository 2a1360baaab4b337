"""`write`: displacements on the mesh, in the formats that ParaView opens."""

import contextlib
import html
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._io import as_path, check_target, foreign_file, replacing_all
from .._model import System
from .._support import Numbers, as_numbers, as_vector, is_traced, require
from ._cells import BY_SIZE
from ._solid import Solid

_SIGNATURE = b"<!-- Written by jaxmor. -->\n"
"""The last line of a `.vtu` file, by which a later motion knows the frames that it may replace."""


def _fields(solid: Solid, x: np.ndarray, name: str = "displacement") -> dict[str, np.ndarray]:
    field = np.append(x, 0)[np.asarray(solid._states)]
    if np.iscomplexobj(field):
        return {name: field.real.copy(), f"{name}_imaginary": field.imag.copy()}
    return {name: field}


def _read_states(solid: Solid, x: Numbers) -> np.ndarray:
    states = np.asarray(as_numbers(x, "x"))
    if states.ndim not in (1, 2) or states.shape[-1] != solid.order or not states.size:
        raise ValueError(
            f"`x` must be the solid's {solid.order} states, or rows of them, got shape "
            f"{states.shape}. A reduced model's states must first be turned into full ones."
        )
    return states


def _cells(solid: Solid) -> list[tuple[str, np.ndarray]]:
    return [(BY_SIZE[solid._cells.shape[1]].name, np.asarray(solid._cells))]


def _fill_vtu(draft: Path, solid: Solid, fields: dict[str, np.ndarray]) -> None:
    meshio = require("meshio", "fem")
    meshio.write(draft, meshio.Mesh(np.asarray(solid._nodes), _cells(solid), fields), "vtu")
    with draft.open("ab") as file:
        file.write(_SIGNATURE)


def _is_signed(frame: Path) -> bool:
    with frame.open("rb") as file:
        file.seek(max(frame.stat().st_size - len(_SIGNATURE), 0))
        return file.read() == _SIGNATURE


def _write_vtu(path: Path, solid: Solid, states: np.ndarray) -> None:
    fields = _fields(solid, states) if states.ndim == 1 else {}
    for k, row in enumerate(states if states.ndim == 2 else ()):
        fields |= _fields(solid, row, f"displacement_{k}")
    with replacing_all([path]) as (draft,):
        _fill_vtu(draft, solid, fields)


def _write_xdmf(path: Path, solid: Solid, states: np.ndarray, times: list[float]) -> None:
    series = require("meshio", "fem").xdmf.TimeSeriesWriter
    # With its HDF5 format, meshio would put the data in the working folder, not beside `path`.
    with replacing_all([path]) as (draft,), series(draft, data_format="XML") as writer:
        writer.write_points_cells(np.asarray(solid._nodes), _cells(solid))
        for time, row in zip(times, states):
            writer.write_data(time, point_data=_fields(solid, row))


@contextlib.contextmanager
def _making(folder: Path) -> Iterator[None]:
    """A folder that is made here is removed again if it stays empty."""
    is_new = not folder.is_dir()
    try:
        folder.mkdir(exist_ok=True)
        yield
    finally:
        if is_new:
            with contextlib.suppress(OSError):
                folder.rmdir()


def _stale_frames(path: Path, frames: list[Path]) -> list[Path]:
    """Those of an earlier, longer motion. A user's file in the place of a new frame is refused."""
    wanted = set(frames)
    stale = []
    for file in frames[0].parent.iterdir():
        if not re.fullmatch(r"(0|[1-9][0-9]*)\.vtu", file.name) or not file.is_file():
            continue
        if file in wanted and not _is_signed(file):
            raise foreign_file(file, path)
        if file not in wanted and _is_signed(file):
            stale.append(file)
    return stale


def _collection(frames: list[Path], times: list[float]) -> str:
    lines = ['<VTKFile type="Collection">', "<Collection>"]
    for time, frame in zip(times, frames):
        name = html.escape(f"{frame.parent.name}/{frame.name}")
        lines.append(f'<DataSet timestep="{time!r}" file="{name}"/>')
    return "\n".join([*lines, "</Collection>", "</VTKFile>", ""])


def _write_pvd(path: Path, solid: Solid, states: np.ndarray, times: list[float]) -> None:
    check_target(path)
    folder = path.with_name(f"{path.stem}_steps")
    frames = [folder / f"{k}.vtu" for k in range(len(times))]
    with _making(folder), replacing_all([*frames, path], _stale_frames(path, frames)) as drafts:
        for draft, row in zip(drafts, states):
            _fill_vtu(draft, solid, _fields(solid, row))
        drafts[-1].write_text(_collection(frames, times), encoding="utf-8")


def write(
    path: str | os.PathLike[str], solid: System, x: Numbers, ts: Numbers | None = None
) -> None:
    """Write states of a solid as the field `displacement` on its mesh, for ParaView.

    If writing fails or is interrupted, existing files stay as they were. A file from which a mesh
    was read is not replaced, and neither is a frame that jaxmor did not write.

    Args:
        path: a `.vtu` file. A motion needs a `.pvd` file, which lists one `.vtu` for each time in
            a folder beside it, or an `.xdmf` file, which holds it all.
        solid: what `solid` returned.
        x: one state, or one in each row. Without `ts`, rows become `displacement_0` and so on.
        ts: the time of each row.
    """
    if not isinstance(solid, Solid):
        raise TypeError(
            "`solid` must be what `jm.fem.solid` returned: a reduced or a loaded model has no mesh."
        )
    if is_traced(solid, x, ts):
        raise TypeError("`write` needs concrete values, so call it outside `jit` and `grad`.")
    file = as_path(path)
    states = _read_states(solid, x)
    suffix, wanted = file.suffix.lower(), (".vtu",) if ts is None else (".pvd", ".xdmf")
    if suffix not in wanted:
        case = "without `ts`" if ts is None else "for a motion"
        raise ValueError(f"`path` must end in {' or '.join(wanted)} {case}, got {file.name!r}.")
    if ts is None:
        return _write_vtu(file, solid, states)
    times, states = as_vector(ts, "ts", real=True).tolist(), np.atleast_2d(states)
    if len(times) != len(states) or (np.diff(times) <= 0).any():
        raise ValueError(
            f"`ts` must rise, with one time for each of the {len(states)} rows of `x`."
        )
    write_motion = _write_xdmf if suffix == ".xdmf" else _write_pvd
    write_motion(file, solid, states, times)
