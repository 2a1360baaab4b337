"""The command line with a mesh as the model."""

import pathlib
import re

import meshio
import numpy as np
import pytest
import skfem
from skfem.io.meshio import to_meshio

import jaxmor as jm
from jaxmor._cli import main
from reference import relative

SOLID = "bar.inp --young 2e5 --poisson 0.3 --density 8e-9 --fixed root"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bar = skfem.MeshHex.init_tensor(np.linspace(-40, 0, 5), np.arange(2.0), np.arange(2.0))
    mesh = to_meshio(bar, encode_cell_data=False)
    mesh.point_sets = {"root": np.flatnonzero(mesh.points[:, 0] == 0)}
    mesh.cell_sets = {"all": [np.arange(4)], "soft": [np.arange(2)]}
    meshio.write("bar.inp", mesh)

    def run(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_info_lists_the_regions_before_there_is_a_material(run):
    status, out, _ = run("info bar.inp")
    assert status == 0 and "20 nodes, 4 hexahedron cells" in out and "x -40 to 0" in out
    assert "'root' (nodes)" in out and "'soft' (volume)" in out and "give --young" in out
    status, out, _ = run(f"info {SOLID} --drive none:z --degree 1 --law linear --rayleigh 1 0")
    assert status == 0 and "48 states, 1 input(s)" in out and "second order, linear" in out


def test_the_flags_are_the_arguments_of_solid(run):
    status, out, _ = run(
        "reduce bar.inp --young all=2e5 soft=1e5 --poisson 0.3 --density 8e-9 --law linear "
        "--fixed root -40,0,0:y --drive none:z -40,1,1:1 --sense soft:z --rayleigh 50 1e-7 "
        "--error 1e-4 --band-hz 50 2e3 -o rom.mat"
    )
    full = jm.fem.solid(
        "bar.inp",
        young=[1e5, 1e5, 2e5, 2e5],
        poisson=0.3,
        density=8e-9,
        law="linear",
        fixed=["root", ((-40, 0, 0), 1)],
        drive=[(None, 2), ((-40, 1, 1), 1)],
        sense=[("soft", 2)],
        rayleigh=(50, 1e-7),
    )
    s = 2j * np.pi * np.array([50, 500, 2e3])
    assert status == 0 and re.search(r"reduced +\d\d? states", out)
    assert relative(jm.load("rom.mat").transfer(s), full.transfer(s)) < 1e-3
    assert run(f"export {SOLID} --drive none:z --degree 1 --law linear --dt 1e-5 -o a.c")[0] == 0


def test_a_deck_is_refused_until_the_rest_is_ignored(run):
    with open("bar.inp", "a") as file:
        file.write("*RIGID BODY, NSET=root\n*EQUATION\n")
    status, _, err = run("info bar.inp")
    assert status == 2 and "give --ignore the names ['RIGID BODY', 'EQUATION']" in err
    status, out, _ = run("info bar.inp --ignore rigidbody equation")
    assert status == 0 and "4 hexahedron cells" in out


@pytest.mark.parametrize(
    ("included", "command"),
    [
        ("nodes.txt", "reduce --order 2 -o nodes.txt"),
        ("nodes.svg", "reduce --order 2 -o a.mat --plot nodes.svg"),
        ("nodes.csv", "response --peaks 1 -o nodes.csv"),
        ("nodes.h", "export --dt 1 -o nodes.c"),
    ],
)
def test_no_output_replaces_an_included_file(run, included, command):
    text = pathlib.Path("bar.inp").rename(included).read_text()
    pathlib.Path("bar.inp").write_text(f"*INCLUDE, INPUT={included}\n")
    name, options = command.split(" ", 1)
    status, _, err = run(f"{name} {SOLID} --drive none:z --degree 1 --law linear {options}")
    assert status == 2 and f"{included} is the input, or a part of it" in err
    assert pathlib.Path(included).read_text() == text


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("info absent.msh", "absent.msh: No such file"),
        ("reduce bar.inp -o r --order 2 --young 1", "needs --poisson, --density, --drive"),
        (f"info {SOLID} --drive tip:z", "--drive names 'tip', which is not a region"),
        (f"info {SOLID} --drive root:z", "--drive has the region 'root' in direction 2"),
        (f"info {SOLID} --drive 12", "--drive takes PLACE:DIRECTION"),
        (f"info {SOLID} --drive none:3", "--drive takes PLACE:DIRECTION"),
        (f"info {SOLID} --drive none:z --young soft=1", "one number, or REGION=NUMBER"),
        ("info bar.inp --young 2GPa", "must be a number or REGION=NUMBER"),
        ("info bar.inp --names A=K", "--names is for files of matrices"),
        ("reduce bar.inp -o r --order 2 --inputs 1 -1e-3", "LOWER cannot be above UPPER"),
        ("reduce bar.inp -o r --order 2 --inputs 0 1 --amplitude 1", "not allowed with"),
    ],
)
def test_a_mistake_with_a_mesh_gives_one_line(run, command, message):
    status, _, err = run(command)
    assert status == 2 and err.count("\n") == 1 and message in err
