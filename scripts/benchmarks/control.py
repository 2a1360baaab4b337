"""`discretize` and a batch of `simulate`, beside what a user would write in JAX by hand.

The written schemes take fixed steps, the fewest that are as accurate as jaxmor on that very task.
They check nothing. Each side answers with its error against a far finer run.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxmor as jm

from .harness import Case, Job, difference

DT = 0.02
TIMES = DT * np.arange(160)
INPUTS = (2 + 2 * np.sin(3 * TIMES) + np.sign(np.sin(7 * TIMES)))[:, None]
ORDER = 8

NODES = np.array([0.4 - 0.06**0.5, 0.4 + 0.06**0.5, 1])
RADAU = (NODES[:, None] ** [1, 2, 3] / [1, 2, 3]) @ np.linalg.inv(NODES[:, None] ** [0, 1, 2])


@functools.cache
def model() -> jm.System:
    """Chafee-Infante, whose fastest pole is near -900: stiff, but explicit steps can cope."""
    points = jm.log_points(1e-3, 1e3, 40, p=(0.25, 2.0))
    return jm.reduce(jm.examples.chafee_infante(100), points, order=ORDER).rom


class Plant(NamedTuple):
    step: Callable
    output: Callable


@functools.cache
def written_out() -> tuple[Callable, Callable, np.ndarray]:
    """The rate, its Jacobian and the output matrix. The cubic has each monomial once."""
    rom = model()
    at_zero = jm.to_numpy(rom, 0.0)
    inverse = np.linalg.inv(at_zero["E"])
    A0 = inverse @ at_zero["A"]
    A1 = inverse @ jm.to_numpy(rom, 1.0)["A"] - A0
    B = inverse @ at_zero["B"]
    whole = np.asarray(jm.symmetrize(at_zero["H3"] @ np.eye(ORDER**3), 3))
    cubic = (inverse @ whole).reshape(ORDER**2, ORDER, ORDER)
    i, j = np.triu_indices(ORDER)
    table = cubic[:, i, j] * np.where(i == j, 1, 2)

    def secant(x):
        return (table @ (x[i] * x[j])).reshape(ORDER, ORDER)

    def rate(x, u, p):
        return (A0 + p * A1 + secant(x)) @ x + B @ u

    return rate, lambda x, p: A0 + p * A1 + 3 * secant(x), at_zero["C"]


def runge_kutta(count: int) -> Plant:
    rate, _, C = written_out()
    h = DT / count

    def step(x, u, p):
        def substep(x, _):
            k1 = rate(x, u, p)
            k2 = rate(x + h / 2 * k1, u, p)
            k3 = rate(x + h / 2 * k2, u, p)
            k4 = rate(x + h * k3, u, p)
            return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), None

        return jax.lax.scan(substep, x, length=count)[0]

    return Plant(step, lambda x, u, p: C @ x)


def radau(count: int, iterations: int) -> Plant:
    """One Jacobian in a sample, and a fixed number of Newton's corrections in each step."""
    rate, jacobian, C = written_out()
    h = DT / count

    def step(x, u, p):
        slope = jax.lax.stop_gradient(jacobian(x, p))
        inverse = jnp.linalg.inv(np.eye(3 * ORDER) - h * jnp.kron(RADAU, slope))

        def substep(x, _):
            def correct(Z, _):
                residual = Z - h * RADAU @ jax.vmap(rate, (0, None, None))(x + Z, u, p)
                return Z - (inverse @ residual.ravel()).reshape(Z.shape), None

            return x + jax.lax.scan(correct, jnp.zeros((3, ORDER)), length=iterations)[0][-1], None

        return jax.lax.scan(substep, x, length=count)[0]

    return Plant(step, lambda x, u, p: C @ x)


def discretized() -> Plant:
    plant = jm.discretize(model(), DT)
    return Plant(plant.step, plant.output)


def outputs(plant: Plant, inputs: jax.Array) -> jax.Array:
    def sample(x, u):
        return plant.step(x, u, 1.0), plant.output(x, u, 1.0)

    return jax.lax.scan(sample, jnp.zeros(ORDER), inputs)[1]


def kalman_filter(plant: Plant, inputs: jax.Array) -> jax.Array:
    """The estimates of the state and of p, which is the last entry."""

    def predict(w, u):
        following = jnp.append(plant.step(w[:-1], u, w[-1]), w[-1])
        return following, following

    def measure(w, u):
        return plant.output(w[:-1], u, w[-1])[0]

    def sample(carry, row):
        w, P = carry
        u, y = row
        expected, H = jax.value_and_grad(measure)(w, u)
        gain = P @ H / (H @ P @ H + 1e-2)
        w = w + gain * (y - expected)
        P = P - jnp.outer(gain, H @ P)
        F, w = jax.jacfwd(predict, has_aux=True)(w, u)
        return (w, F @ P @ F.T + 1e-4 * np.eye(ORDER + 1)), w

    start = jnp.append(jnp.zeros(ORDER), 1.0), 0.1 * jnp.eye(ORDER + 1)
    return jax.lax.scan(sample, start, (inputs, 1.2 * np.tanh(TIMES)))[1]


