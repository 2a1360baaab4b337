"""The mechanics of `fem.solid`, against scikit-fem's assembly and closed forms."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
import scipy.linalg
import skfem
from boxes import KINDS, STEEL, box, build, matrices, static
from scipy.spatial.transform import Rotation
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import jaxmor as jm
from jaxmor._model import Motion, forces
from jaxmor.fem._laws import LAWS
from reference import relative

LAME, SHEAR = lame_parameters(STEEL["young"], STEEL["poisson"])
STRETCH = np.array([[1.2, 0.1, 0.0], [-0.05, 0.9, 0.2], [0.1, 0.0, 1.1]])


def kirchhoff(F):
    E = (F.T @ F - jnp.eye(3)) / 2
    return LAME / 2 * jnp.trace(E) ** 2 + SHEAR * (E * E).sum()


def neo_hooke(F):
    log = jnp.log(F[0] @ jnp.cross(F[1], F[2]))
    return SHEAR * ((F * F).sum() / 2 - 1.5 - log) + LAME / 2 * log**2


def distorted(kind):
    mesh = box(kind)
    x, y, z = mesh.points.T
    mesh.points = mesh.points + 0.05 * np.c_[x * y * (2 - x), x * z, x * y]
    return mesh


@pytest.mark.parametrize("shape", [skfem.MeshTet, skfem.MeshHex])
@pytest.mark.parametrize("degree", [1, 2])
def test_it_has_the_matrices_of_scikit_fem(shape, degree):
    mesh = shape.init_tensor(np.array([0, 0.7, 2]), np.array([0, 1.0]), np.array([0, 0.5]))
    mesh = mesh.with_boundaries({"left": lambda x: x[0] == 0, "top": lambda x: x[2] == 0.5})
    mesh = mesh.with_subdomains({"near": lambda x: x[0] < 0.7, "far": lambda x: x[0] > 0.7})
    name = f"ElementTetP{degree}" if shape is skfem.MeshTet else f"ElementHex{degree}"
    basis = skfem.Basis(mesh, skfem.ElementVector(getattr(skfem, name)()), intorder=4)
    free = basis.complement_dofs(basis.get_dofs("left"))
    K = linear_elasticity(LAME, SHEAR).assemble(basis).toarray()[np.ix_(free, free)]
    M = skfem.BilinearForm(lambda u, v, w: dot(u, v) * (1 + 2 * (w.x[0] > 0.7))).assemble(basis)
    top = skfem.LinearForm(lambda v, w: v[2] / 2).assemble(basis.boundary("top"))
    body = M @ np.isin(np.arange(basis.N), basis.split_indices()[1])
    B, M = np.c_[top, body][free], M.toarray()[np.ix_(free, free)]
    exact = B.T @ np.linalg.solve(K - 1e8 * M, B) / [[1], [body.sum()]]

    drive = [("top", 2), (None, 1)]
    ours = matrices(build(mesh, density={"near": 1, "FAR": 3}, drive=drive, degree=degree))
    assert relative(scipy.linalg.eigvalsh(ours[1], ours[0]), scipy.linalg.eigvalsh(K, M)) < 1e-10
    assert relative(ours[3] @ np.linalg.solve(ours[1] - 1e8 * ours[0], ours[2]), exact) < 1e-9


@pytest.mark.parametrize("kind", KINDS)
def test_a_distorted_bar_under_tension_passes_the_patch_test(kind):
    mesh = box(kind)
    x, y, z = mesh.points.T
    # The middle section is tilted, and for bricks, which are integrated exactly, also curved.
    shift = 0.3 * y - 0.2 * z + (0.1 * y * y if kind.startswith("hexahedron2") else 0)
    mesh.points[:, 0] += (1 - abs(x - 1)) * shift
    fixed = [("left", 0), (lambda x: x[1] == 0, 1), (lambda x: x[2] == 0, 2)]
    sense = [("right", 0), ((2, 1, 0.5), 1), (lambda x: x[2] == 0.5, 2)]
    degree = 1 if kind in ("tetra", "hexahedron") else 2
    system = build(mesh, fixed=fixed, drive=[("right", 0)], sense=sense, degree=degree)
    strain = 1 / 0.5 / STEEL["young"]
    assert relative(static(system).ravel(), strain * np.array([2, -0.3, -0.15])) < 1e-10


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_cantilever_follows_beam_theory_in_any_units(unit):
    length, width, height = size = unit * np.array([1.0, 0.03, 0.02])
    system = build(box("hexahedron", (8, 1, 1), size), poisson=0.0)
    M, K, _, _ = matrices(system)
    bending = STEEL["young"] * width * height**3 / 12
    assert static(system).item() == pytest.approx(length**3 / 3 / bending, rel=0.01, abs=0)
    first = 1.8751**2 * np.sqrt(bending / (STEEL["density"] * width * height)) / length**2
    assert scipy.linalg.eigvalsh(M, K)[-1] ** -0.5 == pytest.approx(first, rel=0.01, abs=0)


def test_a_quadratic_mesh_keeps_its_curved_faces():
    mesh = box("hexahedron27")
    mesh.points[:, 2] *= 1 + 4 * mesh.points[:, 1] * (1 - mesh.points[:, 1])
    for degree, volume in ((2, 5 / 3), (1, 1)):
        system = build(mesh, density=1, fixed=None, drive=[(None, 0)], degree=degree)
        assert matrices(system)[2].sum() == pytest.approx(volume)


@pytest.mark.parametrize(
    ("law", "density"), [("kirchhoff", kirchhoff), ("neo-hooke", neo_hooke), (kirchhoff,) * 2]
)
def test_large_strains_give_the_stress_of_the_law_and_rotations_none(law, density):
    mesh = distorted("hexahedron" if law == "kirchhoff" else "tetra")
    system = build(mesh, law=law, fixed=None, degree=1)
    M, K, _, _ = matrices(build(mesh, fixed=None, degree=1))
    assert relative(matrices(system)[1], K) < 1e-13
    X = mesh.points[np.unique(mesh.cells[0].data)]
    volume = M.sum() / 3 / STEEL["density"]
    nonlinear = jax.jit(lambda x: forces.force(system, Motion(x, jnp.zeros(1))))

    def force(F):
        x = (X @ (F - np.eye(3)).T).ravel()
        return (K @ x - np.asarray(nonlinear(x))).reshape(-1, 3)

    assert relative(force(STRETCH).T @ X / volume, jax.jit(jax.grad(density))(STRETCH)) < 1e-12
    turn = Rotation.from_rotvec([0.4, -1.1, 0.7]).as_matrix()
    assert np.abs(force(turn)).max() < 1e-13 * np.abs(force(STRETCH)).max()


def test_neo_hooke_keeps_its_digits_at_small_strains():
    stress = jax.jit(jax.grad(lambda G: LAWS["neo-hooke"](G, LAME, SHEAR)))
    for size in (1e-13, 1e-6, 0.09, 0.11):  # The last two lie either side of the series' end.
        G = size * (STRETCH - np.eye(3))
        # F - F^-T = G + F^-T G^T has no cancellation.
        inverse = np.linalg.inv(np.eye(3) + G).T
        log = np.log1p(np.poly(-G)[1:].sum())
        exact = SHEAR * (G + inverse @ G.T) + LAME * log * inverse
        assert relative(stress(G), exact) < 1e-13


@pytest.mark.parametrize("law", ["linear", "kirchhoff"])
def test_gradients_by_shape_and_material_match_finite_differences(law):
    mesh = box("tetra")
    mesh.cell_sets = {"all": [np.arange(12)], "tip": [np.arange(6, 12)]}
    direction = np.random.default_rng(0).normal(size=mesh.points.shape)

    def loss(design):
        system = build(
            mesh,
            young={"all": 2.0, "tip": 1 + design[1]},
            density=1 + design[2] * np.arange(12),
            points=mesh.points + design[0] * direction,
            drive=[(lambda x: jnp.isclose(x[2], 0.5), 2), (None, 2)],
            rayleigh=(0.1, design[3]),
            law=law,
            degree=1,
        )
        x = np.linspace(0, 0.1, system.order)
        residual = system.K.apply(0.5, None, x) - forces.force(system, Motion(x, jnp.zeros(2)))
        return x @ residual + (x @ system.B()).sum() + (system.C() @ x).sum()

    design, steps = np.array([0.01, 0.3, 0.1, 0.2]), 1e-6 * np.eye(4)
    both = jax.jit(jax.value_and_grad(loss))
    value, slope = both(design)
    differences = [(both(design + step)[0] - both(design - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(slope, differences, rtol=1e-6)
    assert relative(value, loss(design)) < 1e-12
    with pytest.raises(Exception, match="Jacobian must be positive"):
        jax.block_until_ready(both(np.array([5.0, 0, 0, 0])))


def test_a_solid_is_an_ordinary_system(tmp_path):
    system = build(box("hexahedron"), rayleigh=(3.0, 1e-6))
    M, K, B, C = matrices(build(box("hexahedron")))
    s = 2000j
    exact = C @ np.linalg.solve(s * s * M + s * (3 * M + 1e-6 * K) + K, B)
    assert relative(jax.jit(lambda system: system.transfer(s))(system), exact) < 1e-9
    assert f"{system.order} states" in repr(system)
    jm.save(tmp_path / "solid.jaxmor", system)
    assert relative(jm.load(tmp_path / "solid.jaxmor").K(s), system.K(s)) < 1e-14
    assert jm.reduce(system, error=1e-4, band=(100, 1e4)).rom.order < 12
    # So a loop over designs compiles once.
    other = build(box("hexahedron", size=(4, 2, 1)), rayleigh=(3.0, 1e-6))
    assert jax.tree.structure(other) == jax.tree.structure(system)


def test_loads_on_edges_points_and_volumes():
    mesh = box("hexahedron")
    mesh.cell_sets = {"half": [np.array([1])]}
    edge, ends = (
        (lambda x: (x[0] == 2) & (x[2] == 0)),
        (lambda x: (x[0] % 2 == 0) & (x[1] + x[2] == 0)),
    )
    drive = [(edge, 2), (ends, 2), ("half", 2), ((1.9, 0.45, 0.26), 2)]
    B = matrices(build(mesh, fixed=None, drive=drive))[2]
    shares = [np.sort(column[column != 0]) for column in B.T]
    simpson = np.array([1, 4, 1]) / 6
    brick = np.sort(np.einsum("i,j,k->ijk", *[simpson] * 3).ravel())
    for found, exact in zip(shares, (np.sort(simpson), [0.5, 0.5], brick, [1])):
        np.testing.assert_allclose(found, exact)


def test_doubtful_places_are_refused():
    with pytest.raises(ValueError, match=r"point \(2000, 0, 0\), which is more than an element"):
        build(box("hexahedron"), drive=[((2000, 0, 0), 2)])
    mesh = box("hexahedron")
    x, y, z = mesh.points.T
    mesh.points = np.c_[(1 + z) * np.sin(x / 2), y, (1 + z) * np.cos(x / 2)]
    with pytest.raises(ValueError, match="on the chords"):
        build(mesh, fixed=lambda x: np.isclose(np.hypot(x[0], x[2]), 1))


def two_boxes(gap):
    """The second continues the first along x, on nodes of its own."""
    one = box("tetra", (3, 1, 1))
    cells = one.cells[0].data
    points = np.vstack([one.points, one.points + [2 + gap, 0, 0]])
    sets = {"far": [len(cells) + np.arange(len(cells))]}
    return meshio.Mesh(
        points, [("tetra", np.vstack([cells, cells + len(one.points)]))], cell_sets=sets
    )


def test_a_part_that_nothing_holds_is_named():
    def near(x):
        return x[0] == 0

    def far(x):
        return x[0] >= 4

    symmetry = (lambda x: x[1] == 0, 1)
    options = {"drive": [(None, 2)], "degree": 1}
    with pytest.raises(ValueError, match="Nothing holds .*: 18 of its 36 .*element 18 .*'far'"):
        build(two_boxes(0.5), fixed=near, **options)
    with pytest.raises(ValueError, match="Nothing holds a part of the mesh along x or z"):
        build(two_boxes(0), fixed=[near, symmetry], **options)
    assert build(two_boxes(0), fixed=None, **options).order == 3 * 32
    assert build(two_boxes(0), fixed=[near, far], **options).order == 3 * 24
    assert build(two_boxes(0.5), fixed=[near, symmetry], **options).order == 3 * 28 - 14


def changed(kind, change):
    mesh = box(kind)
    change(mesh.points, mesh.cells[0].data)
    return mesh


def mirror(_, cells):
    cells[7, :2] = cells[7, 1::-1].copy()


def fold(points, _):
    points[points[:, 0] == 1, 0] = 3


POINTS, BRICKS = box("hexahedron").points, ("hexahedron", box("hexahedron").cells[0].data)
ON_A_FACE = "tetra", [[*BRICKS[1][0, :3], 1]]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"mesh": changed("tetra", mirror)}, r"element 7 \(counted from 0\), near \(.*inverted"),
        ({"mesh": changed("hexahedron", fold)}, "is inverted: it overlaps"),
        ({"mesh": changed("hexahedron", lambda p, c: c[1].put(0, c[1, 1]))}, "1 .* collapsed"),
        ({"mesh": changed("hexahedron", lambda p, c: c.put(0, 99))}, "not among the mesh's 45"),
        ({"points": POINTS * [1, 1, 0]}, "element 0 .* inverted or flat"),
        ({"points": POINTS[1:]}, r"`points` must .* shape \(45, 3\)"),
        ({"mesh": meshio.Mesh(POINTS, [("pyramid", [range(5)])])}, "type 'pyramid'"),
        ({"mesh": meshio.Mesh(POINTS, [("quad", [range(4)])])}, "no 3-D cells"),
        ({"mesh": meshio.Mesh(POINTS, [BRICKS, ON_A_FACE])}, "mixes 'hexahedron' and .* element 0"),
        ({"mesh": meshio.Mesh(POINTS, [BRICKS, ("tetra10", [range(10)])])}, "mixes 'hexahedron'"),
        ({"density": None}, "`density` is needed"),
        ({"sense": [("right", 2, "jerk")]}, "`sense` can read .*'acceleration', got 'jerk'"),
        ({"drive": [("right", 2, "velocity")]}, "only `sense` can take 'velocity'"),
        ({"mesh": POINTS}, "`mesh` must be a file"),
        ({"fixed": "base"}, r"`fixed` names 'base'.* 'left' \(nodes\), 'right'"),
        ({"fixed": lambda x: x[0] < 0}, r"holds no node.* to \(2, 1, 0.5\)"),
        ({"fixed": lambda x: x[0]}, "give k booleans"),
        ({"fixed": lambda x: x[0] < 9}, "nothing can move"),
        ({"fixed": ("left", 3)}, "`fixed` must be 0, 1 or 2"),
        ({"drive": [("left", 1)]}, "`drive` has the region 'left' in direction 1, which is fixed"),
        ({"sense": [((0, 0, 0), 0)]}, r"`sense` has the point \(0, 0, 0\) .* fixed"),
        ({"drive": ["right"]}, "`drive` must be a list of"),
        ({"drive": [((1, 0), 0)]}, "A place in `drive` must be"),
        ({"young": -1}, "Got -1. `young` must be positive"),
        ({"poisson": [0.3, 0.5]}, "Got 0.5 in element 1 .* below 0.5"),
        ({"density": np.nan}, "`density` contains NaN"),
        ({"density": [1, 2, 3]}, "each of the 2 solid elements"),
        ({"young": {"left": 1}}, "'left', which holds no solid elements"),
        ({"young": {}}, "no value for 2 element"),
        ({"rayleigh": (-1, 0)}, "`rayleigh` must be two numbers"),
        ({"degree": 3}, "`degree` must be 1 or 2"),
        ({"law": "hooke"}, "`law` must be 'linear', 'kirchhoff', 'neo-hooke' or"),
        ({"law": lambda F: (F * F).sum()}, "`law` has a stress at rest"),
        ({"law": lambda F: jnp.linalg.norm(F - np.eye(3)) ** 2}, "NaN or Inf"),
        ({"law": lambda F: F}, "as a scalar"),
    ],
)
def test_a_mistake_is_named(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**{"mesh": box("hexahedron")} | given)


def test_the_extra_is_imported_only_when_it_is_used():
    program = """if True:
        import sys, jaxmor._cli
        assert not {"meshio", "skfem"} & set(sys.modules)
        sys.modules["meshio"] = None
        sys.exit(jaxmor._cli.main(["info", sys.executable, "--young", "1", "--no-cache"]))"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 2 and 'pip install ".[fem]"' in result.stderr
