"""Terms from a function of one element, against Kronecker formulas and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxmor as jm
from jaxmor._model import Motion, about_rest, force
from jaxmor._model.terms.elements import form as forms
from jaxmor._model.terms.elements.degrees import polynomial_degree
from jaxmor._reduction.hyperreduction.elements import sparse_weights
from reference import relative

N, RANDOM = 70, np.random.default_rng(0)
DOFS, SPRINGS = np.c_[np.arange(N) - 1, np.arange(N)], RANDOM.uniform(1, 2, N)
ACROSS, I, B = np.eye(N) - np.eye(N, k=-1), np.eye(N), np.eye(N)[3]
V = RANDOM.standard_normal((N, 4))


def green(x, k):
    """A bar with Green's strain: its force is `k (d + 3 d^2 / 2 + d^3 / 2)`."""
    d = x[1] - x[0]
    return k * (d + d * d / 2) ** 2 / 2


def cubed(x, data):
    d = x[1] - x[0]
    return data["k"] * (d + 1.5 * d**2 + 0.5 * d**3) * jnp.array([-1, 1])


def dragged(x, v, k):
    d, w = x[1] - x[0], v[1] - v[0]
    return (k * d + (0.3 + 2 * d * d) * w) * jnp.array([-1, 1])


def chain(*terms, K=None):
    return jm.second_order(I, 0.2 * I, K, B, B, H=terms)


def by_products(k=SPRINGS):
    left = -ACROSS.T * k
    terms = (jm.hadamard(*[ACROSS] * d, left=c * left) for d, c in ((2, 1.5), (3, 0.5)))
    return chain(*terms, K=-left @ ACROSS)


@pytest.mark.parametrize(
    "given", [{"data": SPRINGS, "energy": green}, {"data": {"k": SPRINGS}, "force": cubed}]
)
def test_a_polynomial_gives_exact_tensors_in_any_chunks(given, monkeypatch):
    monkeypatch.setattr(forms, "_CHUNK_ENTRIES", 100)
    system, known = chain(jm.elements(DOFS, **given)), by_products()
    W = V if "energy" in given else V[::-1]
    ours, theirs = (
        jm.to_numpy(jm.project(x, V, W if W is not V else None)) for x in (system, known)
    )
    assert ours.keys() == theirs.keys() >= {"H2", "H3"}
    for key in ours:
        assert abs(ours[key] - theirs[key]).max() <= 1e-12 * abs(theirs[key]).max()
    at = Motion(V[:, 0], np.zeros(1))
    assert relative(*(jax.jit(force)(about_rest(x), at) for x in (system, known))) < 1e-13


def test_two_bases_give_the_tensors_of_an_energy_and_data_has_a_gradient():
    def tensor(k, build):
        return jm.project(build(k), V, V[::-1]).H[1].forms[0].tensor.sum()

    ours = jax.jit(
        jax.grad(lambda k: tensor(k, lambda k: chain(jm.elements(DOFS, k, energy=green))))
    )
    exact = 0.5 * (ACROSS @ V[::-1]).sum(axis=1) * (ACROSS @ V).sum(axis=1) ** 3
    assert relative(ours(SPRINGS), exact) < 1e-12


def test_algorithm_1_interpolates_a_term_with_velocities():
    system, s = chain(jm.elements(DOFS, SPRINGS, force=dragged, velocity=True)), 0.1 + 0.5j
    K = (s * s + 0.2 * s) * I + ACROSS.T @ np.diag(SPRINGS + 0.3 * s) @ ACROSS
    x = np.linalg.solve(K, B)
    exact = B @ np.linalg.solve(K, -ACROSS.T @ (2 * s * (ACROSS @ x) ** 3))
    rom = jm.interpolate(system, jm.Points([s]), galerkin=True).rom
    assert rom.order == 4 and rom.transfer_H((s,) * 4).item() == pytest.approx(exact, rel=1e-9)


def test_a_full_model_with_velocities_is_simulated_as_scipy_does():
    def f(t, z):
        d, w = ACROSS @ z[:N], ACROSS @ z[N:]
        inner = ACROSS.T @ (SPRINGS * d + (0.3 + 2 * d * d) * w)
        return np.r_[z[N:], 3 * np.sin(t) * B - 0.2 * z[N:] - inner]

    term, ts = jm.elements(DOFS, SPRINGS, force=dragged, velocity=True), np.linspace(0, 6, 31)
    system = jm.second_order(sp.eye_array(N), 0.2 * sp.eye_array(N), None, B, B, H=term)
    truth = solve_ivp(f, (0, 6), np.zeros(2 * N), "DOP853", ts, rtol=1e-11, atol=1e-12).y[3]
    run = jm.simulate(system, lambda t: 3 * jnp.sin(t), ts, rtol=1e-7)
    assert system.solver != "dense" and relative(run.y[:, 0], truth) < 1e-6
    # A wrong Jacobian would only shorten the steps.
    assert run.steps < 250


