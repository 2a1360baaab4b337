"""`load` on MATLAB, Matrix Market and NumPy files that other tools wrote."""

import gzip
import io
import pathlib
import struct
import sys
import tracemalloc
import warnings
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from jaxmor._io.formats.matlab5 import read_matlab5
from jaxmor._io.loading import load
from jaxmor._model.plain.export import to_numpy

n, m, q = 5, 2, 3
A, E, M, K, G, N1, N2 = np.random.default_rng(0).integers(1, 100, (7, n, n)).astype(float)
B, C, V, D = A[:, :m] + 1, E[:q] + 1, M[:q] + 1, K[:q, :m] + 1
EMPTY, N = np.zeros((0, 0)), np.hstack([N1, N2])
FIRST, SECOND = {"A": A, "B": B, "C": C}, {"M": M, "K": K, "B": B}


def cell(*items):
    array = np.empty((1, len(items)), object)
    for i, item in enumerate(items):
        array[0, i] = item
    return array


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def check(system, **expected):
    """The named matrices are as given, E is otherwise the identity, and the others are zero."""
    found = to_numpy(system)
    assert set(expected) <= set(found)
    for key, value in found.items():
        wanted = expected.get(key, np.eye(system.order) if key == "E" else 0)
        np.testing.assert_array_equal(dense(value), wanted, err_msg=key)


def write_hdf5(group, name, value):
    """MATLAB's v7.3 layout."""
    h5py = pytest.importorskip("h5py")
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, field in value.items():
            write_hdf5(node, key, field)
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=np.uint16([list(value.encode())]).T), "char"
    elif sp.issparse(value):
        node, kind, value = group.create_group(name), "double", sp.csc_array(value)
        node.attrs["MATLAB_sparse"], node["jc"] = value.shape[0], value.indptr.astype("u8")
        if value.nnz:
            node["data"], node["ir"] = value.data, value.indices.astype("u8")
    elif (value := np.atleast_2d(value)).dtype == object:
        store = group.file.require_group("#refs#")
        references = [[write_hdf5(store, str(len(store)), item).ref] for item in value[0]]
        node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
    elif not value.size:
        node, kind = group.create_dataset(name, data=np.uint64(value.shape)), "double"
        node.attrs["MATLAB_empty"] = 1
    else:
        if value.dtype.kind == "c":
            value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        node, kind = group.create_dataset(name, data=value.T, compression="gzip"), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def write(path, variables, version="7", edit=None):
    if version == "npz":
        with path.open("wb") as file:
            np.savez_compressed(file, **{key: dense(v) for key, v in variables.items()})
    elif version == "7.3":
        with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                write_hdf5(file, name, value)
            if edit:
                edit(file)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    else:
        scipy.io.savemat(path, variables, appendmat=False, do_compression=version == "7")
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model"


@pytest.mark.parametrize("version", ["5", "7", "7.3", "npz"])
@pytest.mark.parametrize("store", [np.uint8, np.int16, np.float32, sp.csc_array])
def test_storage(path, version, store):
    variables = FIRST | {"E": E, "D": D}
    check(load(write(path, {k: store(v) for k, v in variables.items()}, version)), **variables)


