"""Connections, against python-control in frequency and against SciPy in time."""

import shutil
import warnings

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from jax.experimental.sparse import BCOO
from scipy.integrate import solve_ivp

import jaxmor as jm
from benchmarks.exported import Compiled
from jaxmor._model import Leakage, remember, validity_of
from reference import relative

POINTS = np.array([0.1j, 1j, 0.3 + 7j])
TS = np.linspace(0, 3, 31)
LAG = jm.first_order(-3.0, 3.0, 1.0)
PI = jm.first_order(-0.1, 1.0, 2.0, D=0.5)


def random_part(seed, n, q, m):
    draw = np.random.default_rng(seed).standard_normal
    return control.ss(draw((n, n)) - 3 * np.eye(n), draw((n, m)), draw((q, n)), draw((q, m)) / 2)


def response(system, p=None):
    """In NumPy, so that each new shape compiles nothing."""
    if isinstance(system, control.LTI):
        return np.moveaxis(system(POINTS, squeeze=False), -1, 0)

    def at(total, s):
        values = [
            complex(c(np.array([s]), p).item()) * sp.csr_array(matrix.to_host()).toarray()
            for c, matrix in zip(total.coefficients, total.matrices)
        ]
        return sum(values)

    p = None if p is None else np.array(p)
    through = [at(system.C, s) @ np.linalg.solve(at(system.K, s), at(system.B, s)) for s in POINTS]
    return np.array(through) + (0 if system.D is None else [at(system.D, s) for s in POINTS])


def closed(P, C):
    return np.linalg.solve(np.eye(P.shape[1]) + P @ C, P)


def tridiagonal(n):
    return sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n))


def sine(t):
    return jnp.sin(2 * t)


def integrate(f, size):
    return solve_ivp(f, TS[[0, -1]], np.zeros(size), "DOP853", TS, rtol=1e-11, atol=1e-13).y.T


@pytest.mark.parametrize("seed", range(6))
def test_random_linear_parts_agree_with_python_control(seed):
    random = np.random.default_rng(seed)
    q, m = random.integers(1, 4, 2)
    a = random_part(3 * seed, 5, q, m)
    b = random_part(3 * seed + 1, 3, m, q)
    c = random_part(3 * seed + 2, 90 if seed == 0 else 2, q, m)
    G = random.standard_normal((m, q))
    A, B, C = map(jm.from_control, (a, b, c))
    static = control.ss([], [], [], G.T)
    pairs = [
        (A * B, a * b),
        (A + C, a + c),
        (A - C, a - c),
        (-A, -a),
        (2 - A, 2 - a),
        (np.float64(2) * A * 3 + 1, 6 * a + 1),
        (G * A, G * a),
        (jnp.array(G) * A, G * a),
        (sp.csr_array(G) * A, G * a),
        (A * G.tolist(), a * G),
        (G.T - A, static - a),
        (jm.feedback(A, B), control.feedback(a, b)),
        (jm.feedback(A, G, sign=1), control.feedback(a, G, 1)),
        (jm.feedback(G.T, B), control.feedback(static, b)),
        (jm.feedback(A * B), control.feedback(a * b, np.eye(q))),
        (jm.feedback(jm.feedback(C, B) - A, B), control.feedback(control.feedback(c, b) - a, b)),
    ]
    for ours, theirs in pairs:
        assert ours.order == theirs.nstates
        assert relative(response(ours), response(theirs)) < 1e-10


def test_wiring_by_name_agrees_with_python_control():
    ports = [(["r", "c"], ["a", "b"]), (["a", "d", "r"], ["c", "e"]), (["e", "b"], ["f"])]
    theirs = []
    ours = []
    for seed, (inputs, outputs) in enumerate(ports):
        part = random_part(seed, 3, len(outputs), len(inputs))
        theirs.append(control.ss(part, inputs=inputs, outputs=outputs))
        ours.append(jm.from_control(part).named(inputs, outputs))
    system = jm.interconnect(ours, inputs=["d", "r"], outputs=["f", "a"])
    # python-control refuses the algebraic loop, so its matrix form closes it.
    F = np.zeros((7, 5))
    F[[1, 2, 5, 6], [2, 0, 3, 1]] = 1
    G = np.zeros((7, 2))
    G[[0, 3, 4], [1, 0, 1]] = 1
    exact = np.eye(5)[[4, 0]] * control.feedback(control.append(*theirs), F, 1) * G
    assert relative(response(system), response(exact)) < 1e-10
    assert "u[0] = d, u[1] = r" in repr(system) and "y[0] = f, y[1] = a" in repr(system)
    assert np.allclose(jm.to_control(system).A, exact.A)


