"""Several devices, several processes, and lowering for CUDA. Nothing here runs on a GPU."""

import os
import pathlib
import re
import socket
import subprocess
import sys

import pytest

import jaxmor as jm
from reference import relative

TESTS = pathlib.Path(__file__).parent


def start(script, *arguments, devices=1, **environment):
    flags = os.environ.get("XLA_FLAGS", "")
    environment["XLA_FLAGS"] = f"{flags} --xla_force_host_platform_device_count={devices}".strip()
    return subprocess.Popen(
        [sys.executable, script, *map(str, arguments)],
        env={**os.environ, "JAX_PLATFORMS": "cpu", **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(*processes):
    try:
        results = [process.communicate(timeout=600) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), [err for _, err in results]
    return [out for out, _ in results]


def test_four_virtual_devices_give_the_single_device_result():
    (output,) = finish(start(TESTS / "on_four_devices.py", devices=4))
    *errors, message = output.splitlines()
    assert len(errors) == 4 and max(map(float, errors)) < 1e-9
    assert message.startswith("At point 5 (s = -2)")


def test_two_processes_give_the_single_device_result(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script, path = TESTS.parent / "scripts" / "distributed.py", tmp_path / "rom.jaxmor"
    shared = ["--coordinator", address, "--processes", 2, "--states", 300, "--points", 45]
    outputs = finish(
        *(start(script, *shared, "--rank", i, "--output", path, devices=2) for i in range(2))
    )
    points = jm.log_points(1e-2, 1e2, 45, p=(1, 10))
    alone = jm.reduce(jm.examples.heated_rod(300), points, 5).rom
    assert relative(jm.load(path).transfer(70j, 2.0), alone.transfer(70j, 2.0)) < 1e-10
    for output in outputs:
        value = complex(re.search(r"4 devices: (.*)", output)[1])
        assert relative(value, alone.transfer(1j, 5.0)) < 1e-10


def test_everything_numerical_lowers_for_cuda_without_the_host():
    (output,) = finish(start(TESTS / "for_cuda.py", EQX_ON_ERROR="nan"))
    calls = dict(line.partition(":")[::2] for line in output.splitlines())
    assert "callback" in calls.pop("sparse sweep"), "the check can see a callback"
    assert "lapack" in calls.pop("dense sweep on the CPU"), "the check can see a CPU-only call"
    assert len(calls) == 11
    for name, targets in calls.items():
        assert all(target.startswith("cu") for target in targets.split()), (name, targets)


def test_a_mesh_of_the_wrong_kind_is_refused():
    with pytest.raises(TypeError, match="`mesh` must be"):
        jm.reduce(jm.first_order(-1, 1, 1), jm.Points([1j]), 1, mesh=4)
