"""Errors, fields and stability over a box, against dense solves at parameters of their own.

Each model that is about the error has more than 300 states, or it would be its own surrogate.
"""

import itertools
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jaxmor as jm
from reference import at_constant_parameters

P, ONE = jm.parameter, np.ones((1, 1))
S = 1j * np.geomspace(1e-5, 1e4, 13)


def plate(k=18):
    """The conduction of an insulated square, and a film on each of three edges."""
    step = k * (sp.eye_array(k - 1, k, k=1) - sp.eye_array(k - 1, k))
    ends, I = [sp.diags_array(k * np.eye(k)[i]) for i in (0, -1)], sp.eye_array(k)
    films = [sp.kron(ends[0], I), sp.kron(ends[1], I), sp.kron(I, ends[0])]
    return sp.kronsum(step.T @ step, step.T @ step), films, np.eye(k * k)[:, [k * k // 3]]


def cooled(C=None):
    K, films, B = plate()
    A = jm.affine((1, -K), *((P(i), -film) for i, film in enumerate(films)))
    return jm.first_order(A, B, B.T if C is None else C)


def true_states(p):
    K, films, B = plate()
    K = K + sum(h * film for h, film in zip(p, films))
    return np.array([splu(sp.csc_array(K + s * sp.eye_array(len(B)))).solve(B + 0j) for s in S])


def reduced_states(rom, p):
    small = jm.to_numpy(rom, p)
    return np.linalg.solve(S[:, None, None] * small["E"] - small["A"], small["B"]), small["C"]


def unseen(low, high):
    inside = low * (high / low) ** np.random.default_rng(3).random((6, 3))
    return [*itertools.product((low, high), repeat=3), *inside]


def test_the_error_holds_over_each_parameters_own_peak():
    result, errors, peaks = jm.reduce(cooled(), error=1e-3, p=([1e-3] * 3, [1e3] * 3)), [], []
    for p in unseen(1e-3, 1e3):
        exact, (x, C) = plate()[2].T @ true_states(p), reduced_states(result.rom, p)
        peaks.append(abs(exact).max())
        errors.append(abs(C @ x - exact).max() / peaks[-1])
    assert max(peaks) > 1e3 * min(peaks) and result.factorizations and result.rom.order < 35
    reported = at_constant_parameters(result)
    # The jumps set the order here, so what is reported is mostly the surrogate's own error.
    assert reported / 50 < max(errors) < 1.1 * reported <= 1.1e-3
    assert "each parameter's own" in repr(result) and result.stable


def test_the_field_is_as_close_as_asked_only_if_asked():
    def field_error(result):
        errors = []
        for p in unseen(0.1, 100):
            exact, x = true_states(p)[..., 0], reduced_states(result.rom, p)[0][..., 0]
            gap = np.asarray(result.reconstruct(x)) - exact
            errors += [abs(gap).max() / abs(exact).max()]
            errors += [np.linalg.norm(gap, axis=1).max() / np.linalg.norm(exact, axis=1).max()]
        return max(errors)

    plain, whole = (
        jm.reduce(cooled(), error=1e-2, p=([0.1] * 3, [100] * 3), field=x) for x in (False, True)
    )
    assert field_error(whole) < 1.1 * whole.field_error <= 1.1 * whole.error_estimate <= 1.1e-2
    with warnings.catch_warnings(action="ignore", category=jm.AccuracyWarning):
        assert 1e-2 < field_error(plain) < 1.2 * plain.field_error < 4 * field_error(plain)
    assert "in its worst entry" in repr(whole)


def test_the_gain_is_exact_in_the_whole_box_or_refused():
    K, films, B = plate()
    leak = sp.diags_array(np.eye(len(B))[[7, 200]].sum(axis=0))
    system = jm.first_order(jm.affine((1, -K - films[0]), (P(0), -leak)), B, B.T)
    rom = jm.reduce(system, order=6, p=(0.1, 1e3), band=(30, 1e3), keep=("gain", "passivity")).rom
    for p in (0.1, 7.7, 1e3):
        exact = B.T @ np.linalg.solve((K + films[0] + p * leak).toarray(), B)
        assert rom.transfer(0.0, p).item() == pytest.approx(exact.item(), rel=1e-9)
        with pytest.warns(jm.AccuracyWarning, match="outside the band"):
            assert (np.asarray(rom.transfer(S, p)).real > 0).all()
    with pytest.raises(ValueError, match="'gain': the parameters change K at s = 0 by a matrix"):
        jm.reduce(cooled(), order=9, p=([1] * 3, [9] * 3), keep="gain")


def test_passivity_is_refused_where_a_parameter_gives_energy():
    K, films, B = plate(6)
    system = jm.first_order(jm.affine((1, -K - films[0]), (P(0), films[1])), B, B.T)
    with pytest.raises(ValueError, match="`keep` cannot be 'passivity'"):
        jm.reduce(system, order=4, p=(0, 50), keep="passivity")


def shaft(centre, gain, n=20):
    """A seal's cross-coupled stiffness peaks within 2% of the range of speeds."""
    T = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    K, M = sp.kron(sp.eye_array(2), 1e4 * T), sp.eye_array(2 * n)
    seal = sp.kron([[0, 1.0], [-1.0, 0]], sp.diags_array(np.eye(n)[n // 2]))
    bump = lambda p: gain * jnp.exp(-(((p[0] - centre) / 0.01) ** 2))  # noqa: E731
    b = np.eye(2 * n)[n // 3]
    return jm.second_order(M, M, jm.affine((1, K), (bump, seal)), b, b), (K + gain * seal).toarray()


@pytest.mark.parametrize(("centre", "gain"), [(0.37, 400), (0.81, 400), (0.37, 100)])
def test_a_narrow_window_of_instability_is_found_and_blamed_on_the_full_model(centre, gain):
    system, K = shaft(centre, gain)
    I = np.eye(len(K))
    rightmost = scipy.linalg.eigvals(np.block([[0 * I, I], [-K, -I]])).real.max()
    assert (rightmost > 0) == (gain == 400)
    if rightmost < 0:
        assert jm.reduce(system, error=1e-2, band=(5, 60), p=(0, 1)).stable
        return
    with pytest.warns(jm.StabilityWarning, match="full model is itself unstable"):
        assert jm.reduce(system, error=1e-2, band=(5, 60), p=(0, 1)).stable is False


def test_two_frequencies_that_meet_within_the_box_flutter():
    """`K = [[1 + p, c], [-c, 2 - p]]` has complex eigenvalues only for `|2 p - 1| < 2 c`."""
    K = jm.affine((1, np.array([[1, 0.01], [-0.01, 2.23]])), (P(0), np.diag([1.0, -1])))
    system = jm.second_order(np.eye(2), 1e-3 * np.eye(2), K, np.ones(2), np.ones(2))
    with pytest.warns(jm.StabilityWarning, match=r"itself unstable.*p = \[0\.6[012]"):
        assert jm.reduce(system, order=2, band=(0.5, 2), p=(0, 1)).stable is False


def test_a_delay_can_be_the_parameter():
    """`x' = -2 x(t - p)` is stable below `p = pi / 4`."""
    K = jm.structured((lambda s, p: s, ONE), (lambda s, p: 2 * jnp.exp(-p[0] * s), ONE))
    system, options = jm.System(K, ONE, ONE), {"order": 1, "band": (0.1, 10)}
    assert [bool(jm.is_stable(system, p)) for p in (0.78, 0.79)] == [True, False]
    assert jm.reduce(system, p=(0.1, 0.7), **options).stable
    with pytest.warns(jm.StabilityWarning, match="full model is itself unstable"):
        assert jm.reduce(system, p=(0.1, 0.8), **options).stable is False
