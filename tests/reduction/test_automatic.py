"""The automatic mode, against direct solves on grids of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jaxmor as jm
import meshes
from jaxmor._reduction.surrogate import Surrogate, basis
from jaxmor._support.settings import settings
from reference import STRUCTURES, at_constant_parameters, random_model, relative


def true_error(K, B, C, rom, omega, p=None):
    """Over the peak, by SuperLU for the full model and by NumPy for the reduced one."""
    p = [None] * len(omega) if p is None else p
    exact, reduced = [], []
    for s, q in zip(1j * omega, p):
        exact.append(C @ splu(sp.csc_array(K(s, q))).solve(B + 0j))
        k, b, c = (
            sum(kappa(s, q) * x.to_host() for kappa, x in zip(part.coefficients, part.matrices))
            for part in (rom.K, rom.B, rom.C)
        )
        reduced.append(np.asarray(c) @ np.linalg.solve(k, b))
    gap, peak = (
        np.linalg.matrix_norm(x, ord=2).max() for x in (np.subtract(exact, reduced), exact)
    )
    return gap / peak


def die(k=4):
    A, B, C, E = meshes.silicon_die(k)
    return jm.first_order(A, B, C, E=E)


@pytest.mark.parametrize("clamped", [True, False])
def test_a_solid_meets_the_error_at_its_true_resonances(clamped, factorizations):
    M, D, K, B, C = meshes.steel_block(3, clamped)
    reduction = jm.reduce(jm.second_order(M, D, K, B, C), error=1e-4, band=(1e3, 1e5))
    assert reduction.converged and reduction.band == (1e3, 1e5) and reduction.galerkin
    assert reduction.factorizations == len(factorizations) <= 3
    modes = np.abs(scipy.linalg.eigh(K.toarray(), M.toarray(), eigvals_only=True)) ** 0.5
    modes = modes[(modes > 1e3) & (modes < 1e5)]
    omega = np.r_[modes, np.linspace(1e3, 1e5, 41)]
    error = true_error(lambda s, _: s * s * M + s * D + K, B, C, reduction.rom, omega)
    assert reduction.error_estimate / 3 < error <= 1.001 * reduction.error_estimate <= 1e-4
    assert reduction.rom.order <= len(modes) + (6 if clamped else 18)
    for name in "MD":
        matrix = jm.to_numpy(reduction.rom)[name]
        assert relative(matrix.T, matrix) < 1e-13 and np.linalg.eigvalsh(matrix).min() > 0


def test_heat_flow_is_as_good_as_balanced_truncation_at_all_frequencies(factorizations):
    A, B, C, E = meshes.silicon_die(4)
    reduction = jm.reduce(die(), order=12)
    assert reduction.stable and reduction.converged is None and "checked" in repr(reduction)
    assert len(factorizations) <= 3 and not any(map(np.iscomplexobj, factorizations))
    rates, modes = scipy.linalg.eigh(-A.toarray(), E.toarray())
    assert reduction.band[0] < rates[0] and rates[-1] / 3 < reduction.band[1]
    b = modes.T @ B
    hankel, directions = np.linalg.eigh(b @ b.T / (rates[:, None] + rates))
    V, omega = modes @ directions[:, -12:], np.geomspace(1e-3, 1e9, 60)
    truncated = jm.first_order(V.T @ A @ V, V.T @ B, C @ V, E=V.T @ E @ V)
    ours, theirs = (
        true_error(lambda s, _: s * E - A, B, C, rom, omega) for rom in (reduction.rom, truncated)
    )
    assert ours < 1.05 * theirs and ours <= 1.01 * reduction.error_estimate < 1.2 * ours
    assert relative(reduction.singular_values[0, :12] / hankel[::-1][:12], 1) < 0.05
    assert reduction.truncate(16).error_estimate < ours / 2


def test_the_order_is_the_lowest_that_meets_the_error():
    reduction = jm.reduce(die(), error=1e-5)
    assert jm.reduce(die(), order=reduction.rom.order - 1).error_estimate > 0.95e-5


def test_four_conductivities_over_two_decades(factorizations):
    system = meshes.four_materials(4)
    reduction = jm.reduce(system, error=1e-3, p=([0.1] * 4, [10] * 4))
    assert reduction.converged and reduction.stable and len(factorizations) <= 10
    rng, (E, *quarters) = np.random.default_rng(5), (x.to_host() for x in system.K.matrices)
    box, B = 10 ** np.clip(rng.uniform(-2, 2, (12, 4)), -1, 1), meshes.silicon_die(4)[1]
    omega = np.r_[0, 10 ** rng.uniform(-1, 6, 14)]

    def K(s, p):
        return s * E - sum(gain * quarter for gain, quarter in zip(p, quarters))

    error = max(true_error(K, B, B.T, reduction.rom, omega, [p] * len(omega)) for p in box)
    reported = at_constant_parameters(reduction)
    assert reported / 3 < error <= reported <= 1e-3


# Up to 600 states, a model with poles at zero or at infinity is its own projection. With 14 cells
# a side it is searched. The last number is the most factorizations.
PENCILS = {
    "singular E": (lambda: meshes.stokes(12), None, 12),
    "singular E, searched": (lambda: meshes.stokes(14), None, 20),
    "unsymmetric": (lambda: meshes.convection(22, 1e-2), None, 12),
    "skew": (lambda: meshes.acoustics(12, 0.3), (1, 12), 12),
    "skew, searched": (lambda: meshes.acoustics(14, 0.3), (1, 12), 24),
}


@pytest.mark.parametrize("name", PENCILS)
@pytest.mark.parametrize("units", [0, 5])
def test_awkward_pencils_in_any_units(name, units):
    pencil, band, most = PENCILS[name]
    (A, E), rng = pencil(), np.random.default_rng(3)
    n = A.shape[0]
    B, C = np.zeros((2, n, 2))
    B[20:60], C[150:260] = rng.normal(size=(40, 2)), rng.normal(size=(110, 2))
    rows, columns = (sp.diags_array(x) for x in 10 ** rng.uniform(-units, units, (2, n)))
    system = jm.first_order(rows @ A @ columns, rows @ B, C.T @ columns, E=rows @ E @ columns)
    reduction = jm.reduce(system, error=1e-3, band=band)
    # Sound leaves a flow without divergence as it is, which is a pole at zero.
    assert reduction.stable == (band is None)
    assert reduction.converged and reduction.factorizations <= most
    omega = np.geomspace(*(band or (1e-4, 1e7)), 200)
    error = true_error(lambda s, _: s * E - A, B, C.T, reduction.rom, omega)
    assert reduction.error_estimate / 3 < error <= 1.1 * reduction.error_estimate


def test_a_long_line_whose_ends_do_not_see_each_other_at_first():
    n = 2000
    A = n**2 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsc()
    B, C = np.eye(n, 1), np.eye(1, n, n - 1)
    rom = jm.reduce(jm.first_order(A, B, C), error=1e-6).rom
    omega = np.geomspace(1e-3, 1e8, 50)
    assert true_error(lambda s, _: s * sp.eye_array(n) - A, B, C, rom, omega) < 1e-6


@pytest.mark.filterwarnings("ignore::jaxmor.StabilityWarning")
@pytest.mark.parametrize("structure", STRUCTURES)
def test_every_structure(structure, monkeypatch):
    monkeypatch.setattr("jaxmor._reduction.automatic.coverage._OWN_PROJECTION", 0)
    model = random_model(structure, n=70, m=2, q=3, band=2, parametric=True, H=(), N=())
    reduction = jm.reduce(model.system, error=1e-3, band=(0.1, 10), p=([0.5, 0.5], [1, 1]))
    rng = np.random.default_rng(0)
    s, p = 1j * 10 ** rng.uniform(-1, 1, 80), rng.uniform(0.5, 1, (80, 2))
    exact = np.array([model.F_L(*point) for point in zip(s, p)])
    found = jax.vmap(reduction.rom.transfer)(s, p)
    assert reduction.converged and relative(found, exact) < 1e-3


@pytest.mark.parametrize(
    ("system", "p"),
    [(jm.examples.heated_rod(400), (1, 10)), (jm.examples.chafee_infante(400), (0.25, 2))],
    ids=["delayed and bilinear", "cubic"],
)
def test_polynomial_terms_are_covered(system, p):
    reduction = jm.reduce(system, error=1e-4, p=p)
    s = 1j * np.geomspace(1e-4, 1e5, 40)
    found = [jm.frequency_error(system, reduction, s, p=[x]) for x in (*p, 1.7)]
    assert len(found[0].errors) == 2 and reduction.converged and reduction.stable
    assert 0.5 < max(x.max for x in found) / at_constant_parameters(reduction) < 1.2


def test_a_narrow_peak_is_found_where_the_poles_are_unknown():
    M, _, K, B, C = meshes.steel_block(3)
    system = jm.System(
        jm.structured(
            (lambda s, p: s * s, M),
            (lambda s, p: 1 + 1e-3 * jnp.tanh(s / 1e3 + 1), K),
            (lambda s, p: 30 * s, M),
        ),
        B,
        C,
    )
    reduction = jm.reduce(system, order=9, band=(1e3, 5e4))
    modes = scipy.linalg.eigh(K.toarray(), M.toarray(), eigvals_only=True) ** 0.5
    omega = np.outer(modes[modes < 4.9e4], 1 + np.linspace(-1e-3, 1e-3, 9)).ravel()

    def full(s, _):
        return (s * s + 30 * s) * M + (1 + 1e-3 * np.tanh(s / 1e3 + 1)) * K

    error = true_error(full, B, C, reduction.rom, omega)
    assert reduction.error_estimate / 1.5 < error < 1.2 * reduction.error_estimate < 5e-3


def test_an_undamped_structure_says_how_it_was_checked():
    M, _, K, B, C = meshes.steel_block(3)
    reduction = jm.reduce(jm.second_order(M, None, K, B, C), error=1e-4, band=(1e3, 5e4))
    assert reduction.converged and "damping ratio of 0.001" in repr(reduction)
    modes = scipy.linalg.eigh(K.toarray(), M.toarray(), eigvals_only=True)[:5] ** 0.5
    assert relative(np.sort(jm.poles(reduction.rom).imag)[reduction.rom.order :][:5], modes) < 1e-6


def test_true_solves_catch_a_search_that_stops_too_early(monkeypatch):
    refine = Surrogate.refine
    monkeypatch.setattr(Surrogate, "refine", lambda self, loads, *_: 0 * refine(self, loads, 0.2))
    A, B, C, E = meshes.silicon_die(5)
    with pytest.warns(jm.AccuracyWarning, match="`error` = 1e-11 was not met"):
        reduction = jm.reduce(die(5), error=1e-11, band=(1, 1e6))
    error = true_error(lambda s, _: s * E - A, B, C, reduction.rom, np.geomspace(1, 1e6, 30))
    assert reduction.converged is False and 1e-11 < error < 2 * reduction.error_estimate < 4 * error


def test_a_basis_that_runs_out_is_reported(monkeypatch):
    monkeypatch.setattr(basis, "MOST", 16)
    A, B, C, E = meshes.silicon_die(4)
    with pytest.warns(jm.AccuracyWarning, match="`error` = 1e-06 was not met"):
        reduction = jm.reduce(die(), error=1e-6)
    error = true_error(lambda s, _: s * E - A, B, C, reduction.rom, np.geomspace(1, 1e6, 30))
    assert (
        reduction.converged is False and 1e-6 < error < 1.5 * reduction.error_estimate < 2 * error
    )


def test_factors_above_the_budget_are_refused_beforehand(monkeypatch, factorizations):
    monkeypatch.setattr(settings, "budget", 1e5)
    with pytest.raises(MemoryError, match=r"needs [\d.]+ MB .* `memory` budget is 0.1 MB"):
        jm.reduce(die(), order=4)
    assert not factorizations


@pytest.mark.parametrize(("k", "accuracy"), [(3, 1e-10), (4, 1e-5)], ids=["whole", "searched"])
def test_its_points_and_weights_repeat_it(k, accuracy):
    reduction = jm.reduce(die(k), order=8)
    again = jm.reduce(die(k), reduction.points, 8, galerkin=True, weights=reduction.weights)
    s = 1j * np.geomspace(1, 1e6, 7)
    assert relative(again.rom.transfer(s), reduction.rom.transfer(s)) < accuracy


POINTS = jm.log_points(1, 10, 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of `order`, `error` and `tol`"),
        ({"order": 2, "error": 0.1}, "exactly one of"),
        ({"error": 0}, "`error` must be a number between 0 and 1"),
        ({"order": 2, "band": (5, 1)}, "`band` must be"),
        ({"order": 2, "band": 5}, "`band` must be"),
        ({"order": 2, "band": (1, np.inf)}, "`band` contains NaN or Inf"),
        ({"order": 2, "p": (0, 1)}, "`p` has 1 value"),
        ({"order": 2, "weights": "quadrature"}, "`weights` needs `points`"),
        ({"points": POINTS, "error": 0.1}, "`error` belongs to the automatic mode"),
        ({"points": POINTS, "order": 2, "band": (1, 2)}, "`band` belongs to"),
        ({"points": POINTS, "order": 2, "p": (1, 2)}, "`p` belongs to"),
        ({"points": 2}, "Write `order=2`"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.reduce(jm.first_order(-np.diag([1.0, 2, 3]), np.ones(3), np.ones(3)), **options)


def test_it_needs_a_box_and_concrete_values():
    with pytest.raises(ValueError, match="`p` is missing"):
        jm.reduce(jm.examples.heated_rod(9), order=2)
    with pytest.raises(TypeError, match="cannot run under `jit`.*`project"):
        jax.jit(lambda system: jm.reduce(system, order=2).V)(die(2))