@pytest.mark.parametrize(
    ("f", "degree"),
    [
        (lambda x: (x[:2] @ x[1:]) ** 2.0 / 3 + jnp.trace(jnp.outer(x, x)), 4),
        (lambda x: jnp.cross(x, x[::-1]).at[0].add(1)[np.array([0, 2])].sum(), 2),
        (lambda x: jnp.where(np.arange(3) > 0, x, jnp.exp(1.0)).sum(), 1),
        (lambda x: jnp.where(x > 1e9, x**2, x).sum(), None),
        (lambda x: jnp.maximum(x, 0).sum() ** 2, None),
        (lambda x: (1 / (1 + x)).sum() + x[0] ** 1.5, None),
    ],
)
def test_a_polynomial_is_told_from_a_function_with_a_gap(f, degree):
    assert polynomial_degree(f, np.zeros(3)) == degree


@pytest.mark.parametrize("seed", range(4))
def test_sampled_weights_are_few_positive_and_meet_the_goal(seed):
    random = np.random.default_rng(seed)
    t = random.uniform(0, 1, 400)
    columns = np.cos(np.outer(random.uniform(0, 30, 90), t)) * random.uniform(0.1, 9, 400)
    loose, tight = (sparse_weights(columns, goal) for goal in (1e-2, 1e-7))
    assert min(loose.min(), tight.min()) == 0 and (loose > 0).sum() < (tight > 0).sum() < 25
    assert np.linalg.norm(columns @ (tight - 1)) <= 1e-7 * np.linalg.norm(columns.sum(axis=1))


def test_a_preload_gives_the_tangent_stiffness_and_its_gradient():
    def gain(u):
        return jm.linearize(system, u).transfer(0.0).real.sum()

    def exact(u):
        d = [brentq(lambda d, k=k: k * (d + 1.5 * d**2 + d**3 / 2) - u, 0, 9) for k in SPRINGS[:4]]
        return (1 / (SPRINGS[:4] * np.polyval([1.5, 3, 1], d))).sum()

    term = jm.elements(DOFS, SPRINGS, energy=green)
    system = jm.second_order(sp.eye_array(N), None, None, B, B, H=term)
    value, slope = jax.value_and_grad(gain)(5.0)
    assert value == pytest.approx(exact(5), rel=1e-9)
    assert slope == pytest.approx((exact(5.001) - exact(4.999)) / 0.002, rel=1e-5)
    # In compression, such a bar bears at most 0.192 of its stiffness.
    with pytest.raises(ValueError, match=f"At {0.19245 * SPRINGS[:4].min():.1%} of the input"):
        jm.linearize(system, -1)


def test_the_linearized_input_holds_the_bilinear_term():
    one = np.ones((1, 1))
    A = jm.affine((jm.parameter(0), -one))
    system = jm.first_order(A, one, one, H=jm.hadamard(one, one, coefficient=-1), N=[0.5 * one])
    # `-3 x - x^2 + u + u x / 2 = 0` has the root 2 at u = 5.
    linear = jm.linearize(system, 5, 3.0)
    assert linear.n_parameters == 0 and linear.transfer(1j).item() == pytest.approx(2 / (1j + 4.5))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dofs": DOFS + 0.0}, "`dofs` must hold integers"),
        ({"dofs": DOFS - 1}, "`dofs` holds -2 in element 0"),
        ({"dofs": DOFS + 1}, "reaches state 70 in element 69, but the model has 70"),
        ({"data": SPRINGS[1:]}, "one row for each of the 70 elements"),
        ({"data": np.where(np.arange(N) == 5, np.nan, 1)}, r"`data` contains NaN or Inf at \[5\]"),
        ({"force": cubed}, "exactly one of `energy` and `force`"),
        ({"velocity": True}, "`velocity` needs `force`"),
        ({"energy": lambda x, k: x}, r"must return real numbers of shape \(\)"),
        ({"energy": lambda x, k: np.sum(np.asarray(x))}, "must be a JAX function of"),
        ({"energy": lambda x, k: jnp.linalg.norm(x) ** 3}, "In element 0: .* gives NaN"),
        ({"energy": lambda x, k: k * jnp.exp(x[1])}, "On state 0: .* force at rest"),
        ({"energy": lambda x, k: x[1] ** 4}, "`K` can be `None` only if"),
    ],
)
def test_bad_meshes_and_functions_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        chain(jm.elements(**{"dofs": DOFS, "data": SPRINGS, "energy": green} | changes))
