"""`discretize` and `vector_field`, against SciPy, closed forms and the exported C."""

import ctypes
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from scipy.integrate import solve_ivp

import jaxmor as jm
from jaxmor._simulation.discrete.dynamics import Dynamics
from jaxmor._simulation.discrete.substeps import Interval, take_steps

RANDOM = np.random.default_rng(31)
U = RANDOM.uniform(-1, 1, (12, 1))
P = jm.parameter(0)


def outputs(plant, inputs, p=None, z=None):
    def sample(z, u):
        return plant.step(z, u, p), plant.output(z, u, p)

    return np.asarray(jax.lax.scan(sample, plant.initial() if z is None else z, inputs)[1])


def held(rate, z, inputs, dt, method="DOP853"):
    """The states at the start of each sample."""
    states = [np.asarray(z)]
    for u in inputs[:-1]:
        run = solve_ivp(rate, (0, dt), states[-1], method, args=(u,), rtol=1e-10, atol=1e-12)
        states.append(run.y[:, -1])
    return np.array(states)


def gap(found, expected):
    return np.abs(np.asarray(found) - expected).max() / np.abs(expected).max()


@pytest.mark.parametrize("kind", [float, complex])
def test_a_linear_model_is_stepped_exactly(kind):
    A = RANDOM.normal(size=(4, 4)) - np.diag([2, 3, 40, 1e5])
    A = A + 1j * np.diag([3, -2, 1, 0]) if kind is complex else A
    B, C, D = RANDOM.normal(size=(4, 1)), RANDOM.normal(size=(2, 4)), RANDOM.normal(size=(2, 1))
    for dt in (1e-4, 0.3, 50.0):
        Ad, Bd, *_ = scipy.signal.cont2discrete((A, B, C, D), dt)
        x = [np.zeros(4)]
        for u in U[:-1]:
            x.append(Ad @ x[-1] + Bd @ u)
        found = outputs(jm.discretize(jm.first_order(A, B, C, D=D), dt), U)
        assert gap(found, np.array(x) @ C.T + U @ D.T) < 1e-10


def test_a_linear_model_takes_p_concrete_or_traced():
    plant = jm.discretize(jm.first_order(jm.affine((-P, 1.0)), 1.0, 1.0), 0.5)
    decay = np.exp(-1.5)
    expected = scipy.signal.lfilter([0, (1 - decay) / 3], [1, -decay], U, axis=0)
    assert gap(outputs(plant, U, 3.0), expected) < 1e-14
    assert abs(jax.jit(plant.step)(1.0, 0.0, 3.0) - decay) < 1e-14


def duffing(damping=0.1):
    cubic = jm.hadamard(1, 1, 1, coefficient=-30.0)
    K = jm.affine((P, 1.0))
    return jm.second_order(2.0, damping, K, 5.0, 1.0, Cv=0.3, H=[cubic], N=[0.5 * np.eye(1)])


def duffing_rate(p):
    def rate(t, z, u):
        x, v = z
        return [v, (5 * u[0] + 0.5 * u[0] * x - 0.1 * v - p * x - 30 * x**3) / 2]

    return rate


@pytest.mark.parametrize(("dt", "p"), [(0.01, 4.0), (0.5, 4.0), (0.5, 4e3), (8.0, 4.0)])
def test_a_step_is_accurate_for_any_dt_and_p(dt, p):
    plant = jm.discretize(duffing(), dt)
    states = held(duffing_rate(p), [0.3, -1.0], U[:5], dt)
    found = outputs(plant, U[:5], p, plant.initial(0.3, -1.0))
    assert gap(found[:, 0], states @ [1, 0.3]) < 2e-6


def test_derivatives_at_rest_keep_an_oscillation_that_long_steps_would_damp():
    plant = jm.discretize(duffing(), 1.0)
    slope = jax.jit(jax.jacrev(plant.step))
    for p in (2.0, 2e6):
        expected = scipy.linalg.expm(np.array([[0, 1], [-p / 2, -0.05]]))
        assert gap(slope(plant.initial(), 0.0, p), expected) < 1e-4
    start = plant.initial(1e-6)
    assert gap(plant.step(start, 0.0, 2e6), expected @ start) < 1e-5


