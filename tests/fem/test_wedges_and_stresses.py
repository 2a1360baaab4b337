"""Mixed meshes, what a deck says beside its mesh, and stresses: by closed forms and CalculiX."""

import pathlib
import re

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from boxes import matrices, static
from scipy.spatial.transform import Rotation

import decks
import jaxmor as jm
from decks import CLAMPED, SOLID, Mesh, calculix
from jaxmor._cli import main
from jaxmor.fem._reading import read_mesh
from reference import relative

YOUNG, POISSON, DENSITY = 210000.0, 0.3, 7.85e-9
SHEAR = YOUNG / (2 + 2 * POISSON)
LAME = 2 * SHEAR * POISSON / (1 - 2 * POISSON)
LINEAR, QUADRATIC = ("C3D8", "C3D6", "C3D4"), ("C3D20", "C3D15", "C3D10")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text):
    pathlib.Path("job.inp").write_text(text)
    return "job.inp"


def mixed(kinds):
    """An L: a brick beside two wedges, and six tetrahedra on top of those."""
    mesh = Mesh()
    for kind, origin in zip(kinds, [(0, 0, 0), (1, 0, 0), (1, 0, 1)]):
        mesh.grid(kind, "BODY", (1, 1, 1), (1, 1, 1), origin)
    return mesh


def nodes_of(solid):
    jm.fem.write("nodes.vtu", solid, np.zeros(solid.order))
    return meshio.read("nodes.vtu").points


def solved(solid):
    _, K, B, _ = matrices(solid)
    return np.linalg.solve(K, B[:, 0])


@pytest.mark.parametrize(("kinds", "degree"), [(LINEAR, 1), (LINEAR, 2), (QUADRATIC, 2)])
def test_a_mixed_mesh_passes_the_patch_test(kinds, degree):
    path = saved(f"{mixed(kinds)}{SOLID}")
    skew = np.array([[1.0, 0.2, 0.1], [0, 0.9, -0.3], [0, 0, 1.2]])
    sides = [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2)]
    faces = [lambda x, k=k, at=at: x[k] == at for k, at in sides]
    options = {"law": "linear", "degree": degree, "points": read_mesh(path).points @ skew.T}
    solid = jm.fem.solid(path, drive=[(None, 0), *((face, 0) for face in faces)], **options)
    M, K, B, _ = matrices(solid)
    assert np.sum(np.linalg.eigvalsh(K) < 1e-9 * YOUNG) == 6
    assert M.sum() / 3 == pytest.approx(3 * np.linalg.det(skew) * DENSITY, rel=1e-12, abs=0)

    G = np.random.default_rng(0).normal(size=(3, 3))
    x = (nodes_of(solid) @ G.T).ravel()
    stress = LAME * np.trace(G) * np.eye(3) + SHEAR * (G + G.T)
    assert relative(jm.fem.stress(solid, x), np.broadcast_to(stress, (len(x) // 3, 3, 3))) < 1e-12
    # The nodal forces are those of the tractions on the outer faces, so none is left within.
    outward = np.array([-1, -1, 2, -3, 3, -2, 1, 1])
    areas = np.linalg.det(skew) * np.linalg.inv(skew)[[k for k, _ in sides]] * outward[:, None]
    assert relative((K @ x)[::3], B[::3, 1:] @ (areas @ stress[0])) < 1e-11


@pytest.mark.parametrize("kind", ["C3D6", "C3D15"])
def test_quadratic_wedges_bend_exactly(kind):
    path = saved(f"{Mesh().grid(kind, 'BODY', (2, 1, 1), (4, 1, 1))}{SOLID}")
    solid = jm.fem.solid(path, drive=[(None, 0)], law="linear")
    x, y, z = nodes_of(solid).T
    bent = np.c_[x * z, -POISSON * y * z, (POISSON * (y * y - z * z) - x * x) / 2].ravel()
    expected = YOUNG * z[:, None, None] * np.diag([1, 0, 0])
    assert relative(jm.fem.stress(solid, bent), expected) < 1e-12
    assert bent @ matrices(solid)[1] @ bent == pytest.approx(YOUNG * 4 / 3)


def test_gmsh_s_wedges():
    corners = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 2), (1, 0, 2), (0, 1, 2)])
    parents = "0 1 2 3 4 5 01 02 03 12 14 25 34 35 45 0134 0235 1245"
    points = [corners[list(map(int, word))].mean(axis=0) for word in parents.split()]
    options = {"young": 1, "poisson": 0.2, "density": 1, "fixed": lambda x: x[2] == 0}
    found = {}
    for code, size in ((6, 6), (18, 15), (13, 18)):
        nodes = "".join(f"{k} {x} {y} {z}\n" for k, (x, y, z) in enumerate(points[:size], 1))
        cell = " ".join(map(str, range(1, size + 1)))
        pathlib.Path("a.msh").write_text(
            f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{size}\n{nodes}$EndNodes\n"
            f"$Elements\n1\n1 {code} 0 {cell}\n$EndElements\n"
        )
        solid = jm.fem.solid("a.msh", drive=[((1, 0, 2), 0)], law="linear", **options)
        found[size] = static(solid).item()
        jm.fem.write(f"{size}.vtu", solid, np.zeros(solid.order))
        again = jm.fem.solid(f"{size}.vtu", drive=[((1, 0, 2), 0)], law="linear", **options)
        assert static(again).item() == pytest.approx(found[size])
    assert found[18] == pytest.approx(found[6]) and 0.9 < found[15] / found[18] < 1


