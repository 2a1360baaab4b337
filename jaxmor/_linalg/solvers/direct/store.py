"""What the host keeps for compiled programs, which cannot hold Python objects.

A program names a pattern by its system's token, and a factorization by a ticket. Factors that were
dropped are made again, from the system's own matrices here, or from traced ones that the call
brings. Arguments carry the leading axes of `vmap`.
"""

import functools
import itertools
import operator
import os
import threading
import weakref
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, UInt32

from ...._support import core_count, is_traced, settings, side_by_side, to_device
from ...storage import Matrix
from .factors import Factors
from .pattern import Pattern


class _HostCache:
    """All that belongs to one system."""

    def __init__(self, matrices: tuple[Matrix, ...] = ()) -> None:
        self.matrices = matrices
        self.on_host: tuple[Matrix, ...] = ()
        self.pattern: tuple[list[np.ndarray], Pattern] | None = None
        """The pattern, after the indices that it was made from if those can change."""
        self.factors: dict[int, Factors] = {}
        self.newest = -1
        self.revisited = False
        """Whether dropped factors were ever asked for again, as a gradient does."""


_caches: dict[bytes, _HostCache] = {}
_in_use: weakref.WeakSet[_HostCache] = weakref.WeakSet()
_tickets = itertools.count()
_lock = threading.Lock()


def new_token(matrices: tuple[Matrix, ...]) -> UInt32[Array, " 4"]:
    """Its cache goes when the token does. It is random, since it can be pickled."""
    key = os.urandom(16)
    token = to_device(np.frombuffer(key, np.uint32))
    _caches[key] = _HostCache(() if is_traced(matrices) else matrices)
    weakref.finalize(token, _caches.pop, key, None)
    return token


@functools.lru_cache(maxsize=2)
def _spare_cache(key: bytes) -> _HostCache:
    """For a copy of a token that outlived the original."""
    return _HostCache()


def _shelf(token: Any) -> _HostCache:
    key = np.asarray(token).tobytes()
    return _caches.get(key) or _spare_cache(key)


def holds(token: UInt32[Array, " 4"], matrices: tuple[Matrix, ...]) -> bool:
    """Whether the token was made for these very arrays, which are then copied here, once."""
    cache = _shelf(token)
    ours, theirs = jax.tree.leaves(cache.matrices), jax.tree.leaves(matrices)
    if len(ours) != len(theirs) or not all(map(operator.is_, ours, theirs)):
        return False
    cache.on_host = cache.on_host or jax.tree.map(np.asarray, matrices)
    return True


def pattern_of(token: UInt32[Array, " 4"], matrices: tuple[Matrix, ...]) -> Pattern:
    cache = _shelf(token)
    # Traced indices can differ from one run of a program to the next.
    indices = [] if cache.matrices else [x for m in matrices for x in jax.tree.leaves(m)[1:]]
    known = cache.pattern
    if known is None or not all(map(np.array_equal, known[0], indices)):
        known = cache.pattern = [np.array(x) for x in indices], Pattern(matrices)
    return known[1]


def issue(token: Any, matrices: tuple[Matrix, ...] | None, values: Any) -> np.ndarray:
    """A ticket for each matrix. Taking the matrices keeps XLA from sharing one between them."""
    leaves = jax.tree.leaves((token, matrices, values))
    batch = np.broadcast_shapes(*(x.shape[: values.ndim - 1] for x in leaves))
    return np.array([next(_tickets) % 2**31 for _ in np.ndindex(batch)], np.int32).reshape(batch)


def _trim(room: float, wanted: set[int]) -> None:
    """Drop the oldest factors of all systems, until those that are not wanted fit the room."""
    with _lock:
        held = [(t, cache) for cache in _in_use for t in cache.factors if t not in wanted]
        total = 0.0
        for age, (ticket, cache) in enumerate(sorted(held, key=lambda item: -item[0])):
            total += cache.factors[ticket].cost.held
            if total > room or age > 1024:
                del cache.factors[ticket]


def solve(ticket: Any, rhs: Any, recipe: Any, transpose: bool) -> np.ndarray:
    ticket, rhs, recipe = jax.tree.map(np.asarray, (ticket, rhs, recipe))
    batch = np.broadcast_shapes(ticket.shape, rhs.shape[:-2])
    tickets = np.broadcast_to(ticket, batch).ravel()
    blocks = np.broadcast_to(rhs, batch + rhs.shape[-2:]).reshape(-1, *rhs.shape[-2:])
    solution = np.empty_like(blocks, order="C")
    distinct, firsts = (x.tolist() for x in np.unique(tickets, return_index=True))

    def find(i: int) -> tuple[_HostCache, Factors]:
        where = np.unravel_index(firsts[i], batch)
        token, matrices, values = jax.tree.map(
            lambda x: x[tuple(j % size for j, size in zip(where, x.shape))], recipe
        )
        cache = _shelf(token)
        factors = cache.factors.get(distinct[i])
        if factors is None:
            matrices = matrices or cache.on_host
            pattern = pattern_of(token, matrices)
            factors = Factors(pattern, pattern.assemble(matrices, values))
        return cache, factors

    first = [find(0)]
    cache, cost = first[0][0], first[0][1].cost
    fitting = max(1, int(settings.memory // max(cost.peak, 1)))
    at_once = min(core_count(), len(distinct), fitting)
    if distinct[0] not in cache.factors:
        cache.revisited |= distinct[0] <= cache.newest
        cache.newest = distinct[-1]
        # Factors that are kept in vain make the next ones touch fresh memory, which is slow.
        needed = cost.held * min(len(distinct), fitting)
        room = max(settings.memory / 8, needed) * cache.revisited
        _trim(min(room, settings.memory - needed), set(distinct))

    def task(i: int) -> None:
        cache, factors = find(i) if i else first.pop()
        members = tickets == distinct[i]
        columns = np.hstack(list(blocks[members]))
        columns = factors.solve(columns, transpose, core_count() // at_once)
        solution[members] = np.hsplit(columns, members.sum())
        if i < fitting:
            with _lock:
                cache.factors[distinct[i]] = factors
                _in_use.add(cache)

    shares = [range(start, len(distinct), at_once) for start in range(at_once)]
    side_by_side(lambda share: list(map(task, share)), shares)
    return solution.reshape(batch + rhs.shape[-2:])
