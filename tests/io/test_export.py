"""The exported C and the FMU, against SciPy and closed forms."""

import contextlib
import itertools
import os
import pathlib
import re
import shutil
import subprocess
import sys
import zipfile

import fmpy
import jax
import jax.numpy as jnp
import jax.scipy.interpolate
import numpy as np
import pytest
import scipy.interpolate
import scipy.signal
import scipy.special
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from scipy.integrate import solve_ivp

import jaxmor as jm
from benchmarks.exported import STRICT, Compiled, refined
from benchmarks.harness import difference
from jaxmor._cli import main

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")

ONE = np.ones((1, 1))
DECAY = jm.first_order(-ONE, ONE, ONE)
TUNABLE = jm.first_order(jm.affine((jm.parameter(0), -ONE)), [[1.0, 2.0]], ONE, D=[[0.5, 0.0]])
BAD_PARAMETERS, SINGULAR, NOT_CONVERGED, NOT_FINITE, NOT_READY = range(1, 6)


def build(system, dt, p=None):
    return Compiled(system, dt, p, "-O0")


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def errors(system, dt, u, exact, parts=(1, 2)):
    runs = (build(system, dt / k)(refined(u, k))[k - 1 :: k] for k in parts)
    return [difference(y, exact) for y in runs]


def integrate(f, start, u, dt):
    """The states at the samples but the first, one smooth piece at a time."""
    states = [start]
    for a, b in zip(u, u[1:]):

        def piece(t, x, a=a, b=b):
            return f(x, a + (b - a) * t / (dt or 1))

        result = solve_ivp(piece, (0, dt), states[-1], "DOP853", rtol=1e-13, atol=1e-15)
        states.append(result.y[:, -1])
    return np.array(states[1:])


def test_a_linear_model_has_order_five():
    A, B, C, D, u = (
        normal(4, 4) - 3 * np.eye(4),
        normal(4, 2),
        normal(3, 4),
        normal(3, 2),
        normal(21, 2),
    )
    exact = scipy.signal.lsim((A, B, C, D), u, 0.1 * np.arange(21))[1][1:]
    E = np.eye(4) + 0.2 * normal(4, 4).T
    coarse, fine = errors(jm.first_order(E @ A, E @ B, C, E=E, D=D), 0.1, u, exact)
    assert fine < 1e-6 and np.log2(coarse / fine) == pytest.approx(5, abs=0.2)


def test_a_stiff_structure_in_si_units_keeps_ringing():
    omega, zeta, dt = np.array([1e4, 1e9]), 1e-4, 2e-5
    shapes = np.array([[1, 1], [1e-6, -1e-6]])
    M, D, K = (shapes @ np.diag(1e3 * x) @ shapes.T for x in (omega**0, 2 * zeta * omega, omega**2))
    system = jm.second_order(
        M, D, K, shapes[:, :1], shapes.T * [[1], [0]], Cv=shapes.T[::-1] * [[0], [1]]
    )
    y = build(system, dt)(np.full(3001, 100.0))
    pole = omega[0] * (-zeta + 1j * np.sqrt(1 - zeta**2))
    motion = np.exp(pole * dt * np.arange(1, 3001)) * (1 + 1j * pole.real / pole.imag)
    # K has the condition 1e10, so the last digit of the tableau moves these errors up to 2e-4.
    assert difference(y[:, 0], 1e-9 * (1 - motion.real)) < 5e-4
    assert difference(y[:, 1], -1e-9 * (pole * motion).real) < 5e-4


def test_stiff_and_algebraic_states_settle_at_once():
    mix = normal(3, 3) * [[1e-9], [1], [1e9]]
    E, A = np.diag([1e-10, 1, 0]), np.array([[-1, 0, 0], [0, -1, 0], [1, 1, -1]])
    system = jm.first_order(mix @ A, mix @ np.ones(3), np.eye(3), E=mix @ E)
    y, slow = build(system, 0.1)(np.ones(11)), 1 - np.exp(-0.1 * np.arange(1, 11))
    assert difference(y, np.stack([slow**0, slow, 2 + slow], 1)) < 1e-8


