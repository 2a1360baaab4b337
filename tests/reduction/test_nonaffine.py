"""`reduce(build, p=box)`, against dense solves of the built matrices."""

import ctypes
import itertools
import json
import shutil
import subprocess
import warnings
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import jaxmor as jm
from jaxmor._model import FitBasis, fitted, power_blocks
from jaxmor._reduction.nonaffine import builds, search
from jaxmor._reduction.nonaffine.definiteness import kept_definite
from jaxmor._reduction.nonaffine.design import Design
from jaxmor._reduction.nonaffine.fit import MatrixFit

N, BOX, BAND = 24, ([0.7, -0.5], [1.4, 0.5]), (0.2, 6.0)


def springs(k):
    return np.diag(k[:-1] + k[1:]) - np.diag(k[1:-1], 1) - np.diag(k[1:-1], -1)


def rods(p):
    """Two tapered rods on one pair of ports. Their modes cross where the first has the length 1."""
    areas = [np.exp(taper * np.linspace(0, 1, N + 1)) for taper in (p[1], 0)]
    M = np.diag(np.r_[areas[0][1:] * p[0], areas[1][1:]]) / N
    K = scipy.linalg.block_diag(
        *(springs(np.r_[N * area[:-1] / length, 0]) for area, length in zip(areas, (p[0], 1)))
    )
    tips = np.eye(2 * N)[[N - 1, -1]]
    return M, 0.05 * M + 0.002 * K, K, (tips[0] + 0.7 * tips[1])[:, None], tips * [[1], [1e-6]]


def build_rods(p):
    return jm.second_order(*rods(p))


def at(total, s, p):
    """A sum of small matrices, without compiling."""
    terms = zip(total.coefficients, total.matrices)
    return sum(np.asarray(c(s, p))[..., None, None] * x.to_host() for c, x in terms)


def response(system, s, p=None):
    values = at(system.C, s, p) @ np.linalg.solve(at(system.K, s, p), at(system.B, s, p))
    return values + (0 if system.D is None else at(system.D, s, p))


def samples(box, count):
    (lower, upper), random = np.reshape(box, (2, -1)), np.random.default_rng(7)
    inside = random.uniform(lower, upper, (count, len(lower)))
    return np.vstack([list(itertools.product(*zip(lower, upper))), inside])


def true_error(build, rom, box, omega, count=6):
    def error(p):
        exact = response(build(p), 1j * omega)
        sizes = (
            np.linalg.norm(x, 2, axis=(1, 2)) for x in (response(rom, 1j * omega, p) - exact, exact)
        )
        return next(sizes).max() / next(sizes).max()

    return max(map(error, samples(box, count)))


@pytest.fixture(scope="module")
def crossing():
    calls = []

    def build(p):
        calls.append(p)
        return build_rods(p).named(inputs=["force"])

    return jm.reduce(build, p=BOX, error=1e-2, band=BAND), np.array(calls)


def test_crossing_modes_meet_the_error_at_each_parameter(crossing):
    result, calls = crossing
    assert result.converged and result.stable and result.band == BAND and result.rom.order < 15
    assert len(calls) == len(np.unique(calls, axis=0)) <= 80
    assert f"builds          {len(calls)}\n" in repr(result) and "force" in repr(result.rom)
    assert result.factorizations >= len(calls)
    # The corners were built, and not fitted to.
    for corner in samples(BOX, 0):
        assert (calls == corner).all(axis=1).any()
        assert not (np.asarray(result.points.p) == corner).all(axis=1).any()
    worst = weak = 0
    for p in np.vstack([samples(BOX, 10), [1.0, 0.0]]):
        M, _, K, _, _ = rods(p)
        tops = np.sqrt(scipy.linalg.eigvalsh(K, M))
        s = 1j * np.r_[np.linspace(*BAND, 30), tops[tops < BAND[1]]]
        exact = response(build_rods(p), s)
        gaps = np.abs(response(result.rom, s, p) - exact).max(axis=0) / np.abs(exact).max(axis=0)
        worst, weak = max(worst, gaps[0, 0]), max(weak, gaps[1, 0])
    assert result.error_estimate / 4 < worst < min(1e-2, 2 * result.error_estimate)
    assert weak < 0.1


