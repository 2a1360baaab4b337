"""Meshes from Gmsh and Abaqus files, and results for ParaView."""

import re
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from boxes import KINDS, box, build, matrices, static

import jaxmor as jm
from jaxmor.fem._reading import read_mesh
from reference import relative

NODES = box("hexahedron").points[np.unique(box("hexahedron").cells[0].data)]
"""Node 4 i + 2 j + k + 1 lies at (i, j, k / 2)."""
CELLS = "1 5 7 3 2 6 8 4", "5 9 11 7 6 10 12 8"


def listed(separator, first=1):
    return "\n".join(separator.join(map(str, (k, *x))) for k, x in enumerate(NODES, first))


# The volume has the number of a surface, two groups share a name, and an element is repeated.
GMSH2 = f"""$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
5
2 1 "left"
0 9 "left"
2 2 "right"
3 1 "all"
3 2 "outer half"
$EndPhysicalNames
$Nodes
12
{listed(" ")}
$EndNodes
$Elements
7
1 15 2 9 1 1
2 1 2 5 1 9 11
3 3 2 1 1 1 2 4 3
4 3 2 2 2 9 11 12 10
5 5 2 1 1 {CELLS[0]}
6 5 2 1 2 {CELLS[1]}
7 5 2 2 2 {CELLS[1]}
$EndElements
"""

GMSH4 = f"""$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
4
2 1 "left"
2 2 "right"
3 1 "all"
3 2 "outer half"
$EndPhysicalNames
$Entities
0 0 2 2
1 0 0 0 0 1 0.5 1 1 0
2 2 0 0 2 1 0.5 1 2 0
1 0 0 0 1 1 0.5 1 1 0
2 1 0 0 2 1 0.5 2 1 2 0
$EndEntities
$Nodes
1 12 1 12
3 1 0 12
{chr(10).join(map(str, range(1, 13)))}
{chr(10).join(" ".join(map(str, x)) for x in NODES)}
$EndNodes
$Elements
4 4 1 4
2 1 3 1
1 1 2 4 3
2 2 3 1
2 9 11 12 10
3 1 5 1
3 {CELLS[0]}
3 2 5 1
4 {CELLS[1]}
$EndElements
"""

# The left end's name is also that of the elements beside it, as Abaqus/CAE writes it.
ABAQUS = f"""*Heading
** A bar
*Part, name=Bar
*Node
{listed(", ")}
*Element, type=C3D8R
10, {CELLS[0].replace(" ", ", ")}
20, 5, 9, 11, 7,
    6, 10, 12, 8
*Elset, elset=All, generate
10, 20, 10
*Elset, elset="outer half"
20,
*End Part
*Assembly, name=Assembly
*Instance, name=Bar-1, part=Bar
*End Instance
*Nset, nset=Left, instance=Bar-1, generate
1, 4, 1
*Elset, elset=Left, instance=Bar-1
10,
*Elset, elset=_Right_S4, internal,
  instance=Bar-1
20,
*Surface, type=ELEMENT, name=Right
_Right_S4, S4
*End Assembly
*Material, name=Steel
*Elastic
210e9, 0.3
"""
FILES = {"2.msh": GMSH2, "4.msh": GMSH4, "bar.inp": ABAQUS}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name, text, encoding="utf-8"):
    with open(name, "w", encoding=encoding, newline="") as file:
        file.write(text)
    return name


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", " \n\n"])
def test_files_keep_their_regions(name, newline):
    young = {"all": 1e9, "outer half": 3e9}
    system = build(saved(name, FILES[name].replace("\n", newline)), young=young)
    assert relative(static(system), static(build(box("hexahedron"), young=[1e9, 3e9]))) < 1e-10
    with pytest.raises(ValueError, match="later regions cover all of 'outer half'"):
        build(name, young=dict(reversed(young.items())))


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("region", ["Träger", "côté – 90°", "€"])
def test_names_survive_any_encoding(name, encoding, region):
    text = FILES[name].replace("outer half", region).replace("\n", "\r\n")
    found = read_mesh(saved(name, text, encoding))
    clean = read_mesh(saved(name, FILES[name]))
    assert found.list_regions() == clean.list_regions().replace("outer half", region)
    np.testing.assert_array_equal(found.points, clean.points)


def test_a_name_is_decoded_far_down_a_file():
    text = "** A comment.\n" * 10**5 + ABAQUS.replace("outer half", "Träger")
    for encoding in ("utf-8", "cp1252"):
        assert "Träger" in read_mesh(saved("bar.inp", text, encoding)).list_regions()


