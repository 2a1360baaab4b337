"""Splitting the points over a mesh of devices. Only compressed factors leave a device."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from ..._linalg import take_rows
from ..._model import System
from ..._support import progress_bar, serial_blas, side_by_side
from .batch import PointBatch, refuse_singular
from .compression import SketchCompressor
from .streaming import CompressedBases, compress_chunk, merge
from .vectors import PointVectors, VectorOptions, plan_vectors, sweep_vectors


@functools.lru_cache(maxsize=16)
def _sharded_sweep(mesh: Mesh, options: VectorOptions, lanes: int) -> Callable[..., PointVectors]:
    def sweep(system: System, rows: PointBatch) -> PointVectors:
        return sweep_vectors(system, rows, options, lanes)

    split = PartitionSpec(mesh.axis_names)
    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), split), "out_specs": split}
    return jax.jit(jax.shard_map(sweep, mesh=mesh, check_vma=False, **specs))


def _place(tree: PyTree, sharding: NamedSharding) -> PyTree:
    """Every process holds the whole tree, so each fills its own devices without communication."""

    def place(x: jax.Array) -> jax.Array:
        return jax.make_array_from_callback(np.shape(x), sharding, np.asarray(x).__getitem__)

    return jax.tree.map(place, tree)


def _gather(factor: np.ndarray) -> np.ndarray:
    """The factors of all processes, stacked."""
    rows = int(multihost_utils.process_allgather(np.array(len(factor))).max())
    padded = np.pad(factor, ((0, rows - len(factor)), (0, 0)))
    return multihost_utils.process_allgather(padded, tiled=True)


def shard_bases(
    system: System, rows: PointBatch, options: VectorOptions, mesh: Mesh
) -> CompressedBases:
    """As `stream_bases`. Every process must call it alike, and gets the same result."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, got {type(mesh).__name__}.")
    if len({device.process_index for device in mesh.devices.flat}) != jax.process_count():
        raise ValueError("`mesh` must hold at least one device of every process.")
    count = len(rows.sigma)
    compress = SketchCompressor(system.order)
    plan = plan_vectors(system, rows, options.galerkin, mesh.size)
    sweep = _sharded_sweep(mesh, options, plan.lanes)
    stride = plan.chunk * mesh.size
    replicated = _place(system, NamedSharding(mesh, PartitionSpec()))
    owned: list[np.ndarray] = []

    def compress_shard(vectors: PointVectors, i: int) -> CompressedBases:
        local = jax.tree.map(lambda x: x.addressable_shards[i].data, vectors)
        return jax.device_get(compress_chunk(local, plan.chunk, options, compress))

    def chunks() -> Iterator[CompressedBases]:
        for start in range(0, count, stride):
            indices = np.arange(start, start + stride)
            # Points that only fill the last round repeat the final one, with no weight.
            taken = take_rows(rows, indices)
            taken = taken._replace(scale=taken.scale * (indices < count)[:, None])
            placed = _place(taken, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))
            vectors = sweep(replicated, placed)
            shards = vectors.singular.addressable_shards
            owned.extend(indices[shard.index[0]] for shard in shards)
            yield from side_by_side(functools.partial(compress_shard, vectors), range(len(shards)))
            bar.update(min(stride, count - start))

    progress = progress_bar(count, "solving", "point")
    with progress as bar, serial_blas():
        local = merge(chunks(), compress)
    alone = jax.process_count() == 1
    where = np.concatenate(owned)

    def in_order(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((count, *values.shape[1:]), values.dtype)
        whole[where[where < count]] = values[where < count]
        return whole if alone else multihost_utils.process_allgather(whole).sum(0, values.dtype)

    right, left = jax.tree.map(lambda x: x if alone else compress(_gather(x)), local[:2])
    bases = CompressedBases(right, left, *jax.tree.map(in_order, local[2:]))
    return refuse_singular(bases, bases.singular, rows)
