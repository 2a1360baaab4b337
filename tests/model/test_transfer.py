"""The transfer functions against dense Kronecker formulas and published data."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._model import Term
from reference import STRUCTURES, kron, random_model, relative, slicot, symmetrized

S = (0.3 + 1j, 2j, 0.5 - 0.4j, 1.5 + 0.1j, 0.2 + 3j)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_mimo_parametric_transfer_functions_equal_kronecker_formulas(structure):
    model = random_model(structure, n=5, m=2, q=3, H=(3,), N=(2,), parametric=True)
    system, p = model.system, np.array([0.7, 1.2])
    assert relative(system.transfer(S[0], p), model.F_L(S[0], p)) < 1e-12
    assert relative(system.transfer_H(S[:4], p), model.F_H(S[:4], p)) < 1e-12
    assert relative(system.transfer_N(S[:3], p), model.F_N(S[:3], p)) < 1e-12


@pytest.mark.parametrize("complex_valued", [False, True])
def test_each_degree_is_picked_by_the_length_of_s(complex_valued):
    model = random_model("first", n=4, m=2, H=(2, 4), N=(1,), complex_valued=complex_valued, band=1)
    system = model.system
    for k in (2, 4):
        assert relative(system.transfer_H(S[: k + 1]), model.F_H(S[: k + 1], None)) < 1e-12
    assert relative(system.transfer_N(S[:2]), model.F_N(S[:2], None)) < 1e-12
    assert not np.any(system.transfer_H(S[:4]))
    assert system.transfer_H(S[:4]).shape == (1, 8)


def test_hadamard_and_sparse_kronecker_terms_equal_their_dense_tensor():
    rng, n, h = np.random.default_rng(0), 5, 7
    factors, left = rng.normal(size=(3, h, n)), rng.normal(size=(n, h))
    dense = left @ np.stack([kron(*factors[:, i]) for i in range(h)])
    thin = sp.random_array((n, n**3), density=0.05, rng=rng)
    xs = list(rng.normal(size=(3, n)) + 1j * rng.normal(size=(3, n)))
    V, W, w = *rng.normal(size=(2, n, 3)), rng.normal(size=n) + 1j
    for term, H in [
        (jm.hadamard(*factors, left=left, coefficient=2), 2 * dense),
        (jm.kronecker(thin, 3), thin.toarray()),
        (jm.kronecker(dense, 3), dense),
    ]:
        H = symmetrized(H, n, 3)
        assert relative(term.apply(xs, None), H @ kron(*xs)) < 1e-12
        pulled = w @ H @ kron(np.eye(n), *(x[:, None] for x in xs[1:]))
        assert relative(term.mode2(xs[1:], w, None), pulled) < 1e-12
        zs = [x[:3] for x in xs]
        expected = W.T @ H @ kron(V, V, V) @ kron(*zs)
        assert (
            relative(
                Term(term.coefficients, tuple(x.project(V, W) for x in term.forms)).apply(zs, None),
                expected,
            )
            < 1e-12
        )


def test_arrays_of_points_lead_the_result_also_under_jit_and_vmap():
    model = random_model("delay", m=2, q=3, N=(1,), parametric=True)
    s, ps = 1j * np.linspace(1, 2, 6).reshape(2, 3), np.array([[0.5, 1.0], [1.0, 2.0]])
    values = jax.jit(jax.vmap(lambda p: model.system.transfer(s, p)))(ps)
    assert values.shape == (2, 2, 3, 3, 2)
    assert relative(values[1, 1, 2], model.F_L(s[1, 2], ps[1])) < 1e-12
    values = model.system.transfer_N((s[0], 1j), ps[0])
    assert relative(values[1], model.F_N((s[0, 1], 1j), ps[0])) < 1e-12


@pytest.mark.parametrize("name", ["building", "cdplayer", "heat", "iss"])
def test_slicot_magnitudes(data, name):
    import scipy.io

    stored, expected = scipy.io.loadmat(data / f"{name}.mat"), slicot(data, name)
    system = jm.first_order(stored["A"], stored["B"], stored["C"])
    values = np.abs(system.transfer(1j * expected["w"].ravel()))
    assert relative(values.transpose(0, 2, 1).reshape(len(values), -1), expected["mag"]) < 1e-10


def test_a_reduced_model_holds_nothing_of_size_n():
    system = jm.examples.chafee_infante(301)
    rom = jm.reduce(system, jm.log_points(0.1, 100, 12, p=(0.25, 2)), 4).rom
    assert max(np.size(leaf) for leaf in jax.tree.leaves(rom)) <= 4**4
