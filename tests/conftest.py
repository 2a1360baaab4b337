import gc
import os
import pathlib
import shutil
import subprocess
import sys

import jax
import pytest
from threadpoolctl import threadpool_limits

from jaxmor._linalg.solvers.direct.factors import Factors
from jaxmor._support import settings

# Tests run side by side, and idle BLAS threads spin.
threadpool_limits(1, "blas")
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["JAXMOR_NO_CACHE"] = "1"

DATA = pathlib.Path(__file__).resolve().parents[2] / "shared" / "data"

# The older emitters compile faster, and the other cores have tests of their own to compile.
QUICK_FLAGS = ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
LONG = ("test_default_xla", "test_notebooks", "test_devices", "test_manual")


def known_to_xla(flags):
    """XLA aborts on a flag that it has retired, so another process tries them."""
    program = [sys.executable, "-c", "import jax; jax.jit(abs)(1.0)"]
    environment = os.environ | {"XLA_FLAGS": " ".join(flags), "JAX_PLATFORMS": "cpu"}
    if subprocess.run(program, env=environment, capture_output=True).returncode == 0:
        return flags
    return [flag for flag in flags if len(flags) > 1 and known_to_xla([flag])]


def pytest_addoption(parser):
    parser.addoption(
        "--default-xla", action="store_true", help="compile as users do: optimized, with no flags"
    )


def pytest_configure(config):
    """Make compiling cheap. Workers, subprocesses and notebook kernels inherit the environment."""
    config.addinivalue_line("markers", "default_xla: the whole suite runs it with --default-xla")
    if config.getoption("default_xla") or hasattr(config, "workerinput"):
        return
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    # JAX would write a Python stack into each operation of each program.
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = " ".join(known_to_xla(QUICK_FLAGS))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    # A worker that runs out takes tests from the end of another's list, so short ones go there.
    items.sort(key=lambda item: item.path.stem not in LONG)
    if any(item.path.stem == "test_default_xla" for item in items):
        # That test runs these in a process of their own.
        moved = [item for item in items if item.get_closest_marker("default_xla")]
        config.hook.pytest_deselected(items=moved)
        items[:] = [item for item in items if item not in moved]


def pytest_runtest_setup(item):
    """Most tests spend their time compiling, so they and their fixtures skip LLVM's optimizer."""
    quick = not (item.get_closest_marker("default_xla") or item.config.getoption("default_xla"))
    jax.config.update("jax_disable_most_optimizations", quick)


def pytest_collection_finish():
    # Tracing makes objects by the million, and a full collection visits every imported module.
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark models, which is not part of the project."""
    if not DATA.is_dir():
        pytest.skip(f"the benchmark models are not in {DATA}")
    return DATA


@pytest.fixture(scope="session")
def ccx():
    if shutil.which("ccx") is None:
        pytest.skip("CalculiX is not installed")


@pytest.fixture
def factorizations(monkeypatch):
    """Gains the matrix of each sparse factorization."""
    made, original = [], Factors._factor

    def factor(self, threads):
        original(self, threads)
        made.extend([self._matrix] * (self._solve is not None))

    monkeypatch.setattr(Factors, "_factor", factor)
    return made


@pytest.fixture(autouse=True, scope="module")
def _fresh_module():
    yield
    # Thousands of live executables exhaust the kernel's limit on memory maps.
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _fresh_settings():
    """`configure` cannot take a budget back, and the next test would depend on this one."""
    before = vars(settings).copy()
    yield
    vars(settings).update(before)
