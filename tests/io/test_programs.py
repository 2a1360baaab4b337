"""What finite-element programs write: formats, sets, ports, and nothing lost in silence."""

import io
import pathlib
import re
import sys
import tarfile
import warnings
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from scipy import signal

import exports
import jaxmor as jm
from jaxmor._cli import main
from reference import relative

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
]

# The last direction has no mass, so a list of entries does not show the size of M.
M = sp.diags_array([1.5, 2, 2.25, 1, 3, 0.5, 1, 2, 0])
K = sp.diags_array([-0.25, -1.125, 4e3, -1.125, -0.25], offsets=[-4, -1, 0, 1, 4], shape=(9, 9))
LABELLED = ["abaqus-nodes", "calculix", "punch"]
FIXTURES = pathlib.Path(__file__).parent / "fixtures"


def write(folder, files):
    for name, text in files.items():
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / next(iter(files))


def assert_is_the_model(system, drive=(0,)):
    parts = jm.to_numpy(system)
    np.testing.assert_array_equal(parts["M"], M.toarray())
    np.testing.assert_array_equal(parts["K"], K.toarray())
    np.testing.assert_array_equal(parts["B"], np.eye(9)[:, drive])


def frequencies(system, count):
    parts = {name: sp.coo_array(x).toarray() for name, x in jm.to_numpy(system).items()}
    return lowest(parts["M"], parts["K"], count)


def lowest(M, K, count, shift=1e3):
    inverted = scipy.linalg.eigh(M, K + shift * M, eigvals_only=True)[::-1][:count]
    return np.sqrt(np.abs(1 / inverted - shift))


@pytest.mark.parametrize("kind", exports.KINDS)
def test_each_format_however_it_was_saved(kind, tmp_path):
    files = exports.files(kind, M, K)
    for change in (
        lambda text: text,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: "\ufeff" + text,
        lambda text: text.encode("utf-16"),
        lambda text: "\n" + text.replace("\n", "\n\n") + "  \n",
        lambda text: re.sub(r"e(?=[-+]\d)", "D", text),
        lambda text: text.rstrip(),
    ):
        write(tmp_path, {name: change(text) for name, text in files.items()})
        for name in files:
            assert_is_the_model(jm.load(tmp_path / name, drive=0))
    if kind in LABELLED:
        system = jm.load(tmp_path / name, drive=["103:2", 8], sense="101:3", rayleigh=(2, 0.5))
        assert_is_the_model(system, (4, 8))
        np.testing.assert_array_equal(jm.to_numpy(system)["C"], np.eye(9)[[2]])
        np.testing.assert_allclose(jm.to_numpy(system)["D"], (2 * M + 0.5 * K).toarray())
        with pytest.raises(ValueError, match="`sense` has '103:5'.* That node has 103:1, 103:2"):
            jm.load(tmp_path / name, drive=0, sense="103:5")


@pytest.mark.parametrize("kind", exports.KINDS)
def test_random_damage_gives_an_error_or_a_valid_model(kind, tmp_path):
    files, random, refused = exports.files(kind, M, K), np.random.default_rng(0), 0
    for _ in range(120):
        name = random.choice(list(files))
        data, junk = files[name].encode(), random.choice(list(b"0123456789 .,-e\n*\0\xff"), 3)
        at, length = random.integers(len(data)), random.choice([0, 1, 3, 40, 10**6])
        data = data[:at] + bytes(junk[: random.integers(4)].tolist()) + data[at + length :]
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                system = jm.load(write(tmp_path, files | {name: data}), drive=0)
            assert all(np.isfinite(matrix.data).all() for matrix in system.K.matrices)
        except ValueError as error:
            assert str(error).startswith("Cannot load"), error
            refused += 1
    assert refused > 30


def test_what_calculix_wrote():
    """The fixtures come from CalculiX 2.23; `bar.inp` is the input, and has the frequencies."""
    system = jm.load(FIXTURES / "calculix" / "bar", drive="12:3")
    printed = re.search(r"rad/s: (.*)", (FIXTURES / "calculix" / "bar.inp").read_text())[1]
    np.testing.assert_allclose(frequencies(system, 3), np.array(printed.split(), float), rtol=1e-6)


