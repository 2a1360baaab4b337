"""Regenerate the figures and tables of the paper's numerical section, with its StrInt baseline.

The tables go to standard output as Markdown, and the figures to a folder.
"""

import argparse
import pathlib
import warnings

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg

import jaxmor as jm
from experiments import CHAFEE, CHAIN, ROD, ROD_RADAU, Experiment
from jaxmor import project
from jaxmor._reduction.interpolatory import whole_bases
from jaxmor._reduction.interpolatory.batch import as_rows, complete
from jaxmor._reduction.interpolatory.vectors import VectorOptions

METHODS = ("StrInt", "StrDsp")
PAPER_CHAIN_L2 = {"StrInt": (4.68e-4, 1.06e-5, 8.59e-8), "StrDsp": (1.01e-4, 6.31e-6, 3.83e-8)}
PAPER_CHAIN_MAX = {"StrInt": (7.48e-2, 1.63e-3, 2.16e-5), "StrDsp": (1.59e-2, 7.65e-4, 3.98e-6)}
PAPER_ROD = {"StrInt": (8.45e-6, 1.87e-8, 1.38e-10), "StrDsp": (1.00e-6, 3.25e-9, 1.39e-10)}


def strint(experiment: Experiment, points: jm.Points) -> dict[int, jm.System]:
    """The baseline: interpolate at a few points, and cut the bases by pivoted QR."""
    system = experiment.system
    rows = as_rows(system, complete(system, points))
    bases = whole_bases(system, rows, VectorOptions(experiment.galerkin))
    Q = [
        scipy.linalg.qr(np.asarray(side).T, mode="economic", pivoting=True)[0]
        for side in (*bases.right, *bases.left)
    ]
    return {r: project(system, Q[0][:, :r], Q[-1][:, :r]) for r in experiment.orders}


def compare(experiment: Experiment, reductions: dict, baseline: dict) -> dict:
    """By method and order, the outputs of the reduced model."""
    roms = {"StrInt": baseline, "StrDsp": {r: x.rom for r, x in reductions.items()}}
    return {(m, r): experiment.outputs(rom, "input") for m in METHODS for r, rom in roms[m].items()}


def table(title: str, orders: tuple[int, ...], rows: dict[str, tuple[float, ...]]) -> None:
    print(f"\n| {title} | " + " | ".join(f"r = {r}" for r in orders) + " |")
    print("| --- " * (len(orders) + 1) + "|")
    for name, values in rows.items():
        cells = (f"{value:.2e}" if value < 1 else "blows up" for value in values)
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


def beside_paper(paper: dict, orders: tuple[int, ...], ours: dict[str, dict]) -> dict:
    rows = {}
    for method in METHODS:
        rows[f"{method}, paper"] = paper[method]
        for label, errors in ours.items():
            rows[f"{method}, {label}"] = tuple(errors[method, r] for r in orders)
    return rows


def save(figure: plt.Figure, folder: pathlib.Path, name: str, title: str) -> None:
    figure.suptitle(title)
    figure.savefig(folder / f"{name}.png", dpi=110)
    plt.close(figure)


def decay(experiment: Experiment, folder: pathlib.Path, name: str) -> dict[int, jm.Reduction]:
    reductions = experiment.reduce()
    first = reductions[experiment.orders[0]]
    figure, axes = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    for values, style, label in zip(first.singular_values, ("o", "x"), ("side by side", "stacked")):
        shown = np.asarray(values)[: first.rank + 3]
        axes.semilogy(
            np.arange(1, len(shown) + 1), shown / shown[0], style, label=label, mfc="none"
        )
    axes.set(xlabel="index", ylabel="relative singular value")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend(title="blocks")
    save(figure, folder, f"{name}_singular_values", experiment.title.split(",")[0])
    return reductions


def chafee(folder: pathlib.Path) -> None:
    rom, ts, rows = decay(CHAFEE, folder, "chafee")[5].rom, CHAFEE.ts, {}
    for i, name in enumerate(CHAFEE.inputs, start=1):
        full, reduced = CHAFEE.reference[name], CHAFEE.outputs(rom, name)
        error = CHAFEE.measure(full, reduced)
        rows[name] = (error.max(),)
        figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
        for k, p in enumerate(CHAFEE.parameters):
            left.plot(ts, full[k, :, 0], label=f"full, p = {p:g}")
            left.plot(ts, reduced[k, :, 0], "k--", lw=0.8, label="reduced" if k == 2 else None)
            right.semilogy(ts[1:], error[k, 1:], lw=1, label=f"p = {p:g}")
        left.set(xlabel="time", ylabel="output")
        right.set(xlabel="time", ylabel=CHAFEE.measure_name)
        left.legend()
        right.legend()
        save(figure, folder, f"chafee_input_{i}", f"Chafee-Infante, {name}, r = 5")
    table("Chafee-Infante: error over peak", (5,), rows)