def test_a_stiff_sparse_model_matches_scipy():
    system = jm.examples.diode_ladder(6)
    f = jm.vector_field(system)
    across = np.diag([1.0, -1, -1, -1, -1, -1]) + np.eye(6, k=-1)

    def rate(t, x, u):
        return u[0] * np.eye(6)[0] - across.T @ (np.expm1(40 * across @ x) + across @ x)

    inputs = 20 * np.abs(U[:4])
    states = held(rate, np.zeros(6), inputs, 0.5, "LSODA")
    assert gap(outputs(jm.discretize(system, 0.5), inputs)[:, 0], states[:, 0]) < 1e-6
    assert gap(f(states[1], inputs[1]), rate(0, states[1], inputs[1])) < 1e-12


def test_algebraic_states_follow_the_input_at_once():
    """`x' = -x + w` and `0 = u - w - w^3`, in a basis that hides the structure."""
    T = np.array([[1.0, 0.4], [-0.7, 1.3]])
    w = T[1:]
    cubic = jm.hadamard(w, w, w, left=T.T[:, 1:], coefficient=-1)
    A = T.T @ np.array([[-1.0, 1], [0, -1]]) @ T
    system = jm.first_order(A, T.T[:, 1:], T, E=T.T @ np.diag([1.0, 0]) @ T, H=[cubic])
    roots = np.array([np.sort_complex(np.roots([1, 0, 1, -u]) * 1j)[1].imag for u in 9 * U[:, 0]])
    x = scipy.signal.lfilter([0, 1 - np.exp(-0.4)], [1, -np.exp(-0.4)], roots)
    assert gap(outputs(jm.discretize(system, 0.4), 9 * U), np.stack([x, roots], 1)) < 1e-6


def test_a_singular_mass_and_an_acceleration():
    """A mass and a first-order lag, and an output that reads the highest derivative."""
    A = np.array([[0, 1, 0], [-9, -0.2, 1], [0, 0, -4]])
    B = np.array([[0], [1], [4.0]])
    x = scipy.signal.lsim(
        (A, B, np.eye(3), np.zeros((3, 1))), U, 0.3 * np.arange(12), interp=False
    )[1]
    K = np.array([[9.0, -1], [0, 4]])
    mixed = jm.second_order(np.diag([1.0, 0]), np.diag([0.2, 1]), K, B[1:], np.eye(2))
    assert gap(outputs(jm.discretize(mixed, 0.3), U), x[:, ::2]) < 1e-6
    lag = jm.System(
        jm.structured((lambda s, p: s, 1), (4, 1)), 4, jm.structured((lambda s, p: s, 1))
    )
    assert gap(outputs(jm.discretize(lag, 0.3), U), 4 * (U - x[:, 2:])) < 1e-12


def delayed_reference(rate, tau, input_delay, dt, inputs):
    """x(t) by the method of steps, for delays that are multiples of 0.01."""
    pieces = []

    def x(t):
        return 0.0 if t <= 1e-12 else pieces[int((t - 1e-12) / 0.01)](t)[0]

    for start in 0.01 * np.arange(round(len(inputs) * dt / 0.01)):
        sample = (start + 0.005 - input_delay) // dt
        u = inputs[int(sample), 0] if sample >= 0 else 0.0
        options = {"dense_output": True, "rtol": 1e-9, "atol": 1e-11}

        def now(t, z, u=u):
            return rate(z, x(t - tau), u)

        pieces.append(solve_ivp(now, (start, start + 0.01), [x(start)], **options).sol)
    return x


