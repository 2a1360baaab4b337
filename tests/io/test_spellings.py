"""Lists of entries and DMIG cards in every ordinary spelling, and which files belong together."""

import pathlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import exports
import jaxmor as jm
from jaxmor._io.formats import SourceFile, read_punch

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

K = np.array([[4e4, -1250.5, -0.5], [-1250.5, 3e6, -1], [-0.5, -1, 5]])
M = np.array([[4.0, 1, 0], [1, 4, 1], [0, 1, 4]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    pathlib.Path(name).write_bytes(text.encode())
    return name


def listed(matrix, line="{} {} {!r}".format):
    x = sp.coo_array(matrix)
    return "".join(line(i + 1, j + 1, float(v)) + "\n" for i, j, v in zip(x.row, x.col, x.data))


def check(path, expected, **options):
    found = jm.to_numpy(jm.load(path, **{"drive": 0} | options))
    for role, matrix in expected.items():
        np.testing.assert_array_equal(sp.coo_array(found[role]).toarray(), matrix, err_msg=role)


def german(line):
    return lambda *entry: line.format(*entry).translate(str.maketrans(".,/", ",.,"))


LISTS = {
    "whole values": ("", "{},{},{:.9g}".format),
    "savetxt": ("# made by a script\n", "{:.18e} {:.18e} {:.18e}".format),
    "semicolons": ("sep=;\n", "{};{};{};;\r".format),
    "decimal commas": ("\ufeffZeile;Spalte;Wert\r\n;;\n", german("{};{};{}")),
    "all with commas": ("", german("{:.2f};{:.2f};{:.8E}")),
    "tabs and commas": ("", german("{}\t{}\t{}")),
    "blanks and commas": ("", german("{} {} {}")),
    "quotes": ('"row","column","value"\n', '"{}","{}","{}"'.format),
    "quoted commas": ("", german('{}/{}/"{}"')),
    "one cell": ("", '"{},{},{}"'.format),
    "thousands": ("", '{},{},"{:,.2f}"'.format),
    "points for thousands": ("", german("{};{};{:,.2f}")),
    "blanks for thousands": ("", lambda *x: "{};{};{:,}".format(*x).replace(",", "\xa0")),
    "titles": ("Stiffness of job 3\n\nrow column value\n", "{} {} {} ! N/m".format),
    "remarks": ("row,column,value,note\n", '{},{},{},"fine, as of 2 May"'.format),
    "mixed blanks": ("", "10{}\t1 10{}\t1 {}".format),
    "other order": ("K [N/m],col,row\n", "{2},{1},{0}".format),
    "data frame": (",row,col,data\n", "7,{},{},{}".format),
    "nodes": ("i;dof;j;dof;value\n", german("{};1;{};1;{:.9g}")),
}


@pytest.mark.parametrize("case", LISTS)
def test_lists(case):
    title, line = LISTS[case]
    unsymmetric = K + np.eye(3, k=1) * 3
    write("job_MASS1.csv", title + listed(M, line))
    check(write("job_STIF1.csv", title + listed(unsymmetric, line)), {"K": unsymmetric, "M": M})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("text", ["Träger\r\n1;1;4\r\n2;2;2\xa0000\r\n", "1 1 4\n2 2 2000\n\x1a"])
def test_a_list_in_any_encoding(encoding, text):
    pathlib.Path("A.csv").write_bytes(text.encode(encoding))
    check("A.csv", {"A": np.diag([4, 2000])})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,1,x\n2,2,1\n3,3,1\n", "line 1 .* got '1,1,x'"),
        ("i,j,v\nl,1,4\n2,2,1\n3,3,1\n", "line 2 .* got 'l,1,4'"),
        ("1,1,not a number\n2,2,1\n3,3,1\n", "line 1 "),
        ("1;1;4\n2;2;1\n3;3;#REF!\n", "line 3 "),
        ("1;1;4\n#REF!;2;1\n3;3;1\n", "line 2 "),
        ("1 1 4\n2 2 1.#INF\n3 3 1\n", "line 2 "),
        ("1 1 4\n2 2 50%\n3 3 1\n", "line 2 "),
        ("1,1,4\n2,2,1,5\n3,3,1\n", "line 2 "),
        ("1;1;4.5\n2;2;1,5\n3;3;1\n", "line 2 .*decimal points"),
        ('1,1,"4,000"\n2,2,1\n3,3,1\n', "comma of 4,000 may be a decimal mark or separate"),
        ("0,0,4\n1,1,1\n2,2,1\n", "indices count from 1"),
        ("3 3 2\n1 1 4\n2 2 1\n", "sizes in a Matrix Market file"),
    ],
)
def test_a_list_in_doubt_is_refused(text, message):
    write("job_MASS1.mtx", listed(M))
    with pytest.raises(ValueError, match=message):
        jm.load(write("job_STIF1.mtx", text), drive=0)


