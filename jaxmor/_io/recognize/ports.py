"""Inputs, outputs and damping for a file that has none, and the rows that it leaves empty."""

import numbers
import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..._linalg import as_matrix
from ..._model import Coefficient, MatrixSum, structured
from ..._support import AnyArray, Numbers, as_real, warn
from ..formats import DIRECTIONS, FileError, Labels, Variable, label_text
from .lookup import RoleLookup

RowsLike: TypeAlias = int | str | Sequence[int | str | Sequence[int | str]] | np.ndarray
"""Rows, counted from 0, or labels such as `"101:3"`, `"TIP:z:velocity"` or `("TIP", 3)`."""

RATES = "displacement", "velocity", "acceleration"
"""What an output reads, by the number of its derivatives."""

_AXES = {"x": 1, "y": 2, "z": 3}
_WHOLE = r"-?[0-9]{1,15}"
_PORT = re.compile(
    rf"(.+?)(?::\s*([0-9]{{1,2}}|[xyz]))?(?::\s*({'|'.join(RATES)}))?", re.IGNORECASE
)

_EXPANDED = {2: [0, 1], 3: [0, 2], 4: [0, 1, 2, 3], 8: [0, 1, 2, 3]}
"""By the number of nodes into which CalculiX has turned one, those whose mean displacement is its
own: the two faces of a shell, or the four corners of a beam's section."""

_LISTED = 6
"""The empty rows that a warning names: one node's worth."""


class Port(NamedTuple):
    place: int | str
    """A row, a node or a set."""
    direction: int | None = None
    """`None` for a row."""
    rate: int = 0

    @property
    def text(self) -> str:
        return f"{self.place}:{self.direction}"

    @property
    def given(self) -> int | str:
        return self.place if self.direction is None else self.text


class Ports(NamedTuple):
    """The inputs, outputs and damping that the caller adds to a file's matrices."""

    drive: list[Port] | None = None
    sense: list[Port] | None = None
    rayleigh: tuple[float, float] | None = None
    optional: bool = False
    """Whether a model without ports is given stand-ins, so that it can be described."""


def _read_port(given: object, name: str) -> Port:
    if isinstance(given, numbers.Integral) and not isinstance(given, bool):
        return Port(int(given))
    text = ":".join(map(str, given)) if isinstance(given, list | tuple) else given
    found = _PORT.fullmatch(text.strip()) if isinstance(text, str) else None
    place, direction, quantity = found.groups("") if found else ("", "", "")
    if not direction and not (quantity and re.fullmatch(_WHOLE, place)):
        raise ValueError(
            f"`{name}` must give rows, counted from 0, or labels such as '101:3' for a node and a "
            f"direction. An output may end in ':velocity' or ':acceleration'. Got {given!r}."
        )
    if quantity and name == "drive":
        raise ValueError(f"`drive` gives forces, so only `sense` can take {given!r}.")
    rate = RATES.index(quantity.lower()) if quantity else 0
    if not direction:
        return Port(int(place), None, rate)
    return Port(place.strip(), _AXES.get(direction.lower()) or int(direction), rate)


def _is_one_port(words: Sequence[object]) -> bool:
    """Whether these are the parts of one port, such as `("TIP", 3)`, and not several."""
    if len(words) < 2:
        return False
    starts_with_a_set = isinstance(words[0], str) and re.fullmatch(r"[^:]*[^:0-9][^:]*", words[0])
    return (isinstance(words[-1], str) and words[-1] in RATES) or bool(starts_with_a_set)


def _read_rows(given: object, name: str) -> list[Port] | None:
    if given is None:
        return None
    rows = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(rows, list | tuple | range) or not rows or _is_one_port(rows):
        rows = [rows]
    return [_read_port(row, name) for row in rows]


def read_ports(drive: object, sense: object, rayleigh: Numbers | None) -> Ports:
    damping = None
    if rayleigh is not None:
        pair = np.asarray(as_real(rayleigh, "rayleigh"))
        if pair.shape != (2,) or (pair < 0).any():
            raise ValueError(
                "`rayleigh` must be two numbers that are not negative, for the damping "
                f"alpha M + beta K. Got {rayleigh!r}."
            )
        damping = float(pair[0]), float(pair[1])
    inputs = _read_rows(drive, "drive")
    return Ports(inputs, _read_rows(sense, "sense") or inputs, damping)


def describe_labels(labels: Labels) -> str:
    nodes, directions = np.divmod(labels, DIRECTIONS)
    return (
        f"{len(np.unique(nodes))} nodes from {nodes.min()} to {nodes.max()}, with the directions "
        + " ".join(map(str, np.unique(directions)))
    )


def _expanded_rows(labels: Labels, rows: np.ndarray, name: str) -> np.ndarray:
    """Of several rows with one label, those that CalculiX's *CLOAD would share a force among."""
    nodes = labels // DIRECTIONS
    node = nodes[rows[0]]
    # A node that has a support, a load or a neighbour keeps its own row, ahead of all added nodes.
    if (nodes[rows[0] : rows[1]] != node).any():
        return rows[:1]
    _, counts = np.unique(labels[rows[0] :][nodes[rows[0] :] == node], return_counts=True)
    if len(rows) not in _EXPANDED or len(rows) < counts.max():
        raise FileError(
            f"`{name}` has {label_text(labels[rows[0]])!r}, a node of a shell or a beam with "
            "constraints that these files do not hold. Load the deck itself."
        )
    return rows[_EXPANDED[len(rows)]]


