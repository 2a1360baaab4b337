"""Structures that are bolted together: ports that move as one, by eliminating a state for each.

This is primal assembly (de Klerk, Rixen and Voormeeren, "General Framework for Dynamic
Substructuring", AIAA J. 46, 2008). It keeps symmetry and definiteness, and needs no multipliers.
"""

import collections
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Int
from scipy.sparse.csgraph import connected_components

from ..._linalg import Entries
from ..._support import is_traced, namespace, stopped
from ..equations import Equations, given_names, names_of, time_order, validity_of
from ..metadata import Names
from ..sums import MatrixSum
from .blocks import Blocks, is_constant
from .mapped import mapped
from .network import Wires, connect
from .parts import Part

Port: TypeAlias = int | str
"""The index that an input and an output share, or the name of either."""
Indices: TypeAlias = Int[np.ndarray, " k"]

_SAME = 1e-8
"""A force and a displacement are those of one port if their weights agree to this share."""
_DEPENDENT = 1e-9
_MOST_STATES = 6000
"""Eliminating a state couples all others that its port reads, so K gets a dense block of these."""


def read_port_list(system: Equations, ports: Iterable[Port], name: str, owner: str) -> Indices:
    """`name` is the argument that lists the ports, and `owner` that of the system."""
    given = given_names(system)
    by_name = {x: i for group in (given.outputs, given.inputs) for i, x in enumerate(group)}
    count = min(system.n_inputs, system.n_outputs)
    indices: list[int] = []
    for port in ports:
        if isinstance(port, str) and port not in by_name:
            known = ", ".join(map(repr, list(given.inputs)[:8])) or "no names"
            raise ValueError(f"`{name}` has {port!r}, but the inputs of `{owner}` have {known}.")
        index = by_name[port] if isinstance(port, str) else np.asarray(port)[()]
        if isinstance(index, np.bool_) or not isinstance(index, numbers.Integral):
            raise TypeError(f"A port in `{name}` must be an index or a name, got {port!r}.")
        if not 0 <= int(index) < count:
            raise ValueError(
                f"`{name}` has port {port!r}, but `{owner}` has {system.n_inputs} input(s) and "
                f"{system.n_outputs} output(s). Port i is force i with displacement i, from 0 on."
            )
        indices.append(int(index))
    if not indices:
        raise ValueError(f"`{name}` lists no port.")
    for index, times in collections.Counter(indices).items():
        if times > 1:
            raise ValueError(f"`{name}` has port {index} of `{owner}` {times} times.")
    return np.array(indices)


def _host(entries: Entries) -> sp.csr_array:
    return entries._replace(values=np.asarray(stopped(entries.values))).to_scipy()


def _of_ports(
    total: MatrixSum | None, ports: Indices, transpose: bool
) -> tuple[Entries | None, np.ndarray]:
    """The constant part of these rows, or columns; and which of them have another part too."""
    constant = []
    varies = np.zeros(len(ports), bool)
    for c, entries in () if total is None else Blocks.of(total).summands:
        entries = entries.transposed() if transpose else entries
        own = Entries.selection(ports, entries.shape[0]).times(entries)
        if is_constant(c):
            constant.append(own)
        else:
            varies |= abs(_host(own)).sum(axis=1) > 0
    return Entries.total(constant) if constant else None, varies