def test_memory_does_not_grow_with_the_highest_node_number():
    text = re.sub(r"\b11\b", "7000000000000", GMSH2)
    assert relative(static(build(saved("2.msh", text))), static(build(box("hexahedron")))) < 1e-10


@pytest.mark.parametrize("name", ["bar.bdf", "bar.NAS", "bar.fem", "bar.dato"])
def test_the_deck_of_another_solver_is_refused(name):
    mesh = box("hexahedron")
    meshio.write(name, meshio.Mesh(mesh.points, mesh.cells))
    with pytest.raises(ValueError, match="deck is not read.*Export the mesh"):
        build(name)


def test_a_group_without_a_name_goes_by_its_number():
    B = matrices(build(saved("2.msh", GMSH2), drive=[("curve 5", 2)]))[2]
    np.testing.assert_allclose(np.sort(B[B != 0]), [1 / 6, 1 / 6, 2 / 3])
    # One surface is in no group, as with Mesh.SaveAll, and the other in a second one.
    text = GMSH4.replace("0 1 0.5 1 1 0", "0 1 0.5 0 0").replace("0.5 1 2 0", "0.5 2 2 -7 0")
    system = build(saved("4.msh", text), fixed=lambda x: x[0] == 0, drive=[("surface 7", 2)])
    assert relative(static(system), static(build(box("hexahedron")))) < 1e-10


@pytest.mark.parametrize("kind", KINDS[1::2])
def test_quadratic_cells_survive_each_format(kind):
    mesh = box(kind)
    mesh.points[:, 2] += 0.1 * mesh.points[:, 0] ** 2
    places = {"fixed": lambda x: x[0] == 0, "drive": [(lambda x: x[0] == 2, 2)]}
    exact = static(build(mesh))
    for name, form in (("a.msh", "gmsh22"), ("b.msh", "gmsh"), ("c.inp", "abaqus")):
        meshio.write(name, meshio.Mesh(mesh.points, mesh.cells), form)
        assert relative(static(build(name, **places)), exact) < 1e-10


def test_instances_are_shifted_and_then_turned():
    second = "*Instance, name=Two, part=Bar\n0., 3., 0.\n0., 0., 0., 0., 0., 1., 90.\n*End Instance"
    text = ABAQUS.replace("*End Instance", "*End Instance\n" + second)
    text = text.replace("*End Assembly", "*Nset, nset=Left\nTwo.1, Two.2, two.3, Two.4\n*Tie")
    system = build(
        saved("two.inp", text),
        young={"all": 1e9, "Two.All": 2e9},
        drive=[("right", 2), (lambda x: np.isclose(x[1], 2) & (x[0] < -2.9), 2)],
        ignore=["tie"],
    )
    one = static(build(box("hexahedron"), young=1e9)).item()
    assert relative(static(system), np.diag([one, one / 2])) < 1e-10


