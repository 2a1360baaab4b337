"""Most tests compile without the optimizer. Those marked `default_xla` compile as users do."""

import os
import pathlib
import subprocess
import sys

TESTS = pathlib.Path(__file__).parent


def test_each_layer_works_with_the_optimizer_and_without_flags():
    paths = [path for path in TESTS.glob("*/test_*.py") if "mark.default_xla" in path.read_text()]
    assert {"linalg", "reduction", "simulation"} <= {path.parent.name for path in paths}
    # XLA reads its flags once, so this takes another process.
    environment = {
        name: value
        for name, value in os.environ.items()
        if name == "JAX_PLATFORMS" or not name.startswith(("XLA_", "JAX_", "PYTEST_"))
    }
    options = ["--default-xla", "-m", "default_xla", "-q", "-p", "no:cacheprovider"]
    result = subprocess.run(
        [sys.executable, "-m", "pytest", *options, *sorted(paths)],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
