"""Material constants, as one checked value for each element."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from .._support import AnyArray, Numbers, Scalar, as_real, fail_if, namespace, stopped
from ._mesh import Mesh

Constant: TypeAlias = Numbers | Mapping[str, Scalar]

_RANGES = {
    "young": (0, np.inf, "positive"),
    "density": (0, np.inf, "positive"),
    "poisson": (-1, 0.5, "above -1 and below 0.5"),
}


def _by_region(mesh: Mesh, values: Mapping[str, Scalar], name: str) -> Float[AnyArray, " elements"]:
    """Where regions overlap, the later one counts."""
    choice, numbers = np.full(mesh.size, -1), []
    for k, (key, value) in enumerate(values.items()):
        region = mesh.region(str(key), name)
        if not len(region.cells):
            raise ValueError(
                f"`{name}` names {key!r}, which holds no solid elements ({region.kind})."
            )
        numbers.append(as_real(value, name))
        if numbers[-1].ndim:
            raise ValueError(f"`{name}` must have one number for {key!r}, got {numbers[-1].size}.")
        choice[region.cells] = k
    if len(missing := np.flatnonzero(choice < 0)):
        raise ValueError(
            f"`{name}` has no value for {len(missing)} element(s), such as "
            f"{mesh.element(missing[0])}. The regions are {mesh.list_regions() or 'none'}."
        )
    chosen = set(choice.tolist())
    for key in (key for k, key in enumerate(values) if k not in chosen):
        raise ValueError(f"In `{name}`, later regions cover all of {key!r}. Put it after them.")
    return namespace(numbers).stack(numbers)[choice]


def read_constant(mesh: Mesh, value: Constant | None, name: str) -> Float[AnyArray, " elements"]:
    """`None` stands for the deck's own values."""
    if value is None and mesh.stated.constant is None:
        raise TypeError(f"`{name}` is needed, since the mesh is no deck with materials.")
    if value is None and mesh.stated.constant is not None:
        value = mesh.stated.constant(name)
    values = _by_region(mesh, value, name) if isinstance(value, Mapping) else as_real(value, name)
    if values.shape not in ((), (mesh.size,)):
        raise ValueError(
            f"`{name}` must be a number, a dict by region, or one value for each of the "
            f"{mesh.size} solid elements, got shape {values.shape}."
        )
    low, high, wanted = _RANGES[name]

    def detail(k: int) -> str:
        where = f" in {mesh.element(k)}" if values.ndim else ""
        return f"Got {np.ravel(stopped(values))[k]:g}{where}."

    bad = ~((low < values) & (values < high))
    checked = fail_if(values, bad, f"`{name}` must be {wanted}.", detail)
    return checked * np.ones(mesh.size)