ZERO = sp.csc_array((n, n))
UNRELATED = {"N": 5, "m": 2, "k": 3, "e": np.ones(n), "b": np.ones(n), "H": C, "H2": 0.3, "tau": 2}
CASES = {
    "lower case": ({"a": A, "b": B, "c": C, "e": E, "d": D}, FIRST | {"E": E, "D": D}),
    "mixed case": (
        {"A": A, "b": B[:, 0], "c": C[:1].T, "d": 4},
        {"A": A, "B": B[:, :1], "C": C[:1], "D": 4},
    ),
    "logical": (FIRST | {"E": E > 50}, FIRST | {"E": E > 50}),
    "sparse logical": (FIRST | {"E": sp.csc_array(E > 50)}, FIRST | {"E": E > 50}),
    "complex": (FIRST | {"A": A + 1j * E}, FIRST | {"A": A + 1j * E}),
    "empty": (FIRST | {"E": EMPTY, "D": EMPTY, "N": EMPTY}, FIRST),
    "scalars": (FIRST | {"D": 0, "E": 1, "Ts": 0}, FIRST),
    "unrelated": (FIRST | UNRELATED | {"note": "text", "Ad": G, "Bd": B, "info": {"a": 1}}, FIRST),
    "one state": ({"A": -1, "B": [1, 2], "C": 3}, {"A": -1, "B": [[1, 2]], "C": 3}),
    "struct": ({"sys": FIRST | {"E": E}, "w": B}, FIRST | {"E": E}),
    "SuiteSparse": ({"Problem": {"A": A, "aux": {"B": B, "C": C, "E": E}}}, FIRST | {"E": E}),
    "M-M.E.S.S.": ({"eqn": {"A_": A, "E_": E, "B": B, "C": C}}, FIRST | {"E": E}),
    "N from 1": (FIRST | {"N1": N1, "n2": N2}, FIRST | {"N": N}),
    "N from 0": (FIRST | {"N_0": N1, "N_1": N2}, FIRST | {"N": N}),
    "last N": (FIRST | {"N2": N2, "N1": ZERO}, FIRST | {"N": np.hstack([0 * N1, N2])}),
    "N cells": (FIRST | {"N": cell(N1, sp.csc_array(N2))}, FIRST | {"N": N}),
    "empty cell": (FIRST | {"N": cell(EMPTY, N2)}, FIRST | {"N": np.hstack([0 * N1, N2])}),
    "N pages": (FIRST | {"N": np.dstack([N1, N2])}, FIRST | {"N": N}),
    "N stack": (FIRST | {"N": np.stack([N1, N2])}, FIRST | {"N": N}),
    "N blocks": (FIRST | {"N": sp.csc_array(N)}, FIRST | {"N": N}),
    "delay": (FIRST | {"Ad": G, "tau": 2}, FIRST | {"Ad1": G, "delays": [2]}),
    "undamped": (SECOND | {"C": C, "E": 2e11, "D": 0}, SECOND | {"C": C}),
    "damping D": (SECOND | {"D": G, "C": C, "Cv": V}, SECOND | {"D": G, "C": C, "Cv": V}),
    "damping E": (SECOND | {"E": G, "Cp": C, "D": D}, SECOND | {"D": G, "C": C, "feedthrough": D}),
    "damping C": (SECOND | {"C": G, "Cp": C}, SECOND | {"D": G, "C": C}),
    "velocities": (SECOND | {"C": G, "Cv": V}, SECOND | {"D": G, "Cv": V}),
    "all states": (SECOND | {"C": A, "D": G}, SECOND | {"D": G, "C": A}),
}


@pytest.mark.parametrize("version", ["7", "7.3"])
@pytest.mark.parametrize("case", CASES)
def test_usual_names(path, case, version):
    variables, expected = CASES[case]
    check(load(write(path, variables, version)), **expected)


def test_quadratic_term(path):
    H, x = np.random.default_rng(1).standard_normal((n, n * n)), B[:, 0]
    found = to_numpy(load(write(path, FIRST | {"H": sp.csc_array(H)})))["H2"]
    np.testing.assert_allclose(found @ np.kron(x, x), H @ np.kron(x, x))


