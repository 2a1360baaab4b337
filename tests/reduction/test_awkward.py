"""The automatic mode on awkward models: a true error, a true verdict, and the physics kept."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import awkward
import jaxmor as jm
import meshes
from jaxmor._model import anonymous
from reference import relative


# Up to 600 states, a model is solved whole. The last seeds have poles that a search can miss.
@pytest.mark.parametrize(
    ("seed", "states"),
    [(k, 0) for k in range(1000, 1024)]
    + [(k, 700) for k in (0, 3, 10, 20, 111, 142, 176, 1003, 1004)],
)
def test_the_error_and_the_verdict_are_true(seed, states):
    outcome = awkward.trial(seed, states)
    assert outcome.holds, outcome


def rod(n):
    return (n + 1) ** 2 * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)).tocsc()


def beside_a_rod(n, A, E, B, C):
    """A heated rod with a small system in parallel."""
    inputs, outputs = np.zeros((2, n))
    inputs[n // 3], outputs[2 * n // 3] = n + 1, 1
    A, E = sp.block_diag([rod(n), A], "csc"), sp.block_diag([sp.eye_array(n), E], "csc")
    return jm.first_order(A, np.r_[inputs, B], np.r_[outputs, C], E=E)


@pytest.mark.parametrize("n", [60, 900])
@pytest.mark.parametrize("index", [1, 2, 3])
def test_a_constant_and_growing_part_is_exact_and_saves(index, n, tmp_path):
    N, ones = 1e-3 * np.eye(index, k=1), np.ones(index)
    system = beside_a_rod(n, -np.eye(index), N, 50 * ones, ones)
    reduction = jm.reduce(system, order=9)
    assert reduction.stable and "kept exactly" in repr(reduction)
    # A far pole that imitated the growth would be among these.
    assert len(jm.poles(reduction.rom)) == 9 - index * (index > 1)
    jm.save(tmp_path / "rom.mat", reduction.rom)
    rom, s = jm.load(tmp_path / "rom.mat"), 1j * np.geomspace(1e9, 1e15, 4)
    exact = 50 * sum((index - k) * (-1e-3 * s) ** k for k in range(index))
    assert np.abs(rom.transfer(s)[:, 0, 0] / exact - 1).max() < 1e-9
    # The rod's own peak is 1/9, far below the constant.
    s = 1j * np.geomspace(1e-2, 1e3, 20)
    gap = 9 * np.abs(rom.transfer(s) - system.transfer(s)).max()
    # A search reads the constant off a circle on which the s² term is 4e8 times that peak. Its
    # rounding errors then exceed those of the truncation.
    assert gap < 1.2 * reduction.error_estimate < (1e-3 if (index, n) == (3, 900) else 1e-4)
    with pytest.raises(ValueError, match="keeps no part exactly"):
        reduction.truncate(5)


@pytest.mark.parametrize(("k", "band"), [(2, None), (4, (1e4, 6e4)), (3, (0.1, 6e4))])
def test_a_free_solid_keeps_its_rigid_motion(k, band):
    M, _, K, B, C = meshes.steel_block(k, clamped=False)
    reduction = jm.reduce(jm.second_order(M, 2e-7 * K, K, B, C), order=16, band=band)
    assert reduction.error_estimate < 0.1
    assert reduction.stable is False and "marginal" in repr(reduction)
    poles = jm.poles(reduction.rom)
    assert (poles == 0).sum() == 6 and np.abs(poles[poles != 0]).min() > 1e4
    rigid = scipy.linalg.eigh(K.toarray(), M.toarray(), subset_by_index=(0, 5))[1]
    assert (
        relative(-1e-8 * anonymous(reduction.rom).transfer(1e-4j), C @ rigid @ rigid.T @ B) < 1e-7
    )


@pytest.mark.parametrize(("n", "gain"), [(100, 1e-3), (900, 0.1)])
def test_a_weak_instability_is_kept_and_named(n, gain):
    system = beside_a_rod(n, [[0.2, 70], [-70, 0.2]], np.eye(2), [gain, 0], [gain, 0])
    with pytest.warns(jm.StabilityWarning, match=r"full model is itself unstable.* 0\.2\+70j"):
        reduction = jm.reduce(system, order=5)
    poles = jm.poles(reduction.rom)
    assert relative(poles[:2], [0.2 - 70j, 0.2 + 70j]) < 1e-9 and poles[2].real < 0
    assert ("sought only" in repr(reduction)) == (n == 900)


def test_flutter_stays_in_a_second_order_model():
    M, K = (x[2:, 2:].copy() for x in awkward.beam(12))
    follower = np.zeros_like(K)
    follower[-2, -1] = 60
    softening = 60 * 12 * sp.diags_array([-1.0, 2, -1], offsets=[-2, 0, 2], shape=K.shape).toarray()
    softening[1::2], softening[-2, -2] = 0, 60 * 12
    K, D, B = K + follower - softening, 1e-4 * K, np.eye(len(K))[:, -2:-1]
    state = np.block([[0 * K, np.eye(len(K))], [-np.linalg.solve(M, K), -np.linalg.solve(M, D)]])
    right = np.sort_complex([z for z in np.linalg.eigvals(state) if z.real > 0])
    with pytest.warns(jm.StabilityWarning, match="keeps them exactly"):
        poles = jm.poles(jm.reduce(jm.second_order(M, D, K, B, B.T), order=9).rom)
    assert len(right) and relative(np.sort_complex(poles[poles.real > 0]), right) < 1e-7


@pytest.mark.filterwarnings("ignore:The parts that are kept exactly are the whole response")
@pytest.mark.parametrize("size", [{"order": 6}, {"error": 1e-3}])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_model_with_only_unstable_poles_is_its_exact_parts(degree, size):
    K = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(6, 6))
    B, C = np.eye(6)[[0, 2]]
    if degree == 1:
        system = jm.first_order(K, B, C)
    else:
        system = jm.second_order(sp.eye_array(6), -0.001 * K, K, B, C)
    with pytest.warns(jm.StabilityWarning, match="keeps them exactly"):
        reduction = jm.reduce(system, **size)
    assert reduction.rom.order == 6 and reduction.stable is False
    assert jm.frequency_error(system, reduction, 1j * np.geomspace(0.01, 5, 50)).max < 1e-10


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
def test_a_model_without_a_response_is_refused():
    system = jm.first_order(-np.eye(2), [1.0, 0], [0, 1.0])
    with pytest.raises(ValueError, match="no input reaches an output"):
        jm.reduce(system, order=1, band=(1, 2))
    with pytest.raises(ValueError, match="no input reaches an output"):
        jm.reduce_adaptive(system, jm.log_points(1, 2, 5), tol=1e-3)


def test_an_order_too_low_for_the_exact_parts_says_so():
    system = jm.first_order(np.diag([1.0, 2, 3, -1, -2]), np.ones(5), np.ones(5))
    with pytest.warns() as caught:
        jm.reduce(system, order=2)
    text = " ".join(str(x.message) for x in caught)
    assert "takes 3 states" in text and "does not keep them exactly" in text


@pytest.mark.filterwarnings("ignore::jaxmor.AccuracyWarning")
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("seed", range(4))
def test_a_stable_model_gives_a_stable_one_at_every_order(seed, degree):
    """Far from normal and cut to a narrow band, where projections are mostly unstable."""
    rng, n = np.random.default_rng(seed), 14
    mix = np.linalg.qr(rng.normal(size=(n, n)))[0]
    T = mix @ (np.diag(rng.uniform(1, 9, n)) + 6 * np.triu(rng.normal(size=(n, n)), 1)) @ mix.T
    B, C = rng.normal(size=(2, n))
    system = (
        jm.first_order(-T, B, C)
        if degree == 1
        else jm.second_order(np.eye(n), 0.1 * np.eye(n), T, B, C)
    )
    for order in (2, 3, 5):
        reduction = jm.reduce(system, order=order, band=(1, 3), galerkin=bool(seed % 2))
        assert reduction.rom.order == order and reduction.stable and jm.is_stable(reduction.rom)
        s = 1j * np.geomspace(1, 3, 400)
        assert jm.frequency_error(system, reduction, s).max < 1.1 * reduction.error_estimate


@pytest.mark.filterwarnings("ignore::jaxmor.AccuracyWarning")
def test_a_nonlinear_model_is_made_stable_too():
    S = np.random.default_rng(7).normal(size=(6, 6))
    A = S @ np.kron(np.diag([1.0, 2, 3]), [[-0.05, 1], [-1, -0.05]]) @ np.linalg.inv(S)
    system = jm.first_order(A, np.ones(6), np.ones(6), N=[0.01 * np.eye(6)])
    reduction = jm.reduce(system, order=4, band=(4, 30), galerkin=True)
    assert reduction.rom.order == 4 and jm.is_stable(reduction.rom)
    with pytest.warns(jm.StabilityWarning):
        jm.reduce(system, reduction.points, 4, weights=reduction.weights, galerkin=True)


def test_the_band_widens_where_the_models_differ_beyond_it(monkeypatch):
    monkeypatch.setattr("jaxmor._reduction.automatic.coverage.scan_band", lambda *_: (1e3, 1e5))
    rates = np.geomspace(1, 1e4, 30)
    system = jm.first_order(-np.diag(rates), rates**0.5, rates**0.5)
    reduction = jm.reduce(system, error=1e-3)
    assert reduction.converged and reduction.band[0] < 1
    assert jm.frequency_error(system, reduction, 1j * np.geomspace(1e-6, 1e9, 90)).max < 1e-3


def test_a_useless_result_warns():
    rates = np.linspace(10, 50, 20)
    system = jm.second_order(np.eye(20), 0.01 * np.eye(20), np.diag(rates**2), np.ones(20), rates)
    with pytest.warns(jm.AccuracyWarning, match=r"error of the reduced model is \d+% of the peak"):
        jm.reduce(system, order=3)


def test_a_loss_factor_is_no_instability():
    M, K = (x[2:, 2:] for x in awkward.beam(15))
    B = np.eye(len(M))[:, -2:-1]
    system = jm.second_order(M, None, K * (1 + 0.05j), B, B.T)
    reduction = jm.reduce(system, error=1e-4)
    assert reduction.stable is None and "frequency-domain" in repr(reduction)
    assert jm.frequency_error(system, reduction, 1j * np.geomspace(0.1, 1e4, 300)).max < 1e-4
    assert jm.reduce(system, jm.log_points(1, 100, 20), 3).stable is None
    with pytest.warns(jm.AccuracyWarning, match="positive frequencies only"):
        assert jm.is_stable(reduction.rom)


def solid():
    return jm.second_order(*meshes.steel_block(3))


def delayed():
    return jm.time_delay(
        rod(400), np.ones(400), np.eye(1, 400, 50), delays={0.1: sp.eye_array(400)}
    )


def descriptor():
    return beside_a_rod(50, -np.eye(2), np.eye(2, k=1), [1, 1], [1, 0])


@pytest.mark.filterwarnings("ignore::jaxmor.AccuracyWarning")
@pytest.mark.parametrize(
    ("build", "band"), [(solid, (2e4, 5e4)), (delayed, (50, 1e3)), (descriptor, None)]
)
def test_the_static_gain_is_kept_to_rounding(build, band):
    system = build()
    plain, kept = (jm.reduce(system, order=5, band=band, keep=keep).rom for keep in (None, "gain"))
    gain = system.transfer(0.0)
    assert kept.order == 5 and relative(kept.transfer(0.0), gain) < 1e-10
    assert relative(plain.transfer(0.0), gain) > 1e-5


def line(cells, shunt=0.0):
    """`E, A, B, D` of an RLC line with a current source and its voltage at one end."""
    step = sp.eye_array(cells) - sp.eye_array(cells, k=-1)
    A = sp.block_array([[-0.02 * sp.eye_array(cells), -step], [step.T, -0.1 * sp.eye_array(cells)]])
    return sp.eye_array(2 * cells), A, np.eye(2 * cells, 1), shunt


@pytest.mark.parametrize("shunt", [0.0, 0.1])
@pytest.mark.parametrize("hidden", [False, True])
def test_passivity_is_kept(shunt, hidden):
    _, A, B, D = line(40, shunt)
    # Other coordinates hide the structure that Galerkin's method would keep.
    T = np.eye(80) + hidden * np.random.default_rng(0).normal(size=(80, 80)) / 12
    system = jm.first_order(np.linalg.solve(T, A @ T), np.linalg.solve(T, B), B.T @ T, D=D)
    plain, kept = (jm.reduce(system, order=7, keep=keep) for keep in (None, "passivity"))
    assert ("passive" in repr(plain)) != hidden
    assert jm.is_passive(kept.rom) and kept.error_estimate < 2.2 * plain.error_estimate
    assert kept.rom.transfer(1j * np.geomspace(1e-4, 1e6, 3000)).real.min() > -1e-12


def test_passivity_is_as_accurate_as_positive_real_truncation():
    iosys, bt = (pytest.importorskip(f"pymor.{x}") for x in ("models.iosys", "reductors.bt"))
    _, A, B, D = line(80, 0.1)
    system = jm.first_order(A, B, B.T, D=D)
    reductor = bt.PRBTReductor(
        iosys.LTIModel.from_matrices(A.toarray(), B, B.T, np.full((1, 1), D))
    )
    ours, theirs = (
        jm.reduce(system, order=20, keep=["passivity"]).rom,
        jm.from_pymor(reductor.reduce(20)),
    )
    errors = [
        jm.frequency_error(system, x, 1j * np.geomspace(1e-4, 1e3, 3000)).max
        for x in (ours, theirs)
    ]
    assert jm.is_passive(ours) and errors[0] <= 2 * errors[1]


def test_both_can_be_kept():
    _, A, B, _ = line(40)
    system = jm.first_order(A, B, B.T)
    rom = jm.reduce(system, order=30, keep=("gain", "passivity")).rom
    assert jm.is_passive(rom) and relative(rom.transfer(0.0), system.transfer(0.0)) < 1e-10


DIAGONAL = -np.diag([1.0, 2, 3, 4])


@pytest.mark.parametrize(
    ("system", "keep", "message"),
    [
        (jm.first_order(DIAGONAL, np.ones(4), np.ones(4)), "speed", "`keep` must be"),
        (
            jm.first_order(DIAGONAL, np.ones(4), [1, -5, 0, 0]),
            "passivity",
            "full model is not passive",
        ),
        (
            jm.first_order(DIAGONAL + 1.5 * np.eye(4), np.ones(4), np.ones(4)),
            "passivity",
            "unstable",
        ),
        (jm.first_order(DIAGONAL, np.eye(4, 2), np.ones(4)), "passivity", "as many outputs"),
        (
            jm.first_order(DIAGONAL + np.eye(4), np.ones(4), np.ones(4)),
            "gain",
            "singular .* at s = 0",
        ),
        (jm.first_order(DIAGONAL, np.eye(4, 3), np.eye(3, 4)), "gain", "takes 3 states"),
        (
            jm.time_delay(DIAGONAL, np.ones(4), np.ones(4), delays={1: np.eye(4) / 9}),
            "passivity",
            "delays",
        ),
    ],
)
def test_keep_says_why_it_cannot(system, keep, message):
    with pytest.raises(ValueError, match=message):
        jm.reduce(system, order=2, keep=keep)


def test_the_circuit_with_a_singular_E_is_stable(data):
    system = jm.load(data / "peec.mat")
    assert jm.is_stable(system) and len(jm.poles(system)) < system.order
