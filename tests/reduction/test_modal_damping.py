"""`reduce(..., damping=)`, against the dense damping matrix of all the full model's modes."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import jaxmor as jm
from jaxmor._cli import main
from meshes import steel_block


def all_modes(M, K):
    squares, shapes = scipy.linalg.eigh(K.toarray(), M.toarray())
    return np.sqrt(np.where(squares > 1, squares, 0)), shapes


@functools.cache
def block(clamped):
    M, _, K, B, _ = steel_block(3, clamped)
    return M, K, B, *all_modes(M, K)


def response(omega, shapes, ratios, B, C, s):
    gains = 1 / (s[:, None] ** 2 + 2 * ratios * omega * s[:, None] + omega**2)
    return (C @ shapes * gains[:, None]) @ (shapes.T @ B)


def peak(values):
    return np.linalg.norm(values, 2, axis=(1, 2)).max()


def stepped(omega):
    return 0.05 if omega < 2e4 else 0.005


@pytest.mark.parametrize(
    ("clamped", "damping", "band", "error"),
    [
        (True, 0.02, (1e2, 1e5), 1e-4),
        (False, stepped, (1e3, 5e4), 1e-4),
        (True, 0.1, (1e2, 3e3), 1e-6),
    ],
    ids=["held", "free", "modes far above the band"],
)
def test_the_error_is_that_against_the_damped_model(clamped, damping, band, error):
    M, K, B, omega, shapes = block(clamped)
    C = np.vstack([B.T[:2], np.eye(1, len(B), 200)])
    result = jm.reduce(jm.second_order(M, None, K, B, C), error=error, band=band, damping=damping)
    ratio = np.vectorize(damping if callable(damping) else lambda _: damping)
    s = 1j * np.r_[np.geomspace(*band, 600), omega[(band[0] < omega) & (omega < band[1])]]
    expected = response(omega, shapes, ratio(omega), B, C, s)
    elastic = response(omega[omega > 0], shapes[:, omega > 0], ratio(omega[omega > 0]), B, C, s)
    true_error = peak(result.rom.transfer(s) - expected) / peak(elastic)
    assert result.converged and true_error < min(error, 1.1 * result.error_estimate)
    own = jm.modes(result.rom, result.rom.order)
    np.testing.assert_allclose(own.damping, ratio(own.omega) * (own.omega > 0), rtol=1e-6)


def test_the_gradient_reaches_the_mass_the_stiffness_and_the_ratio():
    M, K, B, _, _ = block(True)
    tip = sp.diags_array(1.0 * (np.arange(len(B)) > 300))
    more_M, more_K = tip @ M @ tip, tip @ K @ tip
    b, c = 1e8 * B[:, :1], np.eye(1, len(B), 200)
    s = 1j * np.array([3e3, 2e4])

    def reduced(k):
        mass = jm.affine((1, M), (k[0], more_M))
        system = jm.second_order(mass, None, jm.affine((1, K), (k[1], more_K)), b, c)
        result = jm.reduce(system, error=1e-5, band=(1e3, 4e4), damping=lambda w: k[2] * w**0.2)
        return (abs(result.rom.transfer(s)) ** 2).sum()

    def full(k):
        omega, shapes = all_modes(M + k[0] * more_M, K + k[1] * more_K)
        return (abs(response(omega, shapes, k[2] * omega**0.2, b, c, s)) ** 2).sum()

    k = np.array([0.1, 0.1, 0.005])
    expected = [(full(k + step) - full(k - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(reduced)(k), expected, rtol=2e-3)


def test_a_nonlinear_model_is_checked_in_time_with_its_damping():
    n = 40
    K = n**2 * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    M = sp.eye_array(n)
    c = np.eye(1, n, 13)
    cubic = jm.hadamard(M, M, M, coefficient=-8.0)
    system = jm.second_order(M, None, K, np.ones(n), c, H=cubic)
    result = jm.reduce(system, error=1e-3, band=(1, 10), amplitude=4, damping=0.05)

    omega, shapes = all_modes(M, K)
    D = shapes * (0.1 * omega) @ shapes.T

    def rate(t, z):
        x, v = z[:n], z[n:]
        return np.r_[v, 4 * np.sin(3.5 * t) - D @ v - K @ x - 8 * x**3]

    ts = np.linspace(0, 15, 151)
    expected = solve_ivp(rate, (0, 15), np.zeros(2 * n), "DOP853", ts, rtol=1e-8, atol=1e-9).y[13]
    y = jm.simulate(result.rom, lambda t: 4 * jax.numpy.sin(3.5 * t), ts).y[:, 0]
    assert result.rom.order < 15 and abs(y - expected).max() < 1e-3 * abs(expected).max()


I = np.eye(2)
PLAIN = jm.second_order(I, None, I, I, I)


@pytest.mark.parametrize(
    ("system", "damping", "message"),
    [
        (PLAIN, 2, "0.02 for 2%"),
        (PLAIN, [0.01, 0.02], "must be one ratio"),
        (PLAIN, lambda omega: -0.1, "not negative, but gave -0.1"),
        (PLAIN, lambda omega: np.nan, r"`damping\(1\)` contains NaN"),
        (jm.first_order(-I, I, I), 0.02, "`damping` needs a second-order"),
        (jm.second_order(I, None, np.tri(2), I, I), 0.02, "real and symmetric"),
        (jm.second_order(I, None, jm.affine((jm.parameter(0), I)), I, I), 0.02, "without param"),
    ],
)
def test_bad_damping_is_refused(system, damping, message):
    box = (1, 2) if system.n_parameters else None
    with pytest.raises(ValueError, match=message):
        jm.reduce(system, error=1e-3, p=box, damping=damping)


def test_the_command_line_damps(tmp_path):
    np.savez(tmp_path / "bare.npz", M=I, K=np.diag([1.0, 4]), B=np.ones((2, 1)), Cp=np.ones((1, 2)))
    target = str(tmp_path / "rom.jaxmor")
    words = [
        "reduce",
        str(tmp_path / "bare.npz"),
        "-qo",
        target,
        "--order",
        "2",
        "--damping",
        "0.03",
    ]
    assert main(words) == 0
    np.testing.assert_allclose(jm.modes(jm.load(target)).damping, 0.03)
