"""Where a solid is held, driven and sensed: from a user's words to nodes and their shares."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias, TypeGuard

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from .._io import RATES
from .._support import AnyArray, Numbers, as_real, is_traced, namespace
from ._cells import side_rule
from ._mesh import Region, distinct_rows, each_side, element_nodes, incidence, place
from ._space import Space, tangents

Where: TypeAlias = str | Callable[[np.ndarray], ArrayLike] | Numbers | None
Port: TypeAlias = tuple[Where, int]
Output: TypeAlias = Port | tuple[Where, int, str]


class FromTheDeck:
    """The default of `fixed`, since `None` is a free body."""

    def __repr__(self) -> str:
        return "<the deck's supports>"


class Support(NamedTuple):
    """What a load is spread over."""

    dimension: int
    members: Int[np.ndarray, " k"]
    """Nodes, rows of `Mesh.sides`, or elements."""


def _is_pair(value: object) -> TypeGuard[Port]:
    """Whether this is `(where, direction)`, and not two places."""
    if not isinstance(value, list | tuple) or len(value) != 2 or isinstance(value[1], str):
        return False
    return isinstance(value[1], numbers.Number) or getattr(value[1], "ndim", None) == 0


def _direction(value: int, name: str) -> int:
    whole = not is_traced(value) and np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iu"
    if not whole or value not in (0, 1, 2):
        raise ValueError(
            f"A direction in `{name}` must be 0, 1 or 2, for x, y or z, got {value!r}."
        )
    return int(np.asarray(value))


def describe(where: Where) -> str:
    if callable(where):
        return f"the function {getattr(where, '__name__', type(where).__name__)}"
    if where is None or isinstance(where, str):
        return "the whole body" if where is None else f"the region {where!r}"
    return f"the point {place(np.asarray(where))}"


def _extent(space: Space) -> str:
    used = space.mesh.points[space.own]
    return f"The mesh reaches from {place(used.min(axis=0))} to {place(used.max(axis=0))}."


def _nearest(space: Space, where: Where, name: str) -> int:
    if is_traced(where):
        raise TypeError(
            f"A point in `{name}` cannot be traced: it picks a node of the mesh as given."
        )
    if np.asarray(where, object).shape != (3,):
        raise ValueError(
            f"A place in `{name}` must be a region's name, a function of the coordinates, a point "
            f"(x, y, z) or None, got {where!r}."
        )
    point, nodes = np.asarray(as_real(where, name)), space.nodes(space.mesh.points)
    distances = np.linalg.norm(nodes - point, axis=1)
    node = int(distances.argmin())
    tables = [block.cells for block in space.blocks]
    around = nodes[np.concatenate([x[(x == node).any(axis=1)] for x in tables], axis=None)]
    if distances[node] > np.linalg.norm(around - nodes[node], axis=-1).max():
        raise ValueError(
            f"`{name}` has {describe(where)}, which is more than an element away from the nearest "
            f"node, at {place(nodes[node])}. {_extent(space)} Give a point on it, in its units."
        )
    return node


def _boundary(space: Space) -> Bool[np.ndarray, " faces"]:
    _, which = distinct_rows(space.mesh.sides(2))
    return np.bincount(which)[which] == 1


def _whole_sides(space: Space, dimension: int, chosen: np.ndarray) -> Bool[np.ndarray, " sides"]:
    sides = each_side(space.blocks, dimension)
    return np.concatenate(
        [chosen[x.cells[:, x.cell.on_side(side)]].all(axis=1) for x, side in sides]
    )


def _by_function(space: Space, function: Callable, name: str) -> Bool[np.ndarray, " nodes"]:
    # Under `jit`, a function written with `jax.numpy` would otherwise give a traced answer.
    with jax.ensure_compile_time_eval():
        answer = function(space.nodes(space.mesh.points).T)
    if is_traced(answer):
        raise TypeError(
            f"A function in `{name}` cannot use traced values: it sees the mesh as given."
        )
    chosen = np.array(answer)
    if chosen.shape != (space.size,) or chosen.dtype != bool:
        raise ValueError(
            f"A function in `{name}` must take coordinates of shape (3, k) and give k booleans. "
            f"For k = {space.size}, it gave {chosen.dtype} of shape {chosen.shape}."
        )
    if space.size > len(space.own):
        faces, outer = space.mesh.sides(2), _boundary(space)
        lone = np.setdiff1d(
            space.own[chosen[: len(space.own)]], faces[_whole_sides(space, 2, chosen)]
        )
        if (outer & np.isin(faces, lone).all(axis=1)).any():
            raise ValueError(
                f"In `{name}`, {describe(function)} takes the corners of some faces, but not the "
                "nodes that `degree=2` adds between them. On a curved surface those lie on the "
                "chords, so allow for that distance, or name the surface in the mesh. For the "
                "corners alone, give them as points."
            )
    return chosen


def _of_region(space: Space, region: Region) -> Bool[np.ndarray, " nodes"]:
    chosen, own = np.zeros(space.size, bool), slice(len(space.own))
    if len(region.nodes):
        # An added node belongs to a node set if the corners around it do.
        chosen = space.spanned(region.nodes[None])
        chosen[own] = np.isin(space.own, region.nodes)
    elif region.pieces:
        for _, pieces in region.pieces:
            chosen |= space.spanned(pieces)
            chosen[own] |= np.isin(space.own, pieces)
    else:
        chosen[element_nodes(space.blocks, region.cells)] = True
    return chosen


def _select(space: Space, where: Where, name: str) -> Bool[np.ndarray, " nodes"]:
    if where is None:
        return np.ones(space.size, bool)
    if isinstance(where, str):
        chosen = _of_region(space, space.mesh.region(where, name))
    elif callable(where):
        chosen = _by_function(space, where, name)
    else:
        chosen = np.arange(space.size) == _nearest(space, where, name)
    if not chosen.any():
        raise ValueError(
            f"In `{name}`, {describe(where)} holds no node of the solid. {_extent(space)}"
        )
    return chosen


def _free_in_the_deck(space: Space) -> Bool[np.ndarray, "nodes 3"]:
    if space.mesh.stated.held is None:
        raise TypeError(
            "`fixed` is needed, since the mesh is no deck with supports. A free body takes None."
        )
    held = space.mesh.stated.held()
    free = np.stack([~_of_region(space, Region(nodes=nodes)) for nodes in held], axis=1)
    if free.all() and any(map(len, held)):
        raise ValueError("The deck's *BOUNDARY holds no node of a solid element. Give `fixed`.")
    return free


def _free(space: Space, fixed: object) -> Bool[np.ndarray, "nodes 3"]:
    entries: list = [] if fixed is None else [fixed]
    if isinstance(fixed, list | tuple) and not _is_pair(fixed):
        is_point = len(fixed) == 3 and all(isinstance(x, numbers.Real) for x in fixed)
        entries = entries if is_point else list(fixed)
    free = np.ones((space.size, 3), bool)
    for entry in entries:
        if _is_pair(entry):
            free[_select(space, entry[0], "fixed"), _direction(entry[1], "fixed")] = False
        else:
            free[_select(space, entry, "fixed")] = False
    return free


def number_states(space: Space, fixed: object) -> Int[np.ndarray, "nodes 3"]:
    """The state of each node and direction, or -1 where it is held."""
    free = _free_in_the_deck(space) if isinstance(fixed, FromTheDeck) else _free(space, fixed)
    if not free.any():
        raise ValueError("`fixed` holds every node in every direction, so nothing can move.")
    return np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)


def _rate(words: Sequence[object], name: str) -> int:
    """That of what follows a port's direction."""
    if not words:
        return 0
    if name == "drive":
        raise ValueError(f"`drive` gives forces, so only `sense` can take {words[0]!r}.")
    if not isinstance(words[0], str) or words[0] not in RATES:
        raise ValueError(f"`{name}` can read {', '.join(map(repr, RATES))}, got {words[0]!r}.")
    return RATES.index(words[0])