@pytest.mark.parametrize(("n", "order"), [(4, 9), (100, 102)])
def test_a_structure_with_a_first_order_controller(n, order):
    """The large one senses and drives all states, and starts from an algebraic one."""
    K = tridiagonal(n)
    plant = jm.second_order(sp.eye_array(n), K / 5, K, np.ones(n), None, Cv=np.ones(n) / n)
    loop = jm.feedback(plant, PI)
    exact = control.feedback(jm.to_control(plant), jm.to_control(PI))
    assert loop.order == order and (loop.solver == "dense") == (n == 4)
    assert relative(response(jm.to_control(loop)), response(exact)) < 1e-10
    poles = np.asarray(jm.poles(loop))
    assert len(poles) == 2 * n + 1 and abs(poles - exact.poles()[:, None]).min(1).max() < 1e-8
    run = jm.simulate(loop, np.ones((len(TS), 1)), TS)
    assert relative(run.y[:, 0], control.step_response(exact, TS).outputs) < 1e-7
    # Only the exact stepper takes one step for each interval.
    assert (run.steps == len(TS) - 1) == (n == 4)


def test_a_large_loop_stays_sparse_and_reduces():
    n = 20_000
    plant = jm.first_order(-tridiagonal(n), np.linspace(0, 1, n), np.ones(n) / n)
    loop = jm.feedback(plant, PI)
    assert sum(matrix.data.size for matrix in loop.K.matrices) < 10 * n
    rom = jm.reduce(loop, error=1e-6, band=(0.01, 100)).rom
    assert relative(response(rom), closed(plant.transfer(POINTS), response(PI))) < 1e-5


def test_a_solid_is_a_part_like_any_other():
    mesh = skfem.MeshHex.init_tensor(np.linspace(0, 1, 4), [0, 0.1], [0, 0.1])
    ports = [(lambda x: x[0] > 0.99, 2)]
    solid = jm.fem.solid(
        mesh,
        young=1e5,
        poisson=0.3,
        density=1.0,
        fixed=lambda x: x[0] < 0.01,
        drive=ports,
        sense=ports,
        law="linear",
    )
    loop = jm.feedback(solid, PI)
    assert type(loop) is jm.System and loop.order == solid.order + 1
    assert relative(response(loop), closed(response(solid), response(PI))) < 1e-9


def test_many_small_parts_make_a_sparse_system_with_a_short_sum():
    parts = [LAG.named([f"s{i}"], [f"s{i + 1}"]) for i in range(500)]
    chain = jm.interconnect(parts, inputs=["s0"], outputs=["s3"])
    assert chain.solver != "dense" and len(chain.K.matrices) == 2
    assert relative(response(chain), response(LAG) ** 3) < 1e-12


def test_delays_fractions_and_functions_of_s_anywhere():
    def lagging(s, p):
        return 1 / (s + 2)

    delayed = jm.time_delay(-2.0, jm.structured((jm.delay(0.2), 1.0)), 1.0, delays={0.3: 0.5})
    parts = [
        delayed,
        jm.fractional(-1.0, 1.0, 2.0, alpha=0.4) + 0.3,
        jm.delay(0.4) * PI,
        PI + jm.structured((lagging, 1.0)),
        jm.second_order(1.0, 0.1, 2.0, 1.0, 1.0, Cv=0.5) * 1j,
    ]
    assert relative(response(parts[2]), np.exp(-0.4 * POINTS)[:, None, None] * response(PI)) < 1e-13
    for a in parts:
        for b in parts:
            assert relative(response(a * b), response(a) @ response(b)) < 1e-12
            assert relative(response(jm.feedback(a, b)), closed(response(a), response(b))) < 1e-12


def exponential(p):
    return jnp.exp(p[1] - p[0])


def test_parameters_are_shared_by_name_and_else_by_position(tmp_path):
    a = jm.first_order(jm.affine((jm.parameter(0), -1.0)), jm.affine((exponential, 1.0)), 1.0)
    first = a.named(parameters=["k", "c"])
    second = a.named(parameters=["m", "k"])
    assert relative(response(a * a, [1, 2.0]), response(a, [1, 2.0]) ** 2) < 1e-13
    system = second - first * second + a
    assert "p[0] = m, p[1] = k, p[2] = c" in repr(system)
    of_second = response(a, [1, 2.0])
    exact = 2 * of_second - response(a, [2, 3.0]) * of_second
    assert relative(system.transfer(POINTS, [1, 2, 3]), exact) < 1e-13
    jm.save(tmp_path / "a.jaxmor", system)
    loaded = jm.load(tmp_path / "a.jaxmor", functions={"exponential": exponential})
    assert relative(response(loaded, [1, 2, 3.0]), exact) < 1e-13
    assert (0 * (jm.parameter(2) * LAG) + LAG).n_parameters == 3


