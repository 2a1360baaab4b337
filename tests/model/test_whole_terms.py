"""A term means the same in every system, for every function that takes one."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import jaxmor as jm
from reference import relative

FIXTURE = pathlib.Path(__file__).parents[1] / "io" / "fixtures" / "version4.jaxmor"
N, TS = 5, np.linspace(0, 4, 41)
I, B = np.eye(N), np.linspace(1, 2, N)
ACROSS, DOFS = I - np.eye(N, k=-1), np.c_[np.arange(N) - 1, np.arange(N)]
SPRINGS = np.linspace(2, 3, N)
SLOPE = ACROSS.T @ np.diag(SPRINGS) @ ACROSS
POINTS = jm.Points(1j * np.array([0.3, 0.9, 2.0]))


def tension(d):
    return d + d**3


def energy(x, k):
    d = x[1] - x[0]
    return k * (d**2 / 2 + d**4 / 4)


TERMS = {
    "pointwise": lambda: jm.pointwise(tension, ACROSS, left=-ACROSS.T * SPRINGS),
    "elements": lambda: jm.elements(DOFS, SPRINGS, energy=energy),
}


def chain(K, *H):
    return jm.second_order(I, 0.4 * I, K, B, B, H=H)


def by_hand(K, copies):
    cubic = jm.hadamard(*[ACROSS] * 3, left=-copies * ACROSS.T * SPRINGS)
    return chain(K + copies * SLOPE, cubic)


def through_a_file(system, folder):
    jm.save(folder / "a.jaxmor", system)
    return jm.load(folder / "a.jaxmor", functions={"tension": tension, "energy": energy})


def response(result):
    return result.rom.transfer(0.7j)


USES = {
    "transfer": lambda x: x.transfer(0.7j),
    "transfer_H": lambda x: x.transfer_H((0.7j, 0.2j, 0.5j, 1j)),
    "under jit": lambda x: jax.jit(lambda x: x.transfer(0.7j))(x),
    "with_solver": lambda x: x.with_solver("sparse").transfer(0.7j),
    "poles": lambda x: np.sort(jm.poles(x).imag),
    "simulate": lambda x: jm.simulate(x, np.sin(TS), TS, dt=0.1).y,
    "linearize": lambda x: jm.linearize(x, 0.8).transfer(0.7j),
    "forced_response": lambda x: jm.forced_response(x, 0.1, (0.5, 1.5)).peak.max(),
    "backbone": lambda x: jm.backbone(x, 0.5).omega,
    "project": lambda x: jm.project(x, I[:, :2]).transfer(0.7j),
    "reduce": lambda x: response(jm.reduce(x, POINTS, 2, galerkin=True)),
    "automatic": lambda x: response(jm.reduce(x, order=N, band=(0.1, 3))),
    "adaptive": lambda x: response(jm.reduce_adaptive(x, POINTS, tol=1e-8, galerkin=True)),
    "interpolate": lambda x: response(jm.interpolate(x, POINTS[:1], galerkin=True)),
    "frequency_error": lambda x: jm.frequency_error(x, chain(I), [0.7j]).errors["F_L"],
    "as a rom": lambda x: jm.frequency_error(chain(I), x, [0.7j]).errors["F_L"],
}


@pytest.mark.parametrize("use", USES)
def test_every_function_sees_the_slope_of_a_term_from_another_system(use):
    first, second = (chain(7 * I, term()) for term in TERMS.values())
    joined = jm.System(chain(I).K, B, B, H=[*first.H, *second.H])
    assert relative(USES[use](joined), USES[use](by_hand(I, 2))) < 1e-6


@pytest.mark.parametrize("kind", TERMS)
@pytest.mark.parametrize("copies", [0, 1, 3])
def test_a_term_counts_as_often_as_it_is_given_also_from_a_file(kind, copies, tmp_path):
    system = through_a_file(chain(I, TERMS[kind]()), tmp_path)
    again = jm.System(system.K, system.B, system.C, H=copies * system.H)
    assert relative(again.transfer(0.7j), by_hand(I, copies).transfer(0.7j)) < 1e-13


def test_a_linear_element_and_a_mesh_of_fewer_states_are_whole_too():
    spring = jm.elements([[0, 1]], None, energy=lambda x, _: 2 * (x[1] - x[0]) ** 2)
    small = jm.first_order(-np.eye(2), np.ones(2), np.ones(2), H=spring)
    larger = jm.first_order(-sp.eye_array(N), B, I, H=small.H)
    stiffness = I + 4 * np.outer(ACROSS[1], ACROSS[1])
    assert relative(jm.to_numpy(larger)["A"], -stiffness) < 1e-15
    assert jm.is_passive(small) and jm.to_scipy(larger).A.shape == (N, N)


def pendulum(x, u, p):
    return jnp.array([x[1], u[0] * jnp.cos(x[0]) - jnp.sin(x[0]) - p[0] * jnp.tanh(x[1])])


REST, TORQUE = np.array([0.4, 0]), np.tan(0.4)


def swinging(degree):
    return jm.from_rhs(pendulum, REST, TORQUE, [1, 0], degree=degree, p=0.5)


def by_scipy(size):
    rhs = jax.jit(lambda t, x: pendulum(x, [TORQUE + size * jnp.sin(t)], [0.7]))
    return solve_ivp(rhs, (0, 4), REST, "DOP853", TS, rtol=1e-12, atol=1e-13).y[0] - REST[0]


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("dt", [None, 0.05])
def test_from_rhs_runs_f_whatever_the_degree_also_when_rebuilt(degree, dt):
    given = swinging(degree)
    system = jm.System(given.K, given.B, given.C, H=given.H, N=given.N)
    for size, tolerance in [(0.9, 1e-7), (1e-5, 1e-5)]:
        u = jax.tree_util.Partial(lambda size, t: size * jnp.sin(t), np.asarray(size))
        y = jm.simulate(system, u, TS, 0.7, dt=dt).y[:, 0]
        assert relative(y, by_scipy(size)) < tolerance


def test_from_rhs_is_linearized_and_balanced_as_f():
    system, angle = swinging(2), np.arctan(TORQUE + 2)
    stiffness = np.cos(angle) + (TORQUE + 2) * np.sin(angle)
    gain = jm.linearize(system, 2, 0.7).transfer(1j).item()
    assert gain == pytest.approx(np.cos(angle) / (stiffness - 1 + 0.7j), rel=1e-9)
    curve = jm.forced_response(system, 0.5, (1, 1.1), 0.7, error=1e-5)
    late = np.linspace(60, 60 + 2 * np.pi, 2000)
    rhs = jax.jit(lambda t, x: pendulum(x, [TORQUE + 0.5 * jnp.cos(t)], [0.7]))
    y = solve_ivp(rhs, (0, late[-1]), REST, t_eval=late, rtol=1e-9, atol=1e-10).y[0] - REST[0]
    assert float(curve.peak[0, 0]) == pytest.approx(abs(y).max(), rel=1e-4)


def test_plain_matrices_hold_the_expansion_and_say_so():
    with pytest.warns(jm.AccuracyWarning, match="only the Taylor expansion of `f`"):
        found = jm.to_numpy(swinging(2), 0.7)
    curvature = np.sin(REST[0]) - TORQUE * np.cos(REST[0])
    assert found["N"][1, 0] == pytest.approx(-np.sin(REST[0])) and "H3" not in found
    assert found["H2"][1, 0] == pytest.approx(curvature / 2, abs=1e-14)


def stored():
    """What the file of version 4 holds: a projected right-hand side, and two whole terms."""
    turned = jm.project(swinging(2), np.array([[1.0, 0.5], [0, 2]]))
    saturation = jm.pointwise(jnp.tanh, np.eye(2), coefficient=-0.3)
    H = [*turned.H, saturation, jm.elements([[0, 1]], np.ones(1), energy=energy)]
    return jm.System(turned.K, turned.B, turned.C, H=H, N=turned.N)


def test_a_file_of_version_4_holds_whole_terms_and_f():
    """The file must never be written again."""
    functions = {"pendulum": pendulum, "tanh": jnp.tanh, "energy": energy}
    system, V = jm.load(FIXTURE, functions=functions), np.array([[1.0, 0.5], [0, 2]])

    def rhs(t, x):
        force = V.T @ pendulum(REST + V @ x, [TORQUE + np.sin(t)], [0.7]) - 0.3 * np.tanh(x)
        return np.linalg.solve(V.T @ V, force - tension(x[1] - x[0]) * np.array([-1, 1]))

    exact = V[0] @ solve_ivp(rhs, (0, 4), np.zeros(2), t_eval=TS, rtol=1e-9, atol=1e-10).y
    assert relative(jm.simulate(system, jnp.sin, TS, 0.7, dt=0.05).y[:, 0], exact) < 1e-6
    assert repr(system) == repr(stored())
