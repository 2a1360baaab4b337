"""What `forced_response` and `backbone` return."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._support import is_traced
from ..result import Reduction


class ResponseCurve(eqx.Module):
    """Periodic responses, branch by branch, in the order in which each passes through them."""

    omega: Float[Array, " k"]
    peak: Float[Array, "k q"]
    """The largest `abs(y)` over a period."""
    harmonics: Complex[Array, "k h+1 q"]
    """At point i, `y(t) = Re(sum(harmonics[i, j] exp(1j j omega[i] t / periods[i])))`."""
    stable: Bool[Array, " k"] | None
    """`None` if it is unknown, as it is unless K is a real polynomial in s."""
    folds: Int[Array, " folds"]
    """The indices of the points at which the frequency turns back."""
    bifurcations: Int[Array, " changes"]
    """The indices of the unstable points next to a change of stability that is no fold."""
    error_estimate: Float[Array, ""]
    """The largest error of a point: in its outputs over the highest peak, or in its frequency."""
    branch: Int[Array, " k"]
    """The number of each point's branch. Branch 0 comes first, and starts at the band's bottom."""
    periods: Int[Array, " k"]
    """After so many periods of the input the motion repeats: 2 after a period doubling."""
    aperiodic: Float[Array, "ranges 2"]
    """The ranges of omega in which the motion may never become periodic, or may grow without bound:
    no stable orbit is known there, or a run in time did not settle."""
    reduction: Reduction | None = None
    """For a large model: the reduced one that has these orbits."""

    def __repr__(self) -> str:
        *_, count, rows, _ = self.harmonics.shape
        text = f"ResponseCurve of {count} points with {rows - 1} harmonics"
        if is_traced(self) or self.omega.ndim != 1:
            return text
        omega, peak = np.asarray(self.omega), np.asarray(self.peak).max(1)
        lines = [f"{text}, error estimate {float(self.error_estimate):.1e}"]
        lines.append(f"highest peak {peak.max():.6g} at omega = {omega[peak.argmax()]:.6g}")
        for name, where in ("folds", self.folds), ("other changes of stability", self.bifurcations):
            if len(where):
                values = ", ".join(f"{x:.6g}" for x in omega[np.asarray(where)][:8])
                lines.append(f"{name} at omega = {values}" + ", ..." * (len(where) > 8))
        branch = np.asarray(self.branch)
        for k in range(1, branch.max() + 1):
            own = omega[branch == k]
            periods = int(self.periods[np.argmax(branch == k)])
            repeats = f", repeating after {periods} periods" * (periods > 1)
            lines.append(f"branch {k} from omega = {own.min():.6g} to {own.max():.6g}{repeats}")
        for low, high in np.asarray(self.aperiodic):
            lines.append(f"not periodic from omega = {low:.6g} to {high:.6g}")
        if self.reduction is not None:
            lines.append("reduced from {} states to order {}".format(*self.reduction.V.shape))
        unstable = None if self.stable is None else np.count_nonzero(~np.asarray(self.stable))
        lines.append("stability unknown" if unstable is None else f"{unstable} unstable points")
        return "\n  ".join(lines)
