"""A loss factor is refused however it is written, and truly complex models follow `expm`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import jaxmor as jm
from reference import relative

I, O, b = np.eye(3), np.zeros((3, 3)), np.array([1.0, 0, 0])
K = 100 * (2 * I - np.eye(3, k=1) - np.eye(3, k=-1))
LOSSY, TS = K * (1 + 0.05j), np.linspace(0, 1, 40)
LONG = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(700, 700))
V, W = np.random.default_rng(0).normal(size=(2, 3, 3))


def structure(K, D=None, M=I):
    return jm.second_order(M, D, K, b, b)


def written(kappa):
    return jm.System(jm.structured((lambda s, p: s**2, I), (kappa, K)), b, b)


def pencil(A, E=None):
    return jm.first_order(A, np.eye(len(A))[-1], np.eye(len(A))[0], E=E)


def run(system, p=None):
    return jm.simulate(system, np.ones(len(TS)), TS, p).y[:, 0]


SPELLINGS = {
    "matrix": lambda: structure(LOSSY),
    "other sign": lambda: structure(LOSSY.conj()),
    "one spring": lambda: structure(K + 3j * np.diag(b)),
    "coefficient": lambda: structure(jm.affine((1, K), (0.05j, K))),
    "parameter": lambda: structure(jm.affine((lambda p: 1 + 1j * p[0], K))),
    "function of s": lambda: written(lambda s, p: 1 + 0.05j + 0 * s),
    "sign of omega": lambda: written(lambda s, p: 1 + 0.05j * jnp.sign(s.imag)),
    "mass": lambda: structure(K, M=I * (1 - 0.05j)),
    "scaled equation": lambda: structure(1j * LOSSY, M=1j * I),
    "viscous too": lambda: structure(LOSSY, 0.01 * I),
    "complex Rayleigh": lambda: structure(LOSSY, 1e-4 * LOSSY),
    "projected": lambda: structure(W @ (K + 3j * np.diag(b)) @ V, M=W @ V),
    "first order": lambda: pencil(np.block([[O, I], [-LOSSY, -0.01 * I]])),
    "symmetric pencil": lambda: pencil(np.block([[-LOSSY, O], [O, I]]), np.block([[O, I], [I, O]])),
    "large": lambda: jm.second_order(
        sp.eye_array(700), LONG, LONG * (1 + 0.1j), *np.ones((2, 700))
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_it_is_refused(name):
    system = SPELLINGS[name]()
    with pytest.raises(ValueError, match="has a loss factor"):
        run(system, [0.05] * system.n_parameters)


def test_a_traced_one_is_refused_unless_it_is_zero():
    program = jax.jit(lambda eta: run(structure(K * (1 + 1j * eta))))
    assert np.isfinite(program(0.0)).all()
    with pytest.raises(Exception, match="has a loss factor"):
        program(0.05).block_until_ready()


def test_a_traced_one_beside_damping_is_refused():
    with pytest.raises(Exception, match="has a loss factor"):
        jax.jit(lambda c: run(structure(LOSSY, c * I)))(0.01).block_until_ready()


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_traced_one_in_first_order_form_is_refused_unless_it_is_zero(is_sparse):
    stored = sp.csr_array if is_sparse else np.asarray
    viscous = stored(np.block([[O, I], [-K, -0.01 * I]]))
    springs = stored(np.block([[O, O], [-K, O]]))

    @jax.jit
    def program(eta):
        A = jm.affine((1, viscous), (1j * eta, springs))
        return run(jm.first_order(A, np.eye(6)[-1], np.eye(6)[0]))

    expected = np.array(step_response(np.block([[O, I], [-K, -0.01 * I]])))
    assert relative(program(0.0), expected) < 1e-8
    with pytest.raises(Exception, match="has a loss factor"):
        program(0.05).block_until_ready()


def step_response(A):
    return [np.linalg.solve(A, scipy.linalg.expm(t * A) - np.eye(len(A)))[0, -1] for t in TS]


@pytest.mark.parametrize(
    ("D", "stiffness"),
    [
        (0.1 * I - 5j * I, K - 3j * I),
        (0.1 * I + 5j * I, K + 3j * I),
        (I, K - 1j * I),
        (O, K + 9j * (np.eye(3, k=1) - np.eye(3, k=-1))),
    ],
    ids=["rotor", "reversed rotor", "rotating damping", "Hermitian"],
)
def test_complex_structures_run(D, stiffness):
    A = np.block([[O, I], [-stiffness, -D]])
    for system in (jm.second_order(I, D, stiffness, b[::-1], b), pencil(A)):
        assert relative(run(system), np.array(step_response(A))) < 1e-8


def test_schroedinger_runs_even_with_gain():
    A = -1j * scipy.linalg.toeplitz([2.0, -1, 0, 0, 0, 0]) + 0.1 * np.eye(6)
    assert relative(run(pencil(A)), np.array(step_response(A))) < 1e-8
    assert relative(jax.jit(lambda A: run(pencil(A)))(A), np.array(step_response(A))) < 1e-8


@pytest.mark.parametrize(("D", "stiffness"), [(9 * I, LOSSY), (0.01 * I, LOSSY.conj())])
def test_what_could_be_a_rotor_warns(D, stiffness):
    with pytest.warns(jm.AccuracyWarning, match="loss factor"):
        run(jm.second_order(I, D, stiffness, b, b))