@pytest.mark.parametrize(("ports", "further"), [(1, 0), (3, 0), (5, 5)])
def test_an_algebraic_loop_that_depends_on_p(ports, further, tmp_path):
    a = random_part(1, 3, ports, ports)
    b = random_part(2, 2, ports, ports)
    loop = jm.feedback(jm.from_control(a), jm.parameter(0) * jm.from_control(b))
    exact = control.feedback(a, 0.7 * b)
    assert loop.order == 5 + further
    jm.save(tmp_path / "a.jaxmor", loop)
    loaded = jm.to_control(jm.load(tmp_path / "a.jaxmor"), [0.7])
    assert relative(response(loaded), response(exact)) < 1e-10
    if ports == 1:
        y = jm.simulate(loop, np.ones((len(TS), 1)), TS, 0.7).y
        assert relative(y[:, 0], control.step_response(exact, TS).outputs) < 1e-10


def test_a_loop_is_solved_in_any_units():
    loop = jm.feedback(PI * 1e12, 1e-12 * PI)
    assert relative(response(loop), 1e12 * closed(response(PI), response(PI))) < 1e-12


def cube(x):
    return -(x**3)


def rhs(x, u, p):
    return -2 * x + x[::-1] / 2 - jnp.sin(x) ** 2 + u[0] * jnp.cos(x)


def energy(x, data):
    return (x[0] - x[1]) ** 4 + (x[0] - x[1]) ** 2


def friction(x, v, data):
    return jnp.tanh(v) + x**3


FUNCTIONS = {f.__name__: f for f in (cube, rhs, energy, friction, jnp.tanh)}
A = np.array([[-2.0, 1.0], [0.5, -1.0]])
B = np.array([1.0, 0.5])
C = np.array([1.0, -0.3])
I = np.eye(2)


def polynomials():
    H = [jm.polynomial(cube, 3), jm.hadamard(I, A), jm.pointwise(jnp.tanh, A, left=I / 2)]
    N = [[A / 4, jm.kronecker(np.eye(2, 4), 2)]]

    def f(x, u):
        free = A @ x - x**3 + x * (A @ x) + np.tanh(A @ x) / 2
        return free + u * (B + A @ x / 4 + x[0] * x)

    return jm.first_order(A, B, C, H=H, N=N), f, C


def right_hand_side():
    return jm.from_rhs(rhs, np.zeros(2), [0.0], C, degree=3), lambda x, u: rhs(x, [u], None), C


def elements():
    H = [
        jm.elements([[0, 1], [1, -1]], None, energy=energy),
        jm.elements([[0], [1]], None, force=friction, velocity=True),
    ]

    def f(z, u):
        x, v = z.reshape(2, 2)
        strains = np.array([x[0] - x[1], x[1]])
        first, second = 4 * strains**3 + 2 * strains
        force = np.array([first, second - first]) + np.tanh(v) + x**3
        return np.r_[v, B * u - x - force]

    return jm.second_order(I, None, I, B, None, Cv=C, H=H), f, np.r_[0, 0, C]


def reduced_elements():
    plant, f, output = elements()
    return jm.project(plant, A), f, output


def loop_of(kind, idle_states=0):
    """The loop, with other states ahead of the plant's, and its outputs by SciPy."""
    plant, f, output = kind()

    def field(t, z):
        y = output @ z[2:]
        error = np.sin(2 * t) - 2 * z[1] - 0.5 * y
        return np.r_[3 * (error - z[0]), y - 0.1 * z[1], f(z[2:], z[0] + 0.5 * error)]

    n = idle_states + 1
    idle = jm.first_order(-tridiagonal(n), np.zeros(n), np.ones(n))
    loop = idle + jm.feedback(plant * (LAG + 0.5), PI)
    return loop, integrate(field, 2 + len(output))[:, 2:] @ output


