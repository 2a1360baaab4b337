"""Failed integrations and bad arguments of `simulate`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmor as jm
from jaxmor import simulate

TS = np.linspace(0, 2, 5)
ONES = np.ones(5)
DECAY = jm.first_order(-1.0, 1.0, 1.0)
DELAYED = jm.time_delay(-1.0, 1.0, 1.0, delays={1.0: 0.5})


def riccati(a=0.0, e=1.0):
    """With the defaults and u = 1, x = tan(t), which blows up at pi / 2."""
    return jm.first_order(a, 1.0, 1.0, E=e, H=[jm.kronecker(np.ones((1, 1)), 2)])


def of_s(K, B=1, C=1):
    return jm.System(*(jm.structured(*((c, 1.0) for c in np.ravel(cs))) for cs in (K, B, C)))


def test_blow_up_is_reported_with_its_time():
    with pytest.raises(ValueError, match=r"blows up.*t = 1\.5708"):
        simulate(riccati(), ONES, TS)
    with pytest.raises(ValueError, match=r"did not converge.*t = 1\.5"):
        simulate(riccati(), ONES, TS, dt=0.01)


@pytest.mark.parametrize("options", [{}, {"dt": 0.01}])
def test_a_singular_pencil_is_reported(options):
    with pytest.raises(ValueError, match="K.s, p. is singular"):
        simulate(riccati(e=0.0), ONES, TS, **options)


def test_too_many_steps_are_reported():
    with pytest.raises(ValueError, match="used up `max_steps`"):
        simulate(DECAY, ONES, TS, max_steps=5)


def test_a_coarse_default_step_is_refined_or_refused_and_overflow_fails():
    def run(a, omega):
        system = jm.time_delay(a, 1.0, 1.0, delays={1.0: 0.5})
        return simulate(system, lambda t: jnp.sin(jnp.sqrt(np.array([omega**2]).real) * t), TS)

    assert run(-1.0, 1.0).error < 1e-10
    refined = run(-1.0, 2000.0)
    assert refined.steps > 1000 and refined.error < 1e-4
    with pytest.raises(ValueError, match="too coarse"):
        run(-1.0, 1e5)
    with pytest.raises(Exception, match="too coarse"):
        jax.jit(lambda a: run(a, 2000.0).y)(-1.0).block_until_ready()
    with pytest.raises(ValueError, match="reached NaN or Inf"):
        run(500.0, 1.0)
    with pytest.raises(ValueError, match="`u` gave NaN"):
        run(-1.0, 1j)


def test_failures_are_raised_under_jit_and_grad():
    @jax.jit
    def slope(height, ts):
        return jax.grad(lambda a: simulate(DECAY, a * ONES, ts, dt=0.5, max_steps=4).y.sum())(
            height
        )

    assert np.isfinite(slope(1.0, TS))
    for ts, message in [(2 * TS, "used up `max_steps`"), (TS[::-1], "strictly increasing")]:
        with pytest.raises(Exception, match=message):
            slope(1.0, ts).block_until_ready()


def test_a_singular_mass_matrix_is_refused_by_a_diffrax_solver():
    with pytest.raises(ValueError, match="`solver` needs an invertible E"):
        simulate(riccati(-1.0, 0.0), ONES, TS, solver=diffrax.Euler(), dt=0.1)


def S(s, p):
    return s


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"system": np.eye(2)}, "`system` must be a jaxmor System"),
        ({"ts": [0, 2, 1, 3, 4]}, r"ts\[2\] = 1 follows ts\[1\] = 2"),
        ({"ts": [0, 1, np.nan]}, "`ts` contains NaN"),
        ({"ts": [0.0]}, "at least two times"),
        ({"ts": TS * 1j}, "`ts` must be real"),
        ({"u": np.ones(4)}, r"`u` must be .* shape \(5, 1\)"),
        ({"u": ONES * np.inf}, "`u` contains NaN or Inf"),
        ({"u": lambda t: jnp.ones(2)}, r"`u\(t\)` must have shape \(1,\)"),
        ({"u": np.sin}, "`u` must be a JAX function"),
        ({"u": lambda t: 1 if t > 1 else 0}, "`jnp.where` in place of `if`"),
        ({"system": jm.examples.chafee_infante(4)}, "`p` is missing"),
        ({"p": 1.0}, "`p` has 1 value"),
        ({"x0": np.ones(2)}, r"`x0` must have shape \(1,\)"),
        ({"v0": 1.0}, "`v0` needs a second-order system"),
        ({"history": 1.0}, "`history` needs a delay"),
        ({"system": DELAYED, "history": lambda t: jnp.ones(3)}, r"`history\(t\)` must have shape"),
        ({"system": jm.fractional(-1, 1, 1, alpha=0.5), "history": 1}, "`history` cannot be given"),
        ({"system": of_s(lambda s, p: s + 1), "x0": 1.0}, "`x0` has no meaning"),
        ({"dt": 0.0}, "`dt` must be a positive number"),
        ({"dt": 1e-12}, "Choose a larger `dt`"),
        ({"dt": 0.01, "max_steps": 10}, "the fixed step takes 200"),
        ({"rtol": 2.0}, "`rtol` must be a positive number below 1"),
        ({"atol": -1.0}, "`atol` must be a positive number"),
        ({"max_steps": 0}, "`max_steps` must be at least 1"),
        ({"solver": "Tsit5"}, "`solver` must be a diffrax solver"),
        ({"solver": diffrax.Euler()}, "no error estimate"),
        ({"system": DELAYED, "solver": diffrax.Tsit5()}, "only serves ordinary"),
        ({"system": jm.examples.chafee_infante(9), "p": 1, "solver": diffrax.Tsit5()}, "dense"),
        ({"system": of_s([S, 1], B=S, C=S)}, "improper"),
        ({"system": of_s([S, lambda s, p: s * s * jm.delay(1.0)])}, "advanced type"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        simulate(**{"system": DECAY, "u": ONES, "ts": TS} | changes)


def test_a_traced_step_count_needs_max_steps():
    with pytest.raises(ValueError, match="number of steps unknown"):
        jax.jit(lambda ts: simulate(DECAY, ONES, ts, dt=0.1))(TS)