def _rows_of(port: Port, name: str, n: int, labels: Labels | None) -> np.ndarray:
    """Those whose mean is the port's displacement."""
    if port.direction is None:
        if not 0 <= int(port.place) < n:
            raise FileError(f"`{name}` has row {port.place}, but the rows count from 0 to {n - 1}.")
        return np.array([port.place])
    if not re.fullmatch(_WHOLE, str(port.place)):
        raise FileError(
            f"`{name}` has {port.text!r}, but only a deck names sets. Give rows, from 0, or labels "
            "such as '101:3'."
        )
    if labels is None:
        raise FileError(
            f"`{name}` has the label {port.text!r}, but the file names no nodes. Give rows, from 0."
        )
    node = int(port.place)
    rows = np.flatnonzero(labels == node * DIRECTIONS + port.direction)
    if len(rows):
        return rows if len(rows) == 1 else _expanded_rows(labels, rows, name)
    own = ", ".join(map(label_text, np.unique(labels[labels // DIRECTIONS == node])))
    there = f"That node has {own}" if own else f"It has {describe_labels(labels)}"
    raise FileError(
        f"`{name}` has {port.text!r}, which is not in the model, or is held fixed. {there}."
    )


def add_ports(
    lookup: RoleLookup, ports: Ports, n: int, labels: Labels | None
) -> list[tuple[str, int | str, int]]:
    """Give B and C their rows, and list those with the argument that each came from."""
    found = []
    for role, name, given in (("B", "drive", ports.drive), ("C", "sense", ports.sense)):
        if given is None or (given is ports.drive and role == "C" and "C" in lookup.given):
            continue
        if lookup.given.get(role) is not None:
            raise ValueError(f"`names` and `{name}` both give {role}. Leave one out.")
        rows = [_rows_of(port, name, n, labels) for port in given]
        counts = np.array(list(map(len, rows)))
        owners = np.repeat(np.arange(len(rows)), counts)
        C = sp.coo_array((1 / counts[owners], (owners, np.concatenate(rows))), (len(rows), n))
        matrix = C.T if role == "B" else C
        lookup.given[role] = Variable(name, matrix.shape, matrix.copy)
        found += [(name, port.given, row) for port, own in zip(given, rows) for row in own]
    return found


def with_rates(C: AnyArray | sp.sparray, rates: Sequence[int]) -> AnyArray | sp.sparray | MatrixSum:
    """`C + s Cv + s^2 Ca`, in which each row of the given C has the power of s that is its rate."""
    if not any(rates):
        return C
    column = np.array(rates)[:, None]
    parts = ((Coefficient(power=rate), C * (column == rate)) for rate in sorted(set(rates)))
    return structured(*parts)


def with_rayleigh(K: MatrixSum, alpha: float, beta: float) -> MatrixSum:
    """It joins the damping that is there, as one matrix for each way to depend on parameters."""
    shares, terms = {2: alpha, 1: 1.0, 0: beta}, list(zip(K.coefficients, K.matrices))
    found: dict[tuple[int, ...], sp.csr_array] = {}
    for c, matrix in terms:
        if weight := shares[c.power] * float(np.real(c.scale)):
            part = weight * sp.csr_array(matrix.to_host())
            found[c.parameters] = found.get(c.parameters, 0) + part
    terms = [term for term in terms if term[0].power != 1]
    terms += [(Coefficient(parameters=key, power=1), as_matrix(x, "D")) for key, x in found.items()]
    return MatrixSum(*zip(*sorted(terms, key=lambda term: -term[0].power)))


def used_rows(total: MatrixSum, axes: tuple[int, ...]) -> np.ndarray:
    """Which rows (axis 0) or columns (axis 1) have an entry in any matrix of the sum."""
    used = np.zeros(total.shape[axes[0]], bool)
    for matrix in total.matrices:
        entries = matrix.entries()
        for axis in axes:
            used[entries[axis][entries[2] != 0]] = True
    return used


def without_empty_rows(
    K: MatrixSum, B: MatrixSum, C: MatrixSum, used: np.ndarray, labels: Labels | None
) -> tuple[MatrixSum, MatrixSum, MatrixSum]:
    empty, kept = np.flatnonzero(~used), np.flatnonzero(used)
    names = [str(k) if labels is None else label_text(labels[k]) for k in empty[:_LISTED]]
    listed = ", ".join(names) + ", ..." * (len(empty) > _LISTED)
    warn(
        f"{len(empty):,} of {len(used):,} rows are empty in every matrix, as fixed degrees of "
        f"freedom often are, and were dropped: {listed}. `drive` and `sense` still count the rows "
        "of the file.",
        UserWarning,
    )

    def cut(
        total: MatrixSum, rows: np.ndarray | slice, columns: np.ndarray | slice, vector: str | None
    ) -> MatrixSum:
        parts = (sp.csr_array(x.to_host())[rows][:, columns] for x in total.matrices)
        return MatrixSum(total.coefficients, tuple(as_matrix(x, "K", vector) for x in parts))

    every = slice(None)
    return cut(K, kept, kept, None), cut(B, kept, every, "column"), cut(C, every, kept, "row")