@pytest.mark.parametrize(
    ("kind", "idle_states"),
    [
        (polynomials, 0),
        (polynomials, 70),
        (right_hand_side, 0),
        (reduced_elements, 70),
        (elements, 0),
    ],
)
def test_nonlinear_loops_agree_with_scipy_after_saving(kind, idle_states, tmp_path):
    loop, exact = loop_of(kind, idle_states)
    jm.save(tmp_path / "a.jaxmor", loop)
    loaded = jm.load(tmp_path / "a.jaxmor", functions=FUNCTIONS)
    assert repr(loaded) == repr(loop)
    assert relative(jm.simulate(loaded, sine, TS).y[:, 0], exact) < 1e-6


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.parametrize("kind", [polynomials, right_hand_side])
def test_a_nonlinear_loop_is_projected_and_exported(kind):
    loop, exact = loop_of(kind)
    if kind is polynomials:
        loop = jm.project(loop, np.eye(5) + np.random.default_rng(0).random((5, 5)) / 3)
    y = Compiled(loop, 0.002, None, "-O0")(np.sin(2 * np.linspace(0, 3, 1501))[:, None])
    assert relative(y[49::50, 0], exact[1:]) < 1e-5


def test_a_fed_input_term_has_the_kernel_of_its_product():
    bilinear = jm.first_order(A, B, C, N=[I / 2])
    by_hand = jm.first_order(A - np.outer(B, C), B, C, H=[jm.hadamard(-np.array([C, C]), I / 2)])
    s = (1j, 2j, 0.5)
    assert relative(jm.feedback(bilinear).transfer_H(s), by_hand.transfer_H(s)) < 1e-13


def test_a_delayed_bilinear_loop_agrees_with_the_method_of_steps():
    plant = jm.first_order(-1.0, 1.0, 1.0, N=[[[0.5]]], D=0.4)
    loop = jm.feedback(plant, 0.8 * jm.delay(1.0))

    def inputs(t, x):
        """On each of the three spans of one delay."""
        u = [np.cos(t)]
        for k in (1, 2):
            u.append(np.cos(t + k) - 0.8 * (x[k - 1] + 0.4 * u[-1]))
        return np.array(u)

    def field(t, x):
        return -x + inputs(t, x) * (1 + x / 2)

    start = np.zeros(3)
    for _ in range(3):
        run = solve_ivp(field, (0, 1), start, "DOP853", TS[:11], rtol=1e-12, atol=1e-14)
        start = np.r_[0, run.y[:2, -1]]
    exact = (run.y + 0.4 * inputs(run.t, run.y))[:, :-1].ravel()
    y = jm.simulate(loop, jnp.cos, TS, dt=0.01, rtol=0.9).y[:-1, 0]
    # The output jumps at the multiples of the delay.
    smooth = np.isin(np.arange(30), [10, 20], invert=True)
    assert relative(y[smooth], exact[smooth]) < 1e-7


def test_a_scheduled_gain_acts_before_a_delay():
    system = (LAG * jm.delay(1.0)) * (jm.parameter(0) * LAG)
    y = jm.simulate(system, lambda t: 1.0, TS, lambda t: jnp.array([t]), dt=0.01).y
    exact = integrate(lambda t, z: 3 * (t * (1 - np.exp(-3 * t)) - z), 1)
    assert relative(y[10:], exact[:-10]) < 1e-7


