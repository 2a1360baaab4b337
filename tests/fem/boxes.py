"""Box meshes of every supported cell, with the node orders taken from VTK's manual."""

import itertools

import meshio
import numpy as np

import jaxmor as jm

STEEL = {"young": 210e9, "poisson": 0.3, "density": 7850.0}
KINDS = "tetra", "tetra10", "hexahedron", "hexahedron20", "hexahedron27"

CUBE = np.array([[x, y, z] for z in (0, 2) for x, y in ((0, 0), (2, 0), (2, 2), (0, 2))])
RINGS = [(k, k // 4 * 4 + (k + 1) % 4) for k in range(8)] + [(k, k + 4) for k in range(4)]
MIDDLES = [[0, 1, 1], [2, 1, 1], [1, 0, 1], [1, 2, 1], [1, 1, 0], [1, 1, 2], [1, 1, 1]]
BRICK = np.vstack([CUBE, CUBE[RINGS].sum(axis=1) // 2, MIDDLES])


def tetrahedra():
    for axes in itertools.permutations(2 * np.eye(3, dtype=int)):
        corners = np.cumsum([[0, 0, 0], *axes], axis=0)
        corners = corners if np.linalg.det(axes) > 0 else corners[[1, 0, 2, 3]]
        edges = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]
        yield np.vstack([corners, corners[edges].sum(axis=1) // 2])


def box(kind, counts=(2, 1, 1), size=(2.0, 1.0, 0.5)):
    """It keeps all nodes of the fine grid, so most kinds leave some unused."""
    shape = 2 * np.array(counts) + 1
    size_of_cell = dict(zip(KINDS, (4, 10, 8, 20, 27)))[kind]
    patterns = np.array(list(tetrahedra()) if kind.startswith("tetra") else [BRICK])
    origins = 2 * np.indices(counts).reshape(3, -1).T
    places = (origins[:, None, None] + patterns[:, :size_of_cell]).reshape(-1, size_of_cell, 3)
    cells = np.ravel_multi_index(np.moveaxis(places, -1, 0), shape)
    points = np.indices(shape).reshape(3, -1).T / (shape - 1) * size
    ends = {"left": points[:, 0] == 0, "right": points[:, 0] == size[0]}
    sets = {name: np.flatnonzero(on) for name, on in ends.items()}
    return meshio.Mesh(points, [(kind, cells)], point_sets=sets)


def build(mesh, **given):
    defaults = {"fixed": "left", "drive": [("right", 2)], "law": "linear"}
    return jm.fem.solid(mesh, **STEEL | defaults | given)


def matrices(system):
    """Dense M, K, B and C of an undamped solid."""
    parts = {0: 0, 2: 0}
    for c, matrix in zip(system.K.coefficients, system.K.matrices):
        parts[c.power] = parts[c.power] + float(c.scale) * dense(matrix)
    return parts[2], parts[0], dense(system.B.matrices[0]), dense(system.C.matrices[0])


def dense(matrix):
    host = matrix.to_host()
    return host if isinstance(host, np.ndarray) else host.toarray()


def static(system):
    _, K, B, C = matrices(system)
    return C @ np.linalg.solve(K, B)
