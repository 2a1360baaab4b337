"""The automatic mode on mixed units, on models far from normal, and on searches that are hard."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

import jaxmor as jm
import meshes
from jaxmor._reduction.automatic import DomainCoverage
from jaxmor._reduction.constraints.confirmation import confirm_unstable
from jaxmor._reduction.errors import runs, transient
from jaxmor._reduction.surrogate import basis, surrogate
from jaxmor._reduction.surrogate.schur import SchurForm
from jaxmor._reduction.surrogate.sweeps import DenseSweeps
from reference import relative


def responses(system, s):
    """By SuperLU, for a K that is a polynomial in s."""

    def at(total, z):
        return sum(complex(k.scale) * z**k.power * x.to_host() for k, x in zip(*total))

    K, B, C = ((x.coefficients, x.matrices) for x in (system.K, system.B, system.C))
    D = 0 if system.D is None else np.asarray(system.D(0.0))
    return np.array([at(C, z) @ splu(sp.csc_array(at(K, z))).solve(at(B, z)) + D for z in s])


def port_errors(system, rom, s):
    """Of each output and then each input, over its own peak."""
    full = responses(system, s)
    gap, size = (
        np.hstack([np.linalg.norm(x, axis=axis).max(axis=0) for axis in (2, 1)])
        for x in (responses(rom, s) - full, full)
    )
    return gap / size


def rod(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))


def two_rods(n, inputs, outputs, second_order=False):
    """A fast and a slow one, whose ports have these units. The last input drives both."""
    K = sp.block_diag([1e4 * rod(n) + 30 * sp.eye_array(n), rod(n) + 0.01 * sp.eye_array(n)], "csr")
    B, C = np.zeros((2 * n, 3)), np.zeros((2, 2 * n))
    B[0, [0, 2]], B[n, 1:], C[0, 30], C[1, n + 12] = 1e4, 1, 1, 1
    B, C = B * inputs, C * np.c_[outputs]
    if second_order:
        return jm.second_order(sp.eye_array(2 * n), 0.3 * K + 0.2 * sp.eye_array(2 * n), K, B, C)
    return jm.first_order(-K, B, C)


@pytest.mark.parametrize(
    ("n", "inputs", "outputs", "second_order"),
    [
        (400, 1, [1e5, 1e-6], False),
        (400, [1e-9, 1e2, 0], [1, 1], False),
        (400, [1, 1e-5, 0], [1, 1e-5], True),
        (60, [1e-4, 1, 1], [1e-7, 1], False),
    ],
)
def test_every_port_meets_the_error_in_any_units(n, inputs, outputs, second_order):
    system = two_rods(n, inputs, outputs, second_order)
    reduction = jm.reduce(system, error=1e-4)
    with np.errstate(invalid="ignore"):
        errors = port_errors(system, reduction.rom, 1j * np.geomspace(1e-4, 1e6, 150))
    assert reduction.converged and np.nanmax(errors) < 1e-3 and reduction.rom.order < 30
    printed = float(repr(reduction).split("is off by ")[1].split()[0])
    assert printed == pytest.approx(np.nanmax(errors), rel=0.2)


def test_a_small_input_among_many_is_not_lost():
    n, m = 500, 20
    B = np.eye(n)[:, np.r_[:19, 400]] * np.r_[[1] * 19, 1e-9]
    system = jm.first_order(-rod(n) - 0.1 * sp.eye_array(n), B, np.eye(n)[[3, 404]])
    rom = jm.reduce(system, error=1e-3, band=(0.01, 10)).rom
    assert port_errors(system, rom, 1j * np.geomspace(0.01, 10, 40))[2 + m - 1] < 1e-2


def test_an_order_that_loses_a_port_says_so():
    with pytest.warns(jm.AccuracyWarning, match=r"but (output 1|input 1) is off by .* own peak"):
        reduction = jm.reduce(two_rods(400, 1, [1e5, 1e-6]), order=8)
    assert reduction.error_estimate < 1e-3


def test_an_output_that_symmetry_silences_does_not_count():
    n, unit = 701, np.eye(701)
    A, C = -rod(n) - 1e-3 * sp.eye_array(n), np.array([unit[340], unit[330] - unit[370]])
    both, one = (jm.reduce(jm.first_order(A, unit[350], x), error=1e-5) for x in (C, C[:1]))
    assert both.converged and both.rom.order <= one.rom.order + 1 and "output 0" in repr(both)


def in_time(order=None, error=None):
    """Two decays in parallel, of which the faster has an output in a tiny unit."""
    system = jm.first_order(-np.diag([1.0, 30]), np.ones(2), np.diag([1, 1e-8]))
    return system, jm.reduce(system, order=order, error=error, band=(0.3, 3), amplitude=1)


def test_every_output_counts_in_time():
    assert in_time(error=1e-3)[1].rom.order == 2
    with pytest.warns(jm.AccuracyWarning, match="but output 1 is off"):
        assert in_time(order=1)[1].error_estimate < 1e-5


@pytest.mark.filterwarnings("ignore::jaxmor.AccuracyWarning")
def test_scores_in_time_do_not_depend_on_the_number_of_cores(monkeypatch):
    estimators, original = [], transient.TransientErrorEstimator.estimate
    monkeypatch.setattr(
        transient.TransientErrorEstimator,
        "estimate",
        lambda *x: estimators.append(x) or original(*x),
    )
    in_time(order=1)
    (estimator, model, _), scores = estimators[0], []
    errors = sorted(
        estimator.on_probes(model.realize(estimator.reference.row_sampling(model))).values()
    )
    # The best probes come first, so that the bound is passed in the middle of a batch.
    best_first = estimator._worst_first[::-1]
    for cores in (1, 7):
        estimator._worst_first = best_first
        monkeypatch.setattr(runs, "core_count", lambda cores=cores: cores)
        scores.append(original(estimator, model, errors[2]))
    assert scores[0] == scores[1] and scores[0].worst == errors[3] < errors[-1]


@pytest.mark.parametrize(("amplitude", "keeps_f"), [(0.01, False), (9, True)])
def test_a_right_hand_side_is_kept_where_its_expansion_is_not_enough(amplitude, keeps_f, tmp_path):
    """Its terms of degree 2 vanish, so the expansion is linear, and its own check would pass."""
    A, b, ts = -3 * rod(7).toarray(), np.eye(7)[0], np.linspace(0, 12, 200)

    def f(x, u, p, xp=jnp):
        return A @ x - x**3 + b * u[0] * (1 + xp.tanh(x[1]) ** 2)

    system = jm.from_rhs(f, np.zeros(7), [0.0], b, degree=2)
    reduction = jm.reduce(system, error=1e-3, band=(0.5, 5), amplitude=amplitude)
    jm.save(tmp_path / "a.jaxmor", reduction)
    if keeps_f:
        with pytest.raises(ValueError, match="`functions` lacks 'f'"):
            jm.load(tmp_path / "a.jaxmor")
    rom = jm.load(tmp_path / "a.jaxmor", functions={"f": f} if keeps_f else {})

    def rhs(t, x):
        return f(x, [amplitude * np.sin(t)], None, np)

    y = solve_ivp(rhs, (0, 12), np.zeros(7), "LSODA", ts, rtol=1e-8, atol=1e-12).y[0]
    found = jm.simulate(rom, lambda t: amplitude * jnp.sin(t), ts).y[:, 0]
    assert relative(found, y) < 1.2 * reduction.error_estimate < 1.2e-3 and rom.order < 7


def beside_a_flow(block):
    """A convection far from normal, all of whose poles are real and below -0.3."""
    n = 900
    A = sp.diags_array([30.0, -30.5, 1e-3], offsets=[-1, 0, 1], shape=(n, n))
    ports = np.eye(n)[[0, 200]], np.ones((2, len(block)))
    return jm.first_order(sp.block_diag([A, block], "csr"), *np.hstack(ports))


@pytest.mark.parametrize(
    ("block", "right"),
    [
        ([[-1.0]], []),
        ([[0.3, 4], [-4, 0.3]], [0.3 - 4j, 0.3 + 4j]),
        ([[0.5, 1], [0, 0.5]], [0.5, 0.5]),
    ],
    ids=["stable", "a pair", "defective"],
)
def test_only_true_poles_are_kept_of_a_model_far_from_normal(block, right, recwarn):
    system = beside_a_flow(np.array(block))
    reduction = jm.reduce(system, error=1e-3, band=(0.01, 20))
    poles = jm.poles(reduction.rom)
    np.testing.assert_allclose(np.sort_complex(poles[poles.real > 0]), right, 1e-5)
    assert [x.category for x in recwarn] == [jm.StabilityWarning] * bool(right)
    assert port_errors(system, reduction.rom, 1j * np.geomspace(0.01, 20, 60)).max() < 1e-3


def test_a_point_of_the_pseudospectrum_is_no_pole():
    """All poles but one are -1, yet K is singular to rounding within 2.8 of them."""
    n = 700
    A = sp.diags_array([3.0, -1.0], offsets=[-1, 0], shape=(n, n)).tolil()
    A[100, 99], A[-1, -2:] = 0, [0, 4]
    system = jm.first_order(A.tocsr(), np.eye(n)[90] + np.eye(n)[-1], np.eye(n)[95] + np.eye(n)[-1])
    found = DomainCoverage(system, (10, 100), np.zeros((2, 0)), False, print).surrogate
    assert [confirm_unstable(found, z) for z in (0.4 + 0.3j, 1.0)] == [None, None]
    assert confirm_unstable(found, 4.01) == pytest.approx(4)


def test_the_inlet_has_no_unstable_pole(data):
    system = jm.load(data / "inlet.mat")
    reduction = jm.reduce(system, error=1e-3, band=(0.01, 20))
    assert reduction.stable and reduction.converged and "kept exactly" not in repr(reduction)
    assert reduction.factorizations < 40 and reduction.rom.order < 15
    assert port_errors(system, reduction.rom, 1j * np.array([0.01, 3, 11, 19])).max() < 1e-3


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", [float, complex])
def test_sweeps_by_a_schur_form_equal_dense_solves(degree, kind, monkeypatch):
    random, r = np.random.default_rng(0), 70
    K = random.normal(size=(degree + 1, r, r)).astype(kind) + 9 * np.eye(r)
    K[0] += 1j * np.eye(r) if kind is complex else 0
    K[-1, :5] = 0
    s, sweeps = 1j * np.geomspace(1e-14, 1e14, 300), DenseSweeps(K, list(K))
    kappa, rhs = s[:, None] ** np.arange(degree + 1), random.normal(size=(300, r, 2)) + 0j
    assert sweeps.plan(s, 2) == 0
    by_lu, factor = [], DenseSweeps._factor
    monkeypatch.setattr(DenseSweeps, "_factor", lambda *x: by_lu.append(len(x[1])) or factor(*x))
    matrices = np.tensordot(kappa, K, 1)
    scale = 1 / np.abs(matrices).sum(axis=2, keepdims=True)
    exact = (
        np.linalg.solve(scale * matrices, scale * rhs),
        scale * np.linalg.solve((scale * matrices).mT, rhs),
    )
    for left in (False, True):
        assert max(map(relative, sweeps.factor(kappa, s)(left, rhs), exact[left])) < 1e-11
    assert sum(by_lu) < 300
    if degree == 1:
        poles = scipy.linalg.eigvals(-K[0], K[1])
        assert (
            np.abs(SchurForm(list(K), 1.3).poles[:, None] - poles[abs(poles) < 9]).min(0).max()
            < 1e-9
        )


def test_a_network_stays_passive_with_a_true_error():
    A, B, C, E = meshes.rlc_network(16, 10, ports=2)
    system = jm.first_order(A, B, C, E=E)
    reduction = jm.reduce(system, order=30, keep="passivity", band=(1e8, 1e11))
    s = 1j * np.linspace(1e8, 1e11, 300)
    full, reduced = responses(system, s), responses(reduction.rom, s)
    gap, peak = (np.linalg.matrix_norm(x, ord=2).max() for x in (full - reduced, full))
    assert 0.8 * reduction.error_estimate < gap / peak < 1.05 * reduction.error_estimate
    assert np.linalg.eigvalsh(reduced + reduced.conj().mT).min() > -1e-9


@pytest.mark.parametrize("most", [150, 220])
def test_a_network_that_fills_the_basis_keeps_its_constant_and_no_growth(most, monkeypatch):
    """Far out the links are open, so a port sees its leak, or a capacitor's short circuit.

    The band leaves no room for that in the smaller basis. In the larger, rounding imitates growth.
    """
    monkeypatch.setattr(basis, "MOST", most)
    A, B, C, E = meshes.rlc_network(16, 0.5)
    with pytest.warns(jm.AccuracyWarning) as caught:
        reduction = jm.reduce(jm.first_order(A, B, C, E=E), order=30, keep="passivity")
    assert any("stalled at" in str(warning.message) for warning in caught)
    assert "the constant part" in repr(reduction) and jm.is_passive(reduction.rom)
    assert np.linalg.norm(reduction.rom.transfer(1e25j), 2) < 1 / 0.5e-4
    exact = np.diag(C @ ((E.diagonal() == 0) / -A.diagonal()))
    # Passivity may have added a multiple of the identity.
    gap = np.asarray(reduction.rom.D.matrices[0].dense()) - exact
    assert np.abs(gap - np.median(np.diag(gap)) * np.eye(len(gap))).max() < 1e-2 * exact.max()


@pytest.mark.parametrize("name", ["flow", "network"])
def test_the_true_solve_finds_the_error_far_above_the_band_of_a_singular_pencil(name):
    if name == "flow":
        A, E = meshes.stokes(16)
        B, C = np.random.default_rng(0).normal(size=(2, A.shape[0], 3))
        C, band = C.T, (1, 1e4)
    else:
        (A, B, C, E), band = meshes.rlc_network(16, 0.5), (1e6, 1e15)
    system = jm.first_order(A, B, C, E=E)
    coverage = DomainCoverage(system, band, np.zeros((2, 0)), False, lambda _: None)
    coverage.settle(1e-6, 200)
    wide = coverage.surrogate
    for s in band[1] * np.array([10, 10j, 1e2j, 1e6]):
        rows = coverage.domain.at(np.array([s]))
        exact = C @ splu(sp.csc_array(s * E - A)).solve(B + 0j)
        true = np.linalg.norm(exact - wide.model.solve(rows).responses[0][0], 2)
        (found,), _ = surrogate.true_errors(wide.model, wide.basis, wide.factors, rows, 1.0)
        assert true / 2 < found[0] < 3 * true


def test_a_search_that_stalls_stops_and_says_so(monkeypatch, capsys):
    """With solves that give noise, no vector helps."""
    random = np.random.default_rng(0)
    monkeypatch.setattr(surrogate, "_WAVES_FROM", 40)
    monkeypatch.setattr(
        surrogate.Surrogate,
        "_round",
        lambda self, *_: self.basis.extend(False, random.normal(size=(4000, 9))),
    )
    monkeypatch.setattr(surrogate, "true_errors", lambda *_: (np.zeros(1), []))
    jm.configure(progress=True)
    with pytest.warns(jm.AccuracyWarning) as caught:
        system = jm.first_order(-rod(4000), np.eye(4000)[0], np.eye(4000)[9])
        reduction = jm.reduce(system, error=1e-9, band=(1e-3, 1))
    size = int(str(caught[0].message).split("The search stalled at ")[1].split()[0])
    assert 80 <= size < 130 and reduction.converged is False and "stalled" in repr(reduction)
    shown = capsys.readouterr().err
    assert "vectors, error" in shown and "trying order" in shown
