"""Time the benchmark's rows beside those of an earlier commit, and print a Markdown table.

Each row runs in both versions, in turns, and the peers do not run. A ratio is today's time over
the earlier one. The machine only ever adds time, so each is the least of several processes.
"""

import argparse
import functools
import importlib
import os
import pathlib
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from benchmarks.harness import Case, Job, measure

ROOT = pathlib.Path(__file__).resolve().parents[1]
PEER = re.compile("pyMOR|SciPy|NumPy|eigsh|splu|lsim|solve_ivp|factorization|literal")


def cases_of(root: pathlib.Path) -> dict[str, Case]:
    """This binds the process, and those that it starts, to the version in that folder."""
    os.environ.setdefault("JAXMOR_DATA", str(ROOT.parent / "shared" / "data"))
    os.environ["PYTHONPATH"] = str(root)
    os.chdir(root)
    sys.path[:0] = [str(root), str(root / "scripts")]
    for name in [x for x in sys.modules if x.startswith("benchmarks")]:
        del sys.modules[name]
    return importlib.import_module("benchmark").CASES


def rows_of(root: pathlib.Path) -> list[tuple[str, str]]:
    cases = {k: x for k, x in cases_of(root).items() if x.needs is None or x.needs.exists()}
    return [(k, side) for k, x in cases.items() for side in x.sides if not PEER.search(side)]


def job_of(root: pathlib.Path, case: str, side: str) -> Job:
    """Without its answer. The job itself is kept, since it may own a temporary folder."""
    job = cases_of(root)[case].sides[side]()
    return Job(lambda: job.run(), lambda _: None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("cases", nargs="*", help="all of that commit by default")
    parser.add_argument("--runs", type=int, default=3, help="the most warm runs of a process")
    parser.add_argument("--processes", type=int, default=3, help="the most for each version")
    parser.add_argument("--limit", type=float, default=1.15, help="a row within it is not repeated")
    arguments, worst = parser.parse_args(), 0.0
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", arguments.commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        roots = pathlib.Path(folder), ROOT
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            rows = pool.submit(rows_of, roots[0]).result()
        for name in set(arguments.cases) - {case for case, _ in rows}:
            parser.error(f"{arguments.commit} has no case {name!r}")
        print("| case | side | processes | cold | warm | cold ratio | warm ratio |")
        print("| --- " * 7 + "|")
        for row in (x for x in rows if x[0] in arguments.cases or not arguments.cases):
            sides, times = [functools.partial(job_of, root, *row) for root in roots], []
            for _ in range(arguments.processes):
                times.append([x[:2] for x in measure(sides, arguments.runs)])
                then, now = np.min(times, axis=0)
                if max(now / then) <= arguments.limit:
                    break
            worst = max(worst, *(now / then))
            cells = [*row, len(times), *(f"{x:.3g} s" for x in now)]
            print("", *cells, *(f"{x:.2f}" for x in now / then), "", sep=" | ", flush=True)
    if worst > arguments.limit:
        sys.exit(f"A row takes {worst:.2f} times as long.")


if __name__ == "__main__":
    main()