def horizon_gradient(plant: Plant, inputs: jax.Array) -> jax.Array:
    return jax.grad(lambda u: ((outputs(plant, u) - 1) ** 2).sum())(inputs[:40])


def side(task: Callable, scheme: Callable, *settings: int) -> Job:
    written_out()

    @functools.cache
    def compiled() -> Callable:
        return jax.jit(functools.partial(task, scheme(*settings)))

    def error(result: np.ndarray) -> float:
        finest = jax.jit(functools.partial(task, radau(256, 6)))
        return difference(result, np.asarray(finest(INPUTS)))

    return Job(lambda: np.asarray(compiled()(INPUTS)), error)


SPRINGS = np.linspace(0.5, 2, 1000)
CHAIN_TIMES = np.linspace(0, 20, 101)


def chain_force(t: jax.Array) -> jax.Array:
    return 0.5 * jnp.sin(0.8 * t)


@functools.cache
def chain() -> jm.System:
    """Masses on hardening springs, whose stiffness is p. It is not stiff."""
    I = np.eye(40)
    stretch = I - np.eye(40, k=-1)
    K = jm.affine((jm.parameter(0), stretch.T @ stretch))
    cubic = jm.hadamard(stretch, stretch, stretch, left=stretch.T, coefficient=-1)
    system = jm.second_order(I, 0.3 * I, K, I[-1], I[-1], H=[cubic])
    return jm.project(system, np.linalg.eigh(stretch.T @ stretch)[1][:, : 4 * ORDER : 4])


def by_simulate(rtol: float | None = None) -> Callable:
    rom = chain()
    return lambda p: jm.simulate(rom, chain_force, CHAIN_TIMES, p, rtol=rtol).y


def by_diffrax(solver: str, rtol: float) -> Callable:
    at_one = jm.to_numpy(chain(), 1.0)
    inverse = np.linalg.inv(at_one["M"])
    D, K, B = (inverse @ at_one[name] for name in "DKB")
    whole = np.asarray(jm.symmetrize(at_one["H3"] @ np.eye(ORDER**3), 3))
    factors = np.array(list(itertools.combinations_with_replacement(range(ORDER), 3))).T
    orderings = [len(set(itertools.permutations(indices))) for indices in factors.T]
    table = (inverse @ whole).reshape([ORDER] * 4)[:, *factors] * orderings

    def rate(t, z, p):
        x, v = z
        cubic = table @ (x[factors[0]] * x[factors[1]] * x[factors[2]])
        return jnp.stack([v, B[:, 0] * chain_force(t) - D @ v - p * (K @ x) + cubic])

    def run(p):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rate),
            getattr(diffrax, solver)(),
            CHAIN_TIMES[0],
            CHAIN_TIMES[-1],
            None,
            jnp.zeros((2, ORDER)),
            p,
            saveat=diffrax.SaveAt(ts=CHAIN_TIMES, fn=lambda t, z, p: at_one["C"] @ z[0]),
            stepsize_controller=diffrax.PIDController(rtol, 0.01 * rtol),
        )
        return solution.ys

    return run


def batch(scheme: Callable, *settings: str | float) -> Job:
    run = jax.jit(jax.vmap(scheme(*settings)))

    def error(y: np.ndarray) -> float:
        return difference(y, np.asarray(jax.vmap(by_diffrax("Dopri8", 1e-12))(SPRINGS)))

    return Job(lambda: np.asarray(run(SPRINGS)), error)


def _case(title: str, sides: dict[str, Callable[[], Job]]) -> Case:
    """A written scheme may be up to twice as accurate, since its steps come in whole numbers."""
    title += " (difference: our error over theirs)"
    return Case(title, sides, limit=2, compare=lambda ours, theirs: ours / theirs)


def _against_written(title: str, task: Callable, explicit: int, implicit: int) -> Case:
    sides = {
        "`discretize`": functools.partial(side, task, discretized),
        f"RK4, {explicit} steps": functools.partial(side, task, runge_kutta, explicit),
        f"Radau, {implicit} steps": functools.partial(side, task, radau, implicit, 3),
    }
    return _case(title, sides)


CASES = {
    "control-scan": _against_written("a `scan` of 160 samples", outputs, 44, 15),
    "control-filter": _against_written("a Kalman filter, 160 samples", kalman_filter, 50, 16),
    "control-gradient": _against_written("the gradient of 40 samples", horizon_gradient, 48, 16),
    "control-batch": _case(
        "1,000 parameters under `vmap`",
        {
            "`simulate`": functools.partial(batch, by_simulate),
            "diffrax, Dopri8": functools.partial(batch, by_diffrax, "Dopri8", 1e-8),
            "diffrax, Tsit5": functools.partial(batch, by_diffrax, "Tsit5", 1e-7),
        },
    ),
}
