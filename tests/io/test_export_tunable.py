"""C and FMUs whose parameters change, that start from a state, and that have names and ranges."""

import ctypes
import shutil
import subprocess

import fmpy
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from scipy.integrate import solve_ivp

import jaxmor as jm
from benchmarks.exported import STRICT
from benchmarks.harness import difference
from jaxmor._model import remember

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")

P, ONE = jm.parameter, np.ones((1, 1))
HOSTILE = ['*/ "; %s%n #r0# \\??/ <a b="&"> $x', "Δé", "x_start[0]"]


def library(folder, system, **options):
    jm.export(folder / "rom.c", system, dt=0.01, **options)
    command = ["cc", *STRICT, "-O2", "-shared", "-fPIC", "rom.c", "-o", "rom.so", "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "rom.so")), ctypes.create_string_buffer(10**5)


def doubles(*values):
    return (ctypes.c_double * len(values))(*values)


@pytest.fixture
def start_unit(tmp_path, monkeypatch):
    """Exports a system. It gives the unit in initialization mode, its variables, and its log."""
    monkeypatch.setenv("CC", " ".join(["cc", *STRICT, "-O0"]))

    def start(system, **options):
        jm.export(path := str(tmp_path / "rom.fmu"), system, **options)
        assert validate_fmu(path) == []
        description, log = fmpy.read_model_description(path), []
        folder = fmpy.extract(path, tmp_path / "unit")
        fmu = fmpy.instantiate_fmu(folder, description, logger=lambda *given: log.append(given[2:]))
        fmu.setupExperiment()
        fmu.enterInitializationMode()
        return fmu, {x.name: x for x in description.modelVariables}, log

    return start


@pytest.mark.parametrize("cubic", [0, 1], ids=["linear", "nonlinear"])
def test_c_takes_new_parameters_and_a_state(cubic, tmp_path):
    M, K = jm.affine((P(0), ONE)), jm.affine((lambda p: jnp.sqrt(p[1]), ONE))
    H = [jm.hadamard(ONE, ONE, ONE, coefficient=-P(0))] * cubic
    system = jm.second_order(M, 0.1 * ONE, K, ONE, jm.affine((P(1), ONE)), Cv=ONE, H=H)
    c, s = library(tmp_path, system, p=[1, 4], x0=0.5, v0=-1)
    u, y, z = doubles(1), doubles(0), [0.5, -1]
    assert c.rom_set_parameters(s, None) == c.rom_set_state(s, u, u) == 5
    assert c.rom_init(s, None) == 0
    c.rom_output(s, u, y)
    assert y[0] == 4 * 0.5 - 1
    for m, k, given in (1, 4, None), (3, 9, None), (3, 9, [2, 0]), (0.5, 1, None):
        assert c.rom_set_parameters(s, doubles(m, k)) == 0
        if given:
            assert c.rom_set_state(s, doubles(given[0]), None) == 0
        # What is refused changes nothing.
        assert c.rom_set_parameters(s, doubles(2, -1)) == 1
        assert c.rom_set_state(s, u, doubles(np.nan)) == 4
        assert not any(c.rom_step(s, u, u, y) for _ in range(50))

        def f(t, z, m=m, k=k):
            return z[1], (1 - 0.1 * z[1] - k**0.5 * z[0]) / m - cubic * z[0] ** 3

        z = solve_ivp(f, (0, 0.5), given or z, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
        assert y[0] == pytest.approx(k * z[0] + z[1], 1e-9)


@pytest.mark.parametrize("cubic", [0, 1], ids=["linear", "nonlinear"])
def test_a_step_outside_the_ranges_is_taken_and_reported(cubic, tmp_path):
    system = jm.first_order(jm.affine((P(0), -ONE)), ONE, ONE, H=[jm.kronecker(-ONE, 3)] * cubic)
    c, s = library(tmp_path, remember(system, box=[[0.1], [0.3]], inputs=[[-1], [2]]), p=0.2)
    y = doubles(0)
    # A linear model is as accurate for any size of its input.
    cases = [(0.1 + 0.2, -1, 2, 0), (0.31, 1, 1, -1), (0.2, 1, 2.5, -cubic), (0.2, -3, 0, -cubic)]
    for p, u0, u1, status in cases:
        assert c.rom_init(s, doubles(p)) == 0
        assert c.rom_step(s, doubles(u0), doubles(u1), y) == status
        assert y[0] == pytest.approx(0.01 * (u0 + u1) / 2, 1e-2)


def test_names_stay_text_in_c(tmp_path):
    system = jm.first_order(-ONE, ONE, np.ones((4, 1)))
    outputs = ["tip x", "tip-x", "温度", "tip_x_1"]
    c, _ = library(tmp_path, system.named(HOSTILE[0], outputs))
    for group, names in ("input", HOSTILE[:1]), ("output", outputs), ("parameter", []):
        found = (ctypes.c_char_p * (len(names) + 1)).in_dll(c, f"rom_{group}_names")
        assert list(found) == [*map(str.encode, names), None]
    header = (tmp_path / "rom.h").read_text()
    assert "rom_y_tip_x = 0,\n    rom_y_tip_x_1 = 1,\n    rom_y_2 = 2," in header


def test_a_unit_logs_what_leaves_its_range_and_starts_from_a_state(start_unit):
    cubic = [jm.kronecker(-ONE, 3)]
    system = jm.second_order(ONE, ONE, jm.affine((P(0), ONE)), ONE, ONE, Cv=ONE, H=cubic)
    rom = remember(system.named(*HOSTILE), box=[[0.1], [0.3]], inputs=[[1], [2]])
    fmu, variables, log = start_unit(rom, dt=0.1, p=0.2, x0=3)
    assert list(variables) == [*HOSTILE, "x_start_[0]", "v_start[0]"]
    assert variables[HOSTILE[2]].variability == "tunable" and fmu.getReal([0, 1]) == [1, 3]
    fmu.setReal([4], [2.0])
    fmu.exitInitializationMode()
    assert fmu.getReal([1]) == [5]
    for k, (u, p, count) in enumerate([(2, 0.1 + 0.2, 0), (2, 0.4, 1), (2, 0.5, 1), (0.9, 0.2, 2)]):
        fmu.setReal([0, 2], [u, p])
        fmu.doStep(0.1 * k, 0.1)
        assert len(log) == count
    assert [entry[:2] for entry in log] == [(1, b"logStatusWarning")] * 2
    assert b"parameter 'x_start[0]' is outside the range 0.1 to 0.3" in log[0][2]
    assert HOSTILE[0].replace("#", "##") in log[1][2].decode()
    fmu.setReal([2], [np.nan])
    with pytest.raises(FMICallException):
        fmu.doStep(0.4, 0.1)
    assert b"A parameter" in log[-1][2]
    fmu.freeInstance()


def test_a_unit_with_a_changing_film_matches_the_full_model_to_the_reported_error(start_unit):
    """A fin, heated at one end, whose far half a fan cools in stages.

    A jump hands the whole state on to the next film, so the error must cover the field.
    """
    n, ts, films = 320, np.arange(61) / 16, np.repeat([1, 1e3, 30.0], 20)
    T = n**2 * sp.diags_array(
        [1.0, [-1, *[-2] * (n - 2), -1], 1.0], offsets=[-1, 0, 1], shape=(n, n)
    )
    cooled, B, C = 1.0 * (np.arange(n) >= n // 2), 1.0 * (np.arange(n) < 30), np.eye(n)[[0, 200]]
    system = jm.first_order(jm.affine((1, T), (-P(0), sp.diags_array(cooled))), B, C)
    named = system.named("power", parameters="film")
    result = jm.reduce(named, error=1e-3, p=(1, 1e3), field=True)

    fmu, variables, log = start_unit(result, dt=1 / 256, p=1.0)
    fmu.exitInitializationMode()
    settable, y = [variables[name].valueReference for name in ("power", "film")], []
    for t, film in zip(ts, films):
        fmu.setReal(settable, [1.0, film])
        fmu.doStep(t, 1 / 16)
        y.append(fmu.getReal(range(1, 1 + len(C))))
    fmu.freeInstance()

    states = np.zeros((1, n))
    for film in films[::20]:
        rates, modes = scipy.linalg.eigh_tridiagonal(T.diagonal() - film * cooled, T.diagonal(1))
        rest = -B @ modes / rates
        later = rest + np.exp(np.outer(ts[1:21], rates)) * (states[-1] @ modes - rest)
        states = np.vstack([states, later @ modes.T])
    exact = states[1:] @ C.T

    def schedule(t):
        return jnp.asarray(films)[(16 * t).astype(int)]

    full = np.asarray(jm.simulate(system, np.ones(61), ts, schedule, dt=1 / 256).y[1:])
    assert result.rom.order < 30 and not log and difference(full, exact) < 1e-5
    assert max(difference(y, exact), difference(y, full)) <= result.error_estimate <= 1e-3
