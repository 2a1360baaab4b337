"""What a connection remembers of its reduced parts: where all of them hold, but no error."""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..._support import is_traced, namespace, warn
from ..equations import validity_of
from ..metadata import Leakage, Names, Validity
from .blocks import is_constant
from .signals import Signal
from .stack import Place

Ends = Float[np.ndarray, "2 *k"]
"""Lower and upper ends. As all of a `Validity`, they may be traced."""
_UNBOUNDED = np.array([[-np.inf], [np.inf]])


def _overlap(ranges: Sequence[Ends]) -> Ends:
    """The lower end lies above the upper one where there is none."""
    xp = namespace(ranges)
    stacked = xp.stack(ranges)
    return xp.stack([stacked[:, 0].max(axis=0), stacked[:, 1].min(axis=0)])


def _shared(ranges: Sequence[Ends], labels: Sequence[str]) -> Ends:
    """The overlap. Where there is none it is a single value, so that every use warns."""
    low, high = _overlap(ranges)
    if not is_traced(low, high):
        for i in np.flatnonzero(low > high)[:1]:
            warn(
                f"The parts were reduced for ranges of the {labels[i]} that do not overlap: one "
                f"ends at {np.ravel(high)[i]:g}, and another starts at {np.ravel(low)[i]:g}. "
                "Reduce them again for the same range."
            )
    xp = namespace(low, high)
    return xp.stack([low, xp.maximum(low, high)])


def _box(known: Sequence[tuple[Place, Validity]], names: Names, count: int) -> Ends | None:
    boxes = []
    for place, validity in known:
        if validity.box is not None:
            width = validity.box.shape[1]
            places = place.share.places[:width] if place.share.moves else range(min(width, count))
            column = np.full(count, width)
            column[list(places)] = np.arange(len(places))
            boxes.append(namespace(validity.box).hstack([validity.box, _UNBOUNDED])[:, column])
    if not boxes:
        return None
    return _shared(boxes, [names.label("parameters", i) for i in range(count)])


def _input_ranges(known: Sequence[tuple[Place, Validity]], u: Signal, names: Names) -> Ends | None:
    """For the open inputs that reach a part as they are, or times a known number."""
    ranges = []
    count = u.inputs.shape[1]
    for place, validity in known:
        own = validity.inputs
        if validity.small is not None:
            own = validity.small * np.full((2, place.part.shape[1]), [[-1], [1]])
        if own is None:
            continue
        is_direct = ~u.states.filled_rows() & (u.inputs.row_lengths() == 1)
        for _, entries in u.inputs.only(is_constant).in_rows(is_direct).summands:
            if entries.is_traced:
                continue
            for row, column, gain in zip(entries.rows - place.input, *entries[1:3]):
                if 0 <= row < own.shape[1] and gain.real and not gain.imag:
                    xp = namespace(own)
                    ends = xp.sort(own[:, row, None] / gain.real, axis=0)
                    ranges.append(xp.where(np.arange(count) == column, ends, _UNBOUNDED))
    if not ranges:
        return None
    return _shared(ranges, [names.label("inputs", i) for i in range(count)])


def _leakage(parts: Sequence[Leakage], n_inputs: int) -> Leakage | None:
    """A part's error outside its band says nothing of the connection's, so only the band stays."""
    if not parts:
        return None
    xp = namespace(parts)
    band = _shared([part.band for part in parts], ["frequency"])
    # How far each part holds from zero on, without a gap.
    reaches = [xp.where(x.band[0] <= xp.maximum(x.static, 0), x.band[1], x.static) for x in parts]
    static = functools.reduce(xp.minimum, reaches)
    tolerance = functools.reduce(xp.minimum, [part.tolerance for part in parts])
    return Leakage(band, band, np.zeros((2, n_inputs)), xp.asarray(static), xp.asarray(tolerance))


def shared_validity(places: Sequence[Place], u: Signal, names: Names, count: int) -> Validity:
    """For a connection with `count` parameters, whose parts have the inputs `u`."""
    known = [(x, validity_of(x.part.system)) for x in places if x.part.system is not None]
    band = None
    if bands := [np.array(x.band) for _, x in known if x.band is not None]:
        low, high = _overlap(bands).tolist()
        band = (low, high) if low <= high else None
    jump = None
    if jumps := [x.jump for _, x in known if x.jump is not None]:
        jump = namespace(jumps).asarray(namespace(jumps).stack(jumps).min())
    return Validity(
        band=band,
        box=_box(known, names, count),
        inputs=_input_ranges(known, u, names),
        leakage=_leakage([x.leakage for _, x in known if x.leakage is not None], u.inputs.shape[1]),
        jump=jump,
    )
