"""`write`: displacements and stresses on the mesh, in the formats that ParaView opens."""

import contextlib
import html
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np

from .._io import as_path, check_target, foreign_file, replacing_all
from .._model import System
from .._reduction import Modes
from .._support import Numbers, as_vector, is_traced
from ._cells import BY_SIZE
from ._mesh import meshio_module
from ._solid import Solid
from ._stress import nodal_stress, read_solid, read_states, von_mises

Fields: TypeAlias = dict[str, np.ndarray]

_SIGNATURE = b"<!-- Written by jaxmor. -->\n"
"""The last line of a `.vtu` file, by which a later motion knows the frames that it may replace."""


def _fields(solid: Solid, x: np.ndarray, is_small: bool, suffix: str = "") -> Fields:
    field = np.append(x, 0)[np.asarray(solid._body.states)]
    fields = {f"displacement{suffix}": field.real.copy()}
    if np.iscomplexobj(field):
        fields[f"displacement{suffix}_imaginary"] = field.imag.copy()
    fields[f"von_mises{suffix}"] = von_mises(np.asarray(nodal_stress(solid._body, x, is_small)))
    return fields


def _cells(solid: Solid) -> list[tuple[str, np.ndarray]]:
    return [(BY_SIZE[cells.shape[1]].name, np.asarray(cells)) for cells in solid._body.cells]


def _fill_vtu(draft: Path, solid: Solid, fields: Fields) -> None:
    meshio = meshio_module()
    meshio.write(draft, meshio.Mesh(np.asarray(solid._body.nodes), _cells(solid), fields), "vtu")
    with draft.open("ab") as file:
        file.write(_SIGNATURE)


def _is_signed(frame: Path) -> bool:
    with frame.open("rb") as file:
        file.seek(max(frame.stat().st_size - len(_SIGNATURE), 0))
        return file.read() == _SIGNATURE


def _write_vtu(path: Path, solid: Solid, states: np.ndarray, is_small: bool) -> None:
    fields = _fields(solid, states, is_small) if states.ndim == 1 else {}
    for k, row in enumerate(states if states.ndim == 2 else ()):
        fields |= _fields(solid, row, is_small, f"_{k}")
    with replacing_all([path]) as (draft,):
        _fill_vtu(draft, solid, fields)


def _write_xdmf(path: Path, solid: Solid, motion: Iterator[Fields], times: list[float]) -> None:
    series = meshio_module().xdmf.TimeSeriesWriter
    # With its HDF5 format, meshio would put the data in the working folder, not beside `path`.
    with replacing_all([path]) as (draft,), series(draft, data_format="XML") as writer:
        writer.write_points_cells(np.asarray(solid._body.nodes), _cells(solid))
        for time, fields in zip(times, motion):
            writer.write_data(time, point_data=fields)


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


def _write_pvd(path: Path, solid: Solid, motion: Iterator[Fields], times: list[float]) -> None:
    check_target(path)
    folder = path.with_name(f"{path.stem}_steps")
    frames = [folder / f"{k}.vtu" for k in range(len(times))]
    with _making(folder), replacing_all([*frames, path], _stale_frames(path, frames)) as drafts:
        for draft, fields in zip(drafts, motion):
            _fill_vtu(draft, solid, fields)
        drafts[-1].write_text(_collection(frames, times), encoding="utf-8")


def write(
    path: str | os.PathLike[str], solid: System, x: Numbers | Modes, ts: Numbers | None = None
) -> None:
    """Write states of a solid on its mesh, as the fields `displacement` and `von_mises`.

    If writing fails or is interrupted, existing files stay as they were. A file from which a mesh
    was read is not replaced, and neither is a frame that jaxmor did not write.

    A complex state is an amplitude of the linearized model: it adds `displacement_imaginary`, and
    `von_mises` is the peak in a period. The frames of `NAME.pvd` go into `NAME_steps`, and a
    shorter motion deletes the remaining frames of the one that it replaces.

    Args:
        path: a `.vtu` file. A motion needs a `.pvd` file, which lists one `.vtu` for each time in
            a folder beside it, or an `.xdmf` file, which holds it all.
        solid: what `solid` returned.
        x: one state, or one in each row. Without `ts`, rows become `displacement_0` and so on.
            The shapes of `Modes` have no size, so they get the stress of the linearized law.
        ts: the time of each row.
    """
    solid = read_solid(solid)
    if is_traced(solid, x, ts):
        raise TypeError("`write` needs concrete values, so call it outside `jit` and `grad`.")
    file = as_path(path)
    is_small = isinstance(x, Modes)
    states = np.asarray(read_states(solid, x.shapes if isinstance(x, Modes) else x))
    suffix, wanted = file.suffix.lower(), (".vtu",) if ts is None else (".pvd", ".xdmf")
    if suffix not in wanted:
        case = "without `ts`" if ts is None else "for a motion"
        raise ValueError(f"`path` must end in {' or '.join(wanted)} {case}, got {file.name!r}.")
    if ts is None:
        return _write_vtu(file, solid, states, is_small)
    times, states = as_vector(ts, "ts", real=True).tolist(), np.atleast_2d(states)
    if len(times) != len(states) or (np.diff(times) <= 0).any():
        raise ValueError(
            f"`ts` must rise, with one time for each of the {len(states)} rows of `x`."
        )
    write_motion = _write_xdmf if suffix == ".xdmf" else _write_pvd
    write_motion(file, solid, (_fields(solid, row, is_small) for row in states), times)