def kirchhoff(F):
    E = (F.T @ F - jnp.eye(3)) / 2
    return LAME / 2 * jnp.trace(E) ** 2 + SHEAR * (E * E).sum()


@pytest.mark.parametrize("law", ["kirchhoff", "neo-hooke", kirchhoff])
def test_the_cauchy_stress_of_a_large_deformation(law):
    path = saved(f"{mixed(LINEAR[:2])}{SOLID}")
    solid = jm.fem.solid(path, drive=[(None, 0)], law=law, degree=1)
    F = Rotation.from_rotvec([0.4, -1.1, 0.7]).as_matrix() @ np.diag([1.3, 0.9, 1.1])
    J, b = np.linalg.det(F), F @ F.T
    if law == "neo-hooke":
        exact = (SHEAR * (b - np.eye(3)) + LAME * np.log(J) * np.eye(3)) / J
    else:
        exact = (LAME * (np.trace(b) - 3) / 2 * b + SHEAR * (b @ b - b)) / J
    x = (read_mesh(path).points @ (F - np.eye(3)).T).ravel()
    assert relative(jm.fem.stress(solid, x), np.broadcast_to(exact, (12, 3, 3))) < 1e-12


def test_a_nonlinear_mixed_solid_is_reduced_and_saved():
    mesh = Mesh().grid("C3D8", "BODY", (2, 1, 1), (50, 4, 2))
    mesh.grid("C3D6", "BODY", (2, 1, 1), (50, 4, 2), (50, 0, 0))
    path = saved(f"{decks.ends(mesh)}{SOLID}{CLAMPED}END, 1, 3\n")
    options = {"drive": [(None, 2)], "rayleigh": (300, 1e-7), "degree": 1}
    solid = jm.fem.solid(path, **options)
    assert relative(solid.K(9e3j), jm.fem.solid(path, law="linear", **options).K(9e3j)) < 1e-12
    jm.save("solid.jaxmor", solid)
    rom = jm.project(jm.load("solid.jaxmor"), np.eye(solid.order))
    x = 0.2 * np.random.default_rng(0).normal(size=solid.order)
    z = np.r_[x, 0 * x]
    assert relative(jm.vector_field(rom)(z, 0.0), jm.vector_field(solid)(z, 0.0)) < 1e-9


def test_stress_under_jit_vmap_and_grad():
    path = saved(f"{mixed(LINEAR)}{SOLID}")
    rows = np.random.default_rng(0).normal(size=(2, 48))

    def size(young, x):
        solid = jm.fem.solid(path, young=young, drive=[(None, 0)], law="linear", degree=1)
        return (jm.fem.stress(solid, x) ** 2).sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(size), (None, 0)))(3.0, rows)
    assert relative(slopes, 2 * values / 3) < 1e-12
    assert values.sum() == pytest.approx(float(size(3.0, rows)))
    with pytest.raises(ValueError, match="the solid's 48 states"):
        size(3.0, rows[0, :5])


def test_von_mises_is_written_for_states_amplitudes_and_modes():
    path = saved(f"{mixed(LINEAR)}{SOLID}")
    solid, linear = (
        jm.fem.solid(path, drive=[(None, 0)], degree=1, law=law) for law in ("kirchhoff", "linear")
    )

    def by_principal_stresses(solid, x):
        principal = np.linalg.eigvalsh(jm.fem.stress(solid, x))
        return np.sqrt(((principal - np.roll(principal, 1, -1)) ** 2).sum(axis=-1) / 2)

    def written(x, name="von_mises"):
        jm.fem.write("a.vtu", solid, x)
        return meshio.read("a.vtu").point_data[name]

    x, y = 0.02 * np.random.default_rng(0).normal(size=(2, solid.order))
    assert relative(written(x), by_principal_stresses(solid, x)) < 1e-12
    period = np.outer(np.exp(1j * np.linspace(0, np.pi, 500)), x + 1j * y).real
    assert relative(written(x + 1j * y), by_principal_stresses(linear, period).max(axis=0)) < 1e-4
    found = jm.modes(solid, 8)
    assert (
        relative(written(found, "von_mises_7"), by_principal_stresses(linear, found.shapes[7]))
        < 1e-10
    )
    assert relative(written(found.shapes, "displacement_7").ravel(), found.shapes[7]) < 1e-14


