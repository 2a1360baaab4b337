"""`write`: displacements on the mesh, in the formats that ParaView opens."""

import html
import os

import numpy as np

from .._io import as_path
from .._model import System
from .._support import Numbers, as_numbers, as_vector, is_traced, require
from ._cells import BY_SIZE
from ._solid import Solid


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


def write(
    path: str | os.PathLike[str], solid: System, x: Numbers, ts: Numbers | None = None
) -> None:
    """Write states of a solid as the field `displacement` on its mesh, for ParaView.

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
    meshio, file, states = require("meshio", "fem"), as_path(path), _read_states(solid, x)
    suffix, wanted = file.suffix.lower(), (".vtu",) if ts is None else (".pvd", ".xdmf")
    if suffix not in wanted:
        case = "without `ts`" if ts is None else "for a motion"
        raise ValueError(f"`path` must end in {' or '.join(wanted)} {case}, got {file.name!r}.")
    nodes = np.asarray(solid._nodes)
    cells = [(BY_SIZE[solid._cells.shape[1]].name, np.asarray(solid._cells))]
    if ts is None:
        fields = _fields(solid, states) if states.ndim == 1 else {}
        for k, row in enumerate(states if states.ndim == 2 else ()):
            fields |= _fields(solid, row, f"displacement_{k}")
        return meshio.write(file, meshio.Mesh(nodes, cells, fields), "vtu")
    times, states = as_vector(ts, "ts", real=True).tolist(), np.atleast_2d(states)
    if len(times) != len(states) or (np.diff(times) <= 0).any():
        raise ValueError(
            f"`ts` must rise, with one time for each of the {len(states)} rows of `x`."
        )
    if suffix == ".xdmf":
        # With its HDF5 format, meshio would put the data in the working folder, not beside `path`.
        with meshio.xdmf.TimeSeriesWriter(file, data_format="XML") as writer:
            writer.write_points_cells(nodes, cells)
            for time, row in zip(times, states):
                writer.write_data(time, point_data=_fields(solid, row))
        return
    folder, entries = file.with_name(f"{file.stem}_steps"), ""
    folder.mkdir(exist_ok=True)
    for k, (time, row) in enumerate(zip(times, states)):
        meshio.write(folder / f"{k}.vtu", meshio.Mesh(nodes, cells, _fields(solid, row)))
        entries += f'<DataSet timestep="{time!r}" file="{html.escape(folder.name)}/{k}.vtu"/>\n'
    text = f'<VTKFile type="Collection">\n<Collection>\n{entries}</Collection>\n</VTKFile>\n'
    file.write_text(text, encoding="utf-8")
