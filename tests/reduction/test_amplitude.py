"""Large inputs and initial states, against full models that SciPy integrates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import jaxmor as jm
from jaxmor._cli import main
from jaxmor._reduction.automatic import DomainCoverage
from jaxmor._reduction.errors import runs
from jaxmor._reduction.sampling.intermodulation import _all_forces, intermodulation
from reference import relative

TS, BAND = np.linspace(0, 3, 151), (0.3, 100)
INPUTS = [2.5 * (np.cos(2 * np.pi * TS) + 1), 5 * np.sin(7 * TS), -5 * np.exp(-TS)]


def ladder(u, n=400):
    def f(t, x):
        v = np.r_[x[0], x[:-1] - x[1:]]
        flow = np.expm1(40 * v) + v
        return np.r_[np.interp(t, TS, u) - flow[0], flow[1:]] - np.r_[flow[1:], 0]

    options = {"rtol": 1e-9, "atol": 1e-12, "lband": 1, "uband": 1, "max_step": 0.01}
    return solve_ivp(f, (0, 3), np.zeros(n), "LSODA", TS, **options).y[:1].T


def worst(rom, inputs=INPUTS):
    gaps = ((jm.simulate(rom, u, TS, dt=0.005).y, ladder(u)) for u in inputs)
    return max(np.abs(y - truth).max() / np.abs(truth).max() for y, truth in gaps)


def test_the_error_at_an_amplitude_is_true_and_no_full_model_is_run(monkeypatch):
    orders, original = set(), runs.trajectories
    monkeypatch.setattr(runs, "trajectories", lambda *x: orders.add(x[0].order) or original(*x))
    reduction = jm.reduce(jm.examples.diode_ladder(400), order=6, band=BAND, amplitude=5)
    assert min(orders) == 8 and max(orders) <= 32
    # The estimate is for inputs of its own, which are harsher than these.
    assert reduction.error_estimate / 6 < worst(reduction.rom) < reduction.error_estimate < 6e-3
    assert "in time, for inputs of size 5" in repr(reduction) and "small" not in repr(reduction)
    with pytest.raises(ValueError, match="checked in time"):
        reduction.truncate(4)


def test_given_points_keep_few_rows_whatever_the_size_and_have_gradients():
    def reduced(n, top=100.0):
        points = jm.Points(1j * top * np.geomspace(3e-3, 1, 12))
        system = jm.examples.diode_ladder(n)
        return jm.reduce(system, points, 6, galerkin=True, weights="quadrature")

    def cubic(top):
        return reduced(400, top).rom.transfer_H((1j, 2j, 9j, 12j)).real.sum()

    small, large = reduced(400), reduced(4000)
    assert [x.shape for x in jax.tree.leaves(small.rom)] == [
        x.shape for x in jax.tree.leaves(large.rom)
    ]
    assert worst(large.rom, INPUTS[:1]) < 1e-3 and "small signals only" in repr(large)
    both = jax.jit(jax.value_and_grad(cubic))
    slope = (both(100.001)[0] - both(99.999)[0]) / 0.002
    assert both(100.0)[1] == pytest.approx(float(slope), rel=1e-3)


def test_the_mixed_vectors_are_the_harmonics_of_three_tones():
    """For `x' = -x + u + x^2 + 2 u x + 3 x^3 + 4 u x^2`, by harmonic balance on paper."""
    one = np.ones((1, 1))
    H = [jm.hadamard(one, one), jm.hadamard(one, one, one, coefficient=3)]
    system = jm.first_order(
        -one, one, one, H=H, N=[[2 * one, jm.hadamard(one, one, coefficient=4)]]
    )
    model = DomainCoverage(system, (0.1, 10), np.zeros((2, 0)), True, print).surrogate.model
    s, u = np.array([1j, -2.5j, 4j]), np.array([1.0, 0.5, -2])
    v = u / (s + 1)
    others = [(1, 2), (0, 2), (0, 1)]
    pairs = np.array([2 * v[j] * v[k] + 2 * (u[j] * v[k] + u[k] * v[j]) for j, k in others])
    x = pairs / (s.sum() - s + 1)
    triple = (2 * (v + u) * x).sum() + v.prod() * (18 + 8 * (u / v).sum())
    given = [y[:, None] / model.bases[0].scale for y in (v, x)]
    for states, expected in (([given[0], None], pairs), (given, [triple])):
        found = _all_forces(model, u[None, :, None], states, s[None], np.zeros((1, 0)))
        assert relative(found[0], np.array(expected)) < 1e-13


def third_order(system, s):
    """The output at the sum of three tones, with what two quadratic steps add to the cubic one."""
    (quadratic, cubic), parts = system.H, jm.to_numpy(jm.System(system.K, system.B, system.C))

    def solve(z, force):
        return np.linalg.solve(z**2 * parts["M"] + z * parts["D"] + parts["K"], force)

    v = [solve(z, parts["B"][:, 0]) for z in s]
    x = [solve(sum(s) - s[k], 2 * quadratic.apply([v[k - 1], v[k - 2]], None)) for k in range(3)]
    force = 6 * cubic.apply(v, None) + sum(2 * quadratic.apply(y, None) for y in zip(v, x))
    return parts["C"] @ solve(sum(s), force)


def test_mixed_frequencies_bring_the_products_of_different_modes():
    beam, tones = jm.examples.von_karman_beam(16), (330j, 910j, -400j)
    ours = jm.reduce(beam, order=20, band=(30, 3000))
    paper = jm.reduce(beam, ours.points, 20, galerkin=True, weights=ours.weights)
    errors = [relative(third_order(x.rom, tones), third_order(beam, tones)) for x in (ours, paper)]
    assert errors[0] < min(5e-5, errors[1] / 100)
    coverage = DomainCoverage(beam, (30, 3000), np.zeros((2, 0)), True, print)
    model, domain = coverage.surrogate.model, coverage.domain
    quiet, loud = (intermodulation(model, domain, np.array([a])) for a in (1e-3, 1e-2))
    np.testing.assert_allclose(loud.shares / quiet.shares, [10, 100])
    assert np.linalg.norm(loud.loads[0].respond(model), axis=1).max() == pytest.approx(1)


def test_the_beam_has_the_frequency_and_the_stiffening_of_the_textbook():
    beam = jm.examples.von_karman_beam(20).with_solver("dense")
    assert np.abs(jm.poles(beam)).min() == pytest.approx(
        4.730041**2 * (175 / 0.785) ** 0.5, rel=1e-5
    )
    assert beam.transfer(0.0)[0, 0].real == pytest.approx(0.21**3 / 3 / 175, rel=1e-9)
    assert beam.transfer_H((0.0,) * 4)[0, 0].real < 0


def test_initial_states_are_covered_and_checked():
    n, ts = 400, np.geomspace(1e-5, 0.3, 30)
    x, A = (
        np.arange(1, n + 1) / (n + 1),
        n**2 * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)),
    )
    E, C = sp.diags_array(1 + x), np.exp(-200 * (x - 0.7) ** 2)
    system, starts = (
        jm.first_order(A, np.exp(-200 * (x - 0.2) ** 2), C, E=E),
        np.array([np.exp(-900 * (x - 0.8) ** 2), 1.0 * (x > 0.6)]),
    )
    reduction = jm.reduce(system, order=10, x0=starts)
    rates, modes = scipy.linalg.eigh(A.toarray(), E.toarray())
    small, ts = jm.to_numpy(reduction.rom), np.r_[0, ts]
    for x0, reduced in zip(starts, reduction.project(starts)):
        truth = np.exp(np.outer(ts, rates)) @ ((C @ modes) * (modes.T @ E @ x0))
        flows = scipy.linalg.expm(ts[:, None, None] * np.linalg.solve(small["E"], small["A"]))
        error = np.abs(flows @ reduced @ small["C"][0] - truth).max() / np.abs(truth).max()
        assert reduction.error_estimate / 12 < error < reduction.error_estimate < 1.5e-5
    s = 1j * np.geomspace(0.1, 1e4, 30)
    assert relative(reduction.rom.transfer(s), system.transfer(s)) < reduction.error_estimate


def test_project_is_the_oblique_projection_by_the_mass():
    random = np.random.default_rng(0)
    M, K, x0 = np.diag(random.uniform(1, 9, 8)), np.diag(np.arange(1.0, 9)), random.random(8)
    system = jm.second_order(M, K / 9, K, *random.random((2, 8)))
    reduction = jm.reduce(system, jm.log_points(0.1, 3, 6), 3, galerkin=True)
    V, W = np.asarray(reduction.V), np.asarray(reduction.W)
    expected = np.linalg.solve(W.T @ M @ V, W.T @ M @ x0)
    assert relative(reduction.project(x0), expected) < 1e-12
    assert relative(jax.jit(lambda x: reduction.project(x))(jnp.array(x0)), expected) < 1e-12
    with pytest.raises(ValueError, match="`x0` must have 8 values"):
        reduction.project(x0[:3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"amplitude": -1}, "`amplitude` must be a positive"),
        ({"amplitude": 0}, "`amplitude` must be a positive"),
        ({"amplitude": [1, 2, 3]}, "each of the 2 input"),
        ({"amplitude": np.nan}, "`amplitude`"),
        ({"x0": np.ones(5)}, "`x0` must hold one initial state of 10"),
        ({"x0": 1j * np.ones(10)}, "`x0` must be real"),
        (
            {"amplitude": 1, "points": jm.log_points(1, 2, 3)},
            "`amplitude` belongs to the automatic",
        ),
        ({"x0": np.ones(10), "points": jm.log_points(1, 2, 3)}, "`x0` belongs to the automatic"),
    ],
)
def test_bad_sizes_and_states_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jm.reduce(jm.examples.mass_spring(10), order=2, **options)


def test_the_command_reports_a_model_that_blows_up(tmp_path, capsys):
    one = np.eye(2)
    jm.save(
        tmp_path / "a.npz",
        jm.first_order(-np.diag([1.0, 2]), [1, 1], [1, 1], H=jm.hadamard(one, one)),
    )
    words = ["reduce", str(tmp_path / "a.npz"), "-o", str(tmp_path / "b.npz"), "--order", "2"]
    assert main([*words, "--amplitude", "1", "--band", "0.1", "10"]) == 3
    out, err = capsys.readouterr()
    assert "inf of the peak output, in time" in out and "blow up: lower --amplitude" in err