def chain(folder: pathlib.Path) -> None:
    baseline = strint(CHAIN, jm.log_points(1e-4, 1e4, 3, directions="all"))
    outputs = compare(CHAIN, decay(CHAIN, folder, "chain"), baseline)
    full, ts, orders = CHAIN.reference["input"], CHAIN.ts, CHAIN.orders
    errors = {key: CHAIN.measure(full, y)[0] for key, y in outputs.items()}
    peaks = {key: error.max() for key, error in errors.items()}
    norms = {key: np.sqrt(np.mean(error**2)) for key, error in errors.items()}
    table("Chain: L-infinity", orders, beside_paper(PAPER_CHAIN_MAX, orders, {"jaxmor": peaks}))
    table("Chain: L2", orders, beside_paper(PAPER_CHAIN_L2, orders, {"jaxmor (rms)": norms}))
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    left.plot(ts, full[0], "C0", lw=2.5, alpha=0.5, label=["full", None])
    for method, style in zip(METHODS, ("C2:", "C1--")):
        left.plot(ts, outputs[method, 10][0], style, label=[method, None])
        right.semilogy(ts[1:], errors[method, 10][1:], style[:2], lw=1, label=method)
    left.set(xlabel="time", ylabel="both outputs")
    right.set(xlabel="time", ylabel=CHAIN.measure_name)
    left.legend()
    right.legend()
    save(figure, folder, "chain_response", "Mass-spring chain, r = 10")


def rod(folder: pathlib.Path) -> None:
    baseline = strint(ROD, jm.Points.grid([1e-4j, 1e4j], [1, 5.5, 10]))
    reductions, errors = decay(ROD, folder, "rod"), {}
    for label, experiment in (("jaxmor, Radau", ROD_RADAU), ("jaxmor, Euler", ROD)):
        outputs, full = compare(experiment, reductions, baseline), experiment.reference["input"]
        # Past its numerical rank the baseline can be unstable, which the table then says.
        with np.errstate(over="ignore"):
            errors[label] = {key: experiment.measure(full, y).max() for key, y in outputs.items()}
    table(
        "Rod: E_max",
        ROD.orders,
        beside_paper(PAPER_ROD, ROD.orders, dict(reversed(errors.items()))),
    )
    figure, axes = plt.subplots(
        2, 3, figsize=(12, 6), layout="constrained", sharex=True, sharey=True
    )
    models = {"full": full, **{method: outputs[method, 5] for method in METHODS}}
    for (name, y), (top, bottom) in zip(models.items(), axes.T):
        response = top.pcolormesh(
            ROD.ts, ROD.parameters, y[..., 0], vmin=full.min(), vmax=full.max()
        )
        top.set(title=name, ylabel="p", xlabel="time")
        top.tick_params(labelbottom=True)
        if name != "full":
            error = np.maximum(ROD.measure(full, y), 1e-10)
            scale = {"norm": "log", "vmin": 1e-9, "vmax": 1e-4, "cmap": "magma"}
            mesh = bottom.pcolormesh(ROD.ts, ROD.parameters, error, **scale)
            bottom.set(title=f"error of {name}", ylabel="p", xlabel="time")
            bottom.tick_params(labelleft=True)
    axes[1, 0].set_axis_off()
    figure.colorbar(response, ax=axes[0], label="output")
    figure.colorbar(mesh, ax=axes[1], label=ROD.measure_name)
    save(figure, folder, "rod_response", "Heated rod, r = 5, Euler steps")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=pathlib.Path, default=pathlib.Path("figures/paper"))
    folder = parser.parse_args().figures
    folder.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("agg")
    # The rod's step is the paper's, and the same for both models, whatever its own error.
    warnings.filterwarnings("ignore", "The time step", jm.AccuracyWarning)
    for experiment in (chafee, chain, rod):
        experiment(folder)


if __name__ == "__main__":
    main()
