"""The native format, the exports, and `to_numpy`."""

import functools
import json
import os
import pathlib
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._io.loading import load
from jaxmor._io.saving import save
from jaxmor._model import Motion, force
from jaxmor._model.plain.export import to_numpy

n, m, q = 4, 2, 3
random = np.random.default_rng(0)
A, E, G, M = random.standard_normal((4, n, n))
B, C, V, D, H = (random.standard_normal(s) for s in [(n, m), (q, n), (q, n), (q, m), (n, n * n)])
x, u = random.standard_normal(n), random.standard_normal(m)
P, I = jm.parameter, sp.eye_array(n)
FIXTURE = pathlib.Path(__file__).parent / "fixtures" / "version1.jaxmor"


def kron(*vectors):
    return functools.reduce(np.kron, vectors)


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.jaxmor"


def polynomial_system():
    terms = [
        jm.kronecker(H, 2, P(0)),
        jm.kronecker(sp.csr_array(H * (H > 0)), 2),
        jm.hadamard(C, V, C, left=V.T),
        jm.hadamard(I, I, I, coefficient=-2),
    ]
    N = [None, [jm.affine((P(0), G)), jm.hadamard(A, E)]]
    return jm.first_order(jm.affine((1, A), (P(0) * P(1), G)), B, C, E=E, D=D, H=terms, N=N)


