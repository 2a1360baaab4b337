"""`solid`: from a mesh to the equations of motion, in the total Lagrangian form."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._io import with_rates
from .._linalg import Matrix, enlarged
from .._model import MatrixSum, System, Term, about_rest, affine, elements, second_order, slopes
from .._support import (
    AnyArray,
    Numbers,
    Snapshot,
    as_count,
    as_real,
    fail_if,
    is_traced,
    namespace,
    real_dtype,
    to_device,
)
from ._laws import LAWS, Density, Law, element_energy, named_energy, user_density
from ._materials import Constant, read_constant
from ._matrices import add_at, mass_matrix, stiffness_matrix
from ._mesh import Mesh
from ._parts import refuse_loose_parts
from ._places import (
    FromTheDeck,
    Output,
    Port,
    Where,
    describe,
    find_support,
    number_states,
    read_ports,
    shares,
)
from ._reading import read_mesh
from ._space import Geometry, Space, geometries, handedness, inverses, make_space

if TYPE_CHECKING:
    import meshio
    import skfem

_NAMED_LAWS = "linear", *LAWS
_FROM_THE_DECK = FromTheDeck()


class Body(eqx.Module):
    """A solid's mesh and material. They are held in arrays, so a new one compiles nothing anew."""

    nodes: Float[Array, "nodes 3"]
    states: Int[Array, "nodes 3"]
    cells: tuple[Int[Array, "elements size"], ...]
    """One table for each kind of cell."""
    moduli: tuple[tuple[Float[Array, " elements"], ...], ...]
    """For each table, Lamé's two constants. A user's law has none."""
    own_law: Snapshot | None
    """The energy density of a user's law, at one point."""
    law: str | None = eqx.field(static=True)


class Solid(System):
    """A system that knows its mesh."""

    _body: Body

    def __init__(self, system: System, body: Body):
        for field in dataclasses.fields(system):
            setattr(self, field.name, getattr(system, field.name))
        self._body = body


def _port_vector(
    space: Space,
    port: Port,
    name: str,
    states: np.ndarray,
    nodes: AnyArray,
    for_mass: Sequence[Geometry],
    density: Float[AnyArray, " elements"],
) -> Float[AnyArray, " n"]:
    where, direction = port
    whole = [x.volumes @ x.rule.values for x in for_mass]
    if where is None:
        whole = [own * density[x.members, None] for own, x in zip(whole, space.blocks)]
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


def _stiffness_at_rest(terms: Sequence[Term], order: int) -> MatrixSum:
    """A term's own matrix ends at its last state."""
    parts = []
    for slope in slopes(terms):
        matrices = tuple(enlarged(matrix, order) for matrix in slope.matrices)
        parts.append(MatrixSum(slope.coefficients, matrices))
    return functools.reduce(MatrixSum.plus, parts)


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


def _moduli(
    mesh: Mesh, young: Constant | None, poisson: Constant | None
) -> tuple[tuple[AnyArray, ...], ...]:
    """Lamé's two constants, for each block."""
    E = read_constant(mesh, young, "young")
    nu = read_constant(mesh, poisson, "poisson")
    lame = E * nu / ((1 + nu) * (1 - 2 * nu))
    shear = E / (2 * (1 + nu))
    return tuple((lame[block.members], shear[block.members]) for block in mesh.blocks)


def _terms(
    space: Space,
    states: np.ndarray,
    data: Sequence[tuple[AnyArray, ...]],
    law: str | Law,
    own_law: Density | None,
) -> list[Term]:
    """One for each kind of cell that can move."""
    terms = []
    for (cell, cells, _), own in zip(space.blocks, data):
        if own_law is None:
            energy = named_energy(cell, law)
        else:
            energy = element_energy(cell, own_law, getattr(law, "__name__", "law"))
        dofs = states[cells].reshape(len(cells), -1)
        if dofs.max() >= 0:
            terms.append(elements(dofs, own, energy=energy))
    return terms


