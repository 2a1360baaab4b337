"""Cutting a sweep into chunks that fit the memory budget."""

from typing import NamedTuple

from .._support import core_count, on_cpu, settings
from .solvers import Solver

_CPU_CHUNK = 64
"""On a CPU a chunk has at most about so many points, so that it stays in the cache."""


class Plan(NamedTuple):
    """How a sweep is cut up. Chunks of equal shape share one compiled program."""

    lanes: int
    """Points under one `vmap`."""
    chunk: int
    """Points in one call, a multiple of `lanes`."""
    threads: int


def plan_sweep(solver: Solver, n: int, count: int, vectors: int) -> Plan:
    """Plan for `count` points that each keep `vectors` complex vectors of length `n`."""
    kept = 16 * n * vectors
    working = 16 * n * solver.entries_per_row(n) + 2 * kept
    fitting = max(1, int(settings.memory // (working + kept)))
    threads = min(core_count(), fitting) if on_cpu() and not solver.uses_all_cores else 1
    at_once, most = solver.cpu_points(_CPU_CHUNK)
    if on_cpu() or solver.name == "sparse":
        # Each call touches its working memory afresh, so leave half the budget to long chunks.
        lanes = max(1, min(count, at_once, fitting // (2 * threads)))
    else:
        lanes = min(count, fitting)
    room = (settings.memory / threads - lanes * working) // (kept * lanes)
    groups = -(-count // lanes)
    per_chunk = int(max(1, min(room, most // lanes, -(-groups // threads))))
    # Even out the chunks, so that the last one is not mostly padding.
    chunks = -(-groups // per_chunk)
    if chunks > 1:
        chunks = min(groups, chunks + -chunks % threads)
    per_chunk = -(-groups // chunks)
    lanes = -(-count // (chunks * per_chunk))
    return Plan(lanes, per_chunk * lanes, min(threads, chunks))