@pytest.mark.parametrize(
    ("a", "tau", "input_delay", "dt"),
    [(1, 0.6, 0, 0.2), (1, 0.07, 0.13, 0.3), (40, 0.53, 0.4, 0.2)],
)
def test_delays_keep_their_history_in_z(a, tau, input_delay, dt):
    K = jm.structured((lambda s, p: s, 1), (a, 1), (P * jm.delay(tau), 0.9 * a))
    B = jm.structured((jm.delay(input_delay), a))
    C = jm.structured((1, np.eye(2)[:, :1]), (jm.delay(0.25), np.eye(2)[:, 1:]))
    D = jm.structured((jm.delay(1.5 * dt), np.eye(2)[:, :1]))
    system = jm.System(K, B, C, D=D, H=[jm.hadamard(1, 1, coefficient=-0.5)])

    def rate(x, late, u):
        return a * (u - x - 0.9 * late) - 0.5 * x**2

    x = delayed_reference(rate, tau, input_delay, dt, U)
    expected = np.array([[x(t), x(t - 0.25)] for t in dt * np.arange(len(U))])
    expected[2:, 0] += U[:-2, 0]
    assert gap(outputs(jm.discretize(system, dt), U, 1.0), expected) < 2e-6


def test_a_failed_step_is_nan():
    plant = jm.discretize(jm.first_order(0.0, 1.0, 1.0, H=[jm.hadamard(1, 1)]), 1.0)
    ends = jax.vmap(plant.step, (0, None))(np.array([[0.5], [2.0], [np.nan]]), 0.0)
    assert abs(ends[0, 0] - 1) < 1e-6 and np.isnan(ends[1:]).all()
    vanishing = jm.first_order(-1.0, 1.0, 1.0, E=jm.affine((P, 1.0)))
    assert not np.isfinite(jm.vector_field(vanishing)(1.0, 0.0, 0.0)).any()


def test_a_history_that_is_too_coarse_for_p_gives_nan():
    K = jm.structured((lambda s, p: s**2, 1), (P, 1), (jm.delay(1.0), 0.1))
    plant = jm.discretize(jm.System(K, 1.0, 1.0), 0.5)
    assert np.isfinite(outputs(plant, U, 1.0)).all()
    assert np.isnan(outputs(plant, U, 1e4)[1:]).all()


@pytest.mark.parametrize("law", [lambda x: jnp.where(x > 1, 1.0, 0), lambda x: jax.nn.relu(x - 1)])
def test_a_derivative_that_would_miss_a_switch_is_nan(law):
    """Across the corner, `x' = 1 + relu(x - 1)` ends at `exp(x0)`."""
    plant = jm.discretize(jm.first_order(0.0, 1.0, 1.0, H=[jm.pointwise(law, np.eye(1))]), 1.0)

    def end(x0):
        return plant.step(x0, 1.0)[0]

    if law(1.5) == 1:
        assert np.isnan(jax.jacfwd(end)(0.3))
    else:
        assert abs(jax.jacfwd(end)(0.3) - np.exp(0.3)) < 3e-3
        assert np.isnan(jax.jacfwd(jax.jacfwd(end))(0.3))


@pytest.mark.parametrize("is_algebraic", [False, True])
def test_a_corner_just_after_the_start_is_seen(is_algebraic):
    """`x' = u - clip(x)` leaves the limit at t = 0.05, ahead of the first nodes."""
    system = jm.first_order(
        0.0, 1.0, 1.0, H=[jm.pointwise(lambda x: -jnp.clip(x, -1, 1), np.eye(1))]
    )
    if is_algebraic:
        limit = jm.pointwise(lambda x: jnp.clip(x, -1, 1), np.eye(2)[:1], left=np.eye(2)[:, 1:])
        A = np.array([[0.0, -1], [0, -1]])
        system = jm.first_order(A, np.eye(2)[0], np.eye(2)[0], E=np.diag([1.0, 0]), H=[limit])
    plant = jm.discretize(system, 1.0)
    start = plant.initial(1.05 * np.eye(system.order)[0])
    assert abs(plant.step(start, 0.0)[0] - np.exp(-0.95)) < 1e-5


def test_a_loop_with_a_delay_matches_simulate():
    controller = jm.first_order(-2.0, 1.0, 3.0, D=0.5)
    late = jm.System(controller.K, jm.structured((jm.delay(0.13), 1)), controller.C)
    ts = 0.2 * np.arange(len(U))
    for loop in (jm.feedback(duffing(), controller), jm.feedback(duffing(), late)):
        expected = jm.simulate(loop, U, ts, 4.0, hold=True, dt=0.002).y
        assert gap(outputs(jm.discretize(loop, 0.2), U, 4.0), expected) < 1e-5