def solid(
    mesh: "str | os.PathLike[str] | meshio.Mesh | skfem.Mesh | Mesh",
    *,
    young: Constant | None = None,
    poisson: Constant | None = None,
    density: Constant | None = None,
    fixed: Where | Port | Sequence[Where | Port] | FromTheDeck = _FROM_THE_DECK,
    drive: Sequence[Port],
    sense: Sequence[Output] | None = None,
    law: str | Law = "kirchhoff",
    rayleigh: Numbers | None = None,
    degree: int = 2,
    points: Numbers | None = None,
    ignore: Sequence[str] = (),
) -> System:
    """A 3-D elastic solid: `M x'' + D x' + f(x) = B u`, `y = C x`, with x the free displacements.

    The states are the displacements that are not held, node by node. Where regions of a material
    overlap, the later one counts. A deck's supports are those of its frequency step or its last,
    held at zero. Rates are relative to the supports. A point that is more than an element away from
    the nearest node is refused.

    On a linear mesh, `degree=2` adds nodes on the straight edges. A function sees those too, so on
    a curved surface it must allow for their distance from it; one that takes only the corners of a
    face is refused. An added node belongs to a node set if all the corners around it do.

    Args:
        mesh: a Gmsh or Abaqus file, another mesh that meshio reads, or one of meshio or
            scikit-fem.
        young, poisson, density: each a number, one per element, or a dict by region. By default
            they are those of a deck's materials.
        fixed: a place, `(place, direction)`, a list of those, or `None` for a free body. A place
            is a region's name, a function of the coordinates (3, k), or a point. By default a
            deck's `*BOUNDARY` holds.
        drive: a list of `(place, direction)`, with directions 0, 1 and 2. Each is a unit force
            spread over the place, or with `None` for the place a unit acceleration of the body.
        sense: the same, for the mean displacements. By default they are those of `drive`. A third
            entry may be `"velocity"` or `"acceleration"`.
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
    inputs, _ = read_ports(drive, "drive")
    outputs, rates = read_ports(drive if sense is None else sense, "sense")
    mesh = read_mesh(mesh, ignore)
    space = make_space(mesh, degree)
    signs = handedness(space)
    states = number_states(space, fixed)
    refuse_loose_parts(space, states < 0)
    nodes = space.nodes(_read_points(mesh, points))
    density = read_constant(mesh, density, "density")
    cells = [block.cell for block in space.blocks]

    for_mass = geometries(space, [cell.mass_degree for cell in cells], nodes, signs)
    M = mass_matrix(space, states, for_mass, density)
    shared = states, nodes, for_mass, density
    B = [_port_vector(space, port, "drive", *shared) for port in inputs]
    C = [_port_vector(space, port, "sense", *shared) for port in outputs]
    del for_mass, shared

    own_law = user_density(law) if callable(law) else None
    moduli = ((),) * len(cells) if callable(law) else _moduli(mesh, young, poisson)
    for_stiffness = geometries(space, [cell.stiffness_degree for cell in cells], nodes, signs)
    data = [(inverses(x.rows), x.volumes, *own) for x, own in zip(for_stiffness, moduli)]
    if law == "linear":
        K, H = stiffness_matrix(space, states, data), []
    else:
        K, H = None, _terms(space, states, data, law, own_law)
    D = _damping(rayleigh, M, _stiffness_at_rest(H, M.shape[0]) if K is None else K)
    outputs_matrix = with_rates(namespace(C).stack(C), rates)
    # No user wrote this term, and `solid.K` should be the stiffness under any law.
    system = about_rest(second_order(M, D, K, namespace(B).stack(B, axis=1), outputs_matrix, H=H))

    body = Body(
        nodes=to_device(nodes),
        states=to_device(states),
        cells=tuple(to_device(block.cells) for block in space.blocks),
        moduli=jax.tree.map(to_device, moduli),
        own_law=None if own_law is None else Snapshot(own_law, np.zeros((3, 3, 1), real_dtype())),
        law=None if callable(law) else law,
    )
    return Solid(system, body)
