"""Poles, passivity and the messages for a model's likely slips, against closed forms."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse as sp

import awkward
import jaxmor as jm
import meshes
from jaxmor._model.diagnosis import likely_slips
from jaxmor._model.stability.checks import judge
from reference import relative


def pencil(A, E=None):
    return jm.first_order(A, np.ones(len(A)), np.ones(len(A)), E=E)


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("index", [1, 2, 3])
def test_no_infinite_eigenvalue_comes_back_as_a_pole(index, hidden):
    rng, rates = np.random.default_rng(index), np.geomspace(1, 50, 9)
    A = scipy.linalg.block_diag(-np.diag(rates), np.eye(2 * index))
    E = scipy.linalg.block_diag(np.eye(9), *[np.eye(index, k=1)] * 2)
    left, right = np.eye(len(A)) + hidden * rng.normal(size=(2, *A.shape)) / 9
    rows, columns = 10 ** rng.uniform(-6, 6, (2, len(A), 1))
    system = pencil(*(rows * (left @ x @ right) * columns.T for x in (1e5 * A, E)))
    assert relative(jm.poles(system) / rates, -1e5) < 1e-9 and jm.is_stable(system)


@pytest.mark.parametrize("penalty", [1e12, 1e24, 1e36])
def test_a_penalty_leaves_the_modes_of_the_clamped_beam(penalty):
    M, K = awkward.beam(14)
    modes, D = scipy.linalg.eigh(K[2:, 2:], M[2:, 2:], eigvals_only=True)[:3] ** 0.5, 1e-5 * K
    K[[0, 1], [0, 1]] += penalty
    system = jm.second_order(M, D, K, np.ones(len(M)), np.ones(len(M)))
    poles = jm.poles(system)
    assert len(poles) == 2 * len(M) and jm.is_stable(system)
    assert relative(np.sort(np.abs(poles))[:6:2] / modes, 1) < 1e-8


def test_poles_over_thirty_decades_are_each_right():
    rates = np.geomspace(1e-15, 1e15, 11)
    A = -np.diag(rates) + np.diag(np.sqrt(rates[1:] * rates[:-1]), 1)
    assert relative(jm.poles(pencil(A)) / rates, -1) < 1e-9 and jm.is_stable(pencil(A))


@pytest.mark.parametrize("seed", range(6))
def test_a_pole_at_zero_is_marginal_however_rounding_falls(seed):
    rng, (M, K) = np.random.default_rng(seed), awkward.beam(9 + seed)
    M, K = M * 10 ** rng.uniform(-6, 6), K * 10 ** rng.uniform(-6, 6)
    fastest = scipy.linalg.eigh(K, M, eigvals_only=True)[-1] ** 0.5
    ones, D = np.ones(len(M)), K / fastest + (seed % 2) * 1e-4 * fastest * M

    def verdict(ground):
        system = jm.second_order(
            M, D + abs(ground) * fastest * M, K + ground * fastest**2 * M, ones, ones
        )
        return judge(system, None)

    assert verdict(0).stable is False and not len(verdict(0).unstable)
    assert verdict(1e-8).stable and len(verdict(-1e-8).unstable) == 2


@pytest.mark.parametrize("count", [2, 5])
def test_a_repeated_pole_is_still_stable(count):
    assert jm.is_stable(pencil(scipy.linalg.companion(np.poly([-1.0] * count))))
    assert jm.is_stable(pencil(np.eye(count, k=1) - np.eye(count)))
    assert not jm.is_stable(pencil(np.eye(count, k=1)))


@pytest.mark.parametrize("solver", ["dense", "tridiagonal", "sparse"])
def test_a_graded_matrix_is_not_singular(solver):
    n = 90
    system = jm.first_order(3 * np.eye(n, k=-1) - np.eye(n), np.eye(n, 1), np.eye(1, n, n - 1))
    s = np.array([0, 0.5j])
    assert (
        relative(system.with_solver(solver).transfer(s)[:, 0, 0] * (s + 1) ** n, 3.0 ** (n - 1))
        < 1e-12
    )
    with pytest.raises(ValueError, match="Move the point"):
        system.with_solver(solver).transfer(np.array([-1, 0.5j]))


def test_empty_rows_are_named():
    M, K = awkward.beam(5)
    for X in (M, K):
        X[[0, 7]] = X[:, [0, 7]] = 0
    system = jm.second_order(M, None, K, np.ones(12), np.ones(12))
    for call in (
        lambda: system.transfer(1j),
        lambda: jm.reduce(system, jm.log_points(1, 9, 4), 2),
        lambda: jm.reduce(system, order=2),
        lambda: jm.poles(system),
    ):
        with pytest.raises(ValueError, match="rows 0, 7 of K are zero"):
            call()


def test_likely_slips_are_named_and_sound_models_are_left_alone():
    A, B, C, E = meshes.silicon_die(2)
    lumped, line = sp.diags_array(E.sum(axis=0)), sp.eye_array(50, k=-1) - sp.eye_array(50)
    grid = sp.kronsum(*[line + line.T] * 2)

    def slips(A, E=None):
        ones = np.ones(A.shape[0])
        return " ".join(likely_slips(jm.first_order(A, ones, ones, E=E)))

    assert "one triangle" in slips(sp.triu(A), sp.triu(E)) and "one triangle" in slips(
        sp.tril(grid)
    )
    assert "looks reversed" in slips(-A, lumped)
    assert not slips(A, E) and not slips(-A, -E) and not slips(line)
    with pytest.warns(jm.StabilityWarning, match="looks reversed"):
        jm.reduce(jm.first_order(-A, B, C, E=E), jm.log_points(1, 1e4, 6), 2, galerkin=True)


def fraction(top, bottom):
    return jm.from_scipy(scipy.signal.TransferFunction(top, bottom))


def dip(depth, zeta=1e-7):
    """`1 - depth * 2 zeta w s / (s^2 + 2 zeta w s + w^2)`, whose real part is `1 - depth` at w."""
    w = 1234.5678
    A = np.array([[0, w], [-w, -2 * zeta * w]])
    return jm.first_order(A, [0, 1], [0, -depth * 2 * zeta * w], D=1.0)


def growing(slope):
    return jm.first_order(
        -np.eye(3), [1, 0, 1], [1, -slope, 0], E=[[1, 0, 0], [0, 0, 1], [0, 0, 0]]
    )


SKEW = np.array([[0, 1.0], [-1, 0]])


@pytest.mark.parametrize(
    ("system", "passive"),
    [
        (fraction([1], [1, 1]), True),
        (fraction([1], [1, 1e6 + 1, 1e6]), False),
        (fraction([1, 2.9], [1, 3, 2]), True),
        (fraction([1, 3.001], [1, 3, 2]), False),
        (fraction([1], [1, 0]), True),
        (fraction([-1], [1, 0]), False),
        (fraction([1], [1, 0, 0]), False),
        (fraction([1, 0], [1, 0, 4]), True),
        (fraction([-1, 0], [1, 0, 4]), False),
        (fraction([-1], [1, -1]), False),
        (dip(0.999), True),
        (dip(1.001), False),
        (growing(1e-3), True),
        (growing(-1e-3), False),
        (jm.first_order(-np.eye(2), np.eye(2), np.eye(2), D=5 * SKEW), True),
        (jm.first_order(-np.eye(2), np.eye(2), np.eye(2) + 0.01 * SKEW), False),
        (jm.second_order(1, 0.1, 4, 1, None, Cv=1), True),
        (jm.second_order(1, 0.1, 4, 1, 1), False),
        (jm.first_order(-1 - 50j, 1, 1), True),
        (jm.first_order(-0.01 - 50j, 1, -1, D=99.0), False),
    ],
)
def test_passivity_of_closed_forms(system, passive):
    assert jm.is_passive(system) is passive


def test_passivity_takes_parameters_and_names_what_it_cannot_decide():
    system = jm.first_order(-1, 1, jm.affine((jm.parameter(0), 1.0)))
    assert jm.is_passive(system, 2.0) and not jm.is_passive(system, -2.0)
    with pytest.raises(ValueError, match="2 input"):
        jm.is_passive(jm.first_order(-np.eye(2), np.eye(2), np.ones(2)))
    with pytest.raises(ValueError, match="without delays"):
        jm.is_passive(jm.time_delay(-1, 1, 1, delays={1: 0.1}))


@pytest.mark.parametrize(
    ("instant", "delayed"),
    # The roots at z = 0 of z - 1 + exp(-z), z² - 2 z + 2 - 2 exp(-z), and
    # z² - 4 z + 6 - (2 z + 6) exp(-z) are double, triple and fourfold.
    [([[1]], [[-1]]), ([[0, 1], [-2, 2]], [[0, 0], [2, 0]]), ([[0, 1], [-6, 4]], [[0, 0], [6, 2]])],
)
def test_a_multiple_root_of_a_delay_equation_is_found(instant, delayed):
    rng, ones = np.random.default_rng(0), np.ones(len(instant))
    for tau, shift in zip(10 ** rng.uniform(-2, 2, 25), rng.uniform(-1, 1, 25)):
        # With z = tau s - shift.
        A, delays = (instant + shift * np.diag(ones)) / tau, np.exp(shift) * np.array(delayed) / tau
        rightmost = jm.poles(jm.time_delay(A, ones, ones, delays={tau: delays}))[0]
        assert abs(tau * rightmost - shift) < (1e-6 if len(ones) == 1 else 1e-3)


def test_a_delayed_feedback_of_rank_one_has_no_false_roots():
    rng = np.random.default_rng(0)
    for tau in 10 ** rng.uniform(-2, 1, 15):
        A = rng.normal(size=(5, 5)) - np.diag(np.geomspace(1, 10 ** rng.uniform(0, 3), 5))
        b, c = rng.normal(size=(2, 5)) * 10 ** rng.uniform(-2, 0.5)
        s = jm.poles(jm.time_delay(A, b, c, delays={tau: np.outer(b, c)}))
        # By the determinant lemma the roots are those of `1 - exp(-tau s) c (s - A)⁻¹ b`.
        inverse = np.linalg.inv(s[:, None, None] * np.eye(5) - A)
        gain, slope = c @ inverse @ b, c @ (inverse @ inverse) @ b
        step = (np.exp(tau * s) - gain) / (tau * gain + slope)
        assert len(s) and np.all(abs(step) < 1e-2 * (abs(s) + 1 / tau))
