"""Time jaxmor beside its peers, on whatever device JAX finds, and print a Markdown table.

Each side runs in a fresh process. Cold is its first call, with compilation but without imports and
building the model. Warm is the median of the following calls. Run nothing else meanwhile.
"""

import argparse
import sys

import jax

from benchmarks import (
    against_pymor,
    control,
    devices,
    exported,
    growth,
    hard,
    harness,
    nonlinear,
    parameters,
    periodic,
    reduction,
    shapes,
    shells,
    simulation,
    solids,
    sweeps,
)

GROUPS = (solids, shells, hard, nonlinear, periodic, parameters, shapes, against_pymor)
GROUPS += (sweeps, reduction, simulation, control, exported, growth)
CASES = {name: case for group in GROUPS for name, case in group.CASES.items()}
HEADER = ["case", "side", "cold", "warm", "cold ratio", "warm ratio", "peak memory", "difference"]


def line(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.1 else f"{1000 * value:.3g} ms"


def report(name: str, literal: bool, runs: int) -> bool:
    """Print the rows of one case, and return whether its sides agree."""
    case, first, agree = CASES[name], None, True
    if case.needs is not None and not case.needs.exists():
        print(f"Skipping {name}: {case.needs} is missing. Set JAXMOR_DATA.", file=sys.stderr)
        return True
    sides = {k: v for k, v in case.sides.items() if literal or not k.startswith("literal")}
    for side, timing in zip(sides, harness.measure(list(sides.values()), runs)):
        ratios, gap = ["", ""], ""
        if first is not None:
            ratios = [f"{float(f'{timing[i] / first[i]:.3g}'):g}x" for i in (0, 1)]
        if first is not None or len(sides) == 1:
            value = timing.answer if first is None else case.compare(first.answer, timing.answer)
            agree &= value <= case.limit
            gap = f"{value:.2g}" + ("" if value <= case.limit else " (too large)")
        times, memory = map(seconds, timing[:2]), f"{timing.memory / 1e9:.2f} GB"
        line("" if first else case.title, side, *times, *ratios, memory, gap)
        first = first or timing
    return agree


def report_devices(runs: int) -> bool:
    """Print the table of the solvers, and return whether their answers agree."""
    header = ["model", "solver", "CPU cold", "CPU warm", "device cold", "device warm"]
    header += ["CPU / device, warm", "difference from CPU", "from the first solver"]
    line(*header)
    line(*["---"] * len(header))
    agree = True
    for model, solver, cpu, device, *gaps in devices.rows(runs):
        times = map(seconds, (*cpu[:2], *device[:2]))
        line(model, solver, *times, f"{cpu.warm / device.warm:.3g}x", *(f"{x:.1e}" for x in gaps))
        agree &= all(gap <= devices.LIMIT for gap in gaps)
    return agree


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; all by default")
    parser.add_argument("--literal", action="store_true", help="add the literal Algorithm 1 (slow)")
    parser.add_argument("--runs", type=int, default=9, help="the most warm runs of a side")
    parser.add_argument(
        "--device", action="store_true", help="instead, time each solver here and on the CPU"
    )
    arguments = parser.parse_args()
    if arguments.device and arguments.cases:
        parser.error("--device takes no cases")
    for name in set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {name!r}")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    if arguments.device:
        if jax.default_backend() == "cpu":
            print("JAX finds no accelerator, so both sides run on the CPU.\n")
        agreed = [report_devices(arguments.runs)]
    else:
        line(*HEADER)
        line(*["---"] * len(HEADER))
        agreed = [report(x, arguments.literal, arguments.runs) for x in arguments.cases or CASES]
    if not all(agreed):
        sys.exit("The sides of a comparison gave different answers.")


if __name__ == "__main__":
    main()
