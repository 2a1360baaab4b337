"""Running a function over many points, chunk by chunk."""

import collections
import contextlib
import functools
from collections.abc import Callable, Generator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._support import Task, is_eager, progress_bar, quick_jit, serial_blas, to_device
from .plan import Plan


def row_count(rows: PyTree[Array]) -> int:
    return len(jax.tree.leaves(rows)[0])


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree, lanes: int) -> PyTree:
    """`vmap(function)(rows)`, `lanes` rows at a time; for use inside a traced function."""
    count = row_count(rows)
    groups = -(-count // lanes)
    if groups == 1:
        return jax.vmap(function)(rows)

    # Repeating the last row is cheaper than compiling the function again for a remainder.
    def split(x: Array) -> PyTree[Array]:
        if count % lanes:
            x = jnp.concatenate([x, jnp.repeat(x[-1:], -count % lanes, axis=0)])
        return x.reshape(groups, lanes, *x.shape[1:])

    results = jax.lax.map(jax.vmap(function), jax.tree.map(split, rows))
    return jax.tree.map(lambda y: y.reshape(groups * lanes, *y.shape[2:])[:count], results)


def take_rows(rows: PyTree, indices: np.ndarray) -> PyTree:
    """The rows at `indices`, on the host; an index past the end repeats the last row."""
    return jax.tree.map(lambda x: np.take(np.asarray(x), indices, axis=0, mode="clip"), rows)


def run_chunks(
    task: Callable[[np.ndarray], PyTree], count: int, size: int, threads: int
) -> Generator:
    """Yield `task(indices)` for each chunk in turn, with up to `threads` of them in flight."""
    starts = range(0, count, size)

    def run(start: int) -> PyTree[Array]:
        return jax.block_until_ready(task(np.arange(start, start + size)))

    with (
        serial_blas() if threads > 1 else contextlib.nullcontext(),
        progress_bar(count, "solving", "point") as bar,
    ):
        pending = collections.deque(Task(run, start) for start in starts[:threads])
        try:
            for start in starts:
                result = pending.popleft().result()
                if (later := start + threads * size) < count:
                    pending.append(Task(run, later))
                bar.update(min(size, count - start))
                yield result
        finally:
            for unwanted in pending:
                unwanted.abandon()


@quick_jit(0, 1)
def _map_chunk(
    function: Callable[[PyTree, PyTree], PyTree], lanes: int, shared: PyTree, rows: PyTree[Array]
) -> PyTree[Array]:
    return map_rows(functools.partial(function, shared), rows, lanes)


def sweep(
    function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, rows: PyTree, plan: Plan
) -> PyTree:
    """Stack `function(shared, row)` over the rows, for results that are small.

    `function` is a key of the compilation cache, so it should be defined at module level.
    """
    count = row_count(rows)
    if plan.chunk >= count or not is_eager(shared, rows):
        return _map_chunk(function, plan.lanes, shared, rows)

    def task(indices: np.ndarray) -> PyTree[Array]:
        return _map_chunk(function, plan.lanes, shared, take_rows(rows, indices))

    parts = list(run_chunks(task, count, plan.chunk, plan.threads))
    return jax.tree.map(lambda *ys: to_device(np.concatenate(jax.device_get(ys))[:count]), *parts)