def test_symmetry_and_definiteness_hold_over_the_box(crossing):
    for p in samples(BOX, 30):
        for matrix in power_blocks(crossing[0].rom.K, p, (0, 1, 2)):
            assert np.array_equal(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0


def test_a_fit_that_dips_between_definite_samples_is_raised():
    box, p = np.array([[-1.0], [1.0]]), np.array([[-1.0], [-0.5], [0.5], [1.0]])
    basis, trend = (FitBasis(box, 0.0 * k, k) for k in (np.array([[0], [2]]), np.array([[0]])))
    matrices = np.array([np.diag([0.45, 1]), np.diag([0.5, 0])])  # diag(p^2 - 0.05, 1)
    fit = MatrixFit(basis, np.eye(2), matrices, np.ones(2), 0.0, trend, np.eye(2), [])
    kept = kept_definite(fit, Design(box), p, fit(p))
    assert fit(np.zeros(1))[0, 0] < 0 < kept(np.zeros(1))[0, 0]
    assert kept(np.zeros(1))[1, 1] == pytest.approx(1)
    assert kept_definite(fit, Design(box), p / 10, fit(p / 10)) is None


def test_the_gradient_is_that_of_the_built_models(crossing):
    rom, p, s = crossing[0].rom, np.array([1.1, 0.2]), np.array([0.8j])
    slope = jax.jit(jax.grad(lambda p: jnp.abs(rom.transfer(s, p)[0, 0, 0])))(p)
    sizes = [
        [abs(response(build_rods(p + h * e), s)[0, 0, 0]) for e in np.eye(2)] for h in (1e-5, -1e-5)
    ]
    np.testing.assert_allclose(slope, np.subtract(*sizes) / 2e-5, rtol=0.02)


def test_a_file_needs_no_function(crossing, tmp_path):
    rom, p, s = crossing[0].rom, np.array([0.9, -0.3]), 1j * np.linspace(*BAND, 5)
    jm.save(tmp_path / "rom.jaxmor", rom)
    loaded = jm.load(tmp_path / "rom.jaxmor")
    np.testing.assert_array_equal(response(loaded, s, p), response(rom, s, p))
    with pytest.warns(jm.AccuracyWarning, match="outside"):
        jm.poles(loaded, [1.41, 0.0])
    # The formula of docs/format.md.
    with zipfile.ZipFile(tmp_path / "rom.jaxmor") as archive:
        manifest = json.loads(archive.read("jaxmor.json"))
        (entry,) = manifest["K"][1]["coefficient"]["functions"]
        fit = {key: np.load(archive.open(name)) for key, name in entry.items()}
    x = np.array([np.log(0.9 / np.sqrt(0.98)) / np.log(2) * 2, -0.6])
    terms = np.exp(fit["rates"] @ x) * np.cos(fit["degrees"] * np.arccos(x)).prod(axis=1)
    assert manifest["version"] == 4 and not manifest["functions"]
    assert terms @ fit["weights"] == pytest.approx(float(rom.K.coefficients[1].gain(p)))


@pytest.mark.parametrize(
    "box, degree", [([[1.0], [0.0]], 1), ([[0.0], [np.inf]], 1), ([[0.0], [1.0]], 10**9)]
)
def test_a_damaged_fit_is_refused(box, degree, tmp_path):
    sound = FitBasis(np.array([[0.0], [1.0]]), np.zeros((1, 1)), np.ones((1, 1), int))
    system = jm.first_order(jm.affine((fitted(sound, [1.0]), -1.0)), 1.0, 1.0)
    jm.save(tmp_path / "sound.jaxmor", system)
    with zipfile.ZipFile(tmp_path / "sound.jaxmor") as old:
        (entry,) = json.loads(old.read("jaxmor.json"))["K"][1]["coefficient"]["functions"]
        changes = {entry["box"]: np.array(box), entry["degrees"]: np.array([[degree]])}
        with zipfile.ZipFile(tmp_path / "damaged.jaxmor", "w") as new:
            for name in old.namelist():
                with new.open(name, "w") as file:
                    np.save(file, changes[name]) if name in changes else file.write(old.read(name))
    with pytest.raises(ValueError, match=r"functions\[0\].* must be"):
        jm.load(tmp_path / "damaged.jaxmor")


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_exported_c_follows_the_built_model(crossing, tmp_path):
    jm.export(tmp_path / "rom.c", crossing[0].rom, dt=0.05)
    command = ["cc", "-shared", "-fPIC", "rom.c", "-o", "rom.so", "-lm"]
    subprocess.run(command, cwd=tmp_path, check=True)
    library, state = ctypes.CDLL(str(tmp_path / "rom.so")), ctypes.create_string_buffer(10**6)
    p, ts, y, ys = (1.2, 0.3), 0.05 * np.arange(201), (ctypes.c_double * 2)(), [0.0]
    assert library.rom_init(state, (ctypes.c_double * 2)(*p)) == 0
    for ends in itertools.pairwise(np.sin(ts)):
        assert library.rom_step(state, *(ctypes.byref(ctypes.c_double(u)) for u in ends), y) == 0
        ys.append(y[0])
    M, D, K, B, C = rods(p)
    A = np.vstack([np.eye(2 * N, 4 * N, 2 * N), -np.linalg.solve(M, np.c_[K, D])])
    full = A, np.r_[0 * B, np.linalg.solve(M, B)], np.c_[C, 0 * C][:1], 0
    exact = scipy.signal.lsim(full, np.sin(ts), ts)[1]
    assert np.abs(ys - exact).max() < 1e-2 * np.abs(exact).max()


def beam(p, count=20):
    """A shear-deformable cantilever of the thickness p[0]. It locks on fixed vectors."""
    h, K = 1 / count, np.zeros((2 * count + 2, 2 * count + 2))
    t = p[0] * np.exp(-0.5 * np.sqrt(p[0] / 0.01) * np.linspace(0, 1, count))
    bend, shear = np.array([0, -1, 0, 1]) / h, np.array([-1 / h, -0.5, 1 / h, -0.5])
    for i in range(count):
        block = t[i] ** 3 / 12 * np.outer(bend, bend) + t[i] / 3 * np.outer(shear, shear)
        K[2 * i : 2 * i + 4, 2 * i : 2 * i + 4] += 2.7e7 * h * block
    M, tip = np.diag(h * np.c_[t, t**3 / 12].ravel()), np.eye(2 * count)[-2]
    return jm.second_order(M, 2 * M, K[2:, 2:], M @ np.resize([1.0, 0], 2 * count), None, Cv=tip)


def test_bases_that_move_say_so(monkeypatch):
    monkeypatch.setattr(builds, "_ROOM", 0)  # As for a large model, which is built again.
    calls, box, omega = [], (0.007, 0.013), np.linspace(10, 400, 391)
    result = jm.reduce(lambda p: calls.append(p) or beam(p), p=box, order=4, band=(10, 400))
    assert result.rom.order == 4 and result.converged is None and result.error_estimate < 1e-2
    assert len(np.unique(calls)) < len(calls) and f"builds          {len(calls)}\n" in repr(result)
    assert true_error(beam, result.rom, box, omega, 2) < 2 * result.error_estimate
    centre = beam(np.sqrt([0.007 * 0.013]))
    projected = response(jm.project(centre, result.V, result.W), 1j * omega)
    exact = response(centre, 1j * omega)
    assert np.abs(projected - exact).max() < 1e-2 * np.abs(exact).max()
    for call in (lambda: result.project(np.ones(40)), lambda: result.reconstruct(np.ones(4))):
        with pytest.raises(ValueError, match="V and W change with p"):
            call()


def fin(length, film, taper=0.0, flow=0.0):
    area = np.exp(taper * np.linspace(0, 1, N + 1))
    A = springs(np.r_[0, N * area[1:-1] / length, 0]) + film * length / N * np.eye(N)
    A = A + flow * (np.eye(N) - np.eye(N, k=-1))
    return -A, np.eye(N)[0], np.eye(N)[[0, -1]], np.diag(area[1:] * length / N)


def test_a_delayed_unsymmetric_model_with_a_feedthrough():
    def build(p):
        A, B, C, E = fin(1.0, 2.0, p[0], flow=3.0)
        mixing = np.eye(N) + 3 * np.eye(N, k=N - 1)  # Now no symmetric part is definite.
        plain = jm.time_delay(mixing @ A, B, C, E=mixing @ E, delays={0.5: -0.3 * mixing @ E})
        # At the centre this summand is left out.
        return jm.System(plain.K, plain.B, plain.C, D=np.sin(p) * [[0.01], [0]] if p[0] else None)

    result = jm.reduce(build, p=(-1, 1), error=1e-2, band=(0.1, 30))
    assert result.converged and result.stable and not result.galerkin and result.rom.order < N / 2
    assert (
        true_error(build, result.rom, (-1, 1), np.geomspace(0.1, 30, 60))
        < 2 * result.error_estimate
    )


def test_an_affine_model_is_recognized_from_few_builds():
    calls, box = [], ([0.5, 1.0, 0.0], [2.0, 3.0, 1.0])

    def build(p):
        calls.append(p)
        A, B, C, E = fin(*p[:2])
        # The number of summands and their scalars hide p, and the last parameter does nothing.
        halves = [(0.5, A), (0.5 / p[0], p[0] * A)]
        return jm.first_order(jm.affine(*halves) if p[0] > 1 else A, B, C, E=E)

    result = jm.reduce(build, p=box, error=1e-6, band=(0.1, 100))
    assert len(calls) <= 12 and "affine in monomials" in repr(result)
    assert result.rom.n_parameters == 3 and len(result.rom.K.matrices) == 3
    assert true_error(build, result.rom, box, np.geomspace(0.1, 100, 20)) < 1e-5


def test_a_response_may_vanish_in_the_box():
    def build(p):
        return jm.first_order(-np.exp(p[0]), np.sin(p[0]), 1.0)

    result = jm.reduce(build, p=(-1, 1), error=1e-2, band=(0.1, 10))
    assert result.converged
    assert true_error(build, result.rom, (-1, 1), np.geomspace(0.1, 10, 9)) < 1e-2


def test_a_jump_and_an_instability_are_reported(monkeypatch):
    monkeypatch.setattr(search, "_BUILDS_PER_PARAMETER", 12)

    def build(p):
        return jm.first_order(np.diag([-1.0 if p[0] < 0.9 else -3.0, 0.5]), [1.0, 1.0], [1.0, 1.0])

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = jm.reduce(build, p=(0, 1), error=1e-3, band=(0.1, 10))
    messages = {warning.category: str(warning.message) for warning in caught}
    assert "was not met" in messages[jm.AccuracyWarning] and "p = [" in messages[jm.AccuracyWarning]
    assert "has such a pole too" in messages[jm.StabilityWarning]
    assert result.converged is False and result.stable is False and result.error_estimate > 1e-2


def lag(size=1, **terms):
    return jm.first_order(-np.eye(size), np.ones(size), np.ones(size), **terms)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda p: p[3], r"raised IndexError at p = \[0.5\]"),
        (lambda p: np.eye(2), r"must return a jaxmor System, but gave ndarray at p = \[0.5\]"),
        (lambda p: lag(1 + int(p[0] > 0.5)), r"keep its size .* at p = \[0.5\], and 2 states"),
        (lambda p: lag(N=[np.eye(1)]), r"nonlinear one at p = \[0.5\]"),
        (lambda p: lag(E=jm.affine((jm.parameter(0), 1.0))), "parameters of its own at p"),
        (lambda p: jm.time_delay(-1.0, 1.0, 1.0, delays={1 + p[0]: 0.1}), "another delay .* at p"),
        (lambda p: jm.System(jm.structured((lambda s, _: s + 1, 1.0)), 1.0, 1.0), "function of s"),
    ],
)
def test_a_bad_build_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jm.reduce(build, p=(0, 1), error=1e-2, band=BAND)


@pytest.mark.parametrize(
    "options, message",
    [
        *(
            ({name: 1}, f"`{name}` does not apply")
            for name in ("amplitude", "inputs", "x0", "points")
        ),
        ({"p": None}, "`p` is missing"),
        ({"p": (1, 1)}, "single point"),
        ({"order": 1}, "exactly one of `order` and `error`"),
        ({"order": 2, "error": None}, "only 1 states"),
    ],
)
def test_arguments_that_do_not_apply_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jm.reduce(lambda p: lag(), **{"p": (0, 1), "error": 1e-2} | options)
