"""The files that the commands write, and the checks on them that precede the work."""

import os
from pathlib import Path

import numpy as np

from .. import plot
from .._io import is_part_of_a_model, replacing
from .._reduction import CheckReport, Reduction
from .._support import require


def _same(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def _check_target(path: Path, option: str, model: Path) -> None:
    if path.is_dir():
        raise ValueError(f"{option} {path} is a folder; name a file.")
    if not path.parent.is_dir():
        raise ValueError(f"{option} {path}: the folder {path.parent} does not exist.")
    if _same(path, model.expanduser()):
        raise ValueError(f"{option} {path} is the input; it will not be overwritten.")
    # A model can be spread over several such files, and nothing here writes that format.
    if path.is_file() and is_part_of_a_model(path):
        raise ValueError(
            f"{option} {path} is a Matrix Market file or the like; it will not be overwritten."
        )
    if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise ValueError(f"{option} {path} cannot be written: permission denied.")


def check_targets(model: str, output: str, figure: str | None) -> None:
    if output.endswith(("/", os.sep)):
        raise ValueError(f"--output {output} is a folder; name a file.")
    _check_target(Path(output), "--output", Path(model))
    if figure is None:
        return
    _check_target(Path(figure), "--plot", Path(model))
    if _same(Path(figure), Path(output)):
        raise ValueError("--plot and --output name the same file.")
    formats = require("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    if Path(figure).suffix[1:].lower() not in formats:
        raise ValueError(f"--plot {figure} must end in an image suffix such as .png, .pdf or .svg.")


def write_figure(path: str, reduction: Reduction, findings: CheckReport, p: np.ndarray) -> None:
    # A figure made without pyplot needs no display.
    figure = require("matplotlib.figure", "plot").Figure(figsize=(11, 5.5), layout="constrained")
    axes = figure.subplot_mosaic("rs;es", width_ratios=(3, 2))
    # A sweep of the full model would take far longer than the reduction did.
    omega = np.unique(np.abs(findings.omega))
    plot.bode(findings.wide, reduction, omega, p, axes=(axes["r"], axes["e"]))
    plot.singular_values(reduction, ax=axes["s"])
    if len(p):
        axes["e"].set_title(f"at p = {p.tolist()}", fontsize="small", loc="left")
    with replacing(Path(path)) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)
