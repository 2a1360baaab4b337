"""Building the bases chunk by chunk, so that memory follows the rank and not the point count."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from ..._linalg import run_chunks, take_rows
from ..._model import System, resident, with_diagnosis
from ..._support import AnyArray, check_size, library, nearby, norm
from .batch import PointBatch, refuse_singular
from .compression import SketchCompressor
from .vectors import PointVectors, VectorOptions, plan_vectors, sweep_vectors, vector_counts

_MERGE_AT = 2.5
"""A merge costs the square of the rank, so it waits for this many times as many vectors."""


class CompressedBases(NamedTuple):
    right: tuple[AnyArray, ...]
    left: tuple[AnyArray, ...]
    """By group, matrices whose rows have the Gram matrix of the vectors."""
    samples: tuple[AnyArray, ...]
    energy: AnyArray | None
    """For each point, the product of the norms of its linear right and left vectors."""
    singular: AnyArray


def _flatten(vectors: PointVectors, with_energy: bool) -> CompressedBases:
    """The vectors of a sweep as bases, without compression."""
    energy = None
    if with_energy:
        v = vectors.right[0]
        w = (vectors.left or vectors.right)[0]
        energy = norm(v, axis=(1, 2)) * norm(w, axis=(1, 2))
    right, left = jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), vectors[:2])
    return CompressedBases(right, left, vectors.samples, energy, vectors.singular)


def whole_bases(system: System, rows: PointBatch, options: VectorOptions) -> CompressedBases:
    """All vectors at once, for a traced function: a derivative needs them anyway."""
    check_size(
        (len(rows.sigma), max(vector_counts(system, rows, options.galerkin)), system.order),
        "Under `jit`, `vmap` or `grad` the bases are held whole, and one",
        "Use fewer points, or call the function directly so that it can stream.",
    )
    lanes = plan_vectors(system, rows, options.galerkin).lanes
    return _flatten(sweep_vectors(system, rows, options, lanes), options.grouped)


def compress_chunk(
    vectors: PointVectors, valid: int, options: VectorOptions, compress: SketchCompressor
) -> CompressedBases:
    """The first `valid` points of a chunk, compressed. Vectors at a pole are left out."""
    bases = _flatten(jax.tree.map(lambda x: nearby(x)[:valid], vectors), options.grouped)
    shrink = (lambda x: library(x).zeros_like(x[:1])) if bases.singular.any() else compress
    right, left = jax.tree.map(shrink, bases[:2])
    return CompressedBases(right, left, *jax.tree.map(np.array, bases[2:]))


def merge(chunks: Iterable[CompressedBases], compress: SketchCompressor) -> CompressedBases:
    """Join the chunks, holding few of them at a time."""

    def merged(parts: list[AnyArray]) -> AnyArray:
        return compress(*parts, expected=max(map(len, parts))) if len(parts) > 1 else parts[0]

    held: list[list[AnyArray]] = []
    small = []
    for chunk in chunks:
        factors, layout = jax.tree.flatten(chunk[:2])
        held = held or [[] for _ in factors]
        for parts, factor in zip(held, factors):
            parts.append(factor)
            if sum(map(len, parts)) >= _MERGE_AT * len(parts[0]):
                parts[:] = [merged(parts)]
        small.append(chunk[2:])
    right, left = jax.tree.unflatten(layout, map(merged, held))
    return CompressedBases(right, left, *jax.tree.map(lambda *xs: np.concatenate(xs), *small))


def stream_bases(system: System, rows: PointBatch, options: VectorOptions) -> CompressedBases:
    """The compressed bases of concrete rows."""
    return with_diagnosis(lambda system: _stream(system, rows, options), resident(system))


def _stream(system: System, rows: PointBatch, options: VectorOptions) -> CompressedBases:
    count = len(rows.sigma)
    plan = plan_vectors(system, rows, options.galerkin)
    compress = SketchCompressor(system.order)

    def task(indices: np.ndarray) -> CompressedBases:
        vectors = sweep_vectors(system, take_rows(rows, indices), options, plan.lanes)
        bases = compress_chunk(vectors, int(np.sum(indices < count)), options, compress)
        return refuse_singular(bases, bases.singular, rows, int(indices[0]))

    with contextlib.closing(run_chunks(task, count, plan.chunk, plan.threads)) as chunks:
        return merge(chunks, compress)
