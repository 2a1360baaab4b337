"""Time jaxmor on a GPU beside the CPU, compare their answers, and print a Markdown table.

Cold is the first call, with compilation but without building the model. Warm is the median of the
following calls. Without a GPU, the CPU runs the methods that an accelerator would get, at small
sizes. The exit status is 1 if a case fails, runs out of time or differs too much, and 2 if none
could start.
"""

# JAX and jaxmor are imported late, since their dependencies may have to be installed first.
import argparse
import math
import multiprocessing
import os
import pathlib
import statistics
import sys
import tempfile
import time
import traceback
from multiprocessing.connection import Connection
from typing import Any, NamedTuple
from unittest import mock

import offline

TOTAL = 450.0
"""Seconds for the whole run."""
RESERVE = 20.0
"""Of those, each case leaves so many for every later one."""
WARM_FOR = 5.0
"""After warm runs of so many seconds no further one starts."""
HEADER = ["case", "CPU cold", "CPU warm", "device cold", "device warm", "CPU / device, warm"]
HEADER += ["difference", "allowed", "result"]


class Outcome(NamedTuple):
    times: list[float]
    """The cold run's, and then those of the warm runs for which there was time."""
    answer: Any = None
    failure: str | None = None

    @property
    def cold(self) -> float:
        return self.times[0] if self.times else math.nan

    @property
    def warm(self) -> float:
        return statistics.median(self.times[1:]) if self.times[1:] else math.nan


def _run_case(pipe: Connection, name: str, small: bool, runs: int) -> None:
    """Sends the outcome so far after each run."""
    import jax

    from benchmarks import devices

    job = devices.WORKLOADS[name].job(small)
    jax.clear_caches()
    times: list[float] = []
    answer = None
    while len(times) <= runs and sum(times[1:]) < WARM_FOR:
        start = time.perf_counter()
        result = job.run()
        times.append(time.perf_counter() - start)
        if answer is None:
            answer = job.answer(result)
        pipe.send(Outcome(times, answer))


def _serve(pipe: Connection, pretends: bool) -> None:
    import jax

    if pretends:
        mock.patch.object(jax, "default_backend", return_value="gpu").start()
    while True:
        try:
            request = pipe.recv()
        except EOFError:
            return
        try:
            _run_case(pipe, *request)
        except Exception as error:
            traceback.print_exc()
            pipe.send(Outcome([], failure=f"raised {type(error).__name__}"))
        pipe.send(None)


class Side:
    """A process for the CPU or for the device. It is replaced if it fails or takes too long."""

    def __init__(self, environment: dict[str, str], pretends: bool = False):
        self._environment = environment
        self._pretends = pretends
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, self._pretends), daemon=True)
        with mock.patch.dict(os.environ, self._environment):
            self._process.start()
        theirs.close()

    def stop(self) -> None:
        self._process.kill()
        self._process.join()

    def run(self, name: str, small: bool, runs: int, deadline: float) -> Outcome:
        """If the time ends during a warm run, the earlier runs still count."""
        if not self._process.is_alive():
            self._start()
        outcome = Outcome([], failure="ran out of time")
        try:
            self._pipe.send((name, small, runs))
            while self._pipe.poll(max(0, deadline - time.monotonic())):
                news = self._pipe.recv()
                if news is None:
                    return outcome
                outcome = news
                # An error can leave a device unusable for the rest of the process.
                if outcome.failure is not None:
                    break
        except (EOFError, ConnectionError):
            outcome = Outcome([], failure="crashed")
        self.stop()
        return outcome


def line(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def cell(value: float, pattern: str) -> str:
    return "" if math.isnan(value) else pattern.format(value)


def report(title: str, cpu: Outcome, device: Outcome, allowed: float) -> bool:
    """Print one row, and return whether the case has passed."""
    from benchmarks.harness import difference

    sides = {"CPU": cpu, "device": device}
    faults = [f"{name} {side.failure}" for name, side in sides.items() if side.failure]
    gap = math.nan
    if not faults:
        is_comparable = device.answer.shape == cpu.answer.shape
        gap = difference(device.answer, cpu.answer) if is_comparable else math.inf
        if not gap <= allowed:
            faults.append("the answers differ")
    times = [cell(x, "{:.3g} s") for x in (cpu.cold, cpu.warm, device.cold, device.warm)]
    ratio = cell(cpu.warm / device.warm, "{:.3g}x")
    verdict = "FAILED: " + ", ".join(faults) if faults else "ok"
    line(title, *times, ratio, cell(gap, "{:.1e}"), f"{allowed:.0e}", verdict)
    return not faults


def compare(names: list[str], arguments: argparse.Namespace, end: float) -> bool:
    """Print the table by the time `end`, and return whether all cases have passed."""
    import jax

    from benchmarks import devices

    has_accelerator = jax.default_backend() != "cpu"
    small = arguments.size == "small" if arguments.size else not has_accelerator
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} CPU cores.")
    if not has_accelerator:
        print('JAX finds no GPU. So "device" is the CPU, with the methods that an accelerator')
        print("would get, and its times say nothing about a GPU.")
    print(f"The sizes are {'small' if small else 'full'}.\n")
    line(*HEADER)
    line(*["---"] * len(HEADER))

    cpu = Side({"JAX_PLATFORMS": "cpu"})
    device = Side({}, pretends=not has_accelerator)
    passed = []
    for index, name in enumerate(names):
        start = time.monotonic()
        reserved = RESERVE * len(names[index + 1 :])
        limit = min(arguments.limit, end - start - reserved)
        # The device compiles for longer, so it gets most of the time.
        on_cpu = cpu.run(name, small, arguments.runs, start + 0.4 * limit)
        on_device = device.run(name, small, arguments.runs, start + limit)
        workload = devices.WORKLOADS[name]
        title = f"`{name}`: {workload.describe(small)}"
        passed.append(report(title, on_cpu, on_device, workload.allowed))
    cpu.stop()
    device.stop()
    return all(passed)


def main() -> int:
    start = time.monotonic()
    parser = argparse.ArgumentParser(prog="scripts/gpu", description=__doc__)
    parser.add_argument("cases", nargs="*", help="the names in the table; all by default")
    parser.add_argument("--wheels", type=pathlib.Path, help="a folder with the missing packages")
    parser.add_argument("--size", choices=["small", "full"], help="by default, full on a GPU")
    parser.add_argument("--runs", type=int, default=3, help="the most warm runs of a side")
    parser.add_argument("--limit", type=float, default=150, help="the most seconds for one case")
    arguments = parser.parse_args()
    # This process and the device's each open the GPU, and the first would take most of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"

    with tempfile.TemporaryDirectory() as packages:
        try:
            offline.provide(offline.requirements(), arguments.wheels, pathlib.Path(packages))
        except offline.Unavailable as error:
            print(error, file=sys.stderr)
            return 2
        from benchmarks import devices

        for name in arguments.cases:
            if name not in devices.WORKLOADS:
                parser.error(
                    f"there is no case {name!r}; choose from {', '.join(devices.WORKLOADS)}"
                )
        passed = compare(arguments.cases or list(devices.WORKLOADS), arguments, start + TOTAL)
    print(f"\n{'All passed' if passed else 'Some FAILED'}, in {time.monotonic() - start:.0f} s.")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