def test_a_flat_file_with_includes_as_people_type_it():
    saved("nodes.txt", listed(" ,\t").replace("0.5", "5.D-1") + "\n", "utf-16")
    cells = "\n".join(f"{k},{x.replace(' ', ',')}" for k, x in enumerate(CELLS, 1))
    text = f"""*node, nset=every
*include, input=nodes.txt

*element, TYPE = c3d8i, elset=bar
{cells}
*element, type=CPS4, elset=left
3, 1, 2, 4, 3
*nset, nset=a
9, 10
*nset, nset=right
a, 11, 12,
*surface, name=skin
bar,
"""
    system = build(saved("flat.inp", text, "utf-8-sig"), sense=[("right", 2), ("skin", 2)])
    exact = build(box("hexahedron"), sense=[("right", 2), (lambda x: x[0] > -1, 2)])
    assert relative(static(system), static(exact)) < 1e-10


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("bar.inp", "C3D8R", "C3D6", "element 10 must have 6 nodes"),
        ("bar.inp", "6, 10, 12, 8", "6, 10, 12", "element 20 must have 8 nodes"),
        ("bar.inp", "6, 10, 12, 8", "6, 10, 13, 8", "has node 13, which is not defined"),
        ("bar.inp", "6, 10, 12, 8", "10, 6, 8, 12", "element Bar-1.20 of the file, .* inverted"),
        ("bar.inp", "2, 0.0, 0.0, 0.5", "2, 0.0, 0.0, 0,5", "line 6: expected a node's number"),
        ("bar.inp", "2, 0.0, 0.0, 0.5", "2, 0,0, 0,0, 0,5", "line 6: .*decimal commas"),
        ("bar.inp", "2, 0.0, 0.0, 0.5", '2, 0, 0, "0,5"', "line 6: .*decimal commas"),
        ("bar.inp", "20, 5, 9, 11", "10, 5, 9, 11", "element 10 is defined twice"),
        ("bar.inp", "1, 4, 1", "4, 1, 1", "GENERATE needs the first number, the last"),
        ("bar.inp", "instance=Bar-1, gen", "instance=Bar-2, gen", "no instance 'Bar-2'"),
        ("bar.inp", "_Right_S4, S4", "Other, S4", "'Other' is neither a number nor"),
        ("bar.inp", "_Right_S4, S4", "_Right_S4, S7", "C3D8R has no face S7"),
        ("bar.inp", "*End Part", "*Ngen\n1, 9\n*End Part", "NGEN is not supported"),
        ("bar.inp", "*End Part", "*Include, input=bar.inp", "includes itself"),
        ("bar.inp", "*End Part", "*Include, input=more.inp", "more.inp is missing"),
        pytest.param("2.msh", GMSH2, "", "it is empty", id="empty"),
        ("2.msh", "$EndElements", "", "cut short"),
        ("2.msh", "$MeshFormat", "Hello", "not laid out as a .msh file"),
        ("2.msh", "\n12\n", "\n13\n", "Cannot read 2.msh: it is damaged: .Nodes lists fewer"),
        ("2.msh", "\n12\n", "\n11\n", "Nodes lists more than its header counts"),
        ("2.msh", "\n7\n", "\n5\n", "Elements lists more"),
        ("2.msh", "\n7\n", "\n8\n", "Elements lists fewer"),
        ("2.msh", "12 8\n$End", "12\n$End", "too few or too many nodes"),
        ("2.msh", "\n2 0.0 0.0", "\n1 0.0 0.0", "node 1 is defined twice"),
        ("2.msh", "\n2 0.0 0.0", "\n20 0.0 0.0", "has node 2, which is not defined"),
        ("2.msh", "0.5", "0,5", "decimal commas, as in '2 0.0 0.0 0,5'"),
        ("4.msh", "1 12 1 12", "1 900000000000 1 12", "Nodes lists fewer"),
        ("4.msh", "3 1 0 12", "3 1 0 900000000000", "Nodes lists fewer"),
        ("4.msh", "4 4 1 4", "3 3 1 4", "Elements lists more"),
        ("4.msh", "4.1 0 8", "4 0 8", "format 2.2 or 4.1"),
    ],
)
def test_a_fault_in_a_file_is_named(name, old, new, message):
    with pytest.raises(ValueError, match=message):
        build(saved(name, FILES[name].replace(old, new)))


def test_states_and_motions_are_written_on_the_mesh():
    fixed = [("left", 0), (lambda x: x[1] == 0, 1), (lambda x: x[2] == 0, 2)]
    system = build(box("tetra"), young=2.0, fixed=fixed, drive=[("right", 0)])
    _, K, B, _ = matrices(system)
    x, strain = np.linalg.solve(K, B[:, 0]), np.array([1, -0.3, -0.3])

    jm.fem.write("one.vtu", system, x * (1 + 2j))
    mesh = meshio.read("one.vtu")
    field = mesh.points * strain
    assert (
        mesh.cells[0].type == "tetra10" and relative(mesh.point_data["displacement"], field) < 1e-10
    )
    assert relative(mesh.point_data["displacement_imaginary"], 2 * field) < 1e-10
    jm.fem.write("modes.vtu", system, [x, -x])
    assert relative(meshio.read("modes.vtu").point_data["displacement_1"], -field) < 1e-10

    jm.fem.write("a&b.pvd", system, [x, 3 * x], [0, 1e-9])
    last = ElementTree.parse("a&b.pvd").findall("Collection/DataSet")[-1].attrib
    assert float(last["timestep"]) == 1e-9
    assert relative(meshio.read(last["file"]).point_data["displacement"], 3 * field) < 1e-10
    jm.fem.write("motion.xdmf", system, [x, 3 * x], [0, 1e-9])
    with meshio.xdmf.TimeSeriesReader("motion.xdmf") as reader:
        reader.read_points_cells()
        time, fields, _ = reader.read_data(1)
    assert time == 1e-9 and relative(fields["displacement"], 3 * field) < 1e-10

    for arguments, message in (
        (("a.vtu", system, x[:5]), f"the solid's {len(x)} states"),
        (("a.vtu", system, [x], [0]), ".pvd or .xdmf for a motion"),
        (("a.pvd", system, [x, x], [0]), "one time for each of the 2 rows"),
        (("a.vtu", jm.first_order(-1, 1, 1), x), "has no mesh"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            jm.fem.write(*arguments)