SQUARE = {"M": M, "K": K, "B": A, "C": E, "D": G}
AMBIGUOUS = [
    ({"S": A, "B": B, "C": C}, r"no matrix A.*S \(5x5\), B \(5x2\)", {"A": "S"}, FIRST),
    ({"A": A, "B": B}, 'C is missing.*"B.T"', {"C": "B.T"}, FIRST | {"C": B.T}),
    ({"A": A, "F": B, "C": C}, "B is missing", {"B": "f"}, FIRST),
    (FIRST | {"C": C.T}, '5 columns.*"C": "C.T"', {"C": "C.T"}, FIRST),
    (FIRST | {"M": M}, "M may be the mass", {"E": "M"}, FIRST | {"E": M}),
    (FIRST | {"M": M}, "M may be the mass", {"E": None}, FIRST),
    (FIRST | SECOND, "more than one model", {"K": "K"}, SECOND | {"C": C}),
    (FIRST | {"a": G}, "more than one model", {"A": "A"}, FIRST),
    ({"x": FIRST, "y": FIRST | {"B": 2 * B}}, '"A": "x.A"', {"A": "x.A"}, FIRST),
    (FIRST | {"E": B}, r"E must be a 5x5 matrix, but it is E \(5x2\)", {"E": None}, FIRST),
    (FIRST | {"E": "steel"}, "E must be.*text", {"E": None}, FIRST),
    (FIRST | {"D": 2}, "D must be a 3x2", {"D": None}, FIRST),
    (FIRST | {"B": A[0], "C": A[1], "d": 2}, "number d may be D", {"D": "d"}, None),
    (FIRST | {"Ts": 0.1}, r"discrete-time model \(Ts = 0.1\)", {"Ts": None}, FIRST),
    ({"sys": FIRST | {"dt": True}}, "discrete-time.*sys.dt", {"Ts": None}, FIRST),
    (FIRST | {"N1": N1}, "which of the 2 input", {"N": ["N1", None]}, None),
    (FIRST | {"N": N1}, "N must be 5x10", {"N": None}, FIRST),
    (FIRST | {"N": cell(N1)}, "1 bilinear matrices for 2", {"N": None}, FIRST),
    (FIRST | {"N": N, "N1": G, "N2": G}, "Both N and", {"N": "N"}, FIRST | {"N": N}),
    (FIRST | {"H": np.ones((n * n, n))}, "H must be a 5x25", {"H": "H.T"}, None),
    (FIRST | {"delays": [1, 2], "Ad1": G}, r"2 delay\(s\) for 1", {"delays": None}, FIRST),
    (SECOND | {"C": G}, "damping or the output", {"C": "C"}, SECOND | {"C": G}),
    (SECOND | {"C": C, "Cp": V}, "each be the output", {"C": "Cp"}, SECOND | {"C": V}),
    (SECOND | {"C": C, "D": G, "E": E}, "each be the damping", {"D": "E"}, None),
    (SECOND | {"C": C, "delays": 1}, "only for a first-order", {"delays": None}, None),
    (SQUARE, "both the damping and the feedthrough", {"D": "D"}, SQUARE),
]


@pytest.mark.parametrize("variables, message, names, expected", AMBIGUOUS)
def test_names_settle_what_is_refused(path, variables, message, names, expected):
    with pytest.raises(ValueError, match=message):
        load(write(path, variables))
    system = load(path, names=names)
    if expected:
        check(system, **expected)


@pytest.mark.parametrize(
    "variables, version, message",
    [
        (FIRST | {"A": B}, "7", "A must be a square matrix"),
        (FIRST | {"B": B * np.nan}, "7", "`B` contains NaN"),
        (FIRST | {"InputDelay": [0, 1]}, "7", "`InputDelay` is not zero"),
        (FIRST | {"B": A, "N": np.ones((n, n, n))}, "npz", "Any axis"),
        (FIRST | {"E": np.array([{}])}, "npz", "pickled object, which is never read"),
    ],
)
def test_refusals(path, variables, version, message):
    with pytest.raises(ValueError, match=message):
        load(write(path, variables, version))


def test_plain_alpha_is_not_taken_silently(path):
    with pytest.raises(ValueError, match="alpha may be a fractional order, or unrelated"):
        load(write(path, FIRST | {"alpha": 0.5}))
    check(load(path, names={"alpha": None}), **FIRST)
    check(load(path, names={"alpha": "alpha"}), **FIRST, alpha=0.5)


@pytest.mark.parametrize(
    "keywords, error, message",
    [
        ({"names": ["A"]}, TypeError, "`names` must map"),
        ({"names": {"stiff": "A"}}, ValueError, "unknown role 'stiff'"),
        ({"names": {"A": A}}, TypeError, "must be a variable's name"),
        ({"names": {"A": "S"}}, ValueError, r"'S', which matches no variables. Found: A \(5x5"),
        ({"names": {"A": "A", "Cv": "C"}}, ValueError, "first-order model does not have"),
        ({"functions": [abs]}, TypeError, "`functions` must map"),
    ],
)
def test_bad_arguments(path, keywords, error, message):
    with pytest.raises(error, match=message):
        load(write(path, FIRST), **keywords)