def test_rates_are_sensed():
    path = saved(decks.bricks().model)
    sense = [("TIP", 2), ("TIP", 2, "velocity"), ("TIP", 2, "acceleration")]
    y = jm.fem.solid(path, drive=[("END", 2)], sense=sense, law="linear").transfer(900j)[:, 0]
    assert relative(y / y[0], 900j ** np.arange(3)) < 1e-12


def two_materials(kind):
    mesh = Mesh().grid(kind, "BODY", (2, 1, 1), (50, 12, 8))
    mesh.grid(kind, "SOFT", (2, 1, 1), (50, 12, 8), (50, 0, 0))
    soft = "*Material, name=Alu\n*Density\n2.7e-9,\n*Elastic\n7e4, .33, 20.\n"
    soft += "*Solid Section, elset=soft, material=ALU\n"
    step = "*STEP\n*STATIC\n*BOUNDARY\nEND, 2\n*END STEP\n"
    return f"{decks.ends(mesh)}{SOLID}{soft}{CLAMPED}{step}"


@pytest.mark.usefixtures("ccx")
@pytest.mark.parametrize(("kind", "degree"), [("C3D8", 1), ("C3D20", 2)])
def test_a_deck_s_materials_and_supports_are_read(kind, degree):
    text = two_materials(kind) + "*STEP\n*FREQUENCY\n8\n*END STEP\n"
    solid = jm.fem.solid(saved(text), drive=[("TIP", 2)], law="linear", degree=degree)
    assert relative(jm.modes(solid, 5).omega, decks.printed_omegas(calculix(text))[:5]) < 1e-6


def test_arguments_replace_what_the_deck_says(capsys):
    text = two_materials("C3D8")
    options = {"drive": [("TIP", 2)], "law": "linear", "degree": 1}
    typed = {"young": 1.0, "poisson": {"BODY": 0.3, "SOFT": 0.33}, "density": 1.0}
    expected = static(jm.fem.solid(saved(text), fixed=["ROOT", ("END", 1)], **typed, **options))
    named = text.replace("ROOT, 1, 6", "Root, Encastre").replace("END, 2", "END, YSYMM")
    assert relative(static(jm.fem.solid(saved(named), young=1.0, **options)), expected) < 1e-12
    assert jm.fem.solid("job.inp", fixed=None, **options).order == 60
    for flags, states in (([], 44), (["--fixed", "none"], 60)):
        command = "info job.inp --degree 1 --law linear --drive TIP:z --sense TIP:z:velocity"
        assert main([*command.split(), *flags]) == 0
        assert f"{states} states" in capsys.readouterr().out
    for old, new, message in [
        (
            ".33, 20.",
            ".33, 20.\n6e4, .33, 90.",
            "ELASTIC changes with the temperature. Give `young",
        ),
        ("*Density\n2.7e-9,\n", "", r"material Alu has no \*DENSITY to use. Give `density`"),
        ("material=ALU", "material=Zinc", "there is no material Zinc"),
        ("END, 2", "TOP, 2", r"no \*NSET 'TOP'"),
        ("*STEP", "*TIE\n*STEP", "use `load`"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.fem.solid(saved(text.replace(old, new)), **options)
    with pytest.raises(TypeError, match="`fixed` is needed"):
        jm.fem.solid(saved(str(decks.bar())), young=1, poisson=0, density=1, **options)


def own_stresses(text):
    """CalculiX's at the nodes, from its result file."""
    table = calculix(text, ".frd").split("STRESS")[1].split("\n -3")[0]
    rows = np.array([re.findall(r"-?\d\.\d+E...", x) for x in table.split("\n -1")[1:]], float)
    return rows[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2]]]


@pytest.mark.usefixtures("ccx")
@pytest.mark.parametrize("kind", ["C3D8", "C3D4", "C3D10", "C3D20", "C3D15"])
def test_stresses_are_those_of_calculix(kind):
    mesh = decks.bar(kind, (8, 2, 2))
    step = "*STEP\n*STATIC\n*DLOAD\nBODY, GRAV, 1., 0., 0., 1.\n*EL FILE\nS\n*END STEP\n"
    text = f"{mesh}{SOLID}{CLAMPED}{step}"
    degree = 1 if kind in LINEAR else 2
    solid = jm.fem.solid(saved(text), drive=[(None, 2)], law="linear", degree=degree)
    ours = jm.fem.stress(solid, solved(solid))
    # CalculiX gives a quadratic wedge only nine points, and extrapolates linearly from those.
    compared = read_mesh("job.inp").points[:, 0] > (20 if kind == "C3D15" else -1)
    gap = relative(ours[compared], own_stresses(text)[compared])
    assert gap < (0.05 if kind == "C3D15" else 1e-4)
