"""The force kernel and the stepper that runs many vibrations side by side."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxmor as jm
from jaxmor._linalg import eliminate
from jaxmor._model import ForceKernel, about_rest
from jaxmor._simulation import Runs, run_vibrations

N, SAMPLES, SPAN = 3, 21, 6.0
DOFS = np.c_[np.arange(-1, N - 1), np.arange(N)]
STRETCH = np.eye(N) - np.eye(N, k=-1)
LOADS = np.array([0.1, 0.3, -0.2])


def green(x):
    return (x[1] - x[0]) + (x[1] - x[0]) ** 2 / 2


# Each law's energy, and by hand the tension of a bar that is stretched by d.
LAWS = {
    "quartic": (lambda x, _: green(x) ** 2 / 2, lambda d: (d + d**2 / 2) * (1 + d)),
    "guided": (lambda x, _: jnp.cosh(green(x)), lambda d: np.sinh(d + d**2 / 2) * (1 + d)),
    "plain": (lambda x, _: jnp.cosh(x[1] - x[0]), np.sinh),
}


def kernel_of(energy):
    unit = np.eye(N)
    system = jm.second_order(
        unit, unit, None, unit[-1], unit[-1], H=[jm.elements(DOFS, None, energy=energy)]
    )
    return ForceKernel.of(about_rest(jm.project(system, unit)), guided=True).on_device()


def vibrations(kernel, steps, loads=LOADS):
    def each(matrix):
        return jnp.stack([matrix] * len(loads), axis=-1)

    h = SPAN / (SAMPLES - 1) / steps
    # The input is loads * sin(t)^2.
    runs = Runs(
        weights=jnp.asarray(np.array([[0.5], [-0.5]]) * loads + 0j)[None],
        rates=each(np.array([[0, 2j]])),
        h=each(h),
        p=each(np.zeros(0)),
        x0=each(np.zeros(N)),
        v0=each(np.zeros(N)),
        stiffness=each(STRETCH.T @ STRETCH),
        damping=each(0.1 * np.eye(N)),
        mass=each(np.eye(N)),
        B=each(np.eye(N)[:, -1:]),
    )
    motion = np.asarray(run_vibrations(kernel, runs, steps * np.arange(SAMPLES), np.asarray(1e-10)))
    return motion[:, :2]


@pytest.mark.parametrize("law", LAWS)
def test_each_run_converges_to_scipys_with_order_two(law):
    energy, tension = LAWS[law]
    kernel = kernel_of(energy)
    assert (kernel.others is None, kernel.guide is None) == (law == "quartic", law != "guided")

    def exact(load):
        def slope(t, z):
            force = load * np.sin(t) ** 2 * np.eye(N)[-1] - STRETCH.T @ tension(STRETCH @ z[:N])
            return np.r_[z[N:], force - 0.1 * z[N:]]

        ts = np.linspace(0, SPAN, SAMPLES)
        return solve_ivp(slope, (0, SPAN), np.zeros(2 * N), t_eval=ts, rtol=1e-10, atol=1e-12).y

    truth = np.array([exact(load) for load in LOADS]).T.reshape(SAMPLES, 2, N, -1)
    coarse, fine = (abs(vibrations(kernel, steps) - truth).max() for steps in (16, 32))
    assert fine < 1e-4 and 3.7 < coarse / fine < 4.3


def test_a_run_that_fails_has_nan_and_leaves_the_others_alone():
    kernel = kernel_of(LAWS["quartic"][0])
    sound = vibrations(kernel, 4)
    mixed = vibrations(kernel, 4, np.array([0.1, np.inf, -0.2]))
    assert np.isnan(mixed[1:, ..., 1]).all()
    assert np.array_equal(mixed[..., ::2], sound[..., ::2])


@pytest.mark.parametrize("n", [1, 8, 13])
def test_elimination_agrees_with_lapack(n):
    random = np.random.default_rng(n)
    matrices = random.normal(size=(5, n, n)) + 2 * n * np.eye(n)
    rhs = random.normal(size=(5, n))
    found = eliminate(jnp.asarray(matrices.transpose(1, 2, 0)), jnp.asarray(rhs.T))
    assert np.allclose(found.T, np.linalg.solve(matrices, rhs[..., None])[..., 0], 1e-12, 1e-14)
