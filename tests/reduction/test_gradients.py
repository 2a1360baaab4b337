"""Derivatives through `reduce` and `interpolate`, against central differences of the eager code."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmor as jm
from reference import random_model, relative

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxmor.StabilityWarning"),
]
P = np.array([0.9, 1.1])


def check(loss, arguments, step=1e-5, seed=0):
    """Compare the gradient along a random direction in each argument."""
    # A Python float is weakly typed, and would compile apart from a displaced one.
    rng, arguments = np.random.default_rng(seed), jax.tree.map(np.asarray, arguments)
    gradient = jax.jit(jax.grad(loss))(arguments)
    for name, value in arguments.items():
        direction = rng.normal(size=np.shape(value))
        above, below = (loss({**arguments, name: value + h * direction}) for h in (step, -step))
        expected = float(above - below) / (2 * step)
        assert abs(expected) > 1e-9, name
        assert np.vdot(gradient[name], direction) == pytest.approx(expected, rel=1e-5), name


def changed(system, x):
    """The system with other entries in its last matrix of K, and another delay or order."""
    data = system.K.matrices[-1].data
    system = eqx.tree_at(lambda s: s.K.matrices[-1].data, system, data * (1 + x["entries"]))
    for field in ("tau", "alpha"):
        if field in x:
            where = lambda s, field=field: getattr(s.K.coefficients[-1], field)  # noqa: E731
            system = eqx.tree_at(where, system, jnp.asarray(x[field]))
    return system


@pytest.mark.parametrize(
    ("structure", "method", "options"),
    [
        ("first", "weighted", {"m": 2, "q": 3, "H": (2,)}),
        ("first", "reduce", {"N": (1,), "complex_valued": True}),
        ("second", "reduce", {"m": 2, "q": 2, "N": (1,), "band": 1}),
        ("delay", "reduce", {"N": (1,), "band": 2}),
        ("fractional", "reduce", {"H": (3,)}),
        pytest.param("custom", "reduce", {"m": 2}, marks=pytest.mark.default_xla),
        ("first", "interpolate", {"m": 2, "q": 2, "H": (2,)}),
        ("second", "interpolate", {}),
        ("delay", "interpolate", {"q": 2}),
        ("fractional", "interpolate", {"N": (1,)}),
        ("custom", "interpolate", {"m": 2}),
    ],
)
def test_gradients_reach_everything(structure, method, options):
    system = random_model(structure, n=14, parametric=True, **options).system
    rng, count = np.random.default_rng(0), 2 if method == "interpolate" else 7
    arguments = {
        "real": rng.uniform(0.1, 0.5, count),
        "imag": np.geomspace(0.7, 20, count),
        "p": rng.uniform(0.5, 1.5, (count, 2)),
        "entries": np.zeros(system.K.matrices[-1].data.shape),
    }
    for name, size in (("b", system.n_inputs), ("c", system.n_outputs)):
        if size > 1 or method != "interpolate":
            arguments[name] = rng.normal(size=(count, size))
    arguments |= {"delay": {"tau": 0.25}, "fractional": {"alpha": 0.3}}.get(structure, {})
    if method == "weighted":
        arguments |= {"weights": rng.uniform(1, 2, count), "balance": 0.7}

    def loss(x):
        points = jm.Points(x["real"] + 1j * x["imag"], p=x["p"], b=x.get("b"), c=x.get("c"))
        if method == "interpolate":
            rom = jm.interpolate(changed(system, x), points).rom
        else:
            extra = {name: x.get(name) for name in ("weights", "balance")}
            rom = jm.reduce(changed(system, x), points, 4, **extra).rom
        value = rom.transfer(3j, P).sum()
        return (value + (rom.transfer_N((1j, 2j), P).sum() if "N" in options else 0)).real

    check(loss, arguments)


def test_the_gradient_of_200_points_survives_the_cluster_at_rounding_level():
    system, points = jm.examples.chafee_infante(150), jm.log_points(1e-3, 1e3, 200, p=(0.25, 2))
    values = jm.reduce(system, points, 3).singular_values
    assert np.sum(values[0] < 1e-15 * values[0, 0]) > 5

    def loss(x):
        moved = jm.Points(points.sigma * jnp.exp(x["log"]), p=points.p + x["p"])
        reduction = jm.reduce(system, moved, 3)
        return reduction.rom.transfer(40j, 1.0).real.sum() + 1e-3 * jnp.log(
            reduction.singular_values[1, 1]
        )

    check(loss, {"log": np.zeros(200), "p": np.zeros((200, 1))}, step=2e-5)


def test_quadrature_weights_move_with_the_points_and_vmap_agrees_with_a_loop():
    system = random_model("second", n=20, band=1).system

    def response(high):
        points = jm.log_points(0.1, high, 90)
        return jm.reduce(system, points, 3, weights="quadrature").rom.transfer(2j).real.sum()

    check(lambda x: response(x["high"]), {"high": 6.0}, step=1e-4)
    highs = np.array([5.0, 50.0])
    assert relative(jax.jit(jax.vmap(response))(highs), list(map(response, highs))) < 1e-9


def test_a_second_derivative_is_refused_and_not_wrong():
    system = random_model("first").system

    def response(omega):
        return (
            jm.reduce(system, jm.Points(1j * omega * np.arange(1, 4)), 2).rom.transfer(0).real.sum()
        )

    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(response), 1.0)


def test_a_pole_under_jit_is_an_error():
    system = jm.first_order(np.diag([-1.0, -2, -3]), np.ones(3), np.ones(3))
    with pytest.raises(Exception, match="singular to working precision"):
        jax.block_until_ready(
            jax.jit(lambda s: jm.reduce(system, jm.Points(s), 1).rom)(jnp.array([1.0, -2]))
        )