def test_every_kind_of_polynomial_term_has_order_five():
    A, B, H, N = normal(3, 3) - 2 * np.eye(3), normal(3, 2), 0.3 * normal(3, 9), normal(3, 3).T
    F, G, left, u = normal(4, 3), normal(4, 3)[::-1], 0.1 * normal(3, 4), normal(11, 2)
    system = jm.first_order(
        A,
        B,
        np.eye(3),
        H=[jm.kronecker(H, 2), jm.hadamard(F, G, F, left=left)],
        N=[N, jm.polynomial(lambda x: -x * x[0], 2)],
    )

    def f(x, u):
        terms = H @ np.kron(x, x) + left @ ((F @ x) ** 2 * (G @ x))
        return A @ x + B @ u + terms + u[0] * N @ x - u[1] * x * x[0]

    coarse, fine = errors(system, 0.1, u, integrate(f, np.zeros(3), u, 0.1), (2, 4))
    assert fine < 1e-6 and np.log2(coarse / fine) == pytest.approx(5, abs=0.3)


def test_a_tiny_nonlinear_state_converges_beside_a_huge_one():
    first = np.diag([1.0, 0])
    cubic = jm.hadamard(first, first, first, coefficient=-1e18)
    system = jm.second_order(
        np.eye(2), 0.1 * np.eye(2), np.eye(2), [1e-9, 1e9], [1e9, 0], H=[cubic]
    )
    u = 3 * np.ones(21)
    exact = integrate(lambda x, u: [x[1], u - 0.1 * x[1] - x[0] - x[0] ** 3], [0, 0], u, 0.2)
    assert errors(system, 0.2, u, exact[:, :1], [16])[0] < 1e-9


@pytest.mark.parametrize("form", [jm.kronecker(-ONE, 3), jm.hadamard(ONE, -ONE, ONE)], ids=type)
def test_newton_solves_a_steep_algebraic_equation(form):
    x = np.array([0, 30, -20, 0.01, 5])
    system = jm.first_order(-ONE, ONE, ONE, E=0 * ONE, H=[form])
    assert difference(Compiled(system, 1.0)(x + x**3)[:, 0], x[1:]) < 1e-12


def test_a_state_that_is_only_rounding_error_does_not_stop_newton():
    # The third state is the difference of two that are equal but for rounding.
    A, I = np.array([[-1, 0, 0], [0, -1, 0], [1, -1 / 3, -1]]), np.diag([1.0, 1 / 3, 0])
    system = jm.first_order(
        A, [1, 3, 0], np.eye(3), H=[jm.hadamard(I, I, I, left=-np.diag([1, 3, 0]))]
    )
    u = 2 + normal(41)
    y, exact = build(system, 0.05)(u), integrate(lambda x, u: u - x - x**3, [0], u, 0.05)
    assert difference(y, exact * [1, 3, 0]) < 1e-6


def delayed_step(t, tau):
    """The solution of x' = 1 - x(t - tau) from rest."""
    k = np.arange(100)[:, None]
    terms = np.maximum(t - k * tau, 0) ** (k + 1) / scipy.special.factorial(k + 1)
    return ((-1) ** k * terms).sum(axis=0)[:, None]


@pytest.mark.parametrize("tau, bound", [(0.4, 1e-9), (0.437, 2e-6), (0.03, 1e-6)])
def test_a_state_delay_need_not_fit_the_step(tau, bound):
    system = jm.time_delay(0 * ONE, ONE, ONE, delays={tau: -ONE})
    exact = delayed_step(0.1 * np.arange(1, 41), tau)
    assert errors(system, 0.1, np.ones(41), exact, [1])[0] < bound


def test_inputs_and_outputs_can_be_delayed():
    late = [jm.structured((jm.delay(tau), ONE)) for tau in (0.125, 0.212, 0.333)]
    system = jm.System(DECAY.K, late[0], late[1], D=late[2])
    t = 0.01 * np.arange(101)
    since, direct = np.maximum(t[1:] - 0.337, 0), np.maximum(t[1:] - 0.333, 0)
    exact = since - 1 + np.exp(-since) + direct
    assert difference(build(system, 0.01)(t)[:, 0], exact) < 1e-6


