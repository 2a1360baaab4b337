"""A system's names, and what a reduced model remembers, in the manifest."""

from typing import Any

import numpy as np

from ..._model import (
    UNCHECKED_JUMP,
    Leakage,
    Names,
    System,
    check_parameter_count,
    given_names,
    remember,
    validity_of,
)
from ..formats import damaged
from .nodes import Node


def write_metadata(system: System) -> dict[str, Any]:
    names, known = given_names(system), validity_of(system)
    entries = {key: _plain(value) for key, value in known._asdict().items()}
    for key in ("box", "inputs"):
        if entries[key] is not None:
            rows = np.transpose(entries[key])
            entries[key] = [ends.tolist() if np.isfinite(ends).all() else None for ends in rows]
    return {
        "names": names._asdict() if any(names) else None,
        "validity": entries if any(x is not None for x in known) else None,
    }


def _plain(value: Any) -> Any:
    if isinstance(value, Leakage):
        return {key: part.tolist() for key, part in value._asdict().items()}
    return value.tolist() if isinstance(value, np.ndarray) else value


def _sizes(node: Node, count: int | None = None) -> np.ndarray:
    return np.array([x.real(0) for x in node.items(count)])


def _read_leakage(node: Node, n_inputs: int) -> Leakage:
    omega = _sizes(node["omega"])
    if len(omega) < 2 or (np.diff(omega) < 0).any():
        raise node["omega"].invalid("at least two rising numbers")
    errors = np.array([_sizes(row, n_inputs) for row in node["errors"].items(len(omega))])
    return Leakage(
        band=np.array(node["band"].interval(0)),
        omega=omega,
        errors=errors,
        static=np.array(node["static"].real()),
        tolerance=np.array(node["tolerance"].real(0)),
    )


def _ranges(node: Node, count: int | None = None) -> np.ndarray | None:
    if node.is_null:
        return None
    return np.array(
        [x.unless_null(Node.interval) or (-np.inf, np.inf) for x in node.items(count)]
    ).T


def read_metadata(root: Node, system: System) -> System:
    if not (names := root["names"]).is_null:
        groups = [[name.text() for name in names[key].items()] for key in Names()._asdict()]
        try:
            system = system.named(*groups)
        except ValueError as cause:
            raise damaged(f"`{names.where}` does not fit ({str(cause).rstrip('.')})") from None
    if (known := root["validity"]).is_null:
        return system
    if (box := _ranges(known["box"])) is not None:
        try:
            check_parameter_count(system, box.shape[-1], "box")
        except ValueError:
            raise known["box"].invalid(f"a list of {system.n_parameters}") from None
    band = known["band"].unless_null(lambda x: x.interval(0))
    error = known["error"].unless_null(lambda x: x.real(0))
    inputs = _ranges(known["inputs"], system.n_inputs)
    peaks = None
    if known.value.get("peaks") is not None:
        peaks = _sizes(known["peaks"], system.n_outputs)
    leakage = None
    if known.value.get("leakage") is not None:
        leakage = _read_leakage(known["leakage"], system.n_inputs)
    jump = None if box is None else UNCHECKED_JUMP
    if "jump" in known.value:
        jump = known["jump"].unless_null(lambda x: x.real(0))
    small = None if known.value.get("small") is None else known["small"].real(0)
    return remember(system, band, box, inputs, error, peaks, leakage, jump, small)
