"""A reduced model after a jump of p, from a state, in the whole field and outside its band."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import jaxmor as jm

N = 320
X = np.arange(1, N + 1) / (N + 1)
SECOND = (N + 1) ** 2 * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(N, N))
HEATER, SENSOR = np.exp(-90 * (X - 0.8) ** 2), np.eye(N)[130]
COOLING = sp.diags_array(1.0 * (X < 0.35))


def outside(match):
    return pytest.warns(jm.AccuracyWarning, match=match)


def rod(cooling=0.0):
    return jm.first_order(jm.affine((0.3, SECOND), (-cooling, COOLING)), HEATER, SENSOR)


def string(spring=0.0):
    n = 60
    I = np.eye(n)
    K = n**2 * (2 * I - np.eye(n, k=1) - np.eye(n, k=-1))
    stiffness = jm.affine((1, K), (spring, n * np.diag(I[22])))
    return jm.second_order(I, 0.4 * I + 2e-3 * K, stiffness, I[9], I[41], Cv=0.02 * I[30])


def state_space(system, p=None):
    parts = {k: x.toarray() if sp.issparse(x) else x for k, x in jm.to_numpy(system, p).items()}
    if "A" in parts:
        E = parts.get("E", np.eye(system.order))
        return np.linalg.solve(E, parts["A"]), np.linalg.solve(E, parts["B"])[:, 0], parts["C"][0]
    K, D, B = (np.linalg.solve(parts["M"], parts[key]) for key in "KDB")
    A = np.block([[0 * K, np.eye(len(K))], [-K, -D]])
    return A, np.r_[0 * B[:, 0], B[:, 0]], np.r_[parts["C"][0], parts["Cv"][0]]


def free_outputs(A, C, x0, ts):
    rates, modes = np.linalg.eig(A)
    return np.exp(np.outer(ts, rates)) @ ((C @ modes) * np.linalg.solve(modes, x0))


def after_a_jump(system, before, after, ts):
    """From the steady state under a constant input, which goes on."""
    (A1, B1, _), (A2, B2, C) = state_space(system, before), state_space(system, after)
    old, new = np.linalg.solve(-A1, B1), np.linalg.solve(-A2, B2)
    return C @ new + free_outputs(A2, C, old - new, ts)


@pytest.mark.parametrize(
    ("system", "box", "options"),
    [
        (rod(jm.parameter(0)), (0.5, 3e4), {"error": 2e-4}),
        (rod(jm.parameter(0)), (0, 900), {"order": 9, "galerkin": True}),
        (string(jm.parameter(0)), (0.1, 40), {"error": 1e-3}),
    ],
)
def test_the_error_covers_a_jump_of_the_parameters(system, box, options):
    reduction = jm.reduce(system, p=box, **options)
    ts = np.r_[np.geomspace(1e-7, 1, 150), np.linspace(1, 15, 300)]
    errors = []
    for before, after in itertools.permutations(box):
        true = after_a_jump(system, before, after, ts)
        gaps = after_a_jump(reduction.rom, before, after, ts) - true
        errors.append(abs(gaps).max() / abs(true).max())
    assert max(errors) < 1.5 * reduction.error_estimate < 1.5 * options.get("error", 0.05)
    assert "after a jump" in repr(reduction) and max(errors) > reduction.error_estimate / 30


def test_a_jump_that_leaves_the_band_warns_and_a_slow_change_does_not(tmp_path):
    jm.save(tmp_path / "a", jm.reduce(string(jm.parameter(0)), error=1e-4, p=(1, 40), band=(1, 20)))
    rom, ts = jm.load(tmp_path / "a"), np.linspace(0, 30, 3001)
    u = np.sin(3 * ts) * np.sin(np.pi * ts / 30) ** 4
    jm.simulate(rom, u, ts, lambda t: 20 + t / 30, dt=0.01)
    with outside(r"p\[0\] jumps from 1 to 40"):
        jm.simulate(rom, u, ts, lambda t: jnp.where(t < 15, 1.0, 40.0), dt=0.01)


@pytest.fixture(scope="module")
def from_bumps():
    bumps = np.exp(-400 * (X - np.c_[[0.2, 0.55]]) ** 2)
    return jm.reduce(rod(), error=1e-4, x0=bumps), bumps


def test_every_state_that_project_takes_gives_the_promised_outputs(from_bumps):
    reduction, bumps = from_bumps
    V, ts = np.asarray(reduction.V), np.geomspace(1e-6, 3, 120)
    A, _, C = state_space(rod())
    rates, modes = np.linalg.eigh(A)
    states = [*bumps, 3 * bumps[0] - bumps[1], *V.T, *modes.T[-6:], np.ones(N), 1.0 * (X > 0.4)]
    taken = []
    for k, x0 in enumerate(states):
        try:
            reduced = reduction.project(x0)
        except ValueError as refusal:
            assert "`x0=`" in str(refusal)
            continue
        true = np.exp(np.outer(ts, rates)) @ ((C @ modes) * (x0 @ modes))
        small, _, output = state_space(reduction.rom)
        assert abs(free_outputs(small, output, reduced, ts) - true).max() < 3e-4 * abs(true).max()
        taken.append(k)
    assert taken[:3] == [0, 1, 2] and len(states) - 1 not in taken
    assert not np.any(reduction.project(np.zeros(N)))


def test_a_start_is_refused_after_loading_under_jit_and_after_truncation(from_bumps, tmp_path):
    reduction, bumps = from_bumps
    jm.save(tmp_path / "a", reduction, bases=True)
    loaded, step = jm.load(tmp_path / "a"), 1.0 * (X > 0.4)
    assert np.allclose(loaded.project(bumps), reduction.project(bumps))
    assert loaded.field_error == reduction.field_error
    with pytest.raises(ValueError, match="row 1 of `x0`"):
        loaded.project(np.stack([bumps[0], step]))
    with pytest.raises(Exception, match="not made to start from that state"):
        jax.block_until_ready(jax.jit(lambda x: loaded.project(x))(step))
    with pytest.raises(ValueError, match="`x0=`"):
        jm.reduce(rod(), order=6).truncate(5).project(step)


def test_a_nonlinear_model_does_not_start_from_a_multiple_of_a_checked_state():
    I, hot = sp.eye_array(N), 4 * np.sin(np.pi * X)
    system = jm.first_order(0.3 * SECOND, HEATER, SENSOR, H=[jm.hadamard(I, I, I, left=-I)])
    reduction = jm.reduce(system, error=1e-2, x0=hot, band=(0.1, 100))
    assert reduction.project(hot).shape == (reduction.rom.order,)
    with pytest.raises(ValueError, match="`x0=`"):
        reduction.project(5 * hot)


def test_the_field_has_its_own_error_and_is_fitted_where_that_helps():
    reduction = jm.reduce(rod(), order=3)
    (A, B, _), (small, drive, _) = state_space(rod()), state_space(reduction.rom)
    s = 1j * np.geomspace(1e-2, 1e4, 25)
    true = np.array([scipy.linalg.solve(z * np.eye(N) - A, B) for z in s])
    reduced = np.array([np.linalg.solve(z * np.eye(3) - small, drive) for z in s])
    with outside("whole state is off.*`field=True`"):
        fitted = abs(reduction.reconstruct(reduced) - true).max() / abs(true).max()
    assert reduction.field_error / 2 < fitted < 1.1 * reduction.field_error
    assert fitted < 0.9 * abs(reduced @ reduction.V.T - true).max() / abs(true).max()
    assert f"{reduction.field_error:.1e}" in repr(reduction)


@pytest.fixture(scope="module")
def narrow():
    return jm.reduce(string(), error=1e-3, band=(14, 23)).rom


def test_frequencies_outside_a_given_band_warn(narrow, tmp_path):
    narrow.transfer(1j * np.array([14, -20, 23]))
    jm.forced_response(narrow, 1.0, (15, 22))
    jm.save(tmp_path / "a", narrow)
    for rom, s in (narrow, 0.0), (narrow, 13.9j), (jm.load(tmp_path / "a"), [20j, 24j]):
        with outside("outside the band 14 to 23"):
            rom.transfer(s)
    with outside("frequency 40 rad/s"):
        jax.block_until_ready(jax.jit(lambda rom, s: rom.transfer(s))(narrow, 40j))
    with outside("frequency 12 rad/s"):
        jm.forced_response(narrow, 1.0, (12, 22))
    # Without a band, or down from one in which the response is static, all was checked.
    jm.reduce(rod(), error=1e-3).rom.transfer([0, 1e12j])
    jm.reduce(rod(), error=1e-3, band=(1e-2, 1e2)).rom.transfer(0.0)


TS = np.linspace(0, 20, 4001)
INPUTS = {
    "faded in": np.sin(18 * TS) * np.sin(np.pi * TS / 20) ** 4,
    "switched on": np.sin(18 * TS),
    "switched off": np.sin(18 * TS) * np.sin(np.pi * TS / 20) ** 4 * (TS < 9),
    "a step": np.ones_like(TS),
    "too slow": np.sin(3 * TS) * np.sin(np.pi * TS / 20) ** 4,
    "too fast": np.sin(70 * TS) * np.sin(np.pi * TS / 20) ** 4,
}


@pytest.mark.parametrize("name", INPUTS)
def test_an_input_warns_if_and_only_if_it_leaves_the_band(narrow, name):
    true = jm.simulate(string(), INPUTS[name], TS).y
    for run in jm.simulate, jax.jit(jm.simulate):
        with warnings.catch_warnings(record=True, action="always") as caught:
            y = jax.block_until_ready(run(narrow, INPUTS[name], TS).y)
        is_wrong = abs(y - true).max() > 3e-3 * abs(true).max()
        assert is_wrong == bool(caught) == (name != "faded in")


def test_a_step_is_no_cause_for_a_warning_if_the_band_holds_the_dynamics():
    rom = jm.reduce(rod(), error=1e-3, band=(1e-2, 1e4)).rom
    ts = np.linspace(0, 4, 200)
    true = jm.simulate(rod(), np.ones(200), ts).y
    for u in np.ones(200), lambda t: 1.0:
        assert abs(jm.simulate(rom, u, ts).y - true).max() < 1e-3 * true.max()


def test_a_model_for_small_signals_warns_where_its_terms_take_over(tmp_path):
    """`x' = -2 x - x^3 + u` has the kernels `1 / 2` and `1 / 16` at rest, which meet at `8^0.5`."""
    system = jm.first_order(-2.0, 1.0, 1.0, H=[jm.kronecker(-np.eye(1), 3)])
    jm.save(tmp_path / "a", jm.reduce(system, order=1))
    rom, ts = jm.load(tmp_path / "a"), np.linspace(0, 1, 5)
    jm.simulate(rom, np.full(5, 2.7), ts, dt=0.1)
    with outside("reaches 3, .* small signals only.* at 2.8.*`amplitude`"):
        jm.simulate(rom, np.full(5, -3.0), ts, dt=0.1)
