"""Conversions, each against the other library's own transfer function."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import signal

import jaxmor as jm
from jaxmor._io.convert.control import from_control, to_control
from jaxmor._io.convert.pymor import from_pymor, to_pymor
from jaxmor._io.convert.signal import from_scipy, to_scipy
from reference import random_model, relative

S = np.array([0.3j, 2j, 1 + 5j])
P = [0.4, 0.7]
I, ONES = np.eye(3), np.ones((3, 1))


@pytest.fixture
def pymor():
    return pytest.importorskip("pymor.basic")


@pytest.fixture
def control():
    return pytest.importorskip("control")


def pymor_values(model, mu=None):
    return [model.transfer_function.eval_tf(s, mu=mu) for s in S]


@pytest.mark.parametrize("band", [None, 1])
@pytest.mark.parametrize(
    ("structure", "kind"),
    [("first", "LTIModel"), ("second", "SecondOrderModel"), ("delay", "LinearDelayModel")],
)
def test_pymor_round_trip(pymor, structure, kind, band):
    model = random_model(structure, m=2, q=3, parametric=True, band=band)
    exact = [model.F_L(s, P) for s in S]
    converted = to_pymor(model.system, P)
    assert type(converted).__name__ == kind
    assert converted.E.sparse == (band is not None)
    assert relative(pymor_values(converted), exact) < 1e-12
    assert relative(from_pymor(converted).transfer(S), exact) < 1e-12


@pytest.mark.parametrize("structure", ["second", "delay"])
def test_pymor_keeps_a_feedthrough(pymor, structure):
    model = to_pymor(random_model(structure).system)
    model = model.with_(D=pymor.NumpyMatrixOperator(np.array([[3.0]])))
    assert relative(from_pymor(model).transfer(S), pymor_values(model)) < 1e-12
    assert relative(pymor_values(to_pymor(from_pymor(model))), pymor_values(model)) < 1e-12


def test_pymor_initial_data_is_not_dropped(pymor):
    from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper

    matrices = -np.diag([1.0, 3]), np.ones((2, 1)), np.ones((1, 2))
    run = {"T": 1, "time_stepper": ImplicitMidpointTimeStepper(400)}
    model = pymor.LTIModel.from_matrices(*matrices, initial_data=np.array([[2.0], [-1]]), **run)
    with pytest.raises(ValueError, match=r"`model.with_\(initial_data=None\)`.*`x0="):
        from_pymor(model)
    x0 = model.initial_data.as_range_array().to_numpy().ravel()
    system = from_pymor(model.with_(initial_data=None))
    found = jm.simulate(system, np.zeros(2), np.array([0.0, 1]), x0=x0).y[-1]
    assert relative(found, model.output(input=[0])[:, -1]) < 1e-4


def test_a_large_model_stays_sparse_or_is_refused(pymor):
    n = 50_000
    E, ones = sp.diags_array(np.arange(n) % 2.0), np.ones(n)
    system = jm.first_order(-sp.eye_array(n), ones, ones, E=E)
    model = to_pymor(system)
    assert model.A.sparse and model.E.sparse
    assert from_pymor(model).solver == "tridiagonal"
    assert relative(from_pymor(model + model).transfer(1j), n + n / (1 + 1j)) < 1e-10
    with pytest.raises(ValueError, match="sparse with 50,000 states.*Reduce it first"):
        to_scipy(system)
    with pytest.raises(ValueError, match="`model.A` is a ConcatenationOperator.*dense"):
        from_pymor(model.with_(A=model.B @ model.C))


def test_pymor_parameters_become_affine_sums(pymor):
    model = to_pymor(random_model("first").system)
    z, a = (pymor.ProjectionParameterFunctional(*x) for x in (("z", 2, 0), ("a", 2, 1)))
    model = model.with_(A=model.A - model.E * (2 * z * (a + 1)), B=model.B * a)
    mu = model.parameters.parse({"z": [0.3, 9.0], "a": [7.0, 0.6]})
    system = from_pymor(model)
    assert system.n_parameters == 4
    assert relative(system.transfer(S, mu.to_numpy()), pymor_values(model, mu)) < 1e-12


def test_other_pymor_coefficients_need_a_value(pymor):
    model = to_pymor(random_model("first").system)
    model = model.with_(A=model.A * pymor.ExpressionParameterFunctional("exp(k[0])", {"k": 1}))
    with pytest.raises(ValueError, match="`model.A`.*ExpressionParameterFunctional.*model, mu"):
        from_pymor(model)
    with pytest.raises(ValueError, match="`mu` must give the parameters"):
        from_pymor(model, [1, 2])
    exact = pymor_values(model, model.parameters.parse(0.5))
    assert relative(from_pymor(model, 0.5).transfer(S), exact) < 1e-12


@pytest.mark.parametrize("structure", ["first", "second"])
def test_control_round_trip(control, structure):
    model = random_model(structure, m=2, q=3, parametric=True)
    exact = [model.F_L(s, P) for s in S]
    converted = to_control(model.system, P)
    assert relative([converted(s) for s in S], exact) < 1e-12
    assert relative(from_control(converted).transfer(S), exact) < 1e-12


def test_control_transfer_function(control):
    model = control.tf([[[1, 2], [0]], [[3, 0, 1], [5]]], [[[2, 3, 4], [1]], [[2, 3, 4], [1, 7]]])
    system = from_control(model)
    assert system.order == 3
    assert relative(system.transfer(S), [model(s) for s in S]) < 1e-13


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
@pytest.mark.parametrize("structure", ["first", "second"])
def test_scipy_round_trip(structure):
    model, omega = random_model(structure, n=3), np.array([0.3, 1, 4])
    exact = np.ravel([model.F_L(1j * w, None) for w in omega])
    converted = to_scipy(model.system)
    assert relative(converted.freqresp(omega)[1], exact) < 1e-9
    for form in (converted, converted.to_tf(), converted.to_zpk()):
        assert relative(from_scipy(form).transfer(1j * omega).ravel(), exact) < 1e-9


@pytest.mark.parametrize("cutoff", [1e-4, 1e9])
def test_a_filter_converts_in_any_unit_of_time(cutoff):
    zpk = signal.ellip(7, 1, 60, cutoff, analog=True, output="zpk")
    omega, exact = signal.freqs_zpk(*zpk, cutoff * np.array([0.3, 1, 4]))
    system = from_scipy(signal.ZerosPolesGain(*zpk))
    assert relative(system.transfer(1j * omega).ravel(), exact) < 1e-10
    assert jm.is_stable(system)


def test_a_reduction_stands_for_its_model():
    reduction = jm.reduce(jm.first_order(-np.diag([1, 2, 3]), ONES, ONES.T), jm.Points([1j]), 2)
    assert (
        relative(np.sort(np.linalg.eigvals(to_scipy(reduction).A))[::-1], jm.poles(reduction.rom))
        < 1e-12
    )


def test_a_badly_scaled_E_is_not_singular():
    system = jm.first_order(-I, ONES, ONES.T, E=np.diag([1, 1e-9, 1e-18]))
    assert np.allclose(np.diag(to_scipy(system).A), [-1, -1e9, -1e18])


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (jm.first_order(-I, ONES, ONES.T, N=[I]), "nonlinear terms in N"),
        (jm.first_order(-I, ONES, ONES.T, H=[jm.hadamard(I, I)]), "nonlinear terms in H"),
        (jm.first_order(-I, ONES, ONES.T, E=np.ones((3, 3))), "singular E"),
        (jm.second_order(np.ones((3, 3)), I, I, ONES, ONES.T), "singular M"),
        (jm.time_delay(-I, ONES, ONES.T, delays={1: I}), "has delays"),
        (jm.fractional(-I, ONES, ONES.T, alpha=0.5), "fractional power of s in K"),
        (jm.first_order(-I, jm.structured((jm.delay(1), ONES)), ONES.T), "a delay in B"),
        (jm.first_order(-I, ONES, jm.structured((lambda s, p: s, ONES.T))), r"s\^1 in C"),
        (jm.first_order(jm.affine((jm.parameter(0), I)), ONES, ONES.T), "`p` is missing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_the_target_cannot_hold_is_refused(system, message):
    with pytest.raises(ValueError, match=message):
        to_scipy(system)


def test_foreign_models_that_jaxmor_cannot_hold_are_refused(pymor, control):
    for convert, model in (
        (from_scipy, signal.dlti([1], [1, 0.5], dt=0.1)),
        (from_control, control.tf([1], [1, 0.5], True)),
        (from_control, control.ss(I, ONES, ONES.T, 0, 0.1)),
        (from_pymor, pymor.LTIModel.from_matrices(I, ONES, ONES.T, sampling_time=0.1)),
    ):
        with pytest.raises(ValueError, match="`model` is discrete-time"):
            convert(model)
        with pytest.raises(TypeError, match="`model` must be.*got ndarray"):
            convert(I)
    with pytest.raises(ValueError, match="improper"):
        from_control(control.tf([1, 0, 0], [1, 1]))
    with pytest.raises(ValueError, match="static gain"):
        from_scipy(signal.lti([2], [1]))
    with pytest.raises(ValueError, match="complex"):
        to_control(jm.first_order(1j * I, ONES, ONES.T))


@pytest.mark.parametrize(("convert", "package"), [(to_pymor, "pymor"), (from_control, "control")])
def test_a_missing_package_names_its_extra(monkeypatch, convert, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"\.\[{package}\]"):
        convert(None)


def test_optional_packages_are_imported_late():
    code = (
        "import sys, jaxmor._cli, jaxmor._io, jaxmor.plot;"
        "print({'pymor', 'control', 'matplotlib', 'scipy.signal'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
