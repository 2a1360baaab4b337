"""`join` and `reduce(..., interface=)`, against structures that were assembled whole."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import jaxmor as jm
from benchmarks.exported import Compiled
from meshes import steel_slice

FACE = 27
BAND = (1e2, 6e4)
PAIRS = [(i, i) for i in range(FACE)]


def piece(cells, left_held, right_held, ports, damped=True):
    M, K = steel_slice(2, cells, left_held, right_held)
    B = np.eye(M.shape[0])[:, ports]
    return jm.second_order(M, 20 * M + 2e-7 * K if damped else None, K, B, B.T)


def dense_response(M, D, K, B, s):
    M, D, K = (sp.csr_array(matrix).toarray() for matrix in (M, D, K))
    return np.array([B.T @ np.linalg.solve(z**2 * M + z * D + K, B) for z in s])


def near_resonances(M, K):
    omega = np.sqrt(abs(scipy.linalg.eigh(K.toarray(), M.toarray(), eigvals_only=True)))
    return 1j * np.r_[np.geomspace(*BAND, 12), omega[(BAND[0] < omega) & (omega < BAND[1])]]


def error(found, expected):
    gap, peak = np.linalg.norm([found - expected, expected], 2, axis=(2, 3)).max(axis=1)
    return gap / peak


@pytest.mark.parametrize(("left", "right"), [(True, False), (True, True), (False, False)])
def test_three_parts_in_a_row_make_the_whole(left, right):
    load = 2 * FACE - np.array([1, 2])
    first = piece(3, left, False, range(-FACE, 0))
    middle = piece(3, False, False, [*range(FACE), *range(-FACE, 0), *load])
    last = piece(3, False, right, range(FACE))
    M, K = steel_slice(2, 9, left, right)
    s = near_resonances(M, K)
    B = np.eye(M.shape[0])[:, load + (3 - left) * FACE]
    expected = dense_response(M, 20 * M + 2e-7 * K, K, B, s)

    def in_a_row(a, b, c):
        return jm.join(jm.join(a, b, PAIRS), c, PAIRS)

    whole = in_a_row(first, middle, last)
    assert whole.order == M.shape[0] and error(whole.transfer(s), expected) < 1e-8
    roms = [
        jm.reduce(part, error=1e-3, band=BAND, interface=range(count * FACE)).rom
        for part, count in ((first, 1), (middle, 2), (last, 1))
    ]
    small = in_a_row(*roms)
    assert small.order < 0.6 * whole.order and error(small.transfer(s), expected) < 3e-3
    assert error(in_a_row(roms[0], middle, roms[2]).transfer(s), expected) < 3e-3
    assert np.count_nonzero(jm.modes(small, 7).omega == 0) == 6 * (not left)


@pytest.mark.parametrize("held", [True, False])
def test_the_error_holds_as_it_is_and_clamped_with_modal_damping(held):
    M, K = steel_slice(2, 5, False, held)
    squares, shapes = scipy.linalg.eigh(K.toarray(), M.toarray())
    inertia = M @ shapes
    D = inertia * (0.04 * np.sqrt(np.where(squares > 1, squares, 0))) @ inertia.T
    ports = [-1, *range(FACE)]
    part = piece(5, False, held, ports, damped=False)
    result = jm.reduce(part, error=1e-3, band=BAND, damping=0.02, interface=range(1, FACE + 1))
    assert result.converged
    np.testing.assert_allclose(result.V[:FACE], np.eye(FACE, result.rom.order), atol=1e-12)

    s = near_resonances(M, K)[8:]
    B = np.eye(len(D))[:, ports]
    assert error(result.rom.transfer(s), dense_response(M, D, K, B, s)) < 1e-3
    M, D, K = (matrix[FACE:, FACE:] for matrix in (M, D, K))
    s = near_resonances(M, K)
    small = jm.to_numpy(result.rom)
    found = dense_response(*(small[x][FACE:, FACE:] for x in "MDK"), small["B"][FACE:, :1], s)
    assert error(found, dense_response(M, D, K, B[FACE:, :1], s)) < 1e-3


def test_a_port_may_be_the_mean_of_a_face_and_leave_the_part_loose():
    M, K = steel_slice(2, 4, False, False)
    n = M.shape[0]
    means = np.kron(np.eye(n // 3, 9) @ np.arange(1.0, 10)[:, None] / 45, np.eye(3))
    B = np.c_[np.eye(n)[:, -1], means]
    D = 20 * M + 2e-7 * K
    part = jm.second_order(M, D, K, B, B.T).named(inputs=["tip", "x", "y", "z"])
    mount = jm.second_order(np.eye(3), 1e3 * np.eye(3), 1e9 * np.eye(3), np.eye(3), np.eye(3))
    held = sp.csr_array(means @ means.T)
    s = near_resonances(M + held, K + 1e9 * held)
    expected = dense_response(M + held, D + 1e3 * held, K + 1e9 * held, B[:, :1], s)
    pairs = [("x", 0), ("y", 1), ("z", 2)]
    assert error(jm.join(part, mount, pairs).transfer(s), expected) < 1e-7
    rom = jm.reduce(part, error=1e-3, band=BAND, interface=["x", "y", "z"]).rom
    assert error(jm.join(rom, mount, pairs).transfer(s), expected) < 3e-3


def string(n, stiffness=1.0, elements=False):
    """Held at one end, with hardening springs. Its ports are the other end and its middle."""
    stretch = sp.eye_array(n) - sp.eye_array(n, k=-1)
    M = sp.diags_array(np.r_[np.ones(n - 1), 0.5] / 400)
    B = np.eye(n)[:, [n - 1, n // 2]]
    cubic = jm.hadamard(stretch, stretch, stretch, left=-200 * stretch.T)
    if elements:
        dofs = np.arange(n)[:, None] + [-1, 0]
        cubic = jm.elements(dofs, np.ones(n), energy=lambda x, _: 50 * (x[1] - x[0]) ** 4)
    return jm.second_order(M, 0.5 * M, jm.affine((stiffness, stretch.T @ stretch)), B, B.T, H=cubic)


def shaken_string(ts):
    """Two of 15 states, joined at their ends and driven at the first one's middle."""
    force = np.eye(29)[7]

    def rate(t, z):
        x, v = np.split(z, 2)
        stretches = np.diff(x, prepend=0, append=0)
        pulls = np.diff(stretches + 200 * stretches**3)
        return np.r_[v, 400 * (pulls + 0.02 * np.sin(2.2 * t) * force) - 0.5 * v]

    z = solve_ivp(rate, ts[[0, -1]], np.zeros(58), "DOP853", ts, rtol=1e-9, atol=1e-11).y
    return z[[7, 21]].T


