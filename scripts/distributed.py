"""Reduce one model on several processes. Start this script once on each host:

    python scripts/distributed.py --coordinator HOST:PORT --processes 2 --rank 0
    python scripts/distributed.py --coordinator HOST:PORT --processes 2 --rank 1

HOST is the host of rank 0. Without arguments it uses the devices of this process alone.
"""

import argparse

import jax

import jaxmor as jm


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--coordinator", help="HOST:PORT of rank 0")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--rank", type=int, default=0)
    parser.add_argument("--states", type=int, default=5000)
    parser.add_argument("--points", type=int, default=1000)
    parser.add_argument("--output", help="where rank 0 saves the reduced model")
    arguments = parser.parse_args()
    # This must come before the first array is made.
    if arguments.coordinator:
        jax.distributed.initialize(
            arguments.coordinator,
            arguments.processes,
            arguments.rank,
            coordinator_bind_address=arguments.coordinator,
        )
    mesh = jax.sharding.Mesh(jax.devices(), ("points",))
    system = jm.examples.heated_rod(arguments.states)
    points = jm.log_points(1e-2, 1e2, arguments.points, p=(1, 10))
    reduction = jm.reduce(system, points, 5, mesh=mesh)
    print(
        f"rank {jax.process_index()}, {mesh.size} devices: {reduction.rom.transfer(1j, 5.0).item()}"
    )
    if arguments.output and jax.process_index() == 0:
        jm.save(arguments.output, reduction.rom)


if __name__ == "__main__":
    main()
