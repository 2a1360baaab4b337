"""The linear model of a deck, from the matrices that CalculiX assembles."""

import collections
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._model import System, second_order
from ..._support import side_by_side
from ..formats import DIRECTIONS, FileError, Labels, mirrored, without_grounding
from ..recognize import RATES, Found, Port, Ports, with_rates, with_rayleigh
from .calculix import running
from .deck import Deck, read_deck
from .flat import FlatDeck
from .job import Job
from .keywords import read_keywords
from .probes import NEGLIGIBLE, Probe, list_sets, load_vectors, place_probes
from .refusals import refuse_what_is_lacking, warn_of_other_steps
from .steps import read_history

_SEGMENTS = 180
"""CalculiX assembles two degrees of an axisymmetric body."""

_UNTIED = "is not active;"
"""CalculiX's warning for each unknown of a tie's slave surface that is constrained already."""


class _Assembly(NamedTuple):
    K: sp.coo_array
    M: sp.coo_array
    """Each is one triangle."""
    vectors: sp.csr_array
    labels: Labels


def _without_springs(triangle: sp.coo_array) -> sp.coo_array:
    """CalculiX lists zeros too."""
    if not np.isfinite(triangle.data).all():
        raise FileError("CalculiX's matrices hold NaN or Inf. Check the materials and sections.")
    kept = np.abs(triangle.data) > NEGLIGIBLE
    positions = triangle.row[kept], triangle.col[kept]
    return sp.coo_array((triangle.data[kept], positions), shape=triangle.shape)


def _refuse_untied(job: Job, log: str) -> None:
    """A probe on a shell or a beam takes up one of its unknowns, which a tie may have needed."""
    is_solid = all(x.type.startswith("C3D") for x in job.flat.deck.elements.values())
    if is_solid or _UNTIED not in log:
        return
    with running(job.lines(()), job.files) as plain:
        if plain.log.count(_UNTIED) < log.count(_UNTIED):
            raise FileError(
                "A port has a node of a shell or a beam on the slave surface of a *TIE, and "
                "CalculiX would not tie that node. Take one on the master surface, or swap the two."
            )


def _assemble(job: Job, probes: Sequence[Probe]) -> _Assembly:
    with running(job.lines(probes), job.files) as output:
        _refuse_untied(job, output.log)
        labels = output.labels()
        read = functools.partial(output.triangle, order=len(labels))
        K, M = side_by_side(read, [".sti", ".mas"])
    vectors = load_vectors(K, labels, probes) if probes else sp.csr_array((0, len(labels)))
    return _Assembly(_without_springs(K), _without_springs(M), vectors, labels)


def _used_rows(assembly: _Assembly) -> np.ndarray:
    """A spring's node has three rows, even if the spring acts in one."""
    used = np.zeros(len(assembly.labels), bool)
    for side in (*assembly.K.coords, *assembly.M.coords):
        used[side] = True
    if not assembly.K.nnz:
        raise FileError("It has no stiffness: its supports hold every node, or it lacks *ELASTIC.")
    if not assembly.M.nnz:
        raise FileError("It has no mass. Give its materials a *DENSITY.")
    return used


def _whole(triangle: sp.coo_array, used: np.ndarray, scale: float) -> sp.coo_array:
    """The symmetric matrix on the rows that are used."""
    states = np.cumsum(used, dtype=np.int32) - 1
    values = scale * triangle.data
    rows, columns, values = mirrored(states[triangle.row], states[triangle.col], values, values)
    return sp.coo_array((values, (rows, columns)), shape=(used.sum(),) * 2)


def _check_port(
    vector: sp.csr_array, port: Port, argument: str, used: np.ndarray, labels: Labels
) -> None:
    rows = vector.indices[vector.data != 0]
    if not len(rows):
        raise FileError(f"`{argument}` has {port.text!r}, which the deck's supports hold fixed.")
    for row in rows[~used[rows]]:
        raise FileError(
            f"`{argument}` has {port.text!r}, but no element gives node "
            f"{labels[row] // DIRECTIONS} a stiffness or a mass in that direction."
        )


