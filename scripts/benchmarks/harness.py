"""Timing one side of a comparison in a process of its own, so that cold means cold."""

import dataclasses
import pathlib
import pickle
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Job(NamedTuple):
    run: Callable[[], Any]
    """The timed work. It must not return before its result is computed."""
    answer: Callable[[Any], Any] = np.asarray
    """Turns that result into numbers that the sides can be compared by; not timed."""


class Timing(NamedTuple):
    cold: float
    warm: float
    memory: float
    answer: Any


def difference(ours: Any, theirs: Any) -> float:
    return float(np.abs(ours - theirs).max() / np.abs(theirs).max())


@dataclasses.dataclass
class Case:
    title: str
    sides: dict[str, Callable[[], Job]]
    """The first side is the one that the others are compared with."""
    limit: float
    """The most that `compare` may return for the answers to count as the same."""
    compare: Callable[[Any, Any], float] = difference
    needs: pathlib.Path | None = None
    """A data file without which the case is skipped."""


def work(side: Callable[[], Job], path: str, budget: float = 6.0) -> None:
    """Run once cold, then for the median of up to seven warm runs; a slow job gets only one."""
    job, times = side(), []
    while len(times) < 2 or (len(times) < 8 and sum(times[1:]) < budget):
        result = None  # Or the last result would count towards the peak memory.
        start = time.perf_counter()
        result = job.run()
        times.append(time.perf_counter() - start)
        if times[0] > 100:
            break
    unit = 1 if sys.platform == "darwin" else 1024
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    timing = (times[0], statistics.median(times[1:] or times), memory, job.answer(result))
    with open(path, "wb") as file:
        pickle.dump(timing, file)


def measure(command: list[str]) -> Timing:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, *command, f"{folder}/timing"], check=True)
        with open(f"{folder}/timing", "rb") as file:
            return Timing(*pickle.load(file))
