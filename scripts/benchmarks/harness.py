"""Timing each side of a comparison in a process of its own, so that cold means cold."""

import dataclasses
import multiprocessing
import pathlib
import resource
import statistics
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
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
    """The process's peak, up to the end of the cold run."""
    answer: Any


def difference(ours: Any, theirs: Any) -> float:
    return float(np.abs(ours - theirs).max() / np.abs(theirs).max())


@dataclasses.dataclass
class Case:
    title: str
    sides: dict[str, Callable[[], Job]]
    """The first side is the one that the others are compared with."""
    limit: float
    """The most that `compare` may return for the answers to count as the same.

    A side that is alone answers with its own error."""
    compare: Callable[[Any, Any], float] = difference
    needs: pathlib.Path | None = None
    """A data file without which the case is skipped."""


def _serve(side: Callable[[], Job], pipe: Connection) -> None:
    job = side()
    pipe.send("ready")
    unit, memory = 1 if sys.platform == "darwin" else 1024, 0
    while pipe.recv():
        result, start = None, time.perf_counter()
        result = job.run()
        pipe.send(time.perf_counter() - start)
        memory = memory or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    pipe.send((memory, job.answer(result)))


def measure(sides: list[Callable[[], Job]], runs: int) -> list[Timing]:
    """One cold run of each side, then the median of up to `runs` warm runs.

    The sides take turns, so that a change in the machine's speed hits all alike. A side stops
    after 20 s of warm runs, and one whose cold run took over 100 s is not repeated.
    """
    context, pipes = multiprocessing.get_context("spawn"), []
    for side in sides:
        ours, theirs = context.Pipe()
        context.Process(target=_serve, args=(side, theirs), daemon=True).start()
        theirs.close()
        ours.recv()
        pipes.append(ours)

    def ask(pipe: Connection, again: bool) -> Any:
        time.sleep(0.2)  # Lets the last side's idle threads stop spinning.
        pipe.send(again)
        return pipe.recv()

    times = [[ask(pipe, True)] for pipe in pipes]
    for _ in range(runs):
        for pipe, taken in zip(pipes, times):
            if taken[0] < 100 and sum(taken[1:]) < 20:
                taken.append(ask(pipe, True))
    return [
        Timing(taken[0], statistics.median(taken[1:] or taken), *ask(pipe, False))
        for pipe, taken in zip(pipes, times)
    ]