@pytest.mark.parametrize(("name", "unit"), [("rotorDiscTestSTIF1.mtx", 10), ("rotorAnsys", 1)])
def test_the_rotors(data, name, unit):
    found = frequencies(jm.load(data / "rotor" / name, drive=0), 9)
    assert found[:6].max() < 1e-3 * found[6]
    np.testing.assert_allclose(found[6:], unit * np.array([657.454, 657.454, 1180.13]), rtol=1e-5)
    with pytest.raises(ValueError, match="several models: 'rotorAnsysStiff.*'rotorDiscTestSTIF1"):
        jm.load(data / "rotor")


def test_the_wing_from_the_file_to_a_reduced_model(data, tmp_path, capsys):
    from pyyeti.nastran.bulk import rddmig

    frames, rom = rddmig(str(data / "maewing.pch"), ["kaax", "maax"]), tmp_path / "rom.mat"
    rows = frames["kaax"].index
    mass = frames["maax"].reindex(index=rows, columns=rows, fill_value=0).to_numpy()
    with pytest.warns(UserWarning, match=r"Not used.*VAX \(426x1\), MUG1T"):
        system = jm.load(data / "maewing.pch", drive="101:3", rayleigh=(0.1, 1e-5))
    expected = lowest(mass, frames["kaax"].to_numpy(), 20)
    np.testing.assert_allclose(frequencies(system, 20), expected, rtol=1e-8, atol=1e-3)
    flags = [
        "--drive",
        "101:3",
        "--rayleigh",
        "0.1",
        "1e-5",
        "--band-hz",
        "1",
        "100",
        "--error",
        "1e-4",
    ]
    # The ten digits of the file leave its K indefinite, and that is not to be hidden.
    assert np.linalg.eigvalsh(frames["kaax"])[0] < -1e-12 * frames["kaax"].to_numpy().max()
    assert main(["reduce", str(data / "maewing.pch"), "-o", str(rom), *flags]) == 1
    out, err = capsys.readouterr()
    assert "6.28319 to 628.319 rad/s (1 to 100 Hz)" in out and "may be rigid motions" in err
    s = 2j * np.pi * np.geomspace(1, 100, 40)
    assert relative(jm.load(rom).transfer(s), system.transfer(s)) < 1e-4


def test_the_samples_of_the_libraries():
    import pyyeti
    from ansys.mapdl.reader import examples, read_binary
    from pyyeti.nastran import op4

    path = pathlib.Path(pyyeti.__file__).parent / "tests" / "nas2cam_extseout" / "inboard.op4"
    with pytest.warns(UserWarning, match="Not used"):
        parts = jm.to_numpy(jm.load(path, drive=0))
    np.testing.assert_array_equal(parts["K"], op4.read(str(path))["kxx"])
    dofs, stiffness, _ = read_binary(examples.fullfile).load_km(sort=True)
    free = np.flatnonzero(stiffness.diagonal())
    with pytest.warns(UserWarning, match="63 of 963 rows are empty"):
        parts = jm.to_numpy(
            jm.load(examples.fullfile, drive=f"{dofs[free[7], 0]}:{dofs[free[7], 1] + 1}")
        )
    whole = (stiffness + sp.triu(stiffness, 1).T).toarray()[np.ix_(free, free)]
    np.testing.assert_array_equal(parts["K"].toarray(), whole)
    assert sp.coo_array(parts["B"]).row.tolist() == [7]


def test_a_missing_library_gives_its_install_command(tmp_path, monkeypatch):
    for module in ("pyyeti", "ansys.mapdl.reader"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r'pip install "\.\[nastran\]"'):
        jm.load(write(tmp_path, exports.files("op4", M, K)), drive=0)
    assert_is_the_model(jm.load(write(tmp_path, exports.files("punch", M, K)), drive=0))
    with pytest.raises(ImportError, match="pip install ansys-mapdl-reader"):
        jm.load(write(tmp_path, {"a.full": np.array([100, 0, 4, 0], "<i4").tobytes()}), drive=0)


@pytest.mark.parametrize(("key", "part"), [("ntermDl", "damping"), ("ncefull", "constraint")])
def test_an_ansys_file_is_not_read_in_part(key, part, monkeypatch):
    from ansys.mapdl.reader import examples, full

    class WithMore(full.FullFile):
        def __init__(self, path):
            super().__init__(path)
            self._header[key] = 1

    monkeypatch.setattr(full, "FullFile", WithMore)
    with pytest.raises(ValueError, match=f"{part} .* cannot be read. Write .* with .EXPORT"):
        jm.load(examples.fullfile, drive=100)