def port_rows(system: Equations, ports: Indices, owner: str) -> Entries:
    """The displacements of these ports as rows, once their inputs are seen to be their forces."""
    if is_traced(stopped((system.B, system.C, system.D))):
        raise TypeError(
            f"The ports of `{owner}` are traced by `jit` or `vmap`, but they decide which states "
            "remain. Make its B and C outside, and trace only K or `p`."
        )
    names = given_names(system)

    def refuse(wrong: np.ndarray, cause: str) -> None:
        for port in ports[wrong][:1].tolist():
            text = cause.format(names.label("inputs", port), names.label("outputs", port))
            raise ValueError(
                f"Port {port} of `{owner}` cannot be joined: {text}. A port is a force with the "
                "displacement on which it works, so its column of B must equal its row of C."
            )

    nothing = Entries.zeros((len(ports), system.order))
    rows, reads_rates = _of_ports(system.C, ports, False)
    forces, force_varies = _of_ports(system.B, ports, True)
    refuse(reads_rates, "{1} reads a velocity or an acceleration, or depends on p")
    refuse(force_varies, "{0} depends on s or on p")
    for transpose in (False, True):
        direct, varies = _of_ports(system.D, ports, transpose)
        has_entries = False if direct is None else abs(_host(direct)).sum(axis=1) > 0
        refuse(varies | has_entries, "it has a feedthrough")
    refuse(np.array([bool(system.N and system.N[i]) for i in ports]), "{0} multiplies a term in N")

    rows = rows or nothing
    sizes = abs(_host(rows)).sum(axis=1)
    refuse(sizes == 0, "{1} reads no state, as where it is fixed")
    gaps = abs(_host(rows) - _host(forces or nothing)).sum(axis=1)
    refuse(
        gaps > _SAME * sizes,
        "{0} acts at another place or in another direction or unit than {1} reads",
    )
    if np.iscomplexobj(rows.values):
        refuse(abs(_host(rows).imag).sum(axis=1) > 0, "{1} is complex")
    return rows._replace(values=rows.values.real)


class Elimination(NamedTuple):
    """`x = free z + forced g` is the general solution of `G x = g`. z is `x[kept]`."""

    free: Entries
    forced: Entries
    kept: Indices


def _by_label(labels: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(1, count)))


def _pivots(block: np.ndarray, refuse: Callable[[int], ValueError]) -> Indices:
    """The columns to eliminate, by pivoted QR. Of equal ones, the later ones go."""
    unit = block / np.linalg.norm(block, axis=1, keepdims=True)
    own = np.abs(scipy.linalg.qr(unit.T, mode="economic")[1].diagonal())
    for row in np.flatnonzero(np.pad(own, (0, len(block) - len(own))) < _DEPENDENT)[:1]:
        raise refuse(int(row))
    preference = 1 + 1e-6 * np.linspace(0, 1, block.shape[1])
    return scipy.linalg.qr(unit * preference, mode="r", pivoting=True)[1][: len(block)]


def eliminate_rows(G: Entries, label: Callable[[int], str]) -> Elimination:
    """One state goes for each row. Rows that share no state are solved apart.

    `label` names a row for an error.
    """
    k, n = G.shape
    edges = sp.coo_array((np.ones(G.size), (G.rows, k + G.columns)), (k + n, k + n))
    groups = np.unique(connected_components(edges, directed=False)[1][:k], return_inverse=True)[1]
    xp = namespace(G.values)
    free: list[Entries] = []
    forced: list[Entries] = []
    is_kept = np.ones(n, bool)
    for members in _by_label(groups[G.rows], groups.max() + 1):
        rows, own_rows = np.unique(G.rows[members], return_inverse=True)
        states, own_states = np.unique(G.columns[members], return_inverse=True)
        if len(states) > _MOST_STATES:
            raise ValueError(
                f"{label(rows[0])} may read {len(states):,} states, above the limit of "
                f"{_MOST_STATES:,}. Join smaller places, and do not differentiate their weights."
            )
        block = Entries(own_rows, own_states, G.values[members], (len(rows), len(states))).dense()

        def dependent(row: int, rows: np.ndarray = rows) -> ValueError:
            return ValueError(
                f"{label(rows[row])} is a combination of earlier ones, so it holds nothing new. "
                "Leave it out."
            )

        pivots = _pivots(np.asarray(stopped(block)), dependent)
        others = np.setdiff1d(np.arange(len(states)), pivots)
        is_kept[states[pivots]] = False
        inverse = xp.linalg.inv(block[:, pivots])
        for found, values, columns, width in (
            (free, -inverse @ block[:, others], states[others], n),
            (forced, inverse, rows, k),
        ):
            part = Entries.of_array(values)
            found.append(
                Entries(states[pivots][part.rows], columns[part.columns], part.values, (n, width))
            )

    kept = np.flatnonzero(is_kept)
    whole = Entries.total([Entries.ones(kept, kept, (n, n)), *free])
    renumbered = (np.cumsum(is_kept) - 1)[whole.columns]
    return Elimination(
        whole._replace(columns=renumbered, shape=(n, len(kept))), Entries.total(forced), kept
    )


