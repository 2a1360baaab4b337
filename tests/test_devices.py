"""Several devices and processes, an accelerator's methods, and lowering for CUDA, all on a CPU."""

import os
import pathlib
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy.special import ellipk

import jaxmor as jm
from jaxmor._simulation.periodic import step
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
    path = os.pathsep.join([str(TESTS.parent), str(TESTS.parent / "scripts")])
    (output,) = finish(start(TESTS / "for_cuda.py", EQX_ON_ERROR="nan", PYTHONPATH=path))
    calls = dict(line.partition(":")[::2] for line in output.splitlines())
    assert "callback" in calls.pop("sparse sweep"), "the check can see a callback"
    assert "lapack" in calls.pop("dense sweep on the CPU"), "the check can see a CPU-only call"
    assert len(calls) == 18
    for name, targets in calls.items():
        assert all(target.startswith("cu") for target in targets.split()), (name, targets)
    assert "getrf" in calls["harmonic balance, curve"], "the step factors on the device"


def on_both(monkeypatch, call):
    """The results of the CPU's path and of an accelerator's, where the host must not factor."""
    with monkeypatch.context() as patch:
        patch.setattr(step, "newton_step", None)
        on_cpu = call()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(step, "lapack", None)
    return on_cpu, call()


ONE = np.eye(1)
DUFFING = jm.second_order(ONE, 0.05 * ONE, ONE, ONE, ONE, H=[jm.kronecker(-ONE, 3)])


def test_an_accelerator_finds_the_resonance_of_duffing(monkeypatch):
    """With one harmonic, the amplitude solves a cubic, whose double roots are the folds."""
    _, curve = on_both(
        monkeypatch, lambda: jm.forced_response(DUFFING, 0.1, (0.7, 2), harmonics=1, error=0.9)
    )
    omega = np.asarray(curve.omega)
    a = np.asarray(curve.peak)[:, 0]
    detuning = 1 - omega**2 + 0.75 * a**2
    loss = 0.05 * omega
    assert np.allclose(a * np.hypot(detuning, loss), 0.1, rtol=1e-6, atol=0)
    slope = (detuning**2 + 1.5 * a**2 * detuning) / loss**2 + 1
    assert len(curve.folds) == 2 and abs(slope[np.asarray(curve.folds)]).max() < 1e-3


def test_an_accelerator_follows_the_same_curve_as_the_cpu(monkeypatch):
    """Two states, with a tensor, a law of the velocity and a term in the input."""
    cubic = np.zeros((2, 8))
    cubic[0, 0] = -1
    cubic[1, 1] = 0.3
    drag = jm.elements([[0]], None, force=lambda x, v, _: 0.01 * v**3 + 0.1 * x * x, velocity=True)
    I = np.eye(2)
    K = np.array([[1.1, -0.3], [-0.3, 7]])
    system = jm.second_order(I, 0.05 * I, K, I[0], I, H=[jm.kronecker(cubic, 3), drag], N=[0.1 * I])
    cpu, device = on_both(
        monkeypatch, lambda: jm.forced_response(system, 0.1, (0.9, 1.7), harmonics=3, error=0.1)
    )
    assert len(cpu.folds) == 2
    assert relative(device.omega[device.folds], cpu.omega[cpu.folds]) < 1e-7
    assert relative(device.peak.max(axis=0), cpu.peak.max(axis=0)) < 1e-7
    ends = np.array([0, -1])
    assert relative(device.harmonics[ends], cpu.harmonics[ends]) < 1e-7
    first, last = np.asarray(device.folds)
    assert np.flatnonzero(~np.asarray(device.stable)).tolist() == list(range(first, last + 1))


def test_an_accelerator_finds_the_backbone_of_duffing(monkeypatch):
    peaks = np.array([0.1, 1.0, 3.0])
    cpu, device = on_both(monkeypatch, lambda: jm.backbone(DUFFING, peaks, harmonics=11))
    stiffness = 1 + peaks**2
    exact = np.pi / 2 * np.sqrt(stiffness) / ellipk(peaks**2 / 2 / stiffness)
    assert relative(device.omega, exact) < 1e-7
    assert relative(device.harmonics, cpu.harmonics) < 1e-10
    within_jit = jax.jit(lambda: jm.backbone(DUFFING, peaks, harmonics=11).omega)()
    assert relative(within_jit, exact) < 1e-7


def test_a_mesh_of_the_wrong_kind_is_refused():
    with pytest.raises(TypeError, match="`mesh` must be"):
        jm.reduce(jm.first_order(-1, 1, 1), jm.Points([1j]), 1, mesh=4)