def test_sets_are_paired_by_name(tmp_path):
    other = {"K_55.mtx": exports.market(2 * K), "M_55.mtx": exports.market(M)}
    write(tmp_path, other | {"K_301.mtx": exports.market(K), "M_301.mtx": exports.market(M)})
    assert_is_the_model(jm.load(tmp_path / "M_301.mtx", drive=0))
    files = exports.files("abaqus", M, K) | {"jobDMPV1.mtx": exports.coordinates(3 * M)}
    system = jm.load(write(tmp_path, files), drive=0, rayleigh=(1, 0))
    np.testing.assert_array_equal(jm.to_numpy(system)["D"], 4 * M.toarray())
    write(tmp_path, {"jobDMPS1.mtx": exports.coordinates(K), "G_55.mtx": exports.market(K)})
    for name, unused in (("job", "jobDMPS1.mtx"), ("K_55.mtx", "G_55.mtx")):
        with pytest.raises(ValueError, match=f"{unused} may belong .*--names unused={unused}"):
            jm.load(tmp_path / name, drive=0)
        assert jm.load(tmp_path / name, drive=0, names={"unused": unused}).order == 9


def pack(path, files):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, text in files.items():
                archive.writestr(name, text)
        return path
    with tarfile.open(path, "w:" + path.suffix[1:].replace("tar", "")) as archive:
        for name, text in files.items():
            info = tarfile.TarInfo(name)
            info.size = len(text)
            archive.addfile(info, io.BytesIO(text.encode()))
    return path


@pytest.mark.parametrize("name", ["a.zip", "a.tar", "a.tar.gz", "a.tar.xz"])
def test_sets_open_inside_archives(name, tmp_path):
    one = {f"../one/{key}": x for key, x in exports.files("calculix", M, K).items()}
    path = pack(tmp_path / name, one | {"README": "A bar."})
    assert_is_the_model(jm.load(path, drive="101:1"))
    assert [x.name for x in tmp_path.iterdir()] == [name]
    two = {f"two/{key}": x for key, x in exports.files("ansys", M, K).items()}
    with pytest.raises(ValueError, match="Several of its folders"):
        jm.load(pack(path, one | two), drive=0)
    assert_is_the_model(jm.load(path / "two" / "matK.mmf", drive=0))
    path.write_bytes(path.read_bytes()[: min(600, path.stat().st_size - 60)])
    with pytest.raises(ValueError, match="truncated or corrupt"):
        jm.load(path, drive=0)


def test_an_archive_of_padding_is_not_read_to_its_end(tmp_path):
    files = exports.files("abaqus", M, K)
    files["jobSTIF1.mtx"] += " " * 99 * 2**18
    for name in ("a.zip", "a.tar.gz"):
        with pytest.raises(ValueError, match="far longer|far more"):
            jm.load(pack(tmp_path / name, files), drive=0)


