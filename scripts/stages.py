"""Profile `reduce` on the rod by stage, and set its solves beside the CPU's memory bandwidth.

The stages run one after another on one thread here, so they add up to more than a real call takes.
"""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmor as jm
from experiments import ROD
from jaxmor import project
from jaxmor._linalg.sweep import take_rows
from jaxmor._model.stability.checks import assess_stability
from jaxmor._reduction.interpolatory import dominant_directions, weigh_points
from jaxmor._reduction.interpolatory.batch import complete
from jaxmor._reduction.interpolatory.compression import SketchCompressor
from jaxmor._reduction.interpolatory.streaming import compress_chunk, merge
from jaxmor._reduction.interpolatory.vectors import plan_vectors, sweep_vectors
from jaxmor._reduction.subspaces import orthonormalize
from jaxmor._support.threads import serial_blas

# The least traffic per state and point. The factors are four complex numbers, a flag and a scale,
# written once. Each of the four solves reads them, and reads and writes a vector in two passes.
FACTORS = 4 * 16 + 1 + 8
BYTES = FACTORS + 4 * (FACTORS + 4 * 16)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    times = []
    for _ in range(6):
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return result, statistics.median(times[1:])


def stages() -> dict[str, float]:
    system, points, seconds = ROD.system, complete(ROD.system, ROD.points), {}
    task, compress = weigh_points(system, points, False, None, None), SketchCompressor(system.order)
    plan, chunks = plan_vectors(system, task.rows, False), []

    def stage(name: str, work: Callable[..., Any], *arguments: Any) -> Any:
        result, took = timed(lambda: work(*arguments))
        seconds[name] = seconds.get(name, 0) + took
        return result

    for start in range(0, ROD.count, plan.chunk):
        rows = take_rows(task.rows, np.arange(start, start + plan.chunk))
        vectors = stage("solves", sweep_vectors, system, rows, task.options, plan.lanes)
        valid = min(plan.chunk, ROD.count - start)
        chunks.append(stage("compression", compress_chunk, vectors, valid, task.options, compress))
    bases = stage("merging the chunks", merge, chunks, compress)
    found = stage(
        "the two SVDs", dominant_directions, system.K.matrices, None, *bases.right, *bases.left
    )
    rom = stage(
        "projection", lambda: project(system, *(orthonormalize(x[:10]).T for x in found[:2]))
    )
    stage("stability check", assess_stability, rom, points.p)
    return seconds


def main() -> None:
    with serial_blas():
        seconds = stages()
    print("| stage | time | share |\n| --- | --- | --- |")
    for name, took in seconds.items():
        print(f"| {name} | {1000 * took:.0f} ms | {took / sum(seconds.values()):.0%} |")
    source, target = np.ones(2**26), np.ones(2**26)
    copying = 2 * source.nbytes / timed(lambda: np.copyto(target, source))[1] / 1e9
    solving = BYTES * ROD.system.order * ROD.count / seconds["solves"] / 1e9
    whole = timed(lambda: jm.reduce(ROD.system, ROD.points, 10))[1]
    print(f"\nThe whole call, on all cores: {1000 * whole:.0f} ms")
    print(f"One core copies {copying:.1f} GB/s; the solves move {solving:.1f} GB/s", end=" ")
    print(f"({BYTES} bytes per state and point), {solving / copying:.0%} of that")


if __name__ == "__main__":
    main()
