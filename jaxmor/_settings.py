"""Process-wide choices that change how work is run, never its result."""

import dataclasses
import numbers


@dataclasses.dataclass
class _Settings:
    memory: float = 2**31
    progress: bool | str = "auto"


settings = _Settings()


def configure(*, memory: float | None = None, progress: bool | str | None = None) -> None:
    """Set how sweeps over points are run. An argument left out keeps its value.

    Args:
        memory: bytes of working memory for the points in flight; 2 GiB at first. At least one
            point is always in flight, and the model and the compressed bases come on top.
        progress: `True` or `False` turns progress bars on or off. `"auto"`, the initial value,
            shows them in terminals and notebooks once a task has run for two seconds.
    """
    if memory is not None and not (isinstance(memory, numbers.Real) and 0 < memory < 2**62):
        raise ValueError(f"`memory` must be a positive number of bytes, got {memory!r}.")
    if progress not in (None, True, False, "auto"):
        raise ValueError(f"`progress` must be True, False or 'auto', got {progress!r}.")
    if memory is not None:
        settings.memory = memory
    if progress is not None:
        settings.progress = progress