@pytest.mark.parametrize("line", ["{} {} {}".format, "{},1, {},1, {}".format])
def test_a_role_from_names_mirrors_one_triangle(line):
    for name, matrix in {"k.txt": K, "k1.txt": 2 * K, "inertia.csv": M, "loss.txt": 3 * M}.items():
        write(name, listed(np.tril(matrix), line))
    names = {"K": ["k", "-k1.T"], "M": "inertia", "D": "loss"}
    found = jm.to_numpy(jm.load("k.txt", names=names, drive=0), p=3.0)
    for role, matrix in {"K": -5 * K, "M": M, "D": 3 * M}.items():
        np.testing.assert_array_equal(sp.coo_array(found[role]).toarray(), matrix)


def test_blanks_between_fields_do_not_separate_thousands():
    check(write("A.txt", "1\t1\t2 000\n2 2 500\n"), {"A": np.diag([2000, 500])})


def test_a_first_order_triangle_is_refused_unless_a_program_wrote_it():
    write("heat.mtx", listed(np.tril(K), "{},1, {},1, {}".format))
    check("heat.mtx", {"A": -K}, names={"A": "-heat"})
    for name, options in (("heat.mtx", {"names": {"A": "-heat"}}), ("chain_A.mtx", {})):
        with pytest.raises(ValueError, match="may be symmetric or triangular.* and '3 3 6'"):
            jm.load(write(name, listed(np.tril(K))), drive=0, **options)
    header = "%%MatrixMarket matrix coordinate real general\n3 3 6\n"
    check(write("chain_A.mtx", header + listed(np.tril(K))), {"A": np.tril(K)})


@pytest.mark.parametrize("separator", [";", ",", "\t", " "])
def test_a_point_before_three_digits_needs_another_number_to_go_by(separator, monkeypatch):
    monkeypatch.setattr("jaxmor._io.formats.text._CHUNK", 4)  # Each line is parsed on its own.
    start = "1;1;35.000\n2;2;700\n".replace(";", separator)
    with pytest.raises(ValueError, match="point of 35.000 may be a decimal mark or separate"):
        jm.load(write("A.csv", start), drive=0)
    for last in ("0.125", "1250.000", "2.5"):
        text = start + separator.join(["3", "3", last])
        check(write("A.csv", text), {"A": np.diag([35, 700, float(last)])})


@pytest.mark.parametrize("kind", ["abaqus", "abaqus-nodes", "calculix", "ansys", "punch"])
def test_no_cut_within_the_last_number_goes_unnoticed(kind):
    files = exports.files(kind, sp.coo_array(1.25e-7 * M), sp.coo_array(1.25e-7 * K))
    for name, text in files.items():
        write(name, text)
    name, text = next(iter(files.items()))
    for lost in range(1, len(text.split()[-1])):
        with pytest.raises(ValueError, match="stops within a number"):
            jm.load(write(name, text.rstrip()[:-lost]), drive=0)


