"""`modes`, against closed forms and LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._cli import main
from meshes import steel_block


def chain(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def structure(M, K, D=None):
    port = np.eye(K.shape[0], 1, -(K.shape[0] // 3))
    return jm.second_order(M, D, K, port, port.T)


def kinds():
    M, _, K, _, _ = steel_block(3)
    free_M, _, free_K, _, _ = steel_block(2, clamped=False)
    n = K.shape[0]
    ties = sp.csr_array(np.eye(3, n, n - 3) - np.eye(3, n, n - 30))
    rows = sp.diags_array(np.random.default_rng(0).uniform(1, 3, n))
    two_bodies = sp.block_diag([free_M] * 2), sp.block_diag([free_K] * 2)
    digits = two_bodies[1].copy()
    digits.data = np.array([float(f"{x:.12e}") for x in digits.data])
    return {
        "held": (M, K, 10, 0),
        "two free bodies": (*two_bodies, 16, 12),
        "rounded": (two_bodies[0], digits, 16, 12),
        "twenty copies": (sp.eye_array(400), sp.block_diag([chain(20)] * 20), 25, 0),
        "singular mass": (sp.diags_array(1.0 * (np.arange(400) % 3 == 0)), chain(400), 10, 0),
        "crowded": (sp.eye_array(500), chain(500) + sp.eye_array(500), 6, 0),
        "multipliers": (
            sp.block_diag([M, sp.csr_array((3, 3))]),
            sp.block_array([[K, ties.T], [ties, None]]),
            8,
            0,
        ),
        "not symmetric": (rows @ M, rows @ K, 8, 0),
        "small": (free_M, free_K, 9, 6),
    }


KINDS = kinds()


@pytest.mark.parametrize("kind", KINDS)
def test_modes_are_the_lowest_eigenpairs(kind):
    M, K, count, rigid = KINDS[kind]
    found = jm.modes(structure(M, K), count)
    squares = np.asarray(found.omega) ** 2
    shapes = np.asarray(found.shapes).T
    top = squares[-1]
    inverted = np.linalg.eigvals(np.linalg.solve((K + top * M).toarray(), M.toarray()))
    expected = 1 / np.sort(inverted.real)[::-1][:count] - top
    np.testing.assert_allclose(squares, expected, atol=1e-8 * top)
    assert np.count_nonzero(squares == 0) == rigid
    assert abs(K @ shapes - M @ shapes * squares).max() < 1e-4 * abs(K @ shapes).max()
    masses = shapes.T @ M @ shapes
    np.testing.assert_allclose(masses.diagonal(), 1)
    assert kind == "not symmetric" or abs(masses - np.eye(count)).max() < 1e-7


def test_one_factorization_serves_the_modes_and_their_gradient(factorizations):
    M, D, K, B, C = steel_block(3, clamped=False)

    def first(young):
        return jm.modes(jm.second_order(M, D, jm.affine((young, K)), B, C), 7).omega[6]

    omega, slope = jax.value_and_grad(first)(1.0)
    assert slope == pytest.approx(float(omega) / 2, rel=1e-8)
    assert len(factorizations) == 1


def test_ratios_and_shares_have_their_closed_forms():
    n = 300
    K = chain(n)
    M = sp.eye_array(n)
    found = jm.modes(structure(M, (1 + 0.04j) * K, 1e-3 * M + 0.5 * K).named(["hit"], ["feel"]), 3)
    angles = np.arange(1, 4) * np.pi / (n + 1)
    omega = 2 * np.sin(angles / 2)
    np.testing.assert_allclose(found.omega, omega)
    np.testing.assert_allclose(found.damping, 0.02 + 5e-4 / omega + 0.25 * omega)
    static = 101 * (n + 1 - 101) / (n + 1)
    shares = 2 / (n + 1) * np.sin(101 * angles) ** 2 / omega**2 / static
    _, head, *rows = (line.split() for line in repr(found).splitlines())
    assert head == ["mode", "Hz", "rad/s", "damping", "hit"]
    assert [row[-1] for row in rows] == [f"{share:.1%}" for share in shares]
    np.testing.assert_allclose([float(row[1]) for row in rows], omega / (2 * np.pi), rtol=1e-5)


def test_a_dashpot_on_one_of_two_twins_damps_only_that():
    turn = scipy.linalg.expm([[0, 0.4], [-0.4, 0]])
    found = jm.modes(structure(np.eye(2), 4 * np.eye(2), turn @ np.diag([0, 0.4]) @ turn.T))
    np.testing.assert_allclose(found.damping, [0, 0.1], atol=1e-14)


def test_a_singular_mass_has_fewer_modes():
    found = jm.modes(structure(np.diag([1.0, 0, 1]), chain(3).toarray()))
    np.testing.assert_allclose(found.omega**2, [1, 2])


@pytest.mark.parametrize("skew", [0, 0.05])
def test_every_field_has_its_derivative_under_every_transformation(skew):
    n = 250
    random = np.random.default_rng(1)
    springs, masses, dashpots = (sp.diags_array(random.uniform(size=n) ** 8) for _ in range(3))
    K = n**2 * chain(n) + skew * n * sp.diags_array([-1.0, 1], offsets=[-1, 1], shape=(n, n))
    system = structure(
        jm.affine((1, sp.eye_array(n)), (jm.parameter(0), masses)),
        jm.affine((1, K), (500 * jm.parameter(1), springs)),
        jm.affine((jm.parameter(2), dashpots)),
    )

    def fields(p):
        found = jm.modes(system, 3, p)
        return jnp.concatenate([found.omega, 100 * found.damping, 100 * found.shapes[:, 70]])

    p = np.array([0.7, 0.4, 2.0])
    steps = 1e-4 * np.eye(3)
    values = jax.vmap(fields)(np.vstack([p + steps, p - steps]))
    np.testing.assert_allclose(values[0], fields(p + steps[0]), rtol=1e-9)
    expected = (values[:3] - values[3:]).T / 2e-4
    for derivative in (jax.jacfwd(fields), jax.jit(jax.jacrev(fields))):
        np.testing.assert_allclose(derivative(p), expected, rtol=1e-4, atol=1e-4)
    with pytest.raises(TypeError, match="`modes` has first derivatives only"):
        jax.hessian(lambda p: fields(p)[0])(p)


def test_a_repeated_frequency_has_a_derivative_only_together():
    def twins(k):
        K = jm.affine((k[0], np.diag([1.0, 1, 9])), (k[1], np.diag([1.0, 0, 0]) + np.eye(3)[::-1]))
        return jm.modes(structure(jm.affine((k[2], np.eye(3)), (k[1], np.ones((3, 3)))), K), 2)

    def together(k):
        found = twins(k)
        return (found.omega**2).sum() + (found.shapes[:, 0] ** 2).sum()

    k = np.array([4.0, 0.0, 1.0])
    expected = [(together(k + step) - together(k - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(together)(k), expected, rtol=1e-6)
    stiffer = jax.jvp(lambda k: twins(k).omega, (k,), (np.array([1.0, 0, 0]),))[1]
    np.testing.assert_allclose(stiffer, 0.25)
    for refused in (
        lambda: jax.grad(lambda k: twins(k).omega[0])(k),
        lambda: jax.grad(lambda k: twins(k).shapes[0] @ np.array([1.0, 2, 3]))(k),
        lambda: jax.jvp(lambda k: twins(k).omega, (k,), (np.array([0, 1.0, 0]),)),
    ):
        with pytest.raises(ValueError, match="modes 0 to 1 share the frequency 2 rad/s"):
            refused()


I = np.eye(2)


@pytest.mark.parametrize(
    ("system", "count", "message"),
    [
        (jm.first_order(-I, I, I), 1, "`modes` needs a second-order `system`"),
        (structure(I, I), 0, "`count` must be at least 1"),
        (structure(I, np.diag([-1.0, 3])), 2, r"omega\^2 = -1.*buckled"),
        (structure(I, np.array([[1.0, 2], [-2, 1]])), 2, "not real"),
        (structure(I, np.array([[3, 1j], [-1j, 3]])), 2, "complex stiffness"),
        (structure(np.diag([1.0, 0]), np.diag([1.0, 0]), I), 1, "State 1 .* neither"),
    ],
)
def test_what_has_no_modes_is_refused(system, count, message):
    with pytest.raises(ValueError, match=message):
        jm.modes(system, count)


def test_the_command_needs_no_ports(tmp_path, capsys):
    np.savez(tmp_path / "bare.npz", M=np.eye(3), K=(2 * np.pi) ** 2 * np.diag([1.0, 4, 9]))
    assert main(["modes", str(tmp_path / "bare.npz"), "--count", "2"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[-3:]]
    assert [row[1] for row in rows] == ["Hz", "1", "2"] and len(rows[0]) == 4
