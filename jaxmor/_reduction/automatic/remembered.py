"""What a result keeps, in order to tell when it is used for more than was checked."""

import numpy as np

from ..._model import Leakage, relative_jumps, terms_of
from ..._support import norm, to_device
from ..beyond import (
    StatePairs,
    fit_field,
    free_responses,
    harmonic_pairs,
    leakage_against,
    tolerance_in_time,
)
from ..interpolatory import term_groups
from ..states import StateChecks
from .in_time import Motion, Selected


def outside_band(selected: Selected, error: float) -> tuple[Leakage | None, float | None]:
    """The `leakage` and the `jump` of the model's `Validity`, if the user gave a band."""
    candidates = selected.candidates
    request = candidates.request
    band = request.band
    if band is None:
        return None, None
    model = selected.model
    # An acceleration rings after a sudden start, far above what the probes' grid resolves.
    reads_ringing = any(c.power > 1 for c in request.system.C.coefficients)
    by_probes = request.inputs is not None and not reads_ringing
    leakage = leakage_against(candidates.model, model, candidates.domain, band, error, by_probes)
    if candidates.jumps is None:
        return leakage, None
    # This error is that of the widest jump in the box, and a smaller jump has its share of it.
    error_outside = candidates.jumps.error_outside(model, band)
    if error_outside <= tolerance_in_time(error):
        return leakage, None
    lower, upper = request.box
    widest = float(relative_jumps(lower, upper, request.box).max())
    return leakage, widest * tolerance_in_time(error) / error_outside


def small_signals(selected: Selected) -> float | None:
    """The input at which a Volterra term of degree k, of size `peak * u^k`, equals the first."""
    candidates = selected.candidates
    if candidates.request.amplitude is not None:
        return None
    linear, *peaks = candidates.estimator.peaks
    sizes = []
    for (kind, degree), peak in zip(term_groups(candidates.request.system), peaks):
        # The input is one more factor of a bilinear term.
        power = degree + 1 if kind == "N" else degree
        # A response that vanishes has an infinite peak.
        if np.isfinite([linear, peak]).all():
            sizes.append(float((linear / peak) ** (1 / (power - 1))))
    return min(sizes, default=None)


def _checked_motion(selected: Selected) -> Motion:
    """The states that the error covers: along the probes, and in frequency without `amplitude`."""
    candidates = selected.candidates
    motion = selected.motion
    if motion is not None and candidates.request.amplitude is not None:
        return motion
    pairs = harmonic_pairs(candidates.task.rows, candidates.solved, selected.model)
    if motion is None:
        return Motion(candidates.model, selected.model.coordinates, pairs)
    # The surrogate has only gained vectors since, or it has become the whole space.
    vectors = candidates.model.bases[0].vectors(np.eye(candidates.model.order))
    basis = motion.wide.bases[0]
    states = pairs.wide @ ((vectors / basis.scale) @ basis.rows.T)
    _, lines = np.unique(pairs.runs, axis=0, return_inverse=True)
    in_frequency = StatePairs(states, pairs.reduced, -1 - lines.reshape(-1, 1))
    return motion._replace(pairs=StatePairs(*map(np.vstack, zip(in_frequency, motion.pairs))))


def check_states(selected: Selected, error: float, field_error: float | None) -> StateChecks:
    """`field_error` is that of V, if the search has covered the whole state."""
    candidates = selected.candidates
    request = candidates.request
    free = free_responses(candidates.model, selected.model, candidates.domain)
    checks = StateChecks(error, field_error, starts=request.x0, free=free)
    if field_error is not None:
        return checks

    wide, coordinates, pairs = _checked_motion(selected)
    is_linear = not terms_of(request.system)
    # The linear responses alone say nothing of the directions that only the terms excite.
    fit = fit_field(wide, coordinates, pairs, is_linear or request.amplitude is not None)
    checks = checks._replace(field_error=fit.error)
    if fit.coordinates is not None:
        checks = checks._replace(lift=to_device(wide.bases[0].vectors(fit.coordinates).T))
    if selected.motion is not None and not is_linear:
        largest = norm(selected.motion.pairs.wide @ wide.metric.T, 1).max()
        checks = checks._replace(largest=float(largest))
    return checks