def test_nothing_calls_the_host_and_concrete_values_are_checked():
    system = jm.examples.chafee_infante(20)
    rom = jm.reduce(system, order=3, band=(0.1, 10), p=(0.25, 2.0)).rom
    plant = jm.discretize(rom, 0.1)
    f = jm.vector_field(rom)

    def total(plant, z, u, p):
        return plant.output(plant.step(z, u, p) + f(z, u, p), u, p).sum()

    z = plant.initial()
    for function in (total, jax.vmap(jax.grad(total, 3), (None, None, None, 0))):
        assert "callback" not in str(jax.make_jaxpr(function)(plant, z, 0.0, np.ones(1)))
    with pytest.warns(jm.AccuracyWarning, match="outside"):
        f(z, 0.0, 5.0)


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
def test_the_exported_c_takes_the_same_steps(tmp_path):
    jm.export(tmp_path / "rom.c", duffing(), dt=0.1, p=4.0)
    subprocess.run(["cc", "-shared", "-fPIC", "rom.c", "-o", "rom.so"], cwd=tmp_path, check=True)
    library = ctypes.CDLL(str(tmp_path / "rom.so"))
    state = (ctypes.c_double * 10_000)()
    y = (ctypes.c_double * 1)()
    assert library.rom_init(state, None) == 0
    in_c = [0.0]
    for value in U[:-1, 0]:
        u = (ctypes.c_double * 1)(value)
        assert library.rom_step(state, u, u, y) == library.rom_step(state, u, u, y) == 0
        in_c.append(y[0])

    def two_steps(z, u):
        interval = Interval(Dynamics.of(duffing(), u, jnp.array([4.0])), jnp.array(0.2))
        return take_steps(interval, z, 2, 1e-14).end[:-1], z[0] + 0.3 * z[1]

    # These steps are so long that another method would differ by 1e-7 or more.
    assert gap(jax.lax.scan(two_steps, jnp.zeros((2, 1)), U)[1][:, 0], np.array(in_c)) < 1e-11
    assert gap(outputs(jm.discretize(duffing(), 0.2), U, 4.0)[:, 0], np.array(in_c)) < 2e-6


def test_the_vector_field_lists_the_state_and_then_its_velocity():
    z = np.array([0.3, -1.0])
    assert gap(jm.vector_field(duffing())(z, 0.7, 4.0), duffing_rate(4.0)(0, z, [0.7])) < 1e-14


LAG = jm.first_order(-1.0, 1.0, 1.0)
DELAYED = jm.time_delay(-1.0, 1.0, 1.0, delays={1.0: -0.5})
ALGEBRAIC = jm.first_order(-np.eye(2), np.ones(2), np.ones(2), E=np.diag([1.0, 0]))
REFUSALS = {
    "fractional": lambda: jm.discretize(jm.examples.fractional_rod(5), 0.1),
    "loss factor": lambda: jm.discretize(jm.second_order(1.0, 0.0, 1 + 0.1j, 1.0, 1.0), 0.1),
    "sparse with 500": lambda: jm.discretize(jm.examples.chafee_infante(), 0.1),
    "`dt` must be a positive": lambda: jm.discretize(LAG, 0.0),
    "pieces of history": lambda: jm.discretize(DELAYED, 1e-6),
    "they are traced": lambda: jax.jit(lambda dt: jm.discretize(DELAYED, dt))(0.1),
    "has a delay": lambda: jm.vector_field(DELAYED),
    "is singular": lambda: jm.vector_field(ALGEBRAIC),
    "`z` must have shape": lambda: jm.discretize(DELAYED, 0.5).step(np.ones(1), 0.0),
    "`u` must have shape": lambda: jm.discretize(LAG, 0.5).step(0.0, np.ones(2)),
    "`p` is missing": lambda: jm.discretize(duffing(), 0.5).step(np.ones(2), 0.0),
    "`v0` needs": lambda: jm.discretize(LAG, 0.5).initial(v0=1.0),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_served_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()