def test_empty_rows_are_dropped_and_the_numbering_holds(tmp_path):
    spread = sp.eye_array(12).tocsr()[:, [1, 2, 3, 5, 6, 7, 8, 9, 10]]
    path = write(tmp_path, exports.files("ansys", *(spread @ x @ spread.T for x in (M, K))))
    with pytest.warns(UserWarning, match="3 of 12 rows are empty.*: 0, 4, 11\\."):
        assert_is_the_model(jm.load(path, drive=[5, 1]), (3, 0))
    with pytest.raises(ValueError, match="`drive` has 4, which is empty"):
        jm.load(path, drive=4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "B is missing.*as `drive`"),
        ({"drive": 9}, "`drive` has row 9, but the rows count from 0 to 8"),
        ({"drive": -1}, "`drive` has row -1"),
        ({"drive": 1.5}, "`drive` must give rows"),
        ({"drive": []}, "`drive` must give rows"),
        ({"drive": 0, "sense": "1:1"}, "`sense` has the label '1:1', but the file names no nodes"),
        ({"drive": 0, "rayleigh": 0.1}, "`rayleigh` must be two numbers"),
        ({"drive": 0, "rayleigh": (1, -1)}, "`rayleigh` must be two numbers"),
        ({"drive": 0, "rayleigh": (1, 1), "names": {"A": "-K", "E": "M"}}, "`rayleigh` needs"),
    ],
)
def test_bad_ports_are_named(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        jm.load(write(tmp_path, exports.files("abaqus", M, K)), **options)


def test_names_take_a_sign_and_an_affine_list(tmp_path):
    A, b = np.random.default_rng(0).random((3, 4, 4)), np.arange(4.0)
    scipy.io.savemat(path := tmp_path / "a.mat", {"A0": A[0], "A1": A[1], "A2": A[2], "b": b})
    expected = b @ np.linalg.solve(1j * np.eye(4) - (A[0] - 2 * A[1] + 3 * A[2]), b)
    for entry in (["A0", "-A1", "A2"], "A0,-A1,A2"):
        system = jm.load(path, names={"A": entry, "B": "b.T", "C": "b"})
        assert complex(system.transfer(1j, [2, 3])[0, 0]) == pytest.approx(expected)


def test_nothing_is_left_out_in_silence(tmp_path):
    model = {"M": M, "K": K, "B": np.ones((9, 1)), "Cp": np.ones((1, 9)), "hsv": np.ones(9)}
    scipy.io.savemat(
        path := tmp_path / "a.mat", model | {"G": K, "tie": np.ones((1, 9)), "t": [1, 2]}
    )
    with pytest.raises(ValueError, match="G may belong to this model of 9 states"):
        jm.load(path)
    with pytest.warns(UserWarning, match=r"9 states: tie \(1x9\)\."):
        jm.load(path, names={"unused": ["G"]})
    assert jm.load(path, names={"unused": ["G", "tie"]}).order == 9
    linear = {"A": -np.eye(3), "B": np.ones(3), "C": np.ones(3)}
    for name in ("N", "N1", "H", "H2", "Ad"):
        np.savez(path := tmp_path / "a.npz", **linear, **{name: sp.eye_array(3).tocsr()})
        with pytest.raises(ValueError, match="pickle") as caught:
            jm.load(path)
        assert "None" not in str(caught.value)


def test_the_command_describes_a_file_without_ports_and_advises_in_flags(tmp_path, capsys):
    path = write(tmp_path, exports.files("calculix", M, K))
    assert main(["info", str(path)]) == 0
    out = capsys.readouterr().out
    assert "no inputs or outputs (give --drive" in out and "job.mas (9x9)" in out
    assert "3 nodes from 101 to 105, with the directions 1 2 3" in out
    scipy.io.savemat(other := tmp_path / "a.mat", {"A": -K, "B": np.ones((9, 2)), "N1": K})
    scipy.io.savemat(sampled := tmp_path / "b.mat", {"A": -1, "B": 1, "C": 1, "dt": 0.1})
    for words, advice in (
        ([sampled], "(dt = 0.1)"),
        ([path], "as --drive"),
        ([other], 'pass names={"C": "B.T"} (--names C=B.T).'),
        ([other, "--sense", "0"], 'names={"N": ["N1", None]} (--names N=N1,none).'),
        ([other, "--names", "E=x"], "E in --names is 'x'"),
    ):
        assert (
            main(["reduce", *map(str, words), "-o", str(tmp_path / "r.mat"), "--order", "2"]) == 2
        )
        err = capsys.readouterr().err
        assert advice in err


@pytest.mark.parametrize(
    "roots",
    [
        signal.butter(10, [995, 1005], "bandpass", analog=True, output="zpk"),
        signal.ellip(7, 1, 60, [2e9, 2.1e9], "bandstop", analog=True, output="zpk"),
        signal.cheby2(5, 40, 1e-3, "highpass", analog=True, output="zpk"),
        ([1j, -1j, 5], [-1, -1, -1e4], -3),
        ([-2j], [-1 + 3j, -2], 1 + 1j),
    ],
)
def test_zeros_and_poles_become_a_stable_cascade(roots):
    zeros, poles, gain = roots
    s = 1j * np.r_[np.abs(poles), 1.003 * np.abs(poles)]
    exact = gain * np.prod(s[:, None] - zeros, axis=1) / np.prod(s[:, None] - poles, axis=1)
    system = jm.from_scipy(signal.ZerosPolesGain(*roots))
    A, B, C, D = (jm.to_numpy(system)[name] for name in "ABCD")
    values = C @ np.linalg.solve(s[:, None, None] * np.eye(len(A)) - A, B) + D
    assert relative(values.ravel(), exact) < 1e-9
    assert system.order == len(poles) and system.is_real == np.isrealobj(gain)
    assert jm.is_stable(system)
    with pytest.raises(ValueError, match="discrete-time"):
        jm.from_scipy(signal.dlti([1], [1, 0.5], dt=None))
