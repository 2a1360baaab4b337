"""Sharing the CPU's cores between our threads and those of the BLAS library."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS that JAX and SuperLU call)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users: list[Any] = []


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread: its idle threads spin, and take the cores from ours."""
    # The limit is process-wide, so the first user sets it and the last one lifts it.
    with _lock:
        _users.append(_users[0] if _users else _controller().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _users.pop()
            if not _users:
                limit.restore_original_limits()
