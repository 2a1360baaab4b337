"""The command line, from a file to a file."""

import csv
import pathlib
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import jaxmor as jm
import meshes
import rail
from jaxmor._cli import main
from jaxmor._io.loading import load
from jaxmor._io.saving import save
from jaxmor._reduction.automatic.pipeline import find_band
from reference import relative, rlc, slicot

ONES = np.ones((4, 1))
SMALL = {"A": -np.diag([1.0, 3, 10, 30]), "B": ONES, "C": ONES.T}


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in a folder that holds small.mat; give its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("small.mat", SMALL)

    def run(command, *more):
        try:
            status = main([*command.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def printed_error(out):
    return max(map(float, re.findall(r"error +(\S+) of the peak", out)))


def chain(n):
    """The Laplacian of a chain with free ends, which is singular; an input; an output."""
    difference = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    return n**2 * difference.T @ difference, np.eye(n, 1), np.eye(1, n, n // 3)


@pytest.mark.parametrize(
    ("name", "order"), {"building": 10, "cdplayer": 12, "heat": 6, "iss": 20}.items()
)
def test_slicot_files_need_only_an_order(run, data, name, order):
    models = pytest.importorskip("pymor.models.iosys")
    status, out, err = run(f"reduce -o rom.mat --order {order}", data / f"{name}.mat")
    assert status == 0 and "picked from the model" in out and "stable     yes" in out
    assert bool(err) == ("% of the peak" in err) == (printed_error(out) > 0.1)
    file, opened = slicot(data, name), models.LTIModel.from_mat_file("rom.mat")
    assert opened.order == order and opened.poles().real.max() < 0
    s = 1j * file["w"].ravel()
    values = np.array([opened.transfer_function.eval_tf(z) for z in s])
    assert relative(values, load("rom.mat").transfer(s)) < 1e-10
    # Against the authors' magnitudes, within the bound for balanced truncation.
    gap = np.abs(np.abs(values).transpose(0, 2, 1).reshape(len(s), -1) - file["mag"]).max()
    assert gap < 2 * np.sort(file["hsv"].ravel())[:-order].sum()
    assert printed_error(out) / 2.5 < gap / file["mag"].max() < 1.1 * printed_error(out)


def test_a_circuit_at_gigahertz(run):
    E, A, B = rlc()
    scipy.io.savemat("rlc.mat", {"cap": E, "cond": A, "B": B})
    status, out, _ = run("reduce rlc.mat -o rom.npz --order 20 --names A=cond E=cap C=B.T")
    assert status == 0 and "stable     yes" in out
    s = 1j * np.geomspace(1e6, 3e10, 9)
    # The peak is the contacts' 1e3 S, far above this band, where the response is about 0.04 S.
    error = np.abs(load("rom.npz").transfer(s) - jm.first_order(A, B, B.T, E=E).transfer(s)).max()
    assert error < 1e3 * printed_error(out) < min(1e-2, 3 * error)


def test_the_band_of_the_rail(data):
    low, high = find_band(rail.rail(data / "rail_1357.mat"), np.zeros((2, 0)))
    assert (low, high) == pytest.approx((1e-7, 10))


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_band_follows_the_unit_of_time_and_ignores_a_feedthrough(unit):
    system = jm.first_order(unit * SMALL["A"], unit * ONES, ONES.T, D=100.0)
    low, high = np.array(find_band(system, np.zeros((2, 0)))) / unit
    assert (low, high) == pytest.approx((1e-2, 1e3))


def test_a_singular_A(run):
    L, B, C = chain(700)  # Up to 600 states, it would be its own projection.
    scipy.io.savemat("free.mat", {"A": -L, "B": B, "C": C})
    status, out, _ = run("reduce free.mat -o rom.mat --order 8")
    assert status == 0 and printed_error(out) < 5e-5


def test_a_second_order_model_stays_one(run):
    L, B, C = chain(400)  # Up to 300 states, it would be its own projection.
    M = sp.eye_array(400)
    scipy.io.savemat("chain.mat", {"M": M, "D": 0.01 * L + M, "K": L + M, "B": B, "C": C})
    assert "second order, linear" in run("info chain.mat")[1]
    status, out, _ = run("reduce chain.mat -o rom.mat --order 10")
    assert status == 0 and printed_error(out) < 2e-3
    assert scipy.io.loadmat("rom.mat")["M"].shape == (10, 10)


def test_a_parametric_nonlinear_model(run):
    save("full.jaxmor", jm.examples.chafee_infante(400))
    assert "nonlinear (F_H3)" in run("info full.jaxmor")[1]
    assert "--parameter LOW HIGH was given 0" in run("reduce full.jaxmor -o r --order 6")[2]
    command = "reduce full.jaxmor --order 8 --parameter 0.25 2 -o"
    assert "cannot hold parameters" in run(command, "rom.mat")[2]
    status, out, _ = run(command, "rom.jaxmor")
    assert status == 0 and "F_H3" in out and 3e-5 < printed_error(out) < 7e-5
    assert load("rom.jaxmor").n_parameters == 1


def test_options_progress_and_plot(run, tmp_path):
    pytest.importorskip("matplotlib")
    command = "reduce small.mat -o rom.mat --tol 0.01 --band 0.1 100 --points 12 --galerkin"
    status, out, err = run(command, "--plot", "rom.png")
    assert status == 0 and "0.1 to 100 rad/s\n" in out and "3 states, Galerkin, 12 points" in out
    assert not err  # Progress is for terminals.
    assert (tmp_path / "rom.png").read_bytes().startswith(b"\x89PNG")
    assert run(command, "--quiet") == (0, "", "")


def test_an_unstable_first_try_is_replaced(run):
    E, A, B = rlc()
    scipy.io.savemat("rlc.mat", {"E": E, "A": A, "B": B, "C": B.T})
    status, _, err = run("reduce rlc.mat -o rom.mat --order 12 --band 1e6 3e9 --points 20 -q")
    assert (status, err) == (0, "")
    assert load("rom.mat").order == 12 and jm.is_stable(load("rom.mat"))


def test_an_error_and_a_memory_budget(run, monkeypatch):
    A, B, C, E = meshes.silicon_die(4)
    scipy.io.savemat("die.mat", {"A": A, "B": B, "C": C, "E": E})
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("jaxmor._reduction.automatic.pipeline.LONG", 0)
    status, out, err = run("reduce die.mat -o rom.mat --error 1e-3 --memory 0.5GiB")
    assert status == 0 and 1e-4 < printed_error(out) <= 1e-3 and "Galerkin" in out
    assert all(stage in err for stage in ("factoring K", "growing", "true solves"))
    s = 1j * np.geomspace(1e-2, 1e8, 30)
    assert jm.frequency_error(load("die.mat"), load("rom.mat"), s).max <= printed_error(out)


def test_an_unstable_result_is_loud(run):
    scipy.io.savemat("up.mat", {**SMALL, "A": np.diag([1.0, -3, -10, -30])})
    assert "stable     no" in run("info up.mat")[1]
    status, out, err = run("reduce up.mat -o rom.mat --order 2 --quiet")
    assert (status, out) == (1, "") and "UNSTABLE" in err and "itself unstable" in err


def test_a_missed_or_useless_error_is_no_success(run):
    rates = np.linspace(10, 50, 20)
    modes = {"M": np.eye(20), "D": np.eye(20) / 100, "K": np.diag(rates**2), "B": rates[:, None]}
    scipy.io.savemat("modes.mat", {**modes, "C": np.cos(rates)[None]})
    status, out, err = run("reduce modes.mat -o rom.mat --order 9 -q")
    assert (status, out) == (0, "") and "% of the peak" in err
    status, _, err = run("reduce modes.mat -o rom.mat --error 1e-18 -q")
    assert status == 3 and "--error = 1e-18 was not met" in err
    # Two modes cancel at rest, which no single state can follow.
    scipy.io.savemat("skew.mat", {**SMALL, "B": [[1], [1], [0], [0]], "C": [[1, -3, 0, 0]]})
    status, out, _ = run("reduce skew.mat -o rom.mat --order 1 --galerkin")
    assert status == 3 and printed_error(out) >= 1


def test_keep(run):
    status, out, _ = run("reduce small.mat -o rom.mat --order 2 --keep gain passivity")
    assert status == 0 and "the static gain" in out and jm.is_passive(load("rom.mat"))
    assert relative(load("rom.mat").transfer(0.0), 1 + 1 / 3 + 1 / 10 + 1 / 30) < 1e-13


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required"),
        ("info absent.mat", "absent.mat: No such file"),
        ("info cut.mat", "Cannot load cut.mat"),
        ("info small.mat --names A", "must look like A=stiffness"),
        ("info small.mat --names A=stiff", "stiff"),
        ("reduce small.mat -o r.mat", "--order --error --tol is required"),
        ("reduce small.mat -o r.mat --order 0", "must be a positive integer"),
        ("reduce small.mat -o r.mat --order 9", "only 4 states"),
        ("reduce small.mat -o r.mat --error 2", "between 0 and 1"),
        ("reduce small.mat -o r.mat --order 2 --memory lots", "such as 8GB"),
        ("reduce small.mat -o r.mat --order 2 --memory 100B", "--memory budget is 0.0001 MB"),
        ("reduce small.mat -o r.mat --tol nan", "between 0 and 1"),
        ("reduce small.mat -o r.mat --order 2 --band 5 1", "LOW must be below HIGH"),
        ("reduce small.mat -o r.mat --order 2 --parameter 0 1", "has 0 parameter(s)"),
        ("reduce small.mat -o ./small.mat --order 2", "is the input"),
        ("reduce small.mat -o link.mat --order 2", "is the input"),
        ("reduce set -o set.B --order 2", "will not be overwritten"),
        ("reduce absent.mat -o no/r.mat --order 2", "the folder no does not exist"),
        ("reduce small.mat -o . --order 2", "is a folder"),
        ("reduce small.mat -o r.png --order 2 --plot r.png", "the same file"),
        ("reduce small.mat -o r.mat --order 2 --plot r.txt", "image suffix"),
    ],
)
def test_a_mistake_gives_one_line_and_writes_nothing(run, tmp_path, command, message):
    (tmp_path / "cut.mat").write_bytes((tmp_path / "small.mat").read_bytes()[:200])
    (tmp_path / "link.mat").symlink_to("small.mat")
    for name, matrix in SMALL.items():
        with open(f"set.{name}", "wb") as file:
            scipy.io.mmwrite(file, matrix)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, _, err = run(command)
    assert status == 2 and err.count("\n") == 1
    assert err.startswith("jaxmor: error: ") and message in err
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_the_module_runs_as_a_program():
    out = subprocess.check_output([sys.executable, "-m", "jaxmor", "--version"], text=True)
    assert out.startswith("jaxmor ")


def test_compiled_programs_are_kept_only_by_the_command(run, tmp_path, monkeypatch):
    def kept(order, *flags):
        I = np.eye(order + 4)
        model = jm.first_order(-np.diag(1.0 + np.arange(len(I))), I[0] + 1, I[1] + 1, N=[I / 2])
        save("model.jaxmor", model)
        assert run("reduce model.jaxmor -o rom.jaxmor --band 1 9 --order", order, *flags)[0] == 0
        assert jax.config.values["jax_compilation_cache_dir"] is None
        return len(list(tmp_path.glob("cache/jaxmor/*")))

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    assert kept(3) == 0
    monkeypatch.delenv("JAXMOR_NO_CACHE")
    assert kept(4, "--no-cache") == 0
    assert kept(5) > 0
    # A cache folder that cannot be made is no error.
    monkeypatch.setenv("XDG_CACHE_HOME", "small.mat")
    kept(5)


def test_a_response_is_written_as_a_table_and_a_figure(run):
    one = np.eye(1)
    system = jm.second_order(one, 0.05 * one, one, one, one, H=[jm.kronecker(-one, 3)])
    jm.save("duffing.jaxmor", system.named(outputs='=tip, "x"'))
    status, out, err = run(
        "response duffing.jaxmor -o a.csv --amplitude 0.1 --band 0.7 2 --plot a.svg"
    )
    with open("a.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert status == 0 and not err and "folds at omega = 1.52" in out
    # To first order, `(1 - omega^2 + 3 a^2 / 4)^2 + (0.05 omega)^2 = (0.1 / a)^2`.
    omega, a = np.array([[x["omega"], x['peak =tip, "x"']] for x in rows], float).T
    assert abs(a.max() - 1.32) < 0.03 and abs(omega[a.argmax()] - 1.518) < 0.01
    first, last = (i for i, x in enumerate(rows) if x["event"] == "fold")
    assert [i for i, x in enumerate(rows) if x["stable"] == "0"] == list(range(first, last + 1))
    assert "<svg" in pathlib.Path("a.svg").read_text()

    assert run("response duffing.jaxmor -qo b.csv --peaks 1") == (0, "", "")
    assert np.loadtxt("b.csv", delimiter=",", skiprows=1, usecols=0) == pytest.approx(1.3178, 1e-4)
    status, _, err = run("response duffing.jaxmor -o b.csv --peaks 1 --harmonics 1")
    assert status == 3 and "Ask for more --harmonics" in err
    for words in ("--amplitude 1", "--peaks 1 --band 1 2", "--peaks 1 --parameter 2"):
        status, _, err = run(f"response duffing.jaxmor -o c.csv {words}")
        assert status == 2 and err.count("\n") == 1 and not pathlib.Path("c.csv").exists()


def test_the_range_of_the_inputs_the_field_and_the_bases_reach_the_file(run):
    status, out, _ = run("reduce small.mat -o a.jaxmor --order 3 --inputs 0 2")
    assert status == 0 and "for inputs from 0 to 2" in out
    status, out, _ = run("reduce small.mat -o a.jaxmor --error 0.1 --field --bases")
    assert status == 0 and "the whole state" in out and len(jm.load("a.jaxmor").V) == 4
    assert run("reduce small.mat -o a.mat --order 3 --bases")[0] == 2
