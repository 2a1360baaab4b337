"""Many runs on one grid: against `simulate`, and the adjoint against differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmor as jm
from jaxmor._model import about_rest
from jaxmor._simulation import make_grid, march

I = np.eye(2)
A = np.array([[-1.0, 2], [-3, -2]])
B, C = np.array([1.0, 0.5]), np.array([0.3, 1.0])


def drag(x, v, _):
    return 0.4 * v * v[::-1] ** 2 + x * v[::-1]


def models():
    cubic = jm.hadamard(I, I, I, coefficient=-jm.parameter(0))
    stiffness = jm.affine((1, np.diag([4.0, 9])), (jm.parameter(0), A.T @ A / 9))
    damper = jm.elements([[0, 1]], None, force=drag, velocity=True)
    return {
        "bilinear": jm.first_order(A, B, C, D=0.3, H=[cubic], N=[0.2 * A]),
        "second order": jm.second_order(I, 0.3 * I, stiffness, B, C, Cv=0.1 * B, H=[damper]),
        "delayed": jm.time_delay(A, B, C, delays={0.5: 0.4 * I}, H=[cubic]),
        "fractional": jm.fractional(A, B, C, alpha=0.3, H=[cubic]),
    }


@pytest.mark.parametrize("name", ["bilinear", "second order", "delayed", "fractional"])
def test_the_outputs_converge_and_their_gradient_is_exact(name):
    ts, p, omega = np.linspace(0, 2, 401), np.array([[0.5], [2.0]]), np.array([3.0, 1.0])
    system = about_rest(models()[name])
    grid = make_grid(system, 2 * np.sin(np.outer(ts, omega))[:, None], np.full(2, ts[1]), p)
    weights = np.random.default_rng(0).normal(size=(400, 1, 2))

    @jax.jit
    @jax.value_and_grad
    def total(k):
        scaled = jax.tree.map(lambda x: k * x if eqx.is_inexact_array(x) else x, system)
        return (march(scaled, grid)[0] * weights).sum()

    true = jm.simulate(system, lambda t: 2 * jnp.sin(t), ts, p[1], dt=0.01).y[1:]
    assert abs(jax.jit(march)(system, grid)[0][..., 1] - true).max() < 3e-4 * abs(true).max()
    difference = (total(1 + 1e-4)[0] - total(1 - 1e-4)[0]) / 2e-4
    assert float(total(1.0)[1]) == pytest.approx(float(difference), rel=1e-5)


def test_a_run_that_blows_up_leaves_the_others_and_their_gradient_alone():
    def outputs(k, sizes):
        system = jm.first_order(-1.0, k * np.ones((1, 1)), 1.0, H=[jm.kronecker(np.eye(1), 2)])
        like = jm.first_order(-1.0, 1.0, 1.0)
        u = np.ones((201, 1, 1)) * sizes
        return march(system, make_grid(like, u, np.full(2, 0.05), np.zeros((2, 0))))[0][-1, 0]

    mixed, calm = np.array([0.1, 9.0]), np.array([0.1, 0.1])
    assert np.isnan(outputs(1.0, mixed)[1])
    slopes = [jax.grad(lambda k, u=u: outputs(k, u)[0])(1.0) for u in (mixed, calm)]
    assert np.isclose(*slopes) and np.isclose(slopes[0], 0.1 / 0.6**0.5, rtol=1e-2)
