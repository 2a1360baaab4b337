"""Derivatives of poles, against closed forms and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxmor as jm

A, P = np.random.default_rng(0).normal(size=(2, 3, 3))
EYE, ONES = np.eye(3), np.ones(3)
UNITS = np.array([1e-7, 1, 1e6])

MODELS = {
    "stiffness": lambda t: jm.second_order(EYE, 0.1 * EYE, 9 * EYE + A + t * P, ONES, ONES),
    "complex, in mixed units": lambda t: jm.first_order(
        UNITS[:, None] * (A + 1j * t * P) / UNITS, ONES, ONES
    ),
    "delay": lambda t: jm.time_delay(A, ONES, ONES, delays=[(t, t * P)]),
    "fractional": lambda t: jm.fractional(A - (2 + t) * EYE, ONES, ONES, alpha=t),
}


def measure(poles):
    """It does not depend on the order within a conjugate pair."""
    first = poles[np.abs(jax.lax.stop_gradient(poles)) < 5]
    return (first.real + first.imag**2).sum()


@pytest.mark.parametrize("name", MODELS)
def test_gradients_match_differences(name):
    def f(t):
        return measure(jm.poles(MODELS[name](t)))

    expected = (f(0.7 + 1e-6) - f(0.7 - 1e-6)) / 2e-6
    assert abs(expected) > 0.01
    assert jax.grad(f)(0.7) == pytest.approx(expected, rel=1e-6)


def family(fixed, slope, hidden):
    """The poles of `fixed + p slope` beside a simple one at `-1 + 3 p`, which comes first."""
    basis = np.eye(len(fixed) + 1)
    basis += hidden * np.random.default_rng(1).normal(size=basis.shape) / 3
    fixed, slope = (
        basis @ scipy.linalg.block_diag(*blocks) @ np.linalg.inv(basis)
        for blocks in ((-1.0, fixed), (3.0, slope))
    )
    ports = np.ones(len(basis))
    system = jm.first_order(jm.affine((1, fixed), (jm.parameter(0), slope)), ports, ports)
    return lambda p: jm.poles(system, p).real


@pytest.mark.parametrize("hidden", [False, True])
def test_a_repeated_pole_is_refused_only_where_its_copies_can_be_told_apart(hidden):
    split = family(-2 * np.eye(2), np.array([[1.0, 4], [4, 1]]), hidden)
    assert jax.grad(lambda p: split(p)[0])(0.0) == pytest.approx(3)
    assert jax.grad(lambda p: split(p)[1:].sum())(0.0) == pytest.approx(2)
    for jacobian in (jax.jacfwd, jax.jacrev):
        with pytest.raises(ValueError, match="is repeated"):
            jacobian(split)(0.0)
    together = family(-2 * np.eye(2), 5 * np.eye(2), hidden)
    assert np.allclose(jax.jacfwd(together)(0.0), [3, 5, 5])


@pytest.mark.parametrize("hidden", [False, True])
def test_a_defective_pole_is_refused_and_leaves_the_others_alone(hidden):
    poles = family(np.eye(2, k=1) - 2 * np.eye(2), np.ones((2, 2)), hidden)
    assert jax.grad(lambda p: poles(p)[0])(0.0) == pytest.approx(3)
    for jacobian in (jax.jacfwd, jax.jacrev):
        with pytest.raises(ValueError, match="is defective"):
            jacobian(poles)(0.0)


@pytest.mark.parametrize(
    ("build", "kind"),
    [
        (lambda t: jm.second_order(1, 2 * t, 1, 1, 1), "defective"),
        (lambda t: jm.time_delay(0, 1, 1, delays={1: -t / np.e}), "defective"),
        (lambda t: jm.time_delay(-EYE, ONES, ONES, delays={1: (t - 1) * P + EYE / 2}), "repeated"),
        (lambda t: jm.fractional((t - 1) * P - EYE, ONES, ONES, alpha=0.5), "repeated"),
    ],
)
def test_multiple_poles_are_noticed_in_every_structure(build, kind):
    with pytest.raises(ValueError, match=kind):
        jax.grad(lambda t: jm.poles(build(t))[0].real)(1.0)


def test_an_integrator_in_the_input_has_no_derivative():
    B = jm.structured((lambda s, p: s**-0.5, 1.0))
    with pytest.raises(ValueError, match="integrator"):
        jax.grad(lambda a: jm.poles(jm.first_order(a, B, 1))[0].real)(-3.0)


def test_what_cannot_be_done_is_refused():
    def f(t):
        return jm.poles(jm.first_order(-(t**2), 1, 1))[0].real

    for transformed in (jax.jit(f), jax.vmap(f), jax.jit(jax.grad(f))):
        with pytest.raises(TypeError, match="outside both"):
            transformed(jnp.ones(1))
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.hessian(f)(1.0)