def _names(ports: Sequence[Port], quantities: Sequence[str]) -> list[str]:
    """All must differ, also for a port that is given twice."""
    seen: collections.Counter[str] = collections.Counter()
    names = []
    for port, quantity in zip(ports, quantities):
        name = f"{port.text} {quantity}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} {seen[name]}")
    return names


def _read(path: Path) -> Deck:
    deck = read_deck(path, ())
    if not deck.nodes or not deck.elements:
        lacking = "*ELEMENT" if deck.nodes else "*NODE"
        raise ValueError(f"Cannot read {path}: it has no {lacking} lines, as a deck has.")
    return deck


def has_materials(path: Path) -> bool:
    """Whether a deck is more than a mesh."""
    return any(keyword.name in ("MATERIAL", "SPRING") for keyword in read_keywords(path, ()))


def describe_deck(path: Path) -> dict[str, str]:
    """What a user needs to choose the ports."""
    deck = _read(path)
    types = collections.Counter(element.type for element in deck.elements.values())
    elements = ", ".join(f"{count} {kind}" for kind, count in types.items())
    points = np.array(list(deck.nodes.values()))
    spans = zip("xyz", points.min(axis=0), points.max(axis=0))
    return {
        "mesh": f"{len(points)} nodes, {elements} elements",
        "extent": ", ".join(f"{axis} {low:g} to {high:g}" for axis, low, high in spans),
        "regions": list_sets(deck),
        "model": "none yet (give `drive` a node or a set, as in 101:z)",
    }


def _state(job: Job) -> str:
    if job.is_preloaded and job.steps:
        return f"preloaded by {len(job.steps)} step(s)"
    return "at rest, without a preload"


def load_deck(path: Path, ports: Ports) -> Found:
    """`M x'' + K x = B u`. An input is a unit force, shared equally among the port's nodes."""
    deck = _read(path)
    history = read_history(deck)
    refuse_what_is_lacking(deck, history, ports.rayleigh is not None)
    if ports.drive is None and not ports.optional:
        raise FileError(
            "A deck has no inputs. Give `drive` a node or a set with a direction, as in '101:3' or "
            f"'TIP:3'. Its sets are {list_sets(deck)}."
        )
    inputs = ports.drive or []
    outputs = (ports.sense or []) if inputs else []
    asked = [("drive", port) for port in inputs] + [("sense", port) for port in outputs]
    job = Job(FlatDeck(deck), history, path)
    probes = place_probes(job.flat, asked)
    assembly = _assemble(job, list(probes.values()))
    warn_of_other_steps(deck, history, ports.rayleigh is not None)

    used = _used_rows(assembly)
    numbers = {text: k for k, text in enumerate(probes)}
    for argument, port in asked:
        _check_port(assembly.vectors[[numbers[port.text]]], port, argument, used, assembly.labels)
    vectors = assembly.vectors[:, used] if inputs else sp.eye_array(1, used.sum(), format="csr")
    B = vectors[[numbers[port.text] for port in inputs] or [0]].T
    C = vectors[[numbers[port.text] for port in outputs] or [0]]

    is_axisymmetric = any(x.type.startswith("CAX") for x in deck.elements.values())
    scale = _SEGMENTS if is_axisymmetric else 1
    M = _whole(assembly.M, used, scale)
    labels = assembly.labels[used]
    is_of_the_deck = labels // DIRECTIONS <= job.flat.highest
    K = without_grounding(_whole(assembly.K, used, scale), labels, is_of_the_deck)
    system = second_order(M, None, K, B, with_rates(C, [port.rate for port in outputs]))
    if ports.rayleigh is not None:
        system = System(with_rayleigh(system.K, *ports.rayleigh), system.B, system.C)
    system = system.named(
        inputs=_names(inputs, ["force"] * len(inputs)),
        outputs=_names(outputs, [RATES[port.rate] for port in outputs]),
    )
    return Found(system, {"deck": f"assembled by CalculiX, {_state(job)}"}, bool(inputs))
