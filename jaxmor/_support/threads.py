"""Sharing the CPU's cores between our threads and those of BLAS and LAPACK."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX and SuperLU call)
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_THREADED_FROM = 3e8
"""Fewer multiplications take less time than the threads of BLAS spin afterwards."""

_lock, _owner = threading.Lock(), threading.local()


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread: its idle threads spin, and take the cores from ours."""
    # The limit is process-wide, and threadpoolctl lets only the thread that set it change it
    # until its context ends. So the first user alone sets it, and lifts it.
    with contextlib.ExitStack() as stack:
        if _lock.acquire(blocking=False):
            stack.callback(_lock.release)
            _owner.allowed = min((x.num_threads for x in _controller().lib_controllers), default=1)
            stack.callback(delattr, _owner, "allowed")
            stack.enter_context(_controller().limit(limits=1))
        yield


def threaded_blas(products: float) -> contextlib.AbstractContextManager:
    """Within `serial_blas`, the threads that the user allows, if a call has enough `products`."""
    if products > _THREADED_FROM and hasattr(_owner, "allowed"):
        return _controller().limit(limits=_owner.allowed)
    return contextlib.nullcontext()


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(core_count(), "jaxmor")


def side_by_side(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`map` on one thread a core, for a function that releases the GIL and does not call this."""
    return list((_workers().map if len(items) > 1 else map)(function, items))


def compiled_side_by_side(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """The first item runs alone, since two threads would each compile the function's program."""
    return [*map(function, items[:1]), *side_by_side(function, items[1:])]


def batches_can_deadlock() -> bool:
    """jaxlib 0.10 spreads a batch of LAPACK calls over XLA's own threads and waits, so two batches
    at once can each hold a thread that the other needs."""
    return jax.__version_info__ < (0, 12) and jax.default_backend() == "cpu"


def one_at_a_time(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Make `vmap` loop over a function that calls LAPACK, where a batch could deadlock.

    The arguments must be arrays that carry no derivative.
    """
    looped = jax.custom_batching.sequential_vmap(function)
    return lambda *arrays: (looped if batches_can_deadlock() else function)(*arrays)