@pytest.mark.parametrize("name", ["job_STIF1.mtx", "job_MASS1.mtx"])
@pytest.mark.parametrize("triangle", [np.tril, np.triu])
def test_a_list_without_its_last_line_is_refused(name, triangle):
    texts = {"job_STIF1.mtx": listed(triangle(K)), "job_MASS1.mtx": listed(triangle(M))}
    texts[name] = texts[name][: texts[name].index("3 3 ")]
    for file, text in texts.items():
        write(file, text)
    with pytest.raises(ValueError, match=f"`{name}` lacks .* cut short.*: 3, 3, 0"):
        jm.load(name, drive=0)
    assert jm.load(write(name, texts[name] + "3 3 0\n"), drive=0).order == 3


def test_a_role_from_names_gives_ports_their_shape():
    b = np.array([[1.0], [2], [0]])
    write("load.txt", listed(b))
    names = {"A": "flow", "B": "load", "C": "load.T"}
    check(write("flow.txt", listed(K)), {"B": b, "C": b.T}, names=names, drive=None)


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        ("Job-{job}_{word}.mtx", ("STIF1", "MASS1")),
        ("{job}.{word}", ("sti", "mas")),
        ("{word}_{job}.mtx", ("stiffness", "mass")),
        ("{word}_{job}.mtx", "KM"),
        ("{job}_{word}.mtx", "KM"),
    ],
)
@pytest.mark.parametrize("text", [listed, exports.market])
def test_jobs_named_by_a_letter(pattern, words, text):
    jobs = "ABCE" if words == "KM" else "ABKM"
    for scale, job in enumerate(jobs, 1):
        for word, matrix in zip(words, (K, M)):
            write(pattern.format(job=job, word=word), text(sp.coo_array(scale * matrix)))
    for scale, job in enumerate(jobs, 1):
        check(pattern.format(job=job, word=words[scale % 2]), {"K": scale * K, "M": scale * M})
    with pytest.raises(ValueError, match="several models"):
        jm.load(".", drive=0)


@pytest.mark.parametrize("pattern", ["{job}_{role}.mtx", "{role}_{job}.mtx"])
@pytest.mark.parametrize("jobs", ["ab", "KM"])
def test_first_order_jobs_named_by_a_letter(pattern, jobs):
    model = {"A": K, "B": K[:, :1], "C": K[:2]}
    for scale, job in enumerate(jobs, 1):
        for role, matrix in model.items():
            scipy.io.mmwrite(pattern.format(job=job, role=role), scale * matrix)
    check(pattern.format(job=jobs[1], role="A"), {k: 2 * x for k, x in model.items()}, drive=None)


def test_the_endings_of_a_job_may_differ_but_equal_ones_come_first():
    write("job_MASS1.MTX", listed(M))
    check(write("job_STIF1.csv", listed(K)), {"K": K, "M": M})
    write("job_MASS1.csv", listed(2 * M))
    check("job_STIF1.csv", {"M": 2 * M})
    check(write("job_STIF1.mtx", listed(3 * K)), {"K": 3 * K, "M": M})


def small(*fields):
    return "".join(f"{x!s:<8}" for x in fields) + "\n"


def large(first, *fields):
    return f"{first:<8}" + "".join(f"{x!s:>16}" for x in fields) + "\n"