SYSTEMS = {
    "polynomial": polynomial_system,
    "complex": lambda: jm.first_order(jm.affine((0.1 + 2j, A)), B + 1j, sp.csr_array(C)),
    "second order": lambda: jm.second_order(M, G, A, B, C, Cv=V, N=[G, E]),
    "undamped": lambda: jm.second_order(M, None, A, B, None, Cv=V),
    "one state": lambda: jm.second_order(1, 2, 3, 4, 5, H=jm.hadamard(6, 7), N=[8]),
    "delay": lambda: jm.time_delay(A, B, C, delays={k / 7: k * G for k in range(11, 0, -1)}),
    "fractional": lambda: jm.fractional(A, B, C, alpha=1 / 3, E=E),
    "sparse": lambda: jm.examples.chafee_infante(70),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_native_round_trip_is_exact(path, name):
    save(path, system := SYSTEMS[name]())
    (leaves, tree), (loaded, loaded_tree) = map(jax.tree.flatten, (system, load(path)))
    assert tree == loaded_tree
    for a, b in zip(leaves, loaded):
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_export_reads_back(tmp_path, name, suffix):
    system = SYSTEMS[name]() if name != "sparse" else jm.examples.heated_rod(70)
    p = [0.7, 1.3][: system.n_parameters] or None
    save(tmp_path / f"m{suffix}", system, p=p)
    before, after = to_numpy(system, p), to_numpy(load(tmp_path / f"m{suffix}"))
    assert list(before) == list(after)
    z = np.linspace(1, 2, system.order)
    for key in before:
        # Only the polynomial counts, not how it is spread over equal monomials.
        probes = {"H2": kron(z, z), "H3": kron(z, z, z), "N_deg2": kron(u, z, z)}
        a, b = (v[key] @ probes[key] if key in probes else dense(v[key]) for v in (before, after))
        np.testing.assert_allclose(a, b, rtol=1e-12)


def test_to_numpy_polynomial():
    found = to_numpy(polynomial_system(), [2, 3])
    assert list(found) == ["E", "A", "B", "C", "D", "H2", "H3", "N", "N_deg2"]
    for value, expected in [
        *zip((found[key] for key in "EABCD"), (E, A + 6 * G, B, C, D)),
        (found["H2"] @ kron(x, x), (2 * H + H * (H > 0)) @ kron(x, x)),
        (found["H3"] @ kron(x, x, x), V.T @ ((C @ x) ** 2 * (V @ x)) - 2 * x**3),
        (found["N"] @ kron(u, x), 2 * u[1] * G @ x),
        (found["N_deg2"] @ kron(u, x, x), u[1] * (A @ x) * (E @ x)),
    ]:
        assert type(value) is np.ndarray
        np.testing.assert_allclose(value, expected, rtol=1e-12)


def test_to_numpy_structures():
    for system, expected in [
        (SYSTEMS["second order"](), {"M": M, "D": G, "K": A, "C": C, "Cv": V, "feedthrough": 0}),
        (SYSTEMS["fractional"](), {"E": E, "A": A, "alpha": 1 / 3}),
        (jm.time_delay(A, B, C, delays={2: G, 1: M}), {"delays": [2, 1], "Ad1": G, "Ad2": M}),
        (jm.System(jm.structured((lambda s, p: 2 * s, E)), B, C), {"E": 2 * E, "A": 0}),
    ]:
        for key, value in expected.items():
            np.testing.assert_array_equal(to_numpy(system)[key], value)


def test_large_sparse_matrices_stay_sparse(tmp_path):
    size = 20_000
    I, b = sp.eye_array(size), np.ones(size)
    cubic = [jm.hadamard(I, I, I), jm.hadamard(I, I, I, left=2 * I)]
    system = jm.first_order(-I, b, b, H=cubic, N=[[I, jm.hadamard(I, I)]])
    found = to_numpy(system)
    assert all(found[key].nnz == size for key in ("E", "A", "H3", "N", "N_deg2"))
    assert found["H3"][1, size**2 + size + 1] == 3
    save(tmp_path / "m.jaxmor", system)
    assert (tmp_path / "m.jaxmor").stat().st_size < 100_000
    for suffix in ("mat", "npz"):
        with pytest.raises(ValueError, match="above the limit.*native format"):
            save(tmp_path / f"m.{suffix}", system)


def test_other_tools_read_the_exports(tmp_path):
    save(tmp_path / "first.npz", jm.first_order(A, B, C))
    np.testing.assert_array_equal(np.load(tmp_path / "first.npz")["A"], A)
    save(tmp_path / "second.MAT", SYSTEMS["second order"]())
    variables = scipy.io.loadmat(tmp_path / "second.MAT", appendmat=False)
    for key, value in {"M": M, "E": G, "K": A, "Cp": C, "Cv": V, "D": 0}.items():
        np.testing.assert_array_equal(variables[key], value)
    save(tmp_path / "first.mat", jm.first_order(A, B, C, E=E, D=D))
    model = pytest.importorskip("pymor.models.iosys").LTIModel.from_mat_file(tmp_path / "first.mat")
    expected = C @ np.linalg.solve(2j * E - A, B) + D
    np.testing.assert_allclose(model.transfer_function.eval_tf(2j), expected)


@pytest.mark.parametrize(
    "K, B, message",
    [
        ([(lambda s, p: jnp.sqrt(s), A)], [(1, B)], "K depends on s through the function"),
        ([(lambda s, p: s**3, A), (1, E)], [(1, B)], r"K has the terms s\^3, 1"),
        ([(lambda s, p: s**2, A), (jm.delay(2), E)], [(1, B)], r"s\^2, exp\(-2 s\)"),
        ([(lambda s, p: s, A)], [(jm.delay(1), B)], "B depends on s"),
    ],
)
def test_export_refuses_other_structures(tmp_path, K, B, message):
    with pytest.raises(ValueError, match=message + ".*native format"):
        save(tmp_path / "m.mat", jm.System(jm.structured(*K), jm.structured(*B), C))
    assert not os.listdir(tmp_path)


def test_solver_override_is_kept_and_an_automatic_choice_is_not(path):
    system = jm.examples.chafee_infante(70)
    for given, stored in [(system, None), (system.with_solver("banded"), "banded")]:
        save(path, given)
        assert load(path).solver == given.solver
        assert json.loads(zipfile.ZipFile(path).read("jaxmor.json"))["solver"] == stored


def test_reduction_and_suffixes(tmp_path):
    rom = jm.first_order(A, B, C)
    reduction = jm.Reduction(rom, None, None, None, None, n, False, 0)
    save(tmp_path / "plain", reduction)
    assert os.listdir(tmp_path) == ["plain"]
    assert eqx.tree_equal(load((tmp_path / "plain").rename(tmp_path / "misnamed.mat")), rom)


def test_functions_are_asked_for_and_checked(path):
    first, second = (lambda s, p: jnp.sqrt(s + p[1])), (lambda s, p: jnp.tanh(s))

    def weight(p):
        return jnp.exp(p[0])

    K = jm.structured((first, A), (second, E), (first, G))
    save(path, jm.System(K, jm.affine((weight, B)), C))
    with pytest.raises(ValueError, match=r"lacks 'lambda_1', 'lambda_2'\..*summand 2 of K"):
        load(path, functions={"weight": weight})
    functions = {"lambda_1": first, "lambda_2": second, "weight": weight}
    save(path, load(path, functions=functions))
    system = load(path, functions=functions)
    np.testing.assert_allclose(system.K(1j, [1, 2]), np.sqrt(2 + 1j) * (A + G) + np.tanh(1j) * E)
    np.testing.assert_allclose(system.B(0, [1, 2]), np.e * B)
    load(path, functions=functions | {"weight": lambda p: 1 / jnp.exp(-p[0])})
    for wrong, error, message in [
        ({"lambda_1": second, "lambda_2": first}, ValueError, "'lambda_1'.* is not the function"),
        ({"weight": lambda p: 1.00001 * weight(p)}, ValueError, "at a stored point it gives"),
        ({"weight": first}, ValueError, "calling it raised TypeError"),
        ({"weight": lambda p: jnp.ones(2)}, ValueError, "returns 2 values, not 1"),
        ({"weight": 3}, TypeError, "must be a function"),
    ]:
        with pytest.raises(error, match=message):
            load(path, functions=functions | wrong)


def test_modules_of_one_class_are_told_apart(path):
    class Decay(eqx.Module):
        rate: jax.Array

        def __call__(self, p):
            return jnp.exp(-self.rate * p[0])

    slow, fast = Decay(jnp.array(1.0)), Decay(jnp.array(2.0))
    save(path, system := jm.first_order(jm.affine((slow, A), (fast, G)), B, C))
    loaded = load(path, functions={"Decay_1": slow, "Decay_2": fast})
    assert len(jax.tree.leaves(loaded)) == len(jax.tree.leaves(system))
    with pytest.raises(ValueError, match="Decay_2"):
        load(path, functions={"Decay_1": slow, "Decay_2": slow})


def square(x):
    return x * x[::-1]


def rhs(x, u, p):
    return -x + p[0] * x**2 + u[0] * x**2 + u[1]


def gain(p):
    return jnp.cos(p[0])


def test_expansion_round_trip(path):
    def f(x, u, p):
        return -x + x**2 * (1 + u[0])

    save(path, system := jm.from_rhs(f, np.zeros(2), 0.0, np.ones(2), degree=3))
    assert eqx.tree_equal(load(path, functions={"f": f}), system)
    with pytest.raises(ValueError, match=r"not the function of \(x,u,p\)"):
        load(path, functions={"f": lambda x, u, p: -x + x**2})


def test_version_1_file():
    """The file has every layout and kind of term. It must never be written again."""
    system = load(FIXTURE, functions={"square": square, "rhs": rhs, "gain": gain})
    T = np.array([[2.0, -1, 0], [-3, 2, -1], [0, -3, 2]])
    F, s, p, x = (
        np.arange(9.0).reshape(3, 3),
        0.5 + 2j,
        np.array([0.3, 1.7]),
        np.array([1.0, 2, -3]),
    )
    K = s**2 * np.eye(3) + p[0] * p[1] * s**-0.5 * T + (1 + 2j) * np.exp(-1.5 * s) * F
    np.testing.assert_allclose(system.K(s, p), K)
    np.testing.assert_allclose(system.B(s, p), np.cos(p[0]) * F[:, :2])
    np.testing.assert_allclose(system.C(s, p), [[1, 0, 2]])
    np.testing.assert_allclose(system.D(s, p), [[4, 5]])
    H = np.arange(27.0).reshape(3, 9) @ kron(x, x) + F @ ((T @ x) * x * x) + square(x) + p[0] * x**2
    N = 2 * (T @ x + x**2) + 3 * p[1] * np.array([x[2], 0, 0])
    found = jax.jit(force)(system, Motion(x, np.array([2.0, 3])), p)
    np.testing.assert_allclose(found, H + N)
    assert (system.solver, system.n_parameters) == ("sparse", 2)


def test_function_term_is_written_out():
    found = to_numpy(jm.first_order(A, B, C, H=jm.polynomial(square, 2)))
    np.testing.assert_allclose(found["H2"] @ kron(x, x), square(x))


@pytest.mark.parametrize(
    "keys, value, message",
    [
        (["version"], 5, "format version 5.*up to 4. Upgrade jaxmor"),
        (["states"], 10**12, "`manifest.states` must be an integer from 1 to 16,777,216"),
        (["states"], 5, r"K\[0\].matrix.shape` must be \[5, 5\]"),
        (["K"], [], "not empty"),
        (["K", 0], {}, "with the key 'coefficient'"),
        (["K", 0, "coefficient", "power"], 10**9, "power` must be an integer"),
        (["K", 0, "coefficient", "scale"], float("nan"), "finite number"),
        (["K", 0, "coefficient", "tau"], -1, "not negative"),
        (["K", 0, "matrix", "values"], "gone.npy", "no member `gone.npy`"),
        (["B", 0, "matrix", "values"], "arrays/0.npy", "cannot be a float64 array of shape"),
        (["H", 0, "kind"], "other", "must be 'product' or"),
        (["H", 0, "coefficient", "power"], 1, "independent of s"),
    ],
)
def test_bad_manifest(path, keys, value, message):
    save(path, polynomial_system())
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["jaxmor.json"])
    functools.reduce(lambda node, key: node[key], keys[:-1], manifest)[keys[-1]] = value
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"jaxmor.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)
    with pytest.raises(ValueError, match=message):
        load(path)


