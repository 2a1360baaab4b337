"""One pool of threads, which shares the CPU's cores with BLAS and LAPACK."""

import collections
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX and SuperLU call)
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController

from .devices import platform

T = TypeVar("T")
R = TypeVar("R")

_THREADED_FROM = 3e8
"""Fewer multiplications take less time than the threads of BLAS spin afterwards."""

_JAX_CONTEXTS = [x for x in vars(jax).values() if isinstance(x, type(jax.enable_x64))]
"""All that `with jax.name(value)` can set, which JAX keeps for each thread alone."""

_blas_lock = threading.Lock()
_spare_blas_threads = contextvars.ContextVar("spare_blas_threads", default=0)
"""What the user allows, for the one thread that may lift the limit of `serial_blas`."""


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
        if _blas_lock.acquire(blocking=False):
            stack.callback(_blas_lock.release)
            allowed = min((x.num_threads for x in _controller().lib_controllers), default=1)
            stack.callback(_spare_blas_threads.reset, _spare_blas_threads.set(allowed))
            stack.enter_context(_controller().limit(limits=1))
        yield


def threaded_blas(products: float) -> contextlib.AbstractContextManager:
    """Within `serial_blas`, the threads that the user allows, if a call has enough `products`."""
    allowed = _spare_blas_threads.get()
    if allowed and products > _THREADED_FROM:
        return _controller().limit(limits=allowed)
    return contextlib.nullcontext()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(core_count(), "jaxmor")


class Task(Generic[R]):
    """A call that starts on the pool, within the caller's contexts of JAX and of Python."""

    def __init__(self, function: Callable[..., R], *arguments: object):
        settings = [(setting, setting.value) for setting in _JAX_CONTEXTS]

        def call() -> R:
            _spare_blas_threads.set(0)
            with contextlib.ExitStack() as stack:
                for setting, value in settings:
                    if setting.value != value:
                        stack.enter_context(setting(value))
                return function(*arguments)

        context = contextvars.copy_context()
        self._call: Callable[[], R] = lambda: context.run(call)
        self._future = _pool().submit(self._call)

    @property
    def is_done(self) -> bool:
        return self._future.done()

    def result(self) -> R:
        """If no thread has begun the call, the caller makes it. So tasks may wait for tasks."""
        if self._future.cancel():
            return self._call()
        return self._future.result()

    def abandon(self) -> None:
        """Return once the call can no longer run, whatever has become of it."""
        if not self._future.cancel():
            self._future.exception()


def side_by_side(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`map` on one thread a core, for a function that releases the GIL."""
    if len(items) < 2:
        return list(map(function, items))
    waiting = collections.deque(enumerate(items))
    results: dict[int, R] = {}

    def work() -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            waiting.clear()  # After an error or Ctrl-C, no other thread starts anything new.

    helpers = [Task(work) for _ in range(min(core_count(), len(items)) - 1)]
    token = _spare_blas_threads.set(0)
    try:
        work()
        for helper in helpers:
            helper.result()
    finally:
        _spare_blas_threads.reset(token)
    return [results[index] for index in range(len(items))]


def compiled_side_by_side(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """The first item runs alone, since two threads would each compile the function's program."""
    return [*map(function, items[:1]), *side_by_side(function, items[1:])]


def batches_can_deadlock() -> bool:
    """jaxlib 0.10 spreads a batch of LAPACK calls over XLA's own threads and waits, so two batches
    at once can each hold a thread that the other needs."""
    return jax.__version_info__ < (0, 12) and platform() == "cpu"


def one_at_a_time(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Make `vmap` loop over a function that calls LAPACK, where a batch could deadlock.

    The arguments must be arrays that carry no derivative.
    """
    looped = jax.custom_batching.sequential_vmap(function)
    return lambda *arrays: (looped if batches_can_deadlock() else function)(*arrays)