def read_ports(ports: object, name: str) -> tuple[list[Port], list[int]]:
    """The ports, and how often each one's displacement is differentiated."""
    is_one = isinstance(ports, list | tuple) and _is_pair(ports[:2])
    entries = [ports] if is_one else ports
    if (
        not isinstance(entries, list | tuple)
        or not entries
        or not all(isinstance(entry, list | tuple) and len(entry) in (2, 3) for entry in entries)
    ):
        raise ValueError(
            f"`{name}` must be a list of (where, direction), as in [('tip', 2)], got {ports!r}."
        )
    found = [(where, _direction(direction, name)) for where, direction, *_ in entries]
    return found, [_rate(entry[2:], name) for entry in entries]


def _once(space: Space, dimension: int, taken: np.ndarray) -> Support:
    """Neighbours share their sides, and each must count once."""
    rows = np.flatnonzero(taken)
    return Support(dimension, rows[distinct_rows(space.mesh.sides(dimension)[rows])[0]])


def _of_pieces(space: Space, region: Region, where: Where, name: str) -> Support:
    dimension, count = max(d for d, _ in region.pieces), len(space.mesh.points)
    if dimension == 0:
        return Support(0, np.flatnonzero(_of_region(space, Region(pieces=region.pieces))))
    sides = space.mesh.sides(dimension)
    marks, taken = incidence(sides, count), np.zeros(len(sides), bool)
    for pieces in (pieces for d, pieces in region.pieces if d == dimension):
        shared = (marks @ incidence(pieces, count).T).tocoo()
        whole = shared.data == np.diff(marks.indptr)[shared.row]
        if len(np.unique(shared.col[whole])) < len(pieces):
            raise ValueError(
                f"In `{name}`, {describe(where)} has cells that lie on no solid element."
            )
        taken[shared.row[whole]] = True
    return _once(space, dimension, taken)


