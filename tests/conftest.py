import pathlib

import jax
import pytest
from threadpoolctl import threadpool_limits

import jaxmor  # noqa: F401  (turns on 64-bit floats before any test makes an array)

# Tests run side by side, and idle BLAS threads spin.
threadpool_limits(1, "blas")

DATA = pathlib.Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark models, which is not part of the project."""
    if not DATA.is_dir():
        pytest.skip(f"the benchmark models are not in {DATA}")
    return DATA


@pytest.fixture(autouse=True, scope="module")
def _drop_compiled_programs():
    # Thousands of live executables exhaust the kernel's limit on memory maps.
    yield
    jax.clear_caches()