HEADER, REST = "DMIG,KAAX,0,6,2,0\n", "DMIG,KAAX,2,1,,2,1,3.+6\n,3,1,-1.\nDMIG,KAAX,3,1,,3,1,5.\n"
FIRST, NEXT = ("DMIG", "KAAX", 1, 1, "", 1, 1, "4.+4", ""), (2, 1, -1250.5, "", 3, 1, "-.5", "")
FREE, MORE = ",".join(map(str, FIRST)), ",".join(map(str, NEXT))
COLUMNS = {
    "small": small(*FIRST) + small("", *NEXT),
    "free": f"{FREE}\n,{MORE},,,\n",
    "short free lines": "DMIG, KAAX, 1, 1\n+, 1, 1, 4e4\n,2,1,-1.2505D3\n,,,,,3,1,-5.-1\n",
    "free after small": small(*FIRST) + f",{MORE}\n",
    "small after free": f"{FREE}\n" + small("+", *NEXT),
    "indented": f"     {FREE}\n          ,{MORE}\n",
    "markers": f"{FREE},+1\n+1,{MORE}\n",
    "markers without a sign": small(*FIRST, "K1") + small("K1", *NEXT),
    "sorted apart": small(*FIRST, "+A") + "GRID,1,,,,,,,,+G\n+G,7\n" + small("+A", *NEXT),
    "line numbers": small(*FIRST, 17) + small("", *NEXT, 18),
    "large": large("DMIG*", *FIRST[1:5]) + large("*", *FIRST[5:]) + small("+", *NEXT),
    "large after small": small(*FIRST) + large("*", *NEXT[:4]) + large("*B", *NEXT[4:]),
    "large and free": "DMIG*,KAAX,1,1,,*A\n*A,1,1,4.+4\n*,2,1,-1250.5\n*,3,1,-.5\n",
    "large, 8 to a line": f"DMIG*{FREE[4:]}\n*,{MORE}\n",
    "tabs": f"{FREE}\n,{MORE}\n".replace(",", "\t"),
    "long values in tabs": f"{FREE}\n\t2\t1\t-1.250500e+03\t\t3\t1\t-.5\n",
    "comments": f"{FREE} $ a, b\n  $ DMIG,KAAX\n\n# c\n" + small("", *NEXT, "$ d, e").lower(),
    "both sides": f"{FREE}\n,{MORE}\nDMIG,KAAX,2,1,,1,1,-1250.5\n",
    "other cards": f"{FREE}\n,{MORE}\nSPC1,1,3\n,2,2,9.\nDMIGOUT,1\n",
}


def punch(text):
    variables = read_punch(SourceFile.at(pathlib.Path(write("job.pch", text))))
    return {v.name: v.read().toarray() for v in variables if v.read}


@pytest.mark.parametrize("case", COLUMNS)
def test_dmig_formats(case):
    for change in (str, str.lower, lambda text: "\ufeff" + text.replace("\n", "\r\n")):
        np.testing.assert_array_equal(punch(change(COLUMNS[case] + HEADER + REST))["KAAX"], K)


def test_the_elements_of_a_deck_are_not_dropped_beside_its_matrices():
    (text,) = exports.files("punch", sp.coo_array(M), sp.coo_array(K)).values()
    check(write("job.bdf", "GRID,101,,0.,0.,0.\nPLOTEL,1,101,101\n" + text), {"K": K})
    write("job.bdf", "conm2,7,101,,2.5\nRBE2*   8\n" + text)
    with pytest.raises(ValueError, match="has CONM2, RBE2 cards.*--names unused=CONM2,RBE2"):
        jm.load("job.bdf", drive=0)
    check("job.bdf", {"K": K, "M": M}, names={"unused": ["CONM2", "RBE2"]})