def test_any_elementary_function_of_the_parameters_is_exact():
    def rate(p):
        bump = jnp.where(p[0] > 2, jnp.sqrt(p[1]), jnp.maximum(p[1], 0.5) ** 2)
        return -bump - jnp.sum(jnp.exp(-p[:2])) - p[:2] @ jnp.array([0.25, 0.5]) / 3

    B = jm.affine((jm.parameter(0) * jm.parameter(1), ONE))
    compiled = build(jm.first_order(jm.affine((rate, ONE)), B, ONE), 0.01, p=[1.0, 0.2])
    for given in (None, [3.0, 2.0], [-1.0, 0.7]):
        a, b = given or [1.0, 0.2]
        k = (b**0.5 if a > 2 else max(b, 0.5) ** 2) + np.exp(-a) + np.exp(-b) + (a + 2 * b) / 12
        exact = a * b * -np.expm1(-k * 0.01 * np.arange(1, 51)) / k
        assert difference(compiled(np.ones(51), given)[:, 0], exact) < 1e-11
    assert compiled.start([3.0, -1.0]) == BAD_PARAMETERS


XP, FP = np.array([-2.0, -0.5, 1, 1.5, 4]), np.array([-3.0, -1, 2, 2.5, 0.5])
GRID, SPLINE = normal(5, 5), scipy.interpolate.CubicSpline(XP, FP)


def spline(np, x, _):
    i = np.clip(np.searchsorted(XP, x) - 1, 0, 3)
    return np.polyval(np.asarray(SPLINE.c)[:, i], x - np.asarray(XP)[i])


def bilinear(np, x, a):
    interpolate = jax.scipy.interpolate if np is jnp else scipy.interpolate
    table = interpolate.RegularGridInterpolator((XP, XP), GRID, bounds_error=False, fill_value=7.0)
    return table(np.array([[x, a]]))[0]


def beyond(np, x, _):
    if np is jnp:
        return jnp.interp(x, XP, FP, "extrapolate", "extrapolate")
    return scipy.interpolate.make_interp_spline(XP, FP, 1)(x)


def filled(np, x, _):
    if np is jnp:
        return jnp.asarray(FP).at[x.astype(int)].get(mode="fill", fill_value=9.0)
    return FP[int(x)] if -5 <= int(x) < 5 else 9.0