@pytest.mark.parametrize("n", [3, 80])
def test_derivatives_by_gains_matrices_and_parameters(n):
    K = tridiagonal(n).tocoo()
    b = np.linspace(0, 1, n)

    def ours(controller, v):
        A = BCOO((-v[0] * K.data, np.c_[K.row, K.col]), shape=K.shape)
        plant = jm.first_order(A, v[1] * b, b / n, D=jm.affine((jm.parameter(0), 1.0)))
        loop = jm.feedback(plant, v[2] * controller + v[3].reshape(1, 1))
        return loop.transfer(1j, v[4])[0, 0].real

    def exact(v):
        P = v[1] * b @ np.linalg.solve(1j * np.eye(n) + v[0] * K.toarray(), b) / n + v[4]
        return (P / (1 + P * (v[2] * response(PI)[1, 0, 0] + v[3]))).real

    rows = np.random.default_rng(0).uniform(0.5, 1, (2, 5))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours, 1), (None, 0)))(PI, rows)
    assert relative(values, np.array(list(map(exact, rows)))) < 1e-12
    differences = [(exact(rows[0] + h) - exact(rows[0] - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
    assert relative(slopes[0], np.array(differences)) < 1e-7


def test_connecting_concrete_parts_compiles_nothing(caplog):
    plants = [kind()[0] for kind in (polynomials, elements)] + [jm.examples.heated_rod(77)]
    with jax.log_compiles():
        for plant in plants:
            jm.feedback(LAG * plant + 1, jm.parameter(0) * PI)
    assert not caplog.records


def test_names_carry_over():
    plant = LAG.named(["force"], ["tip"])
    assert "u[0] = force" in repr(2 * plant * 3) and "y[0] = tip" in repr(PI - plant)
    assert "force" not in repr(plant * np.ones((1, 2)))
    around = repr(plant * PI.named(["tip"], ["force"]))
    assert "y[0] = tip" in around and "u[0] = tip" not in around


def test_a_connection_remembers_where_all_parts_hold_but_no_error(tmp_path):
    def reduced(low, high, name):
        band = np.array([low, high])
        system = jm.first_order(jm.affine((jm.parameter(0), -1.0)), 1.0, 1.0, N=[[[0.1]]])
        leakage = Leakage(band, band, np.ones((2, 1)), -1.0, 0.01)
        system = system.named(parameters=[name])
        return remember(system, band, band[:, None], [[-1.0], [2.0]], 1e-6, leakage=leakage)

    free = (jm.parameter(0) * LAG).named(parameters=["gain"])
    system = free * reduced(1, 5, "k") * reduced(2, 9, "k") * -2
    jm.save(tmp_path / "a.jaxmor", system)
    for known in map(validity_of, (system, jm.load(tmp_path / "a.jaxmor"))):
        assert known.error is None and known.band == (2, 5)
        assert known.box.T.tolist() == [[-np.inf, np.inf], [2, 5]]
        assert known.inputs.T.tolist() == [[-1, 0.5]]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        system.transfer(3j, [100, 3])
    with pytest.warns(jm.AccuracyWarning, match="'k' reaches 6, outside the range 2 to 5"):
        system.transfer(3j, [1, 6])
    with pytest.warns(jm.AccuracyWarning, match="outside the band 2 to 5"):
        system.transfer(7j, [1, 3])
    with pytest.warns(jm.AccuracyWarning, match="do not overlap"):
        reduced(1, 2, "k") + reduced(3, 4, "k")


WIDE = jm.first_order(A, I, I).named(["a", "b"], ["c", "d"])


@pytest.mark.parametrize(
    ("connect", "message"),
    [
        (lambda: WIDE * LAG, r"`a` has 2 inputs \('a', 'b'\), and `b` has 1 output\."),
        (lambda: LAG - np.ones((3, 1)), r"`a - b`: `a` has 1 output, and `b` has 3 outputs"),
        (lambda: WIDE + WIDE.named(["b", "a"]), "different orders"),
        (lambda: jm.feedback(np.ones((1, 2)) * WIDE), "`plant` has 2 inputs"),
        (lambda: jm.feedback(PI, 2, sign=1), "loop through input 0 of `plant`, input 0 of `cont"),
        (lambda: jm.to_control(jm.feedback(PI, jm.parameter(0)), -2), "At this `p`, an algebraic"),
        (lambda: jm.feedback(PI, sign=2), "`sign` must be -1 or 1"),
        (lambda: jm.feedback(1, 2), "`plant` must be a jaxmor System"),
        (lambda: jm.feedback(PI, random_part(0, 1, 1, 1)), "`controller`.*`from_control`"),
        (lambda: PI * np.nan, "`b` contains NaN"),
        (lambda: PI * "2", "`b` must be a jaxmor System, a number or a matrix"),
        (lambda: jm.interconnect(WIDE, inputs="a", outputs="c"), "`parts` must be a list"),
        (lambda: jm.interconnect([WIDE, PI], inputs="a", outputs="c"), r"`parts\[1\]` needs names"),
        (lambda: jm.interconnect([WIDE], inputs=[], outputs="c"), "at least one name"),
        (lambda: jm.interconnect([WIDE], inputs=list("aba"), outputs="c"), "'a' is 2 times"),
        (lambda: jm.interconnect([WIDE] * 2, inputs=list("ab"), outputs="c"), "several parts give"),
        (
            lambda: jm.interconnect([WIDE], inputs=["a", "x"], outputs="y"),
            "'x', which no part takes.*'y', which no part gives.*nothing feeds 'b'.*give 'c', 'd'",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_does_not_fit_is_refused_by_name(connect, message):
    with pytest.raises((ValueError, TypeError), match=message):
        connect()
