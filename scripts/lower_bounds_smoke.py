"""A short use of each package that has a lower bound. `scripts/lower_bounds` runs this."""

import importlib.metadata
import pathlib
import runpy
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from packaging.version import Version

import exports
import jaxmor as jm

ROOT = pathlib.Path(__file__).parents[1]
BOUNDS = runpy.run_path(str(ROOT / "scripts" / "lower_bounds"))["lower_bounds"]()
REACHED = {"pytest"}
DECAY = jm.first_order(-np.eye(1), np.ones(1), np.ones(1))

# Compiling would take most of the time.
jax.config.update("jax_disable_most_optimizations", True)


def reaches(*packages):
    REACHED.update(packages)
    return lambda test: test


def chain(n):
    return sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def assert_decays(system):
    np.testing.assert_allclose(np.ravel(system.transfer(1j)), 1 / (1 + 1j))


def run(*words):
    subprocess.run([sys.executable, "-m", *map(str, words)], cwd=ROOT, check=True)


def test_each_bound_is_installed_and_reached():
    installed = {name: Version(importlib.metadata.version(name)) for name in BOUNDS}
    assert installed == {name: Version(version) for name, version in BOUNDS.items()}
    assert not set(BOUNDS) - REACHED


@reaches("jax", "equinox", "jaxtyping", "numpy", "scipy", "rslab", "threadpoolctl", "tqdm")
def test_a_sparse_model_is_reduced():
    A, b = -sp.kronsum(chain(40), chain(40)), np.ones(1600)
    jm.configure(progress=True)
    rom = jm.reduce(jm.first_order(A, b, b), error=1e-6, band=(0.1, 10)).rom
    exact = b @ sp.linalg.spsolve(sp.csc_array(1j * sp.eye_array(1600) - A), b)
    np.testing.assert_allclose(np.ravel(rom.transfer(1j)), exact, rtol=1e-5)


@reaches("diffrax", "lineax")
def test_an_implicit_solver_of_diffrax_simulates():
    import diffrax

    ts = np.linspace(0, 1, 5)
    y = jm.simulate(DECAY, np.ones(5), ts, solver=diffrax.Kvaerno5(), rtol=1e-8).y
    np.testing.assert_allclose(np.ravel(y), -np.expm1(-ts), atol=1e-6)


@reaches("optax")
def test_points_are_tuned():
    system = jm.first_order(-chain(8).toarray(), np.eye(8)[0], np.eye(8)[0])
    assert jm.tune(system, jm.log_points(0.1, 10, 2), 2, band=(0.1, 10), steps=2).rom.order == 2


@reaches("matplotlib")
def test_a_figure_is_drawn(tmp_path):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    system = jm.first_order(-chain(8).toarray(), np.eye(8)[0], np.eye(8)[0])
    jm.plot.singular_values(jm.reduce(system, jm.log_points(0.1, 10, 3), order=2))
    plt.savefig(tmp_path / "figure.png")


@reaches("h5py")
def test_a_matlab_73_file_is_read(tmp_path):
    import h5py

    path = tmp_path / "model.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in {"A": -1.0, "B": 1.0, "C": 1.0}.items():
            file.create_dataset(name, data=[[value]]).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_decays(jm.load(path))


@reaches("chardet")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_text_file_is_decoded(encoding, tmp_path):
    (tmp_path / "A.csv").write_text("1;1;-1\xa0000\n", encoding)
    assert jm.to_numpy(jm.load(tmp_path / "A.csv", drive=0))["A"].sum() == -1000


@reaches("pymor")
def test_pymor_converts():
    assert_decays(jm.from_pymor(jm.to_pymor(DECAY)))


@reaches("control")
def test_control_converts():
    assert_decays(jm.from_control(jm.to_control(DECAY)))


@reaches("pyyeti")
@pytest.mark.parametrize("kind", ["punch", "op4"])
def test_a_nastran_file_is_read(kind, tmp_path):
    ((name, text),) = exports.files(kind, sp.eye_array(6), chain(6)).items()
    (tmp_path / name).write_text(text)
    stiffness = jm.to_numpy(jm.load(tmp_path / name, drive=0))["K"]
    assert not (sp.csr_array(stiffness) - chain(6)).count_nonzero()


@reaches("ansys-mapdl-reader")
def test_an_ansys_file_is_read():
    from ansys.mapdl.reader import examples

    with pytest.warns(UserWarning, match="63 of 963 rows are empty"):
        assert jm.load(examples.fullfile, drive=100).order == 900


@reaches("fmpy")
def test_an_fmu_runs(tmp_path):
    import fmpy

    jm.export(tmp_path / "rom.fmu", DECAY, dt=0.01)
    result = fmpy.simulate_fmu(tmp_path / "rom.fmu", stop_time=1, start_values={"u0": 1.0})
    np.testing.assert_allclose(result["y0"], -np.expm1(-result["time"]), atol=1e-9)


@reaches("nbclient", "ipykernel", "ipywidgets", "scikit-fem")
def test_a_notebook_runs():
    import nbclient
    import nbformat

    code = """
import ipywidgets, skfem, skfem.models
ipywidgets.interact(lambda order: order, order=ipywidgets.IntSlider(2))
basis = skfem.Basis(skfem.MeshTri().refined(2), skfem.ElementTriP1())
assert abs(skfem.models.mass.assemble(basis).sum() - 1) < 1e-12
"""
    nbclient.execute(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)]), timeout=300)


@reaches("meshio")
def test_a_solid_is_built_and_written(tmp_path):
    import skfem

    steel = {"young": 1, "poisson": 0, "density": 2, "law": "linear"}
    cube = jm.fem.solid(skfem.MeshHex(), **steel, fixed=None, drive=[(None, 0)])
    assert float(cube.B().sum()) == pytest.approx(2)
    jm.fem.write(tmp_path / "cube.vtu", cube, np.ones(cube.order))


@reaches("mpmath")
def test_mpmath_inverts_a_laplace_transform():
    import mpmath

    assert float(mpmath.invertlaplace(lambda s: 1 / (s + 1), 1)) == pytest.approx(np.exp(-1))


@reaches("build", "hatchling", "ruff", "mypy", "pytest-xdist")
def test_the_tools_read_the_settings(tmp_path):
    run("build", "--wheel", "--no-isolation", "--outdir", tmp_path)
    run("ruff", "check", "--no-cache", "jaxmor")
    run("mypy", "--cache-dir", tmp_path, "scripts/lower_bounds")
    run("pytest", "-q", "--numprocesses=1", "--dist=worksteal", "tests/test_architecture.py")
