"""Outputs that read velocities and accelerations."""

import shutil

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse as sp

import jaxmor as jm
from benchmarks.exported import Compiled
from meshes import steel_block


def chain(n):
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr() * n**2
    M = sp.diags_array(np.linspace(1, 2, n)).tocsr()
    return M, 0.3 * M + 1e-3 * K, K


def test_transfer_reads_each_derivative():
    M, D, K = (matrix.toarray() for matrix in chain(5))
    B, C, Cv, Ca = np.random.default_rng(0).normal(size=(4, 2, 5))
    s = 0.3 + 2j
    states = np.linalg.solve(s**2 * M + s * D + K, B.T)
    system = jm.second_order(M, D, K, B.T, C, Cv=Cv, Ca=Ca)
    np.testing.assert_allclose(system.transfer(s), (C + s * Cv + s**2 * Ca) @ states)
    alone = jm.second_order(M, D, K, B.T, None, Ca=Ca)
    np.testing.assert_allclose(alone.transfer(s), s**2 * Ca @ states)
    with pytest.raises(ValueError, match=r"`Ca` must have shape \(2, 5\), got \(1, 5\)"):
        jm.second_order(M, D, K, B.T, C, Ca=Ca[0])


def accelerometer(n, **terms):
    """A shaken chain with a position, a velocity and an acceleration; and SciPy's form of it."""
    M, D, K = (matrix.toarray() for matrix in chain(n))
    c = np.eye(1, n, n // 2)
    rows = np.eye(3)[..., None] * c
    B = M.sum(axis=1, keepdims=True)
    system = jm.second_order(M, D, K, B, rows[0], Cv=rows[1], Ca=rows[2], **terms)
    A = np.vstack([np.eye(n, 2 * n, n), -np.linalg.solve(M, np.hstack([K, D]))])
    C = np.vstack([np.kron(np.eye(2), c), c @ A[n:]])
    return system, (A, np.repeat([[0.0], [1.0]], n, axis=0), C, np.array([[0.0], [0.0], [1.0]]))


def assert_close(found, expected, error):
    assert (abs(found - expected).max(axis=0) < error * abs(expected).max(axis=0)).all()


@pytest.mark.parametrize("way", ["adaptive", "fixed", "exact", "discretize", "C"])
def test_accelerations_in_time(way):
    system, matrices = accelerometer(4)
    ts = np.linspace(0, 1, 201)
    u = 1 + ts
    expected = scipy.signal.lsim(matrices, u, ts, interp=way != "discretize")[1]
    if way == "discretize":
        plant = jm.discretize(system, ts[1])
        sample = lambda z, u: (plant.step(z, u), plant.output(z, u))  # noqa: E731
        y = jax.lax.scan(sample, plant.initial(), u)[1]
    elif way == "C":
        if not shutil.which("cc"):
            pytest.skip("there is no C compiler")
        y = np.vstack([expected[0], Compiled(system, ts[1], None, "-O0")(u)])
    else:
        dt = ts[1] if way == "fixed" else None
        y = jm.simulate(system, u if way == "exact" else lambda t: 1 + t, ts, dt=dt).y
    assert_close(y, expected, 1e-5)


def test_files_and_other_libraries_keep_accelerations(tmp_path):
    system, (A, B, C, D) = accelerometer(4)
    expected = C @ np.linalg.solve(2j * np.eye(len(A)) - A, B) + D
    copies = [jm.from_scipy(jm.to_scipy(system)), jm.from_pymor(jm.to_pymor(system))]
    for name in ("a.jaxmor", "a.mat", "a.npz"):
        jm.save(tmp_path / name, system)
        copies.append(jm.load(tmp_path / name))
    for copy in copies:
        np.testing.assert_allclose(copy.transfer(2j), expected)


def test_a_resonance_curve_of_an_acceleration():
    system, _ = accelerometer(3, H=jm.hadamard(*[np.eye(3)] * 3, coefficient=-1.0))
    curve = jm.forced_response(system, 0.5, (1, 4))
    rates = 1j * curve.omega[:, None] * np.arange(curve.harmonics.shape[1])
    expected = rates**2 * curve.harmonics[..., 0]
    assert abs(curve.harmonics[..., 2] - expected).max() < 1e-9 * abs(expected).max()


@pytest.mark.parametrize("clamped", [True, False])
def test_a_reduced_solid_has_the_acceleration(clamped):
    M, _, K, B, _ = steel_block(3, clamped)
    sensor = np.eye(1, len(B), 100)
    system = jm.second_order(M, 1e-6 * K, K, B[:, 1], None, Ca=sensor)
    rom = jm.reduce(system, error=1e-3, band=(1e2, 5e4)).rom
    squares, shapes = scipy.linalg.eigh(K.toarray(), M.toarray())
    s = 1j * np.geomspace(1e2, 5e4, 2000)
    responses = s[:, None] ** 2 / (s[:, None] ** 2 + (1 + 1e-6 * s[:, None]) * squares)
    assert_close(rom.transfer(s)[:, 0, 0], responses @ (shapes[100] * shapes[-2]), 1e-3)