def test_not_a_model(path):
    with pytest.raises(TypeError, match="`path` must be a string"):
        load(3)
    with pytest.raises(FileNotFoundError, match="no Matrix Market files with this stem"):
        load(path)
    with pytest.raises(ValueError, match="folder has no Matrix Market files"):
        load(path.parent)
    for content, message in [
        (b"", "it is empty"),
        (b"1,2\n3,4\n", "not a jaxmor, MATLAB"),
        (b"# Created by Octave 9", "save -v7"),
        (gzip.compress(b"MATLAB"), "unpack"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            load(path)


def test_missing_h5py(path, monkeypatch):
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[hdf5\]".*pip install h5py'):
        load(path)


@pytest.mark.parametrize("name", ["building", "cdplayer", "heat", "iss"])
def test_benchmarks_match_their_published_responses(data, name):
    found = {k: dense(v) for k, v in to_numpy(load(data / f"{name}.mat")).items()}
    published = scipy.io.loadmat(data / f"{name}.mat", variable_names=["w", "mag"])
    for w, mag in zip(published["w"][::25, 0], published["mag"][::25]):
        F = found["C"] @ np.linalg.solve(1j * w * found["E"] - found["A"], found["B"])
        np.testing.assert_allclose(abs(F).ravel("F"), mag, atol=1e-9 * published["mag"].max())


def test_rail_is_not_guessed(data):
    with pytest.raises(ValueError, match=r"no matrix A.*M_GAMMA \(1357x1357\).*first_order"):
        load(data / "rail_1357.mat")


def test_files_written_by_matlab_read_as_in_scipy():
    folder = pathlib.Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    files = [
        f for f in folder.glob("test*.mat") if f.read_bytes()[124:128] in (b"\0\1IM", b"\1\0MI")
    ]
    if not files:
        pytest.skip("SciPy is installed without its sample files")
    compared = 0
    for file in [*files, *folder.glob("logical_sparse.mat")]:
        with warnings.catch_warnings(action="ignore"):
            reference = scipy.io.loadmat(file)
        for variable in read_matlab5(file.read_bytes()):
            if variable.read:
                name, *fields = variable.name.split(".")
                expected = reference[name]
                for field in fields:
                    expected = expected[0, 0][field]
                np.testing.assert_array_equal(dense(variable.read()), dense(expected))
                compared += 1
    assert compared > 30


def write_set(folder, pattern, variables, encode=str.encode):
    for name, value in variables.items():
        scipy.io.mmwrite(buffer := io.BytesIO(), value, symmetry="AUTO")
        content = encode(buffer.getvalue().decode())
        file = folder / pattern.format(name)
        file.write_bytes(gzip.compress(content) if file.suffix == ".gz" else content)


@pytest.mark.parametrize("pattern", ["rod_1.{}", "rod_1_{}.mtx", "rod_1.{}.gz", "rod_1-{}.mtx.gz"])
def test_market_sets(tmp_path, pattern):
    write_set(tmp_path, pattern, FIRST | {"A": sp.coo_array(A), "e": E, "N_1": N1, "N_2": N2})
    for other in ("rod_1.C.names", "rod_1.m", "README"):
        (tmp_path / other).write_text("unrelated")
    for path in (tmp_path, tmp_path / "rod_1", tmp_path / pattern.format("N_2")):
        check(load(path), **FIRST, E=E, N=N)


def test_market_sets_side_by_side(tmp_path):
    write_set(tmp_path, "rod.{}", FIRST)
    write_set(tmp_path, "rod_fine.{}", FIRST | {"E": E})
    write_set(tmp_path, "beam{}.mtx", {"": A, "_B": B, "_C": C, "_mass": E})
    check(load(tmp_path / "rod"), **FIRST)
    with pytest.raises(ValueError, match="several models: 'beam', 'rod', 'rod_fine'"):
        load(tmp_path)
    for member in ("beam.mtx", "beam_mass.mtx"):
        check(load(tmp_path / member, names={"A": "beam.mtx", "E": "mass"}), **FIRST, E=E)
    write_set(tmp_path, "rod.{}.gz", {"B": B})
    with pytest.raises(ValueError, match="rod.B and rod.B.gz could each be B"):
        load(tmp_path / "rod")


@pytest.mark.parametrize("store", [np.asarray, sp.coo_array])
@pytest.mark.parametrize("matrix", [A + A.T, A - A.T, A + A.T + 1j * (E - E.T), A.astype(int)])
def test_market_symmetries(tmp_path, store, matrix):
    write_set(tmp_path, "{}.mtx", FIRST | {"A": store(matrix)})
    check(load(tmp_path), **FIRST | {"A": matrix})


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: text.replace("\n", "\n\n% é\n").replace(" ", "\t").encode("cp1252"),
        lambda text: text.replace("E", "D").upper().strip().encode(),
    ],
)
def test_market_spellings(tmp_path, encode):
    write_set(tmp_path, "m.{}", FIRST | {"A": sp.coo_array(A / 1024)}, encode)
    check(load(tmp_path / "m"), **FIRST | {"A": A / 1024})