def _refuse_unprepared(part: Equations, rows: Entries, ports: Indices, owner: str) -> None:
    """A reduced model keeps an interface's displacements as states, and no other port's."""
    known = validity_of(part)
    if part.solver != "dense" or (known.band is None and known.error is None):
        return
    is_mixed = (_host(rows) != 0).sum(axis=1) > 1
    for port in ports[is_mixed][:1].tolist():
        raise ValueError(
            f"`{owner}` was reduced without port {port} in its `interface`, so its error says "
            "nothing of a joint there. Reduce it again with `interface=`."
        )


def _read_pairs(pairs: object) -> list[tuple[Port, Port]]:
    message = "`pairs` must list (port of `first`, port of `second`), as in [(1, 0)]."
    if not isinstance(pairs, Iterable) or isinstance(pairs, str):
        raise TypeError(message)
    listed = list(pairs.items() if isinstance(pairs, dict) else pairs)
    if not all(np.shape(pair) == (2,) for pair in listed):
        raise TypeError(message)
    return [(a, b) for a, b in listed]


def _remaining(counts: Sequence[int], ports: Sequence[Indices], group: str) -> Entries:
    """The rows of the identity that select them, among the ports of both parts."""
    kept = np.setdiff1d(np.arange(sum(counts)), np.r_[ports[0], counts[0] + ports[1]])
    if not len(kept):
        raise ValueError(f"`pairs` joins all {group} of both parts, so the result would have none.")
    return Entries.selection(kept, sum(counts))


def _names(first: Equations, second: Equations, inputs: Indices, outputs: Indices) -> Names:
    """A name that both parts have left gets that of its part in front."""
    parts = {"first": first, "second": second}
    groups = []
    for group, kept in (("inputs", inputs), ("outputs", outputs)):
        both = [(owner, x) for owner, part in parts.items() for x in getattr(names_of(part), group)]
        is_named = any(getattr(given_names(part), group) for part in parts.values())
        groups.append([both[i] for i in kept] * is_named)
    counts = collections.Counter(name for group in groups for _, name in group)
    unique = [tuple(x if counts[x] == 1 else f"{owner}.{x}" for owner, x in g) for g in groups]
    return Names(*unique)


def joined(first: Equations, second: Equations, pairs: object) -> Equations:
    """`join`, for systems that are `about_rest`."""
    parts = {"first": first, "second": second}
    if time_order(first) != time_order(second):
        raise ValueError(
            f"`first` is of order {time_order(first)} in time and `second` of order "
            f"{time_order(second)}, but `join` needs two of one kind. `feedback` connects any two."
        )
    listed = _read_pairs(pairs)
    ports = []
    sides = []
    for side, (owner, part) in enumerate(parts.items()):
        ports.append(read_port_list(part, [pair[side] for pair in listed], "pairs", owner))
        sides.append(port_rows(part, ports[-1], owner))
        _refuse_unprepared(part, sides[-1], ports[-1], owner)

    shape = len(listed), first.order + second.order
    gaps = [sides[0].placed(0, 0, shape), sides[1].scaled(-1).placed(0, first.order, shape)]
    T = eliminate_rows(Entries.total(gaps), lambda i: f"The pair {listed[i]} in `pairs`").free
    inputs = _remaining([first.n_inputs, second.n_inputs], ports, "inputs")
    outputs = _remaining([first.n_outputs, second.n_outputs], ports, "outputs")
    no_feedback = Entries.zeros((inputs.shape[1], outputs.shape[1]))
    wires = Wires(no_feedback, inputs.transposed(), outputs)
    names = _names(first, second, inputs.columns, outputs.columns)
    return mapped(connect([Part(first), Part(second)], wires, names, str), T)