def test_damaged_native_file(path):
    save(path, jm.first_order(A, B, C))
    with pytest.raises(ValueError, match="`names` does not apply"):
        load(path, names={"A": "A"})
    content = path.read_bytes()
    for damaged in (content[:-30], content[:300] + bytes(8) + content[308:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or corrupt"):
            load(path)


@pytest.mark.parametrize("suffix", [".jaxmor", ".mat", ".npz"])
@pytest.mark.parametrize("failure", [OSError("disk full"), KeyboardInterrupt()])
def test_failed_save_leaves_the_old_file(tmp_path, monkeypatch, suffix, failure):
    def fail(descriptor):
        raise failure

    (path := tmp_path / f"m{suffix}").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        save(path, jm.first_order(A, B, C))
    assert path.read_bytes() == b"old" and os.listdir(tmp_path) == [path.name]


def test_save_keeps_links_and_permissions(path):
    path.touch(0o600)
    (link := path.with_name("link")).symlink_to(path)
    save(link, jm.first_order(A, B, C))
    assert link.is_symlink() and load(path).order == n and path.stat().st_mode & 0o777 == 0o600


def test_bad_save_arguments(path):
    system, export = polynomial_system(), path.with_suffix(".mat")
    broken = eqx.tree_at(lambda s: s.B.matrices[0].data, system, jnp.asarray(B * np.nan))
    for call, error, message in [
        (lambda: save(system, path), TypeError, "`path` must be a string"),
        (lambda: save(path, A), TypeError, "`system` must be a jaxmor System"),
        (lambda: save(path.parent, system), IsADirectoryError, "is a folder"),
        (lambda: save(path / "m", system), FileNotFoundError, "does not exist"),
        (lambda: save(path, system, p=[1, 2]), ValueError, "`p` is for .mat and .npz"),
        (lambda: save(export, system), ValueError, "Fix them with `p`.*native format"),
        (lambda: save(export, system, p=1), ValueError, "`p` has 1 value"),
        (lambda: save(path, broken), ValueError, "NaN or Inf in summand 1 of B"),
        (lambda: save(export, broken, p=[1, 2]), ValueError, "`B` contains NaN"),
        (lambda: jax.jit(lambda s: save(path, s))(system), TypeError, "`system` is traced"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert not os.listdir(path.parent)
