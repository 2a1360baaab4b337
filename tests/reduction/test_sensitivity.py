"""Derivatives through the automatic mode and `project`, against SciPy's adjoint solves."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from scipy.sparse.linalg import splu

import jaxmor as jm
import meshes
from reference import relative


def entrywise(K, B, C, omega, pattern):
    """The gradient of the sum of `abs(H)**2` to the entries of a matrix that is added to K."""
    total = 0
    for s in 1j * omega:
        lu = splu(sp.csc_array(K(s), dtype=complex))
        v, w = lu.solve(B + 0j), lu.solve(C.T + 0j, "T")
        total -= 2 * ((w @ (C @ v).conj())[pattern.row] * v[pattern.col]).sum(axis=1).real
    return total


def energy(system, omega):
    return (jnp.abs(system.transfer(1j * omega)) ** 2).sum()


def with_entries(A, values):
    return BCOO((values, np.c_[A.row, A.col]), shape=A.shape)


def off_by(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


OMEGA = np.geomspace(0.3, 30, 12)


def flow(k=20):
    A, n = sp.coo_array(meshes.convection(k, 5e-2)[0]), k * k
    B, C = np.zeros((2, n, 1))
    B[3 * k + 2 : 3 * k + 8], C[12 * k + 5 : 12 * k + 14] = 1, 1
    return A, B, C.T


@pytest.mark.parametrize("galerkin", [False, True])
def test_the_gradient_to_each_entry_of_a_flow(galerkin):
    """A Galerkin basis lacks the adjoint states, which lie upstream of the sensor."""
    A, B, C = flow()
    options = {"error": 1e-6, "band": (0.3, 30), "galerkin": galerkin}

    def loss(values):
        reduction = jm.reduce(jm.first_order(with_entries(A, values), B, C), **options)
        return energy(reduction.rom, OMEGA), reduction

    found, reduction = jax.grad(loss, has_aux=True)(A.data)
    true = -entrywise(lambda s: s * sp.eye_array(400) - A, B, C, OMEGA, A)
    assert reduction.converged and off_by(found, true) < 3e-3

    def held(values):
        system = jm.first_order(with_entries(A, values), B, C)
        return energy(jm.project(system, reduction.V, reduction.W), OMEGA)

    assert (off_by(jax.jit(jax.grad(held))(A.data), true) > 0.1) == galerkin


def test_one_factor_for_each_brick_and_the_lowest_pole():
    (build, count), (M, D, K, B, C) = meshes.block_of_elements(3), meshes.steel_block(3)
    omega, direction = np.geomspace(1e3, 5e4, 12), np.random.default_rng(0).uniform(0, 1, count)
    change = sp.coo_array(build(direction).K.matrices[2].to_host())

    def measures(factors):
        rom = jm.reduce(build(factors), error=1e-6, band=(1e3, 5e4)).rom
        return energy(rom, omega), jnp.abs(jm.poles(rom)).min()

    values, slopes = jax.jvp(measures, (np.ones(count),), (direction,))
    np.testing.assert_allclose(values, measures(np.ones(count)), rtol=1e-10)
    true = entrywise(lambda s: s * s * M + s * D + K, B, C, omega, change) @ change.data
    (square,), mode = scipy.linalg.eigh(K.toarray(), M.toarray(), subset_by_index=(0, 0))
    assert slopes[0] == pytest.approx(true, rel=3e-3)
    assert slopes[1] == pytest.approx((mode.T @ change @ mode).item() / 2 / square**0.5, rel=1e-3)


@pytest.mark.parametrize("galerkin", [False, True])
def test_a_kept_gain_has_the_exact_gradient(galerkin):
    (A, B, C), sink = flow(), sp.diags_array(np.linspace(0, 3, 400))

    def gain(k):
        system = jm.first_order(jm.affine((1, A), (-k, sink)), k * B, C, D=k**2 * np.ones((1, 1)))
        rom = jm.reduce(system, error=1e-4, band=(0.3, 30), keep="gain", galerkin=galerkin).rom
        return rom.transfer(0.0)[0, 0].real

    lu = splu(sp.csc_array(0.5 * sink - A))
    v = lu.solve(B)
    true = (C @ v - 0.5 * C @ lu.solve(sink @ v)).item() + 1
    assert jax.grad(gain)(0.5) == pytest.approx(true, rel=1e-8)


def test_the_gradient_to_a_delay_and_to_nonlinear_terms():
    n = 320
    A, I = n * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)), sp.eye_array(n)
    b, c = np.exp(-np.linspace(0, 9, n)), np.exp(-(np.linspace(-1, 9, n) ** 2))

    def build(z):
        H = [jm.hadamard(I, I, coefficient=z[1]), jm.pointwise(jnp.sinh, I, coefficient=-z[2])]
        return jm.time_delay(A, b, c, delays=[(z[0], -0.3 * I)], H=H)

    def responses(system):
        parts = system.transfer(1j), system.transfer_H((1j,) * 3), system.transfer_H((1j,) * 4)
        return jnp.abs(jnp.ravel(jnp.array(parts)))

    z = np.array([0.4, 0.2, 1.0])
    found = jax.jacfwd(lambda z: responses(jm.reduce(build(z), error=1e-5, band=(0.1, 9)).rom))(z)
    steps = [responses(build(z + h)) - responses(build(z - h)) for h in 1e-5 * np.eye(3)]
    for ours, true in zip(found, np.transpose(steps) / 2e-5):
        assert off_by(ours, true) < 1e-2


def test_a_mirrored_pole_gives_the_right_gradient_or_says_so():
    """Far from normal and cut to a narrow band, where most projections are unstable."""
    omega, outcomes = np.geomspace(1, 3, 12), []
    for seed, order in [(0, 2), (1, 3), (2, 5), (3, 5), (1, 8), (3, 8)]:
        rng, n = np.random.default_rng(seed), 14
        mix = np.linalg.qr(rng.normal(size=(n, n)))[0]
        T = mix @ (np.diag(rng.uniform(1, 9, n)) + 6 * np.triu(rng.normal(size=(n, n)), 1)) @ mix.T
        B, C = rng.normal(size=(n, 1)), rng.normal(size=(1, n))

        def loss(T, B=B, C=C, order=order):
            system = jm.first_order(-T, B, C)
            return energy(jm.reduce(system, order=order, band=(1, 3), galerkin=True).rom, omega)

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = jax.grad(loss)(T)
        true = entrywise(lambda s, T=T: s * np.eye(14) + T, B, C, omega, sp.coo_array(T))
        said = any("derivative" in str(x.message) for x in caught)
        outcomes.append((said, off_by(np.ravel(found), true)))
    assert all(said or error < 0.1 for said, error in outcomes), outcomes
    assert {said for said, _ in outcomes} == {False, True}


def test_what_has_no_derivative_says_so():
    def reduced(k, algebraic):
        E = np.diag([1.0, 1, 1, 1 - algebraic])
        return jm.reduce(
            jm.first_order(-k * np.diag([1.0, 2, 3, 4]), *np.ones((2, 4)), E=E), order=3
        )

    with pytest.warns(jm.AccuracyWarning, match="derivative.* constant part"):
        jax.grad(lambda k: energy(reduced(k, True).rom, OMEGA))(1.0)
    with pytest.raises(RuntimeError, match="singular values of the automatic mode"):
        jax.grad(lambda k: reduced(k, False).singular_values.sum())(1.0)
    with pytest.raises(TypeError, match="`vmap`.*`project"):
        jax.vmap(lambda k: reduced(k, False).rom)(jnp.ones(2))


def test_an_order_between_equal_singular_values_has_a_value_but_no_derivative():
    T = np.eye(9, k=1) - 2 * np.eye(9) + np.eye(9, k=-1)
    B, points = np.kron(np.eye(2), np.ones((9, 1))), jm.log_points(0.1, 9, 8, directions="all")

    def gain(k, order):
        A = np.kron(np.eye(2), T) + k * np.kron([[1, 2], [2, 0]], np.diag(np.arange(9.0)))
        rom = jm.reduce(jm.first_order(A, B, B.T), points, order, galerkin=True).rom
        return rom.transfer(0.1j)[0, 0].real

    value = jax.jit(gain, static_argnums=1)(0.0, 5)
    with pytest.raises(ValueError, match="order 5 cuts between equal singular values"):
        jax.grad(gain)(0.0, 5)
    v = np.linalg.solve(0.1j * np.eye(9) - T, np.ones(9))
    assert value == pytest.approx(v.sum().real, rel=1e-2)
    assert jax.grad(gain)(0.0, 6) == pytest.approx((np.arange(9) @ v**2).real, rel=1e-2)


def test_project_is_the_petrov_galerkin_projection_under_every_transformation():
    random = np.random.default_rng(0)
    (A, N, G), (V, W) = random.normal(size=(3, 9, 9)), random.normal(size=(2, 9, 3))
    b, c, x = *random.normal(size=(2, 9)), random.normal(size=3)
    system = jm.first_order(A, b, c, H=jm.hadamard(G, G), N=[N])

    def response(V):
        return jm.project(system, V, W).transfer(1j)[0, 0]

    def exact(V):
        return c @ V @ np.linalg.solve(W.T @ (1j * V - A @ V), W.T @ b)

    parts = jm.to_numpy(jm.project(system, V, W))
    assert relative(parts["H2"] @ np.kron(x, x), W.T @ (G @ V @ x) ** 2) < 1e-12
    assert relative(jm.to_numpy(jm.project(system, V))["A"], V.T @ A @ V) < 1e-13
    assert relative(jax.jit(jax.vmap(response))(np.array([V, W])), [exact(V), exact(W)]) < 1e-10
    slope = (exact(V + 1e-6 * W) - exact(V - 1e-6 * W)) / 2e-6
    assert relative(jax.jvp(response, (V,), (W,))[1], slope) < 1e-6


@pytest.mark.parametrize(
    ("bases", "message"),
    [
        ((np.eye(3),), "`V` must have 4 rows"),
        ((np.eye(4, 2), np.eye(4, 3)), "`W` must have the shape"),
        ((np.ones((4, 2)),), "2 columns of `V` span only 1"),
        ((np.eye(4, 2), np.full((4, 2), np.nan)), "`W` contains NaN"),
    ],
)
def test_bad_bases_are_named(bases, message):
    with pytest.raises(ValueError, match=message):
        jm.project(jm.first_order(-np.eye(4), np.ones(4), np.ones(4)), *bases)
