"""`solid`: from a mesh to the equations of motion, in the total Lagrangian form."""

import dataclasses
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Float, Int

from .._linalg import Matrix
from .._model import MatrixSum, System, about_rest, affine, elements, second_order, slopes
from .._support import (
    AnyArray,
    Numbers,
    as_count,
    as_real,
    fail_if,
    is_traced,
    namespace,
    to_device,
)
from ._cells import volume_rule
from ._laws import LAWS, Law, named_energy, user_energy
from ._materials import Constant, read_constant
from ._matrices import add_at, mass_matrix, stiffness_matrix
from ._mesh import Mesh
from ._parts import refuse_loose_parts
from ._places import Port, Where, describe, find_support, number_states, read_ports, shares
from ._reading import read_mesh
from ._space import Space, handedness, inverses, make_space, tangents, volumes

if TYPE_CHECKING:
    import meshio
    import skfem

_NAMED_LAWS = "linear", *LAWS


class Solid(System):
    """A system that knows its mesh. That is held in arrays, so a new one compiles nothing anew."""

    _nodes: Float[Array, "nodes 3"]
    _cells: Int[Array, "elements size"]
    _states: Int[Array, "nodes 3"]

    def __init__(self, system: System, nodes: AnyArray, cells: np.ndarray, states: np.ndarray):
        for field in dataclasses.fields(system):
            setattr(self, field.name, getattr(system, field.name))
        self._nodes, self._cells, self._states = map(to_device, (nodes, cells, states))


def _port_vector(
    space: Space,
    port: Port,
    name: str,
    states: np.ndarray,
    nodes: AnyArray,
    integrals: Float[AnyArray, "elements size"],
    density: Float[AnyArray, " elements"],
) -> Float[AnyArray, " n"]:
    where, direction = port
    whole = integrals * density[:, None] if where is None else integrals
    owners, weights = shares(space, find_support(space, where, name), nodes, whole)
    rows = states[owners, direction]
    if (rows < 0).all():
        raise ValueError(
            f"`{name}` has {describe(where)} in direction {direction}, which is fixed."
        )
    vector = add_at(rows + 1, weights, states.max() + 2)[1:]
    return vector if where is None and name == "drive" else vector / weights.sum()


def _read_points(mesh: Mesh, points: Numbers | None) -> Float[AnyArray, "points 3"]:
    given = mesh.points if points is None else as_real(points, "points")
    if given.shape not in (mesh.points.shape, mesh.points.T.shape):
        raise ValueError(
            f"`points` must have a row for each node of the mesh, so shape {mesh.points.shape}, "
            f"got {given.shape}."
        )
    return given if given.shape == mesh.points.shape else given.T


def _damping(rayleigh: Numbers | None, M: Matrix, K: Matrix | MatrixSum) -> MatrixSum | None:
    if rayleigh is None:
        return None
    message = (
        "`rayleigh` must be two numbers that are not negative, for the damping alpha M + beta K."
    )
    if (pair := as_real(rayleigh, "rayleigh")).shape != (2,):
        raise ValueError(message)
    pair = fail_if(pair, ~(pair >= 0), message)
    given = rayleigh if isinstance(rayleigh, list | tuple) else pair
    terms = [(pair[k], x) for k, x in enumerate((M, K)) if is_traced(given[k]) or given[k] != 0]
    return affine(*terms) if terms else None


def solid(
    mesh: "str | os.PathLike[str] | meshio.Mesh | skfem.Mesh | Mesh",
    *,
    young: Constant | None,
    poisson: Constant | None,
    density: Constant,
    fixed: Where | Port | Sequence[Where | Port],
    drive: Sequence[Port],
    sense: Sequence[Port] | None = None,
    law: str | Law = "kirchhoff",
    rayleigh: Numbers | None = None,
    degree: int = 2,
    points: Numbers | None = None,
    ignore: Sequence[str] = (),
) -> System:
    """A 3-D elastic solid: `M x'' + D x' + f(x) = B u`, `y = C x`, with x the free displacements.

    Args:
        mesh: a Gmsh or Abaqus file, another mesh that meshio reads, or one of meshio or
            scikit-fem.
        young, poisson, density: each a number, one per element, or a dict by region.
        fixed: a place, `(place, direction)`, a list of those, or `None` for a free body. A place
            is a region's name, a function of the coordinates (3, k), or a point.
        drive: a list of `(place, direction)`, with directions 0, 1 and 2. Each is a unit force
            spread over the place, or with `None` for the place a unit acceleration of the body.
        sense: the same, for the mean displacements. By default they are those of `drive`.
        law: `"linear"`, `"kirchhoff"`, `"neo-hooke"`, or a JAX function of the deformation
            gradient that gives the energy density. That one uses neither `young` nor `poisson`.
        rayleigh: `(alpha, beta)`, for the damping `D = alpha M + beta K`, with K taken at rest.
        degree: that of the displacement field, 1 or 2, whatever the mesh's is.
        points: coordinates in place of the mesh's. Places are still found in the mesh as given.
        ignore: the keywords or element types of a deck to leave out, as in `["TIE", "T3D2"]`. All
            that would change the structure is otherwise refused.

    `points`, the constants and `rayleigh` may be traced.
    """
    if not callable(law) and not (isinstance(law, str) and law in _NAMED_LAWS):
        raise ValueError(
            f"`law` must be {', '.join(map(repr, _NAMED_LAWS))} or a function, got {law!r}."
        )
    if as_count(degree, "degree") > 2:
        raise ValueError(f"`degree` must be 1 or 2, got {degree}.")
    inputs = read_ports(drive, "drive")
    outputs = inputs if sense is None else read_ports(sense, "sense")
    mesh = read_mesh(mesh, ignore)
    space = make_space(mesh, degree)
    cell, signs, states = space.cell, handedness(space), number_states(space, fixed)
    refuse_loose_parts(space, states < 0)
    nodes = space.nodes(_read_points(mesh, points))
    density = read_constant(mesh, density, "density")

    rule = volume_rule(cell, cell.mass_degree)
    sizes = volumes(mesh, rule, tangents(rule, nodes[space.cells]), signs)
    M = mass_matrix(space, states, rule, density[:, None] * sizes)
    shared = states, nodes, sizes @ rule.values, density
    B, C = (
        [_port_vector(space, port, name, *shared) for port in ports]
        for name, ports in (("drive", inputs), ("sense", outputs))
    )

    rule = volume_rule(cell, cell.stiffness_degree)
    rows = tangents(rule, nodes[space.cells])
    sizes = volumes(mesh, rule, rows, signs)
    data: tuple[AnyArray, ...] = inverses(rows), sizes
    if not callable(law):
        E, nu = read_constant(mesh, young, "young"), read_constant(mesh, poisson, "poisson")
        data += E * nu / ((1 + nu) * (1 - 2 * nu)), E / (2 * (1 + nu))
    if law == "linear":
        K, H = stiffness_matrix(space, states, rule, *data), []
    else:
        energy = user_energy(cell, law) if callable(law) else named_energy(cell, law)
        dofs = states[space.cells].reshape(len(space.cells), -1)
        K, H = None, [elements(dofs, data, energy=energy)]
    D = _damping(rayleigh, M, slopes(H)[0] if K is None else K)
    B, C = namespace(B).stack(B, axis=1), namespace(C).stack(C)
    # No user wrote this term, and `solid.K` should be the stiffness under any law.
    system = about_rest(second_order(M, D, K, B, C, H=H))
    return Solid(system, nodes, space.cells, states)
