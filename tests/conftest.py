import gc
import os
import pathlib
import subprocess
import sys
import tempfile

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache
from threadpoolctl import threadpool_limits

import jaxmor
from jaxmor._linalg.solvers.direct.factors import Factors

# Tests run side by side, and idle BLAS threads spin.
threadpool_limits(1, "blas")
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["JAXMOR_NO_CACHE"] = "1"

DATA = pathlib.Path(__file__).resolve().parents[2] / "shared" / "data"

# The older emitters compile faster, and the other cores have tests of their own to compile.
QUICK_FLAGS = ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
# An entry that another process is still writing only costs its compilation.
HALF_WRITTEN = "ignore:Error reading persistent compilation cache"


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
    config.addinivalue_line("filterwarnings", HALF_WRITTEN)
    if config.getoption("default_xla") or hasattr(config, "workerinput"):
        return
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = " ".join(known_to_xla(QUICK_FLAGS))
    folder = tempfile.TemporaryDirectory(prefix="jaxmor-tests-")
    config.add_cleanup(folder.cleanup)
    for name, value in {
        "jax_compilation_cache_dir": folder.name,
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_traceback_in_locations_limit": 0,
    }.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    ignored = [os.environ.get("PYTHONWARNINGS"), HALF_WRITTEN]
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, ignored))


def pytest_collection_finish():
    # Tracing makes objects by the million, and a full collection visits every imported module.
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)


@pytest.fixture
def no_shared_cache():
    """Turns off the cache of compiled programs that the processes of one run share."""

    def use(folder):
        jax.config.update("jax_compilation_cache_dir", folder)
        compilation_cache.reset_cache()

    shared = jax.config.values["jax_compilation_cache_dir"]
    use(None)
    yield
    use(shared)


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark models, which is not part of the project."""
    if not DATA.is_dir():
        pytest.skip(f"the benchmark models are not in {DATA}")
    return DATA


@pytest.fixture
def factorizations(monkeypatch):
    """Gains the matrix of each sparse factorization."""
    made, original = [], Factors._factor

    def factor(self, threads):
        original(self, threads)
        made.extend([self._matrix] * (self._solve is not None))

    monkeypatch.setattr(Factors, "_factor", factor)
    return made


# These run large models or many steps. The rest spend their time compiling, so they skip LLVM's
# optimizer.
OPTIMIZED = ("paper", "real_models", "tune", "adaptive", "cli")


@pytest.fixture(autouse=True, scope="module")
def _compilation(request):
    quick = not request.path.stem.removeprefix("test_").startswith(OPTIMIZED)
    quick &= not request.config.getoption("default_xla")
    jax.config.update("jax_disable_most_optimizations", quick)
    yield
    # Thousands of live executables exhaust the kernel's limit on memory maps.
    jax.clear_caches()
    jaxmor.configure(progress="auto")