def test_market_pattern(tmp_path):
    write_set(tmp_path, "m.{}", FIRST)
    (tmp_path / "m.E").write_text("%%MatrixMarket matrix coordinate pattern symmetric\n5 5 1\n1 5")
    check(load(tmp_path), **FIRST, E=np.eye(n, k=4) + np.eye(n, k=-4))


GENERAL = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "`m.E` has no complete Matrix Market header"),
        ("5 5 1\n1 1 1", "must start with a line like"),
        (GENERAL + "5 5\n", "Line 2 of `m.E` must give the rows, columns and entries"),
        (GENERAL + "5 5 2\n1 1 1\n", "declares 2 entries but has 1"),
        (GENERAL + "5 5 1\n1 1 1\n2 2 1\n", "declares 1 entries but has 2"),
        (GENERAL + "5 5 2\n1 1 1\n2 2", "line 4 of `m.E` must be 3 number"),
        (GENERAL + "5 5 1\n1 1 1,5\n", "line 3.*decimal points.*1,5"),
        (GENERAL + "5 5 1\n0 1 1\n", "indices count from 1"),
        (GENERAL + "5 5 1\n1 1 nan\n", "`m.E` contains NaN"),
        (GENERAL.replace("general", "symmetric") + "5 5 2\n1 2 1\n2 1 1\n", "both triangles"),
    ],
)
def test_bad_market_member(tmp_path, text, message):
    write_set(tmp_path, "m.{}", FIRST)
    (tmp_path / "m.E").write_text(text)
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "m.A")


def test_truncated_gzip(tmp_path):
    write_set(tmp_path, "m.{}.gz", FIRST)
    (file := tmp_path / "m.B.gz").write_bytes(file.read_bytes()[:-6])
    with pytest.raises(ValueError, match="truncated or corrupt: gzip"):
        load(tmp_path)


@pytest.mark.parametrize("version", ["5", "7", "7.3", "npz"])
def test_truncated(path, version):
    content = write(path, FIRST | {"w": np.arange(9.0)}, version).read_bytes()
    for length in (60, 131, len(content) // 2 + 1, len(content) - 9):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="truncated or corrupt"):
            load(path)


@pytest.mark.parametrize("version", ["5", "7", "npz"])
def test_any_damaged_byte_is_harmless_or_reported(path, version):
    variables = FIRST | {"A": sp.csc_array(A)}
    content = write(path, variables if version == "npz" else {"s": variables}, version).read_bytes()
    for position in range(0, len(content), 3):
        path.write_bytes(content[:position] + b"\xee" + content[position + 1 :])
        try:
            system = load(path)
        except ValueError as error:
            assert str(error).startswith("Cannot load")
        else:
            if version != "5":
                check(system, **FIRST)


def refused_at_once(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "name, sizes, message",
    [
        ("A", f"{10**12} {10**12} 1", "more states than the limit of 16,777,216"),
        ("B", f"5 {10**12} 1", "more inputs or outputs than the limit"),
        ("A", f"5 5 {10**12}", "above the limit of 268,435,456"),
        ("A", f"5 5 {10**8}", "more than it can hold"),
    ],
)
def test_absurd_market_header(tmp_path, compress, name, sizes, message):
    write_set(tmp_path, "m.{}", FIRST)
    (tmp_path / f"m.{name}").write_bytes(compress(f"{GENERAL}{sizes}\n1 1 1\n".encode()))
    refused_at_once(tmp_path, message)


@pytest.mark.parametrize("columns, message", [(10**7, "corrupt"), (10**9, "the limit")])
def test_absurd_binary_header(path, columns, message):
    content = write(path, FIRST, "5").read_bytes()
    path.write_bytes(content.replace(struct.pack("ii", n, m), struct.pack("ii", n, columns)))
    refused_at_once(path, message)

    write(path, {"A": A, "C": C}, "npz")
    with zipfile.ZipFile(path, "a") as archive, archive.open("B.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (n, columns)}
        np.lib.format.write_array_header_1_0(member, header)
    refused_at_once(path, message)

    write(path, {"A": A, "C": C}, "7.3", lambda f: f.create_dataset("B", (columns, n), "f8"))
    refused_at_once(path, message)


def test_absurd_compressed_variable(path):
    packed = zlib.compress(struct.pack("II", 14, 2**32 - 8))
    path.write_bytes(write(path, FIRST).read_bytes() + struct.pack("II", 15, len(packed)) + packed)
    refused_at_once(path, "declares 4,294,967,288")
