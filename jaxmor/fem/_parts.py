"""The connected parts of a mesh, and the refusal of one that its supports do not reach."""

import numpy as np
import scipy
from jaxtyping import Bool, Int

from ._mesh import incidence
from ._space import Space

_TOUCHING = 1e-6
"""Nodes that are closer than this share of the mesh's extent were meant to be one."""


def _parts(space: Space) -> tuple[int, Int[np.ndarray, " nodes"]]:
    """How many there are, and that of each node."""
    tables = [block.cells for block in space.blocks]
    links = sum(incidence(x[:, :1], space.size).T @ incidence(x, space.size) for x in tables)
    return scipy.sparse.csgraph.connected_components(links, directed=False)


def _touching(space: Space, parts: np.ndarray) -> Int[np.ndarray, " touching"]:
    """The parts that have a node in the same place as another part."""
    points = space.mesh.points[space.own]
    reach = _TOUCHING * np.ptp(points, axis=0).max()
    pairs = parts[scipy.spatial.KDTree(points).query_pairs(reach, output_type="ndarray")]
    return np.unique(pairs[pairs[:, 0] != pairs[:, 1]])


def _describe(space: Space, nodes: Bool[np.ndarray, " nodes"]) -> str:
    """Words by which a user can find the part that has these nodes."""
    mesh = space.mesh
    members = np.zeros(mesh.size, bool)
    for block in space.blocks:
        members[block.members] = nodes[block.cells[:, 0]]
    words = f"{members.sum()} of its {len(members)} elements, such as "
    words += mesh.element(int(members.argmax()))
    for name, region in mesh.regions.items():
        if len(region.cells) and members[region.cells].all():
            return f"{words}, with the region {name!r}"
    return words


def refuse_loose_parts(space: Space, held: Bool[np.ndarray, "nodes 3"]) -> None:
    """In a mesh that has supports, refuse a part without any.

    A plane of symmetry holds even an unmerged part in one direction. So a part that touches another
    must be held in every direction in which the mesh is.
    """
    if not held.any():
        return
    count, parts = _parts(space)
    if count == 1:
        return
    supported = np.stack([np.bincount(parts[nodes], minlength=count) > 0 for nodes in held.T], 1)
    lacking = held.any(axis=0) & ~supported
    loose = supported.sum(axis=1) == 0
    if lacking.any():
        touching = _touching(space, parts)
        loose[touching] |= lacking[touching].any(axis=1)
    if not loose.any():
        return
    part = int(loose.argmax())
    axes = " or ".join(axis for axis, lacks in zip("xyz", lacking[part]) if lacks)
    direction = f" along {axes}" if supported[part].any() else ""
    others = f" So it is with {loose.sum() - 1} more part(s)." if loose.sum() > 1 else ""
    raise ValueError(
        f"Nothing holds a part of the mesh{direction}: "
        f"{_describe(space, parts == part)}. It shares no node with the rest, "
        f"and `fixed` does not reach it.{others} Merge the nodes where the parts touch (in Gmsh, "
        "with Coherence or BooleanFragments), or hold it in `fixed` too. For a free body, put it "
        "in a mesh of its own."
    )
