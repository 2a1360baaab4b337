"""Process-wide choices that change how work is run, and its result by rounding at most."""

import contextlib
import dataclasses
import functools
import math
import numbers
import os
import pathlib

import jax

# By default an accelerator rounds the factors of a single-precision product to about three digits.
# A scope would not reach the derivative rules, which JAX traces after a call has returned.
if jax.default_matmul_precision.value is None:
    jax.config.update("jax_default_matmul_precision", "highest")


@dataclasses.dataclass
class _Settings:
    budget: float | None = None
    """The `memory` that the user asked for."""
    progress: bool | str = "auto"

    @property
    def memory(self) -> float:
        return self.budget or 2**31


settings = _Settings()


def configure(*, memory: float | None = None, progress: bool | str | None = None) -> None:
    """Set how sweeps over points are run. An argument left out keeps its value.

    Args:
        memory: bytes of working memory for the points in flight and their factors; the model and
            the bases come on top. A sweep takes 2 GiB at first, and always at least one point.
            The automatic mode holds up to 2.5 GiB of factors at first, and always one. Once
            `memory` is set, it refuses a model whose factors need more.
        progress: `True` or `False` turns progress bars on or off. `"auto"`, the initial value,
            shows them in terminals and notebooks once a task has run for two seconds.
    """
    if memory is not None and not (isinstance(memory, numbers.Real) and 0 < memory < 2**62):
        raise ValueError(f"`memory` must be a positive number of bytes, got {memory!r}.")
    if progress not in (None, True, False, "auto"):
        raise ValueError(f"`progress` must be True, False or 'auto', got {progress!r}.")
    if memory is not None:
        settings.budget = memory
    if progress is not None:
        settings.progress = progress


@functools.cache
def machine_memory() -> float:
    """The bytes that this process could have at most, as far as the system tells."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(pathlib.Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def _in_words(size: float) -> str:
    return f"{size / 1e9:.3g} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def check_fits(needed: float, budget: float | None = None) -> None:
    """Refuse a factorization of this many bytes, if the machine or the budget has fewer."""
    start = f"Factoring K needs {_in_words(needed)} of memory, but"
    if needed > machine_memory():
        raise MemoryError(f"{start} this machine has {_in_words(machine_memory())}.")
    if budget is not None and needed > budget:
        raise MemoryError(f"{start} the `memory` budget is {_in_words(budget)}. Raise it.")