def find_support(space: Space, where: Where, name: str) -> Support:
    """A set of nodes stands for the outer faces in it, or else for its inner faces or edges."""
    if where is None:
        return Support(3, np.arange(space.mesh.size))
    chosen = _select(space, where, name)
    if isinstance(where, str):
        region = space.mesh.region(where, name)
        if region.pieces:
            return _of_pieces(space, region, where, name)
        if not len(region.nodes):
            return Support(3, region.cells)
    if chosen.sum() > 1:
        faces = _whole_sides(space, 2, chosen)
        outer = faces & _boundary(space)
        for dimension, taken in ((2, outer), (2, faces), (1, _whole_sides(space, 1, chosen))):
            if taken.any():
                return _once(space, dimension, taken)
    return Support(0, np.flatnonzero(chosen))


def _on_sides(
    space: Space, support: Support, nodes: Float[AnyArray, "nodes 3"]
) -> Iterator[tuple[np.ndarray, AnyArray]]:
    """The nodes of some of the support's sides, and the integrals of their shape functions."""
    xp = namespace(nodes)
    first = 0
    for block, side in each_side(space.blocks, support.dimension):
        rows = support.members - first
        first += len(block.cells)
        cells = block.cells[rows[(rows >= 0) & (rows < len(block.cells))]]
        if not len(cells):
            continue
        rule = side_rule(block.cell, side)
        along = tangents(rule, nodes[cells])
        measure = along[:, 0] if support.dimension == 1 else xp.cross(along[:, 0], along[:, 1])
        weights = xp.linalg.norm(measure, axis=-1) * rule.weights
        on_side = block.cell.on_side(side)
        yield cells[:, on_side], weights @ rule.values[:, on_side]


def shares(
    space: Space, support: Support, nodes: Float[AnyArray, "nodes 3"], whole: Sequence[AnyArray]
) -> tuple[Int[np.ndarray, " k"], Float[AnyArray, " k"]]:
    """Nodes, which may repeat, and the integral of each one's shape function over the support.

    For each block, `whole` has those integrals over its elements.
    """
    dimension, members = support
    if dimension == 0:
        return members, np.ones(len(members))
    if dimension == 3:
        rows = [block.rows_of(members) for block in space.blocks]
        parts = [(x.cells[k], own[k]) for x, own, k in zip(space.blocks, whole, rows)]
    else:
        parts = list(_on_sides(space, support, nodes))
    owners, integrals = zip(*parts)
    return np.concatenate(owners, axis=None), namespace(integrals).concatenate(integrals, axis=None)
