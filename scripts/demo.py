"""Reduce a nonlinear solid and the paper's three models; print errors and draw responses."""

import argparse
import pathlib
import time

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.io.meshio import to_meshio

import jaxmor as jm
from experiments import EXPERIMENTS, Experiment


def draw(experiment: Experiment, reductions: dict, outputs: dict, path: pathlib.Path) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    name, first = next(iter(experiment.inputs)), experiment.orders[0]
    full, ts, p = experiment.reference[name], experiment.ts, experiment.parameters[-1]
    values = np.asarray(reductions[first].singular_values[0])
    axes[0].semilogy(np.arange(1, len(values) + 1), values / values[0], ".-")
    axes[0].set(xlabel="index", ylabel="relative singular value")
    axes[1].plot(ts, full[-1, :, 0], label=f"full, n = {experiment.system.order}")
    axes[1].plot(ts, outputs[first, name][-1, :, 0], "--", label=f"reduced, r = {first}")
    axes[1].set(xlabel="time", ylabel="output 1" + ("" if p is None else f" at p = {p:g}"))
    for (order, name), y in outputs.items():
        error = experiment.measure(experiment.reference[name], y).max(axis=0)
        label = f"r = {order}" + (f", {name}" if len(experiment.inputs) > 1 else "")
        axes[2].semilogy(ts[1:], error[1:], label=label, linewidth=1)
    axes[2].set(xlabel="time", ylabel=experiment.measure_name)
    axes[1].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    axes[2].legend()
    figure.suptitle(experiment.title)
    figure.savefig(path, dpi=120)
    plt.close(figure)


def write_beam(path: pathlib.Path) -> None:
    """An Abaqus file of a beam of 1000 x 25 x 10 mm, in metres, with the node set `ends`."""
    bricks = skfem.MeshHex.init_tensor(np.linspace(0, 1, 21), *np.outer([0.025, 0.01], [-0.5, 0.5]))
    mesh = to_meshio(bricks, encode_cell_data=False)
    mesh.point_sets = {"ends": np.flatnonzero(mesh.points[:, 0] % 1 == 0)}
    mesh.write(path)


def solid(folder: pathlib.Path) -> None:
    """From a mesh file to a small model, and then both models under an input of another kind."""
    write_beam(folder / "beam.inp")
    start = time.perf_counter()
    # fmt: off
    beam = jm.fem.solid(folder / "beam.inp", young=210e9, poisson=0.3, density=7850, fixed="ends",
                        rayleigh=(6, 0), drive=[(None, 2)], sense=[((0.5, 0, 0), 2)])
    reduction = jm.reduce(beam, error=1e-3, band=(100, 1000), amplitude=200)
    # fmt: on
    print(f"Clamped beam, from its mesh in {time.perf_counter() - start:.1f} s: {reduction}")
    ts = np.linspace(0, 0.06, 301)
    check = jm.time_error(beam, reduction, lambda t: 200 * jnp.sin(250 * t + 2000 * t**2), ts)
    print(f"  {'full simulation':<15} {check.e_max:.1e} of the peak, for a rising tone\n")
    figure = jm.plot.time_response(check)[0].figure
    figure.suptitle("Deflection of a clamped beam, in metres")
    figure.savefig(folder / "solid.png", dpi=120)
    plt.close(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=pathlib.Path, default=pathlib.Path("figures"))
    folder = parser.parse_args().figures
    folder.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("agg")
    solid(folder)
    row = "{:<18} {:>5} {:>6} {:>9} {:>3}  {:<8} {:>9} {:>9}".format
    print(row("model", "n", "points", "reduce", "r", "input", "error", "target"))
    for key, experiment in EXPERIMENTS.items():
        start = time.perf_counter()
        reductions = experiment.reduce()
        seconds, outputs = f"{time.perf_counter() - start:.1f} s", {}
        head = (experiment.title, experiment.system.order, experiment.count, seconds)
        for (order, name), target in experiment.targets.items():
            y = outputs[order, name] = experiment.outputs(reductions[order].rom, name)
            error = experiment.measure(experiment.reference[name], y).max()
            print(row(*head, order, name, f"{error:.2e}", f"{target:.2e}"), flush=True)
            head = ("",) * 4
        draw(experiment, reductions, outputs, folder / f"{key}.png")
    print(f"The times include compilation. The figures are in {folder}/.")


if __name__ == "__main__":
    main()
