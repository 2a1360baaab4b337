"""The files that the commands write, and the checks on them that precede the work."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import plot
from .._io import csv_header, is_part_of_a_model, is_protected, replacing
from .._reduction import CheckReport, Reduction, ResponseCurve
from .._support import require

_MOST_PANELS = 4


def _same(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def _check_target(path: Path, option: str, model: Path) -> None:
    if path.is_dir():
        raise ValueError(f"{option} {path} is a folder; name a file.")
    if not path.parent.is_dir():
        raise ValueError(f"{option} {path}: the folder {path.parent} does not exist.")
    if _same(path, model.expanduser()) or is_protected(path):
        raise ValueError(
            f"{option} {path} is the input, or a part of it; it will not be overwritten."
        )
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


def _new_figure(width: float, height: float) -> Any:
    """One that is made without pyplot needs no display."""
    return require("matplotlib.figure", "plot").Figure((width, height), layout="constrained")


def _save_figure(path: str, figure: Any) -> None:
    with replacing(Path(path)) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)


def write_figure(path: str, reduction: Reduction, findings: CheckReport, p: np.ndarray) -> None:
    figure = _new_figure(11, 5.5)
    axes = figure.subplot_mosaic("rs;es", width_ratios=(3, 2))
    # A sweep of the full model would take far longer than the reduction did.
    omega = np.unique(np.abs(findings.omega))
    plot.bode(findings.wide, reduction, omega, p, axes=(axes["r"], axes["e"]))
    plot.singular_values(reduction, ax=axes["s"])
    if len(p):
        axes["e"].set_title(f"at p = {p.tolist()}", fontsize="small", loc="left")
    _save_figure(path, figure)


def draw_curve(path: str, curve: ResponseCurve, names: Sequence[str]) -> None:
    """A panel for each output, or for the largest ones if there are many."""
    shown = np.sort(np.argsort(-np.max(curve.peak, axis=0))[:_MOST_PANELS])
    figure = _new_figure(8, 2 + 2.5 * len(shown))
    for j, ax in zip(shown.tolist(), figure.subplots(len(shown), sharex=True, squeeze=False).flat):
        plot.response_curve(curve, output=j, ax=ax)
        ax.set_ylabel(f"peak of {names[j]}", parse_math=False)
        ax.label_outer()
    _save_figure(path, figure)


def write_curve(path: str, curve: ResponseCurve, names: Sequence[str]) -> None:
    """`stable` is 1, 0 or empty if unknown, and `event` names a fold or another bifurcation.

    `aperiodic` is 1 where the frequency lies in one of `curve.aperiodic`.
    """
    omega, peaks = np.asarray(curve.omega), np.asarray(curve.peak)
    stable = [""] * len(omega) if curve.stable is None else np.asarray(curve.stable, int).tolist()
    events = dict.fromkeys(curve.bifurcations.tolist(), "bifurcation")
    events |= dict.fromkeys(curve.folds.tolist(), "fold")
    low, high = np.asarray(curve.aperiodic).T
    is_aperiodic = ((low <= omega[:, None]) & (omega[:, None] <= high)).any(axis=1)
    counts = np.column_stack([curve.branch, curve.periods, is_aperiodic]).tolist()
    further = ["stable", "event", "branch", "periods", "aperiodic"]
    lines = [csv_header(["omega", "hertz", *(f"peak {x}" for x in names), *further])]
    for i, row in enumerate(np.column_stack([omega, omega / (2 * np.pi), peaks]).tolist()):
        lines.append(",".join(map(str, [*row, stable[i], events.get(i, ""), *counts[i]])))
    with replacing(Path(path)) as file:
        file.write(("\n".join(lines) + "\n").encode())