def test_only_bulk_data_is_read():
    bulk, stray = HEADER + COLUMNS["small"] + REST, "DMIG,KAAX,4,1,,4,1,9.\n"
    deck = f"SOL 103\nCEND\n  SET 1 = 1,2,\n3,4\nBEGIN BULK\n{bulk}ENDDATA 1a2b\nINCLUDE 'x'\n1 2"
    np.testing.assert_array_equal(punch(deck)["KAAX"], K)
    for text, where in ((f"{deck}\n{stray}", "after ENDDATA"), (stray + deck, "before BEGIN")):
        with pytest.warns(UserWarning, match=f"DMIG cards {where}"):
            np.testing.assert_array_equal(punch(text)["KAAX"], K)
    with pytest.raises(ValueError, match="Line 2 .* marker 'A', but no line continues"):
        punch(f"{HEADER}{FREE},+A\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{FREE},{MORE}\n", "Line 2 has more than 8 data fields"),
        (f"{FREE},2\n", "Line 2 has more than 8 data fields"),
        (small(*FIRST, *NEXT), "Line 2 has .* beyond its data"),
        ("DMIG,KAAX,1,1,1,1,4.\n", "1 in field 5"),
        (f"{FREE}\n,2,1,-1.,3,1,-.5\n", "without a value"),
        (f"{FREE}\n,,1,-1.\n", "without a node"),
        (f"{FREE}2.\n", "declared real"),
        (f"{FREE}\n,2,1,nan\n", "'NAN' in place of a number"),
        (f"{FREE}\n{MORE}\n", "Line 3 starts with '2'"),
        (f"{FREE}\n" + small(*NEXT), "Line 3 starts with '2'"),
        (f"{FREE}\n" + small("", 2, 1, "-1,5"), "Line 3 mixes"),
        (f"{FREE}\n" + small("", 2, 1, "1.000E+10"), r"1.000E\+10 is too long"),
        ("GRID,1\n     " + small(*FIRST), "Line 3 starts with 'DMI'"),
        ("DMIG KAAX 1 1  1 1 4.\n", "Line 2 starts with 'DMIG KAA'"),
        (f"{FREE},+A\n+B,{MORE}\n", "Line 3 continues 'B'"),
        (f"GRID,1\n+A,{MORE}\n{FREE},+A\n", "Line 4 must come before"),
        (FREE.replace(",", ";"), "Line 2 starts with 'DMIG;"),
        (f"{FREE}\n,{MORE}\nDMIG,KAAX,2,1,,1,1,9.\n", "declared symmetric"),
        (f"{FREE}\n{FREE}\n", "more than once"),
        ("DMIG,MAAX,0,6,2,0\n,1,1,4.\n", "Line 2 must be a DMIG header"),
        ("INCLUDE 'more.pch'\n", "INCLUDE, which is not followed"),
    ],
)
def test_a_field_that_finds_no_place_is_an_error(text, message):
    with pytest.raises(ValueError, match=message):
        punch(HEADER + text)


def test_a_stiffness_from_names_has_rows_without_mass():
    text = (HEADER + COLUMNS["free"] + REST).replace("KAAX", "SPRINGS")
    write("job.pch", text + "DMIG,MAAX,0,6,1,0\nDMIG,MAAX,2,1,,2,1,7.\n")
    check("job.pch", {"K": K, "M": np.diag([0, 7, 0])}, names={"K": "springs"})


def test_complex_and_rectangular_matrices():
    found = punch(
        "DMIG,Z,0,1,3,0\nDMIG,Z,1,,,1,,1.,2.\nDMIG,W,0,1,4,0,1\nDMIG,W,1,,,1,,2.,90.\n"
        "DMIG,P,0,9,1,0,,,3\nDMIG,P,2,0,,1,0,7.\nDMIG,Q,0,9,1,0,,,2\nDMIG,Q,27,1,,1,0,7.\n"
    )
    for name, expected in {"Z": [1 + 2j], "W": [2j], "P": [0, 7, 0], "Q": [7]}.items():
        np.testing.assert_allclose(found[name], [expected], atol=1e-15)


def test_the_punch_file_of_pyyeti_reads_as_in_pyyeti():
    bulk = pytest.importorskip("pyyeti.nastran.bulk")
    path = pathlib.Path(bulk.__file__).parents[1] / "tests/nastran_dmig_data/matrix_factory.pch"
    frames, variables = bulk.rddmig(str(path)), read_punch(SourceFile.at(path))
    assert [v.name.lower() for v in variables] == list(frames)
    for variable in variables:
        ours, theirs = variable.read().toarray(), frames[variable.name.lower()].to_numpy()
        np.testing.assert_array_equal(ours[ours != 0], theirs[theirs != 0])