def test_nonlinear_parts_join_full_or_reduced(tmp_path):
    ts = np.linspace(0, 8, 81)
    expected = shaken_string(ts)
    mesh = string(15, elements=True)
    rom = jm.reduce(mesh, error=1e-2, band=(1, 6), amplitude=0.02, interface=[0]).rom
    assert rom.order < 15
    jm.save(tmp_path / "both.jaxmor", jm.join(rom, string(15), [(0, 0)]))
    for system, allowed in (
        (jm.join(string(15), mesh, [(0, 0)]), 1e-5),
        (jm.load(tmp_path / "both.jaxmor"), 1e-2),
    ):
        y = jm.simulate(system, lambda t: jnp.sin(2.2 * t) * np.array([0.02, 0]), ts).y
        assert abs(y - expected).max() < allowed * abs(expected).max()
    if shutil.which("cc"):
        u = np.outer(np.sin(2.2 * np.linspace(0, 8, 801)), [0.02, 0])
        y = Compiled(jm.join(rom, rom, [(0, 0)]), 0.01, None, "-O0")(u)[9::10]
        assert abs(y - expected[1:]).max() < 1e-2 * abs(expected).max()


def test_a_free_part_can_turn_far_beyond_its_probes():
    points = np.stack([np.arange(16) // 2, np.arange(16) % 2], axis=1) * 1.0
    bars = np.array([(i, j) for i in range(16) for j in range(i + 1, 16) if j // 2 - i // 2 < 2])

    def energy(x, span):
        return 1e3 * (((span + x[2:] - x[:2]) ** 2).sum() - span @ span) ** 2

    dofs = (2 * bars[..., None] + np.arange(2)).reshape(-1, 4)
    truss = jm.elements(dofs, points[bars[:, 1]] - points[bars[:, 0]], energy=energy)
    B = np.c_[np.eye(32, 4), np.tile([0, 1], 16)]
    part = jm.second_order(sp.eye_array(32), 0.1 * sp.eye_array(32), None, B, B.T, H=truss)
    amplitude = [0, 0, 0, 0, 1e-4]
    V = jm.reduce(part, error=1e-2, band=(0.3, 3), amplitude=amplitude, interface=range(4)).V
    turned = (points @ scipy.linalg.expm([[0, 0.3], [-0.3, 0]]) - points).ravel()
    missed = turned - V @ np.linalg.lstsq(V, turned)[0]
    assert V.shape[1] < 16 and abs(missed).max() < 1e-4


def test_gradients_pass_through_a_part_and_a_joint():
    def response(stiffness, reduced):
        part = jm.linearize(string(40, stiffness), 0)
        if reduced:
            part = jm.reduce(part, error=1e-7, band=(0.3, 3), interface=[0]).rom
        motor = jm.second_order(0.01 * stiffness, None, 0.0, 1.0, 1.0)
        return abs(jm.join(part, motor, [(0, 0)]).transfer(2j)[0, 0])

    expected = (response(1.1 + 1e-5, False) - response(1.1 - 1e-5, False)) / 2e-5
    assert jax.jit(jax.grad(response), static_argnums=1)(1.1, False) == pytest.approx(expected)
    assert jax.grad(response)(1.1, True) == pytest.approx(float(expected), rel=1e-3)


I = np.eye(3)
K3 = 3 * I - 1 + np.diag([1.0, 2, 3])
PART = jm.second_order(I, I, K3, I, I)


@pytest.mark.parametrize(
    ("first", "pairs", "message"),
    [
        (PART, [(3, 0)], r"port 3, but `first` has 3 input\(s\)"),
        (PART, [(0, 1), (1, 1)], "port 1 of `second` 2 times"),
        (PART, [("bolt", 0)], "'bolt', but the inputs of `first` have no names"),
        (PART, (0, 1), r"as in \[\(1, 0\)\]"),
        (PART, [], "lists no port"),
        (PART, [(0, 0), (1, 1), (2, 2)], "joins all inputs"),
        (jm.second_order(I, I, K3, I, I[::-1]), [(0, 0)], "input 0 acts at another place"),
        (jm.second_order(I, I, K3, I, 1e3 * I), [(0, 0)], "direction or unit than output 0"),
        (jm.second_order(I, I, K3, I, None, Ca=I), [(0, 0)], "output 0 reads a velocity or an acc"),
        (jm.first_order(-I, I, I), [(0, 0)], "`first` is of order 1 in time"),
    ],
)
def test_ports_that_do_not_match_are_refused(first, pairs, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.join(first, PART, pairs)


def test_a_model_that_was_reduced_without_its_interface_is_refused():
    with pytest.raises(ValueError, match="`second` was reduced without port 1 in its `interface`"):
        jm.join(PART, jm.reduce(PART, error=1e-3).rom, [(0, 1)])


TWICE = I[:, [0, 0, 1]]


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (PART, {"interface": 1}, "must be a list of ports"),
        (PART, {"interface": [0, 1], "order": 1, "error": None}, "each of the 2 ports"),
        (PART, {"keep": "gain"}, "`keep` does not go with `interface`"),
        (jm.second_order(I, I, K3, TWICE, TWICE.T), {"interface": [0, 1]}, "Port 1 .* combination"),
        (jm.second_order(I, I, np.tri(3), I, I), {}, "needs a symmetric"),
        (jm.first_order(-I, I, I), {}, "`interface` needs a second-order"),
        (string(4), {}, "needs `error` and `amplitude`"),
    ],
)
def test_a_bad_interface_is_refused(system, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.reduce(system, **{"error": 1e-3, "band": (1, 2), "interface": [0]} | options)
