"""The host side of the sparse solver: worker threads that own SuperLU factorizations.

XLA cannot hold a SuperLU object, so it holds a ticket. Factors are dropped oldest first, and a
solve whose ticket has expired factors again. Arguments carry the leading axes of `vmap`.
"""

import collections
import itertools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._settings import settings
from .._threads import core_count, serial_blas

# A diagonal pivot keeps the planned fill, so accept one within a factor 10 of the best.
# Supernodes cost more than they save until the factors are fairly dense.
_OPTIONS: dict[str, Any] = {"diag_pivot_thresh": 0.1, "options": {"SymmetricMode": True}}
_RECENT_CALLS = 4

_lock = threading.Lock()
_tickets = itertools.count()
# SciPy frees a factorization only in the thread that made it, so each worker keeps its own.
_workers = [ThreadPoolExecutor(1, "jaxmor-superlu") for _ in range(core_count())]
_held: list[dict[int, Any]] = [{} for _ in _workers]
_calls: collections.deque[tuple[list[int], int]] = collections.deque()


def fill_reducing_order(pattern: sp.csr_array) -> tuple[np.ndarray, int]:
    """The new position of each state, and the size of the factors in that order."""
    n = pattern.shape[0]
    dominant = (pattern + (pattern.sum() + 1) * sp.eye_array(n)).tocsc()
    # Zeros on the diagonal force row swaps, and only COLAMD bounds the fill under those.
    symmetric = np.count_nonzero(pattern.diagonal()) > 0.95 * n
    lu = splu(dominant, permc_spec="MMD_AT_PLUS_A" if symmetric else "COLAMD", **_OPTIONS)
    return np.array(lu.perm_c), lu.nnz


def _factor_one(indices: Any, pointers: Any, data: Any, values: Any) -> Any:
    n = len(pointers) - 1
    entries = (values[:, None] * data).sum(axis=0)
    sums = np.bincount(indices, np.abs(entries), n)
    if not (np.isfinite(sums) & (sums > 0)).all():
        return None
    # Pivoting compares rows, so they must be of one scale.
    scale = (1 / sums).astype(entries.real.dtype)
    matrix = sp.csc_array((entries * scale[indices], indices.copy(), pointers.copy()), (n, n))
    panel = 1 if len(indices) < 10 * n and n < 20_000 else 8
    try:
        return splu(matrix, "NATURAL", relax=1, panel_size=panel, **_OPTIONS), scale[:, None]
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        return None


def _on_workers(tickets: list[int], task: Callable[[dict[int, Any], int], Any]) -> list[Any]:
    """Run `task(factors, i)` for each ticket `i` on the worker that owns it."""
    with serial_blas():
        owners = [ticket % len(_workers) for ticket in tickets]
        futures = [_workers[w].submit(task, _held[w], i) for i, w in enumerate(owners)]
        return [future.result() for future in futures]


def _remember(tickets: list[int], size: int) -> None:
    _calls.append((tickets, size))
    while len(_calls) > _RECENT_CALLS and (
        len(_calls) > 1024 or sum(size for _, size in _calls) > settings.memory / 8
    ):
        _forget(_calls.popleft()[0])


def _forget(tickets: list[int]) -> None:
    _on_workers(tickets, lambda held, i: held.pop(tickets[i], None) is None)


def _rows(batch: tuple[int, ...], arrays: Any) -> Callable[[int], list[np.ndarray]]:
    spread = [np.broadcast_to(a, batch + a.shape[len(batch) :]) for a in map(np.asarray, arrays)]
    return lambda i: [array[np.unravel_index(i, batch)] for array in spread]


def _store(held: dict[int, Any], ticket: int, recipe: list[np.ndarray]) -> int:
    held[ticket] = factors = _factor_one(*recipe)
    return 0 if factors is None else 32 * factors[0].nnz


def factor(indices: Any, pointers: Any, data: Any, values: Any) -> np.ndarray:
    batch = np.broadcast_shapes(indices.shape[:-1], data.shape[:-2], values.shape[:-1])
    row = _rows(batch, (indices, pointers, data, values))
    with _lock:
        tickets = [next(_tickets) % 2**31 for _ in np.ndindex(batch)]
        sizes = _on_workers(tickets, lambda held, i: _store(held, tickets[i], row(i)))
        _remember(tickets, sum(sizes))
    return np.array(tickets, np.int32).reshape(batch)


def solve(ticket: Any, rhs: Any, *recipe: Any, transpose: bool) -> np.ndarray:
    batch = np.broadcast_shapes(ticket.shape, rhs.shape[:-2])
    row = _rows(batch, (rhs, *recipe))
    tickets = np.broadcast_to(np.asarray(ticket), batch).ravel().tolist()
    solution = np.empty((len(tickets), *rhs.shape[-2:]), rhs.dtype)

    def task(held: dict[int, Any], i: int) -> int:
        b, *matrix = row(i)
        size = 0 if tickets[i] in held else _store(held, tickets[i], matrix)
        if held[tickets[i]] is None:
            solution[i] = np.nan
        else:
            lu, scale = held[tickets[i]]
            with np.errstate(all="ignore"):
                solution[i] = scale * lu.solve(b, "T") if transpose else lu.solve(scale * b)
        return size

    with _lock:
        size = sum(_on_workers(tickets, task))
        if size:
            _remember(tickets, size)
    return solution.reshape(batch + rhs.shape[-2:])