# Each is written once for JAX and for NumPy.
TABLES = [
    lambda np, x, a: np.interp(x, XP, FP),
    lambda np, x, a: np.interp(x, XP, FP, left=a, right=-7.0),
    lambda np, x, a: np.interp(x, XP, FP, period=4.3),
    lambda np, x, a: np.interp(x, XP, FP, period=3 + a),
    lambda np, x, a: (
        np.interp(np.array([x, -x]), a * XP, np.cumsum(a + FP)) @ (GRID[:2] @ (a * XP))
    ),
    lambda np, x, a: np.searchsorted(XP, x) + 10.0 * np.searchsorted(XP, x, side="right"),
    lambda np, x, a: np.asarray(FP)[np.digitize(x, np.array([-np.inf, 0, 1, np.inf]))],
    lambda np, x, a: np.asarray(GRID)[np.round(x).astype(int) % 5, np.sum(x > XP) // 2 - 3],
    lambda np, x, a: np.take(np.asarray(FP), np.argmin(np.abs(XP - x))),
    lambda np, x, a: np.piecewise(x, [x < 0, x > 2], [lambda x: x**2, 3.0, np.sin]),
    spline,
    bilinear,
    beyond,
    filled,
]


def test_tables_in_coefficients_agree_with_numpy():
    # One compilation is cheaper than one for each operation.
    values = jax.jit(lambda x, a: jnp.array([f(jnp, x, a) for f in TABLES]))
    D = jm.affine((lambda p: values(p[0], p[1])[p[2].astype(int)], ONE))
    compiled = build(jm.first_order(-ONE, ONE, 0 * ONE, D=D), 0.1)
    for x, a in zip([*XP, -9.1, -1.2, -0.0, 0.3, 2.5, 3.9, 17.7], itertools.cycle([1.0, 0.7, 2.3])):
        exact = [f(np, np.float64(x), a) for f in TABLES]
        found = [compiled(np.ones(2), [x, a, k]).item() for k in range(len(TABLES))]
        np.testing.assert_allclose(found, exact, 1e-12, 1e-12)


def test_newton_solves_an_equation_with_a_table():
    # From the flat parts, an undamped iteration would jump from side to side for ever.
    table = jm.pointwise(lambda v: jnp.interp(v, XP[:4], 50 * FP[:4]), ONE, left=-ONE)
    system = jm.first_order(-ONE, ONE, ONE, E=0 * ONE, H=table)
    x = np.array([0, 0.2, 30, 0.1, -20, 1.2, -1, 9, 0.4])
    u = x + np.interp(x, XP[:4], 50 * FP[:4])
    assert difference(build(system, 1.0)(u)[:, 0], x[1:]) < 1e-12


def test_a_failed_init_is_reported_and_stops_the_steps():
    rank_one, small = np.outer([0.1, 0.7], [0.3, 1.1]), jm.affine((jm.parameter(0), np.eye(2)))
    A = jm.affine((-1, rank_one), (-1, small))
    compiled = build(jm.first_order(A, [1, 1], [1, 1], E=rank_one), 0.1)
    assert [compiled.start(p) for p in (1e-9, None, np.nan, 0.0)] == [0, 1, 1, SINGULAR]
    assert compiled.advance(np.ones(2))[0] == NOT_READY


def test_a_failed_step_leaves_the_state():
    system = jm.time_delay(-ONE, ONE, ONE, delays={0.15: -ONE}, H=[jm.kronecker(ONE, 2)])
    for compiled, failure in ((build(system, 0.1), NOT_CONVERGED), (build(DECAY, 1e3), 0)):
        u = 0.1 * normal(11)
        exact = compiled(u)
        compiled(u[:6])
        for bad, status in [(np.nan, NOT_FINITE)] + [(1e6, failure)] * bool(failure):
            assert compiled.advance([u[5], bad]) == (status, 0)
        assert difference(compiled.advance(u[5:])[1], exact[5:]) < 1e-11
    growth = build(jm.first_order(ONE, ONE, ONE), 1.0)
    status, y = growth.start() or growth.advance(np.ones(1000))
    assert status == NOT_FINITE and np.isfinite(y).all()


def test_two_models_with_odd_names_link_into_one_cpp_program(tmp_path):
    if not shutil.which("c++"):
        pytest.skip("there is no C++ compiler")
    hostile = '3 é-*\\"??;\n#error $x'
    jm.export(tmp_path / "int.c", DECAY, dt=1.0)
    jm.export(tmp_path / f"{hostile}.c", TUNABLE, dt=1.0, p=2.0)
    for suffix in ".c", ".h":
        (tmp_path / f"{hostile}{suffix}").rename(tmp_path / f"other{suffix}")
    (tmp_path / "main.cpp").write_text("""
        #include "int.h"
        #include "other.h"
        #include <stdio.h>
        int main() {
            int_state a, copy;
            model_3_e_error_x_state b;
            double u[] = {1, 1}, y[3];
            int failed = int_init(&a, 0) | model_3_e_error_x_init(&b, 0) | int_step(&a, u, u, y);
            copy = a;
            failed |= int_step(&a, u, u, y) | int_step(&copy, u, u, y + 1);
            failed |= model_3_e_error_x_step(&b, u, u, y + 2);
            printf("%g %g %g", y[0], y[1], y[2]);
            return failed;
        }""")
    subprocess.run(["cc", *STRICT, "-c", "int.c", "other.c"], cwd=tmp_path, check=True)
    subprocess.run(["c++", "main.cpp", "int.o", "other.o"], cwd=tmp_path, check=True)
    printed = np.array(subprocess.check_output(tmp_path / "a.out").split(), float)
    assert printed == pytest.approx(np.array([1, 1, 1.5]) * -np.expm1(-2) + [0, 0, 0.5], 2e-3)


def with_K(coefficient):
    return jm.System(jm.structured((lambda s, p: s, ONE), (coefficient, ONE)), ONE, ONE)


REFUSED = {
    "fractional power": (lambda: jm.fractional(-ONE, ONE, ONE, alpha=0.4), {}),
    "is complex": (lambda: jm.first_order(1j * ONE, ONE, ONE), {}),
    "301 states": (lambda: jm.examples.chafee_infante(301), {}),
    "H takes 2,550,000 numbers": (
        lambda: jm.first_order(
            np.eye(100),
            *[np.ones(100)] * 2,
            H=[jm.hadamard(*[np.ones((25500, 100))] * 2, left=np.ones((100, 25500)))],
        ),
        {},
    ),
    "on s through the function": (lambda: with_K(lambda s, p: 1 / (s + 1)), {}),
    "uses `lgamma`": (lambda: with_K(lambda s, p: jax.lax.lgamma(p[0])), {}),
    "uses `and`": (lambda: with_K(lambda s, p: 1.0 * (p[0].astype(int) & 1)), {}),
    "at a computed index": (
        lambda: with_K(lambda s, p: jnp.zeros(3).at[p[0].astype(int)].set(1.0)[0]),
        {},
    ),
    "differentiate the input": (lambda: jm.System(DECAY.K, DECAY.K, ONE), {}),
    "`dt` is too small for the delays": (lambda: with_K(jm.delay(1.5)), {"dt": 1e-7}),
    "`dt` must be one positive": (lambda: DECAY, {"dt": 0}),
    "`dt` contains NaN": (lambda: DECAY, {"dt": np.nan}),
    "`p` has 2 value": (lambda: TUNABLE, {"p": [1, 2]}),
    "FMU needs start values": (lambda: TUNABLE, {"path": "rom.fmu"}),
    "must end in .c or .fmu": (lambda: DECAY, {"path": "rom.h"}),
    "needs a Latin letter": (lambda: DECAY, {"path": "模型.c"}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_its_cause_and_keeps_old_files(message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    old = dict.fromkeys(["rom.c", "rom.h", "rom.fmu"], "old")
    for name in old:
        (tmp_path / name).write_text("old")
    system, options = REFUSED[message]
    with pytest.raises(ValueError, match=message):
        jm.export(**{"path": "rom.c", "system": system(), "dt": 0.1} | options)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == old


@pytest.mark.parametrize("failing", [".c", ".h"])
@pytest.mark.parametrize("exists", [False, True])
def test_both_files_are_replaced_or_neither(failing, exists, tmp_path, monkeypatch):
    if exists:
        jm.export(tmp_path / "rom.c", DECAY, dt=0.5)
    old = {path.name: path.read_text() for path in tmp_path.iterdir()}

    def replace(source, target, original=os.replace):
        if target.suffix == failing:
            raise OSError("The disk is full.")
        original(source, target)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(OSError, match="full"):
        jm.export(tmp_path / "rom.c", DECAY, dt=0.1)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == old


def test_only_an_exported_header_is_replaced(tmp_path):
    source, header = tmp_path / "pump.c", tmp_path / "pump.h"
    jm.export(source, DECAY, dt=0.5)
    exported = header.read_bytes()
    for text in (b"int pump(void);\n", exported + b"#define LIMIT 7\n"):
        header.write_bytes(text)
        with pytest.raises(FileExistsError, match="also replace .*pump.h, which jaxmor did not"):
            jm.export(source, DECAY, dt=0.25)
        assert header.read_bytes() == text and "pump_dt 0.5" in source.read_text()
    header.write_bytes(exported.replace(b"\n", b"\r\n"))
    jm.export(source, DECAY, dt=0.25)
    assert "pump_dt 0.25" in header.read_text()


def export_unit(path, system, dt, p=None):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CC", " ".join(["cc", *STRICT, "-O0"]))
        jm.export(path, system, dt=dt, p=p)
    return str(path)


@contextlib.contextmanager
def instance(unit, folder, start=0.0, **options):
    description = fmpy.read_model_description(unit)
    fmu = fmpy.instantiate_fmu(fmpy.extract(unit, folder), description, **options)
    fmu.setupExperiment(startTime=start)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    yield fmu
    fmu.freeInstance()


@pytest.fixture(scope="module")
def unit(tmp_path_factory):
    return export_unit(tmp_path_factory.mktemp("fmu") / '<a b="&">.fmu', TUNABLE, 0.01, 2.0)


@pytest.mark.parametrize("rate", [None, 5.0])
def test_fmpy_validates_and_simulates_the_unit(unit, rate):
    assert validate_fmu(unit) == [] and fmpy.read_model_description(unit).modelName == "a_b"
    t, u = 0.05 * np.arange(21), normal(21, 2)
    result = fmpy.simulate_fmu(
        unit,
        stop_time=1,
        output_interval=0.05,
        input=np.rec.fromarrays([t, *u.T], names="time,u0,u1"),
        start_values={"p0": rate} if rate else {},
    )
    x = scipy.signal.lsim((-(rate or 2.0), [[1, 2]], 1, [[0, 0]]), u, t, interp=False)[1]
    assert difference(result["y0"], x + 0.5 * np.append(u[0, 0], u[:-1, 0])) < 1e-8


@pytest.fixture
def running(unit, tmp_path):
    """An instance at the time 3, and the messages that it logs."""
    messages = []
    with instance(unit, tmp_path, 3.0, logger=lambda *args: messages.append(args[-1])) as fmu:
        yield fmu, messages


def test_the_unit_follows_the_slopes_of_its_inputs(running):
    fmu, t, u, y = running[0], 0.05 * np.arange(11), normal(11, 2), []
    for start, value, slope in zip(3 + t, u, np.diff(u, axis=0) / 0.05):
        fmu.setRealInputDerivatives([0], [1], slope[:1])
        fmu.setReal([0, 1], value)
        fmu.setRealInputDerivatives([1], [1], slope[1:])
        fmu.doStep(start, 0.05)
        y += fmu.getReal([2])
    exact = scipy.signal.lsim((-2.0, [[1, 2]], 1, [[0.5, 0]]), u, t)[1]
    assert difference(y, exact[1:]) < 1e-8


def test_the_unit_fails_loudly_and_can_be_rolled_back(running):
    fmu, messages = running
    fmu.setReal([0], [1.0])
    saved, outputs = fmu.getFMUstate(), []
    for spans in ([0.03], [0.01, 0.02]):
        fmu.setFMUstate(saved)
        for start, span in zip([3.0, 3.01], spans):
            fmu.doStep(start, span)
        outputs += fmu.getReal([2])
    assert outputs == pytest.approx([1 - np.exp(-0.06) / 2] * 2, 1e-10)
    for call, arguments, message in [
        (fmu.doStep, (3.03, -0.01), b"not negative"),
        (fmu.doStep, (3.03, np.inf), b"must be finite"),
        (fmu.doStep, (3.0, 0.01), b"where the last one ended"),
        (fmu.setReal, ([4], [1.0]), b"until initialization ends"),
    ]:
        with pytest.raises(FMICallException):
            call(*arguments)
        assert message in messages.pop()
    fmu.freeFMUstate(saved)


# In units of dt: changing, tiny, zero, whole, and long runs of one size.
SPANS = np.array([1, 0.3, 2.5, 1e-6, 0.7, 0, 1e-14, 3, *[0.07] * 40, 7.9, *[1.25] * 8, 1, 1, 0.5])


def drive(fmu, times, u, outputs=(1,)):
    """The outputs at all times but the first, with the input held in between."""
    y = []
    for start, end, value in zip(times, times[1:], u):
        fmu.setReal([0], [value])
        fmu.doStep(start, end - start)
        y.append(fmu.getReal(outputs))
    return np.array(y)


def superpose(step_response, times, u):
    return sum(jump * step_response(times[1:] - t) for t, jump in zip(times, np.diff(u, prepend=0)))


def test_a_linear_unit_takes_any_step(running):
    times, u = 3 + 0.01 * np.cumsum([0, *SPANS]), normal(len(SPANS))
    u[5:7] = u[4]  # In no time, the outputs do not change.
    exact = superpose(lambda t: -np.expm1(-2 * np.maximum(t, 0)) / 2, times, u)
    assert difference(drive(running[0], times, u, [2])[:, 0] - u / 2, exact) < 1e-10


def test_a_nonlinear_unit_takes_any_step_at_order_five(tmp_path):
    system = jm.second_order(ONE, 0.1 * ONE, ONE, ONE, ONE, H=[jm.kronecker(-ONE, 3)])
    times, u = 0.1 * np.cumsum([0, *SPANS]), 3 * normal(len(SPANS))
    states = [np.zeros(2)]
    for span, force in zip(np.diff(times), u):
        duffing = lambda x, u: [x[1], u - 0.1 * x[1] - x[0] - x[0] ** 3]  # noqa: E731
        states.append(integrate(duffing, states[-1], [force, force], span)[0])
    with instance(export_unit(tmp_path / "a.fmu", system, 0.1), tmp_path / "a") as fmu:
        coarse = difference(drive(fmu, times, u), np.array(states)[1:, :1])
        fmu.reset()
        fmu.exitInitializationMode()
        parts = 2 * np.ceil(np.maximum(SPANS, 1)).astype(int)
        halved = np.cumsum([0, *np.repeat(np.diff(times) / parts, parts)])
        y = drive(fmu, halved, np.repeat(u, parts))[np.cumsum(parts) - 1]
    fine = difference(y, np.array(states)[1:, :1])
    assert coarse < 1e-6 and np.log2(coarse / fine) == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize("tau", [0.06, 0.007])
def test_a_delayed_unit_takes_any_step_and_can_be_rolled_back(tau, tmp_path):
    late = jm.structured((jm.delay(0.0437), np.array([[0.0], [1.0]])))
    system = jm.System(
        jm.time_delay(0 * ONE, ONE, ONE, delays={tau: -ONE}).K, ONE, [[1], [0]], D=late
    )
    times, u = 0.02 * np.cumsum([0, *SPANS]), normal(len(SPANS))
    with instance(export_unit(tmp_path / "a.fmu", system, 0.02), tmp_path / "a") as fmu:
        early = fmu.getFMUstate()
        y = drive(fmu, times, u, [1, 2])
        assert difference(y[:, :1], superpose(lambda t: delayed_step(t, tau), times, u)) < 2e-6
        assert difference(y[:, 1], superpose(lambda t: t > 0.0437, times, u)) < 1e-12
        # The short steps make the history grow, so the saved states differ in size.
        fmu.setFMUstate(early)
        drive(fmu, times[:46], u, [1, 2])
        later = fmu.getFMUstate()
        fmu.setFMUstate(early)
        drive(fmu, 0.05 * np.arange(9), -u)
        fmu.setFMUstate(later)
        np.testing.assert_array_equal(drive(fmu, times[45:], u[45:], [1, 2]), y[45:])
        for saved in early, later:
            fmu.freeFMUstate(saved)


def test_a_step_too_short_for_a_singular_mass_joins_the_next(tmp_path):
    mix = normal(2, 2)
    M, K = (mix.T @ x @ mix for x in (np.diag([1.0, 0]), np.eye(2)))
    system = jm.second_order(M, 0 * M, K, mix.T @ np.ones(2), np.ones(2) @ mix)
    times = np.cumsum([0, 0.01, *[1e-9] * 5, 0.013, 1e-7, 0.01])
    with instance(export_unit(tmp_path / "a.fmu", system, 0.01), tmp_path / "a") as fmu:
        y = drive(fmu, times, np.ones(9))[:, 0]
    assert np.abs(y - 2 + np.cos(times[1:])).max() < 1e-8


@pytest.mark.parametrize("header_has_prefix", [False, True])
def test_the_symbols_of_the_sources_have_the_prefix(header_has_prefix, unit, tmp_path):
    sources = pathlib.Path(fmpy.extract(unit, tmp_path)) / "sources"
    for header in pathlib.Path(fmpy.__path__[0], "c-code").glob("fmi2*.h"):
        text, plain = header.read_text(), "#define fmi2FullName(name) name"
        pasted = "#define A(a, b) a##b\n#define B(a, b) A(a, b)\n"
        pasted += "#define fmi2FullName(name) B(FMI2_FUNCTION_PREFIX, name)"
        (sources / header.name).write_text(
            text.replace(plain, pasted if header_has_prefix else plain)
        )
    subprocess.run(["cc", *STRICT, "-c", "model.c", "fmu.c"], cwd=sources, check=True)
    listing = subprocess.check_output(["nm", "-gP", "model.o", "fmu.o"], cwd=sources, text=True)
    defined = re.findall(r"^_?(\w+) [^U]", listing, re.MULTILINE)
    assert "a_b_fmi2DoStep" in defined and all(name.startswith("a_b_") for name in defined)


def test_a_shared_library_of_cmake_has_no_prefix(unit, tmp_path):
    source = pathlib.Path(fmpy.extract(unit, tmp_path), "sources", "fmu.c")
    command = ["cc", "-E", "-Da_b_EXPORTS", f"-I{fmpy.__path__[0]}/c-code", source]
    text = subprocess.check_output(command, text=True)
    assert "fmi2DoStep(" in text and "a_b_fmi2" not in text


def test_an_fmu_says_which_tool_is_missing(tmp_path, monkeypatch):
    path = tmp_path / "rom.fmu"
    with monkeypatch.context() as patch, pytest.warns(jm.AccuracyWarning, match="No C compiler"):
        patch.delenv("CC", raising=False)
        patch.setenv("PATH", str(tmp_path))
        jm.export(path, DECAY, dt=0.1)
    with zipfile.ZipFile(path) as archive:
        files = {name for name in archive.namelist() if not name.endswith("/")}
    assert files == {"modelDescription.xml", "sources/model.c", "sources/model.h", "sources/fmu.c"}
    old = path.read_bytes()
    monkeypatch.setenv("CC", "false")
    with pytest.raises(OSError, match="could not compile"):
        jm.export(path, TUNABLE, dt=0.1, p=1.0)
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(ImportError, match=r"pip install .*\[fmu\]"):
        jm.export(path, TUNABLE, dt=0.1, p=1.0)
    assert path.read_bytes() == old


def test_the_command_line_writes_what_the_library_does(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jm.save("model.jaxmor", TUNABLE)
    jm.export("rom.c", TUNABLE, dt=1e-5, p=-2.5)
    expected = (tmp_path / "rom.c").read_text()
    (tmp_path / "rom.c").unlink()
    words = "model.jaxmor -o rom.c --dt 1e-5 --parameter -2.5"
    assert main(["export", *words.split()]) == 0
    assert (tmp_path / "rom.c").read_text() == expected and "rom.h" in capsys.readouterr().out
    jm.save("model.h", DECAY)
    for words, message in [
        ("model.jaxmor -o rom.fmu", "--parameter is missing"),
        ("model.jaxmor -o rom.txt", "--output must end in"),
        ("model.h -o model.c", "is the input"),
    ]:
        assert main(f"export {words} --dt 1".split()) == 2
        assert message in capsys.readouterr().err


def test_a_right_hand_side_is_exported_as_f_and_not_as_its_expansion():
    def f(x, u, p, xp=jnp):
        return xp.array([x[1], u[0] * xp.cos(x[0]) - 4 * xp.sin(x[0]) - x[1]])

    u = 9 * normal(21, 1)
    exact = integrate(lambda x, u: f(x, u, None, np), np.zeros(2), u, 0.1)
    system = jm.from_rhs(f, np.zeros(2), 0.0, np.eye(2), degree=1)
    assert errors(system, 0.1, u, exact, [2])[0] < 1e-6 and abs(exact[:, 0]).max() > 0.5
