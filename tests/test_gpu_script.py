"""`scripts/gpu` without a GPU, and its installation of wheels without a network."""

import importlib.metadata
import os
import pathlib
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest

import gpu
import offline

SCRIPT = pathlib.Path(__file__).parents[1] / "scripts" / "gpu"


def run(*arguments, python=sys.executable):
    environment = os.environ | {"PYTHON": str(python), "JAX_PLATFORMS": "cpu"}
    return subprocess.run([SCRIPT, *arguments], env=environment, capture_output=True, text=True)


def rows(result):
    return [line for line in result.stdout.splitlines() if line.startswith("| `")]


def test_without_a_gpu_it_says_so_and_the_answers_agree():
    # The other cases would double the time, most of it spent compiling.
    result = run("sweep", "chain", "vmap", "resonance", "solid", "--runs", "1")
    assert result.returncode == 0, result.stdout + result.stderr
    assert "finds no GPU" in result.stdout and "sizes are small" in result.stdout
    assert len(rows(result)) == 5 and all(row.endswith("| ok |") for row in rows(result))


def test_a_case_that_takes_too_long_fails_and_the_next_is_tried():
    result = run("tune", "solid", "--limit", "0.1")
    assert result.returncode == 1
    assert len(rows(result)) == 2 and all("ran out of time" in row for row in rows(result))


def test_a_side_works_on_after_an_error():
    side = gpu.Side({"JAX_PLATFORMS": "cpu"})
    try:
        failed, passed = [side.run(x, True, 0, time.monotonic() + 300) for x in ("?", "sweep")]
    finally:
        side.stop()
    assert failed.failure == "raised KeyError"
    assert passed.failure is None and passed.cold > 0


@pytest.mark.parametrize("answer", [[1.0, 2.1], [1.0, np.nan], [1.0, 2.0, 2.0]])
def test_different_answers_fail(answer, capsys):
    cpu = gpu.Outcome([2.0, 1.0], np.array([1.0, 2.0]))
    assert gpu.report("same", cpu, cpu, 1e-3)
    assert not gpu.report("other", cpu, cpu._replace(answer=np.array(answer)), 1e-3)
    assert capsys.readouterr().out.endswith("FAILED: the answers differ |\n")


def test_a_python_without_jax_is_refused(tmp_path):
    result = run(python=tmp_path / "python")
    assert result.returncode == 2 and "Set PYTHON" in result.stderr


def write_wheel(folder, name, *needs):
    metadata = ["Metadata-Version: 2.1", f"Name: {name}", "Version: 1.0"]
    metadata += [f"Requires-Dist: {other}" for other in needs]
    with zipfile.ZipFile(folder / f"{name}-1.0-py3-none-any.whl", "w") as wheel:
        wheel.writestr(f"{name}.py", "")
        wheel.writestr(f"{name}-1.0.dist-info/METADATA", "\n".join(metadata))
        wheel.writestr(f"{name}-1.0.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        wheel.writestr(f"{name}-1.0.dist-info/RECORD", "")


def test_missing_packages_are_named_and_then_taken_from_wheels(tmp_path, monkeypatch):
    pytest.importorskip("pip")
    monkeypatch.setattr(sys, "path", list(sys.path))
    needed = ["numpy>=2", "carried>=1.0.0,<2"]
    target = tmp_path / "packages"
    with pytest.raises(
        offline.Unavailable, match=r"lacks carried>=1.0.0,<2\.\n(?s:.*)pip download"
    ):
        offline.provide(needed, None, target)
    with pytest.raises(offline.Unavailable, match="Upgrade JAX"):
        offline.provide(["jax>=1000"], tmp_path, target)

    write_wheel(tmp_path, "carried", "jax", "carried_too")
    with pytest.raises(offline.Unavailable, match="carried.too"):
        offline.provide(needed, tmp_path, target)
    write_wheel(tmp_path, "carried_too")
    offline.provide(needed, tmp_path, target)
    assert {path.name for path in target.glob("*.py")} == {"carried.py", "carried_too.py"}
    assert importlib.metadata.version("carried") == "1.0"
