"""A system's names, and what a reduced model remembers, in the manifest."""

from typing import Any

import numpy as np

from ..._model import Names, System, check_parameter_count, given_names, remember, validity_of
from ..formats import damaged
from .nodes import Node


def write_metadata(system: System) -> dict[str, Any]:
    names, known = given_names(system), validity_of(system)
    entries = {
        k: x.T.tolist() if isinstance(x, np.ndarray) else x for k, x in known._asdict().items()
    }
    return {
        "names": names._asdict() if any(names) else None,
        "validity": entries if any(x is not None for x in known) else None,
    }


def _ranges(node: Node, count: int | None = None) -> np.ndarray | None:
    return None if node.is_null else np.array([x.interval() for x in node.items(count)]).T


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
    peaks = None
    if known.value.get("peaks") is not None:
        peaks = np.array([x.real(0) for x in known["peaks"].items(system.n_outputs)])
    return remember(system, band, box, _ranges(known["inputs"], system.n_inputs), error, peaks)
