"""Without rslab, and the choices for an accelerator. Nothing here runs on one."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._linalg.solvers.direct import methods
from jaxmor._support import settings
from reference import relative

LINE = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(20, 20))
GRID, PORT = sp.kronsum(LINE, LINE), np.eye(400)[0]

SCRIPT = """
import warnings, jax, scipy.sparse as sp
with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always")
    import jaxmor as jm
    system = jm.first_order(-sp.eye_array(9), [1] * 9, [1] * 9).with_solver("sparse")
    print(system.transfer(2.0).real.item(), sum("rslab" in str(x.message) for x in said))
print(jax.config.jax_default_matmul_precision)
"""


def test_an_import_survives_rslab_and_keeps_the_users_precision(tmp_path):
    (tmp_path / "rslab.py").write_text("raise OSError('wrong architecture')")
    path = os.pathsep.join([str(tmp_path), *sys.path])
    environment = os.environ | {"PYTHONPATH": path, "JAX_DEFAULT_MATMUL_PRECISION": "bfloat16"}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True)
    value, *rest = done.stdout.decode().split()
    assert float(value) == pytest.approx(3) and rest == ["1", "bfloat16"] and not done.returncode


@pytest.mark.parametrize("stage", ["analysis", "factor", "solve"])
def test_an_rslab_that_fails_later_is_dropped_with_one_warning(stage, monkeypatch):
    class Panic(BaseException):
        pass

    def panic(*_, **__):
        raise Panic

    monkeypatch.setattr(methods, "_without_rslab", [])
    if stage == "analysis":
        monkeypatch.setattr(methods.rslab, "analyze", panic)
    else:
        factor = panic if stage == "factor" else lambda *_, **__: panic
        for kind in (methods.Symmetric, methods.Supernodal, methods.Circuit):
            monkeypatch.setattr(kind, "factor", factor)
    with pytest.warns(RuntimeWarning, match="rslab") as said:
        values = jm.first_order(GRID, PORT, PORT).transfer(np.array([1j, 2j]))
    assert len(said) == 1
    assert relative(values[1, 0, 0], np.linalg.solve(2j * np.eye(400) - GRID, PORT)[0]) < 1e-12


def test_products_ask_for_full_precision_also_in_derivatives():
    def gain(A):
        return abs(jm.first_order(A, np.ones((3, 2)), np.ones((2, 3))).transfer(1j)).sum()

    lines = jax.jit(jax.grad(gain)).lower(-np.eye(3)).as_text().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(("memory", "solver"), [(2e6, "block"), (1e6, "sparse")])
def test_the_block_solver_is_chosen_if_its_factors_fit(memory, solver, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(settings, "budget", memory)
    assert jm.first_order(GRID, PORT, PORT).solver == solver
