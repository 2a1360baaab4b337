"""Outputs that read velocities and accelerations."""

import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm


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
