"""What every reduction method returns, and the one way to make it."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._model import System, assess_stability, ranges, remember, terms_of, validity_of, warn_where
from .._support import (
    AnyArray,
    Numbers,
    as_count,
    as_fraction,
    as_numbers,
    epsilon,
    fail_if,
    is_traced,
    namespace,
    stopped,
    to_device,
    warn,
)
from .hyperreduction import RowSampling
from .interpolatory import (
    NEGLIGIBLE,
    DominantSubspaces,
    as_rows,
    relative_error,
    sampled_responses,
)
from .points import Points
from .projection import MassMatrix, Realization, check_order, mass_matrix, project_states, realize
from .states import StateChecks, start_errors
from .subspaces import orthonormalize

_DRIFT = 1e-4
"""Points cannot tell a pole so far below the lowest of them from one at zero."""
HARMLESS = 10
"""States past the numerical rank stay if they raise the error by less than this factor."""
SMALL_SIGNALS = "the estimate covers small signals only; see `amplitude`"
MOVING_BASES = "bases"
"""The name of the fact that V and W hold at one p only. A file keeps the facts."""
_FIELD_MARGIN = 3
"""A field that is off by so many times the error of the outputs is worth a warning."""
_UNCHECKED_START = (
    "This reduced model was not made to start from that state. Reduce again, and give the state "
    "to `reduce` as `x0=`."
)


def _poor_field(field_error: float, error: float) -> str:
    return (
        f"The whole state is off by up to {field_error:.1e} of its peak, where the outputs are "
        f"right to {error:.1e}. Reduce with `field=True`, or with a lower `error`."
    )


class StoredSweep(NamedTuple):
    """What is kept of a sweep, so that another order needs no solves."""

    system: System
    points: Points
    weights: Float[AnyArray, "count 2"] | None
    dominant: DominantSubspaces
    samples: tuple[Inexact[AnyArray, "count q k"], ...]
    error: float = 0.0
    """The estimated error of the samples themselves."""


class Reduction(eqx.Module):
    """A reduced model and how it was made."""

    rom: System
    """The reduced model. It holds nothing of the full size, and is real if the full one is."""
    V: Inexact[Array, "n r"]
    """The basis of the states: `V @ x_r` approximates the full state."""
    W: Inexact[Array, "n r"]
    """The bases, with orthonormal columns: `x ≈ V @ x_r`, and `W.T` multiplies the equations.
    The automatic mode leaves them as they are where orthonormal ones would cost accuracy."""
    singular_values: Float[Array, "2 k"]
    """Those of the blocks `W.T @ A_i @ V` side by side, and stacked. From `interpolate`, those of
    the normalized left and right vectors."""
    points: Points
    """The points used, with their directions."""
    rank: Any
    """The numerical rank of the blocks: the highest order that these points fully determine."""
    galerkin: bool = eqx.field(static=True)
    factorizations: int = eqx.field(static=True)
    """How many times the full K was factored; `tune` counts only its start and its steps."""
    stable: bool | None = eqx.field(static=True, default=None)
    """Whether `rom` is stable at a spread of the parameter samples; `None` if not checked."""
    converged: bool | None = eqx.field(static=True, default=None)
    """Whether the automatic mode met `error`, or `reduce_adaptive` its `tol`."""
    band: tuple[float, float] | None = eqx.field(static=True, default=None)
    """From the automatic mode: the angular frequencies that were covered and checked."""
    weights: Float[Array, "count 2"] | None = None
    """The weights of the right and left points, in the form that `reduce` accepts."""
    loss_history: Float[Array, " steps"] | None = None
    point_history: Points | None = None
    """From `tune`: the loss and the points at each step, on a leading axis."""
    _estimate: Any = None
    _facts: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())
    _scope: str = eqx.field(static=True, default="at the sampled points and directions")
    _source: StoredSweep | None = None
    _mass: MassMatrix | None = None
    _states: StateChecks | None = None

    @property
    def field_error(self) -> float | None:
        """The largest error of `reconstruct`, over the largest state, for the inputs that
        `.error_estimate` covers. It is known after the automatic mode only."""
        return None if self._states is None else self._states.field_error  # type: ignore[return-value]

    @property
    def error_estimate(self) -> float | None:
        """The largest error of a transfer function, relative to its peak.

        In the automatic mode it is checked over the whole band and parameter box, for the worst
        input. After a check or a tuning in time, it is the error of the outputs over their peak.
        Otherwise, and after `truncate`, it is that at the sampled points.

        That one is measured along the points' input directions, so with tangential ones the error
        for the worst input can be a few times larger. It says nothing about frequencies or
        parameters that the points do not cover. It is `None` where there is nothing to go by:
        after `interpolate`, and under `jit`.
        """
        if self._estimate is not None or self._source is None or is_traced(self):
            return self._estimate
        source = self._source
        values, singular = sampled_responses(self.rom, as_rows(source.system, source.points))
        if np.any(singular):
            return np.inf
        return float(relative_error(source.samples, values) + source.error)

    if not TYPE_CHECKING:  # A type checker would take any name to exist.

        def __getattr__(self, name: str) -> Any:
            of_rom = not name.startswith("_") and name in (
                *dir(System),
                *System.__dataclass_fields__,
            )
            hint = f" The reduced model has it: use `.rom.{name}`." if of_rom else ""
            raise AttributeError(f"A Reduction has no attribute {name!r}.{hint}")

    def __repr__(self) -> str:
        kind = "Galerkin" if self.galerkin else "two-sided"
        head = f"Reduction from {self.V.shape[-2]} states to order {self.rom.order} ({kind})"
        if is_traced(self.V, self.rank) or self.V.ndim > 2:
            return head
        error = self.error_estimate
        facts = {
            "points": f"{len(self.points)}, with {self.factorizations} factorization(s)",
            "numerical rank": str(self.rank),
            "error estimate": "none"
            if error is None
            else f"{error:.1e} of the peak, {self._scope}",
            "stability": {True: "stable", False: "NOT stable", None: "not checked"}[self.stable],
        }
        if error is not None and terms_of(self.rom) and "signals" not in dict(self._facts):
            facts["signals"] = SMALL_SIGNALS
        facts |= self._facts
        facts = ranges(self.rom) | facts
        if self.band is not None:
            facts = {"band": "{:g} to {:g} rad/s".format(*self.band), **facts}
        if self.converged is not None:
            facts["tolerance"] = "met" if self.converged else "NOT met"
        if self.loss_history is not None:
            losses = np.asarray(self.loss_history)
            facts["tuning"] = f"{len(losses)} steps, from a loss of {losses[0]:.3g}"
        return "\n  ".join([head, *(f"{name:<15} {value}" for name, value in facts.items())])

    def _refuse_moving_bases(self, method: str) -> None:
        if note := dict(self._facts).get(MOVING_BASES):
            raise ValueError(
                f"`{method}` needs bases that hold for every p, but {note}. For states at one p, "
                "reduce the System `build(p)`."
            )

    def project(self, x0: Numbers) -> Inexact[Array, "*states r"]:
        """The reduced state for a state of the full model, or for each row of several.

        It is `(W^T E V)^-1 W^T E x0`, with M for E in a second-order model, so it serves for a
        velocity too. After a reduction at given points, nothing is checked.

        The automatic mode accepts the states given as `x0`, in a linear model their combinations,
        and any state that its basis holds and from which it follows the wider model to the error.

        Raises:
            ValueError: after the automatic mode, if the motion from this state would miss the
                error. Give such a state to `reduce` as `x0`.
        """
        self._refuse_moving_bases("project")
        x0 = as_numbers(x0, "x0")
        n = self.V.shape[0]
        if x0.ndim not in (1, 2) or x0.shape[-1] != n:
            raise ValueError(
                f"`x0` must have {n} values, one per state of the full model, or be rows of "
                f"those. Got shape {x0.shape}."
            )
        reduced = project_states(self._mass, self.V, self.W, x0)
        if self._states is None:
            return to_device(reduced)
        rows = (x0.reshape(-1, n), reduced.reshape(-1, reduced.shape[-1]))
        errors, refused = start_errors(*stopped((self._states, self.V, *rows)))

        def detail(i: int) -> str:
            which = f"row {i} of `x0`" if x0.ndim == 2 else "`x0`"
            return f"The motion from {which} could be off by {min(errors[i], 1):.0e}."

        return to_device(fail_if(reduced, refused, _UNCHECKED_START, detail))

    def reconstruct(self, x: Numbers) -> Inexact[Array, "*states n"]:
        """The full model's state for a reduced state, or for each row of several.

        It takes the `.x` of a simulation as it is, and serves for velocities too. It is `V @ x`,
        unless the automatic mode has found a better linear map. `.field_error` is its error.

        Warns:
            AccuracyWarning: if that is well above the error of the outputs. Reduce with
                `field=True` to meet `error` in the whole state.
        """
        self._refuse_moving_bases("reconstruct")
        x = as_numbers(x, "x")
        r = self.V.shape[1]
        if x.shape[-1:] != (r,):
            raise ValueError(
                f"`x` must have {r} values, one per state of the reduced model, or be rows of "
                f"those. Got shape {x.shape}."
            )
        checks = self._states
        lift = self.V if checks is None or checks.lift is None else checks.lift
        states = x @ namespace(x, lift).asarray(lift).T
        if checks is not None and checks.field_error is not None:
            error, field_error = stopped((checks.error, checks.field_error))
            excess = field_error - _FIELD_MARGIN * error - np.sqrt(epsilon())
            zero = warn_where(excess, (_poor_field,), field_error, error)
            states = states if zero is None else states + zero
        return to_device(states)

    def truncate(self, order: int | None = None, *, tol: float | None = None) -> "Reduction":
        """The reduction at another `order` (lower or higher) or `tol`, without any new solve."""
        if self._source is None or is_traced(self):
            raise ValueError(
                "A result can change its order only if it was made outside `jit` and `grad`, is "
                "not from `interpolate`, `load` or a fit to `build`, keeps no part exactly, has no "
                "`damping` or `interface`, and was not checked in time. Call `reduce` again."
            )
        order, tol = read_order(self._source.system, order, tol)
        result = truncate_sweep(self._source, order, tol, self.factorizations)
        # The error was checked for another order.
        rom = remember(result.rom, *validity_of(self.rom)._replace(error=None))
        checks = None
        if self._states is not None:
            checks = StateChecks(error=result.error_estimate or 0.0)
        return dataclasses.replace(
            result, rom=rom, points=self.points, band=self.band, _states=checks
        )


def read_order(system: System, order: object, tol: object) -> tuple[int | None, float | None]:
    if (order is None) == (tol is None):
        raise ValueError("Give exactly one of `order` and `tol`.")
    if order is None:
        return None, as_fraction(tol, "tol")
    order = as_count(order, "order")
    if order > system.order:
        raise ValueError(f"`order` is {order}, but the system has only {system.order} states.")
    check_order(system, order)
    return order, None


def rank_message(order: int, rank: Any, kept: int | None = None) -> str:
    outcome = f"has {int(rank)} effective states"
    if kept:
        outcome = f"keeps {kept} states, since those past the rank were seen to do no harm"
    return (
        f"The order {order} is above the numerical rank {int(rank)} of the projected blocks. The "
        f"model {outcome}. To get further, use more points, a wider band or more directions."
    )


NO_RESPONSE = "The bases have rank 0: no input reaches an output at these points and directions."


def assemble(system: System, points: Points, realization: Realization, **details: Any) -> Reduction:
    """The result, for a `realize`d projection of the system. `details` are its further fields."""
    rom, V, W = realization
    right = to_device(V)
    details = {
        "points": points,
        "galerkin": W is V,
        "_mass": mass_matrix(system, points.p),
    } | details
    return Reduction(rom, right, right if W is V else to_device(W), **details)


def _assess(system: System, realization: Realization, points: Points, quiet: bool) -> bool | None:
    sizes = None
    if all(kappa.is_monomial for kappa in system.K.coefficients):
        # A pole at zero drifts by the rounding errors of the full matrices, not the reduced ones.
        V, W = (np.abs(np.asarray(x)) for x in realization[1:])
        sizes = [W.T @ (abs(matrix.to_host()) @ V) for matrix in system.K.matrices]
    drift = _DRIFT * float(np.abs(np.asarray(points.sigma)).min())
    return assess_stability(realization.system, points.p, quiet, system, sizes, drift)


def reduce_onto(
    system: System,
    points: Points,
    subspaces: DominantSubspaces,
    count: Any,
    quiet: bool = False,
    **details: Any,
) -> Reduction:
    """The reduction onto the spans of the rows, with its stability checked if it is concrete."""
    right, left, values, rank = subspaces
    # Sparse products would each make such a contiguous copy.
    V = orthonormalize(right).T.copy()
    W = V if left is None else orthonormalize(left).T.copy()
    sampling = RowSampling(points.sigma, points.p, subspaces.discarded(len(right)))
    found = realize(system, V, W, sampling, count=count)
    stable = None if is_traced(found, points) else _assess(system, found, points, quiet)
    details |= {"singular_values": to_device(values), "rank": rank, "stable": stable}
    return assemble(system, points, found, **details)


def _at_order(source: StoredSweep, order: int, factorizations: int, quiet: bool) -> Reduction:
    leading = source.dominant.leading(order)._replace(rank=int(source.dominant.rank))
    details = {"weights": source.weights, "factorizations": factorizations, "_source": source}
    return reduce_onto(source.system, source.points, leading, order, quiet, **details)


def truncate_sweep(
    source: StoredSweep, order: int | None, tol: Any, factorizations: int
) -> Reduction:
    """The reduction of this order, or on the singular values above `tol`."""
    cut = functools.partial(_at_order, source, factorizations=factorizations, quiet=False)
    rank = int(source.dominant.rank)
    if rank == 0:
        raise ValueError(NO_RESPONSE)
    if order is None:
        order = source.dominant.count_above(tol)
        if tol < epsilon():
            warn(f"`tol` = {tol:g} is out of reach: the numerical rank {rank} limits the order.")
        return cut(min(order, rank))
    if order <= rank:
        return cut(order)
    # The blocks square the decay of the bases, so directions past their rank often still help.
    # But rounding errors pair them up, so they are kept only if they are seen to do no harm.
    kept = min(order, len(source.dominant.right))
    if kept > rank:
        safe, wide = (cut(r, quiet=True) for r in (rank, kept))
        errors: Any = (wide.error_estimate, safe.error_estimate) if wide.stable else (1, 0)
        if errors[0] <= HARMLESS * errors[1] + NEGLIGIBLE * epsilon():
            warn(rank_message(order, rank, kept))
            return wide
    warn(rank_message(order, rank))
    return cut(rank)


def report_of(
    reduction: Reduction,
) -> tuple[tuple[tuple[str, str], ...], str, MassMatrix | None, StateChecks | None]:
    """For a file, the private fields that outlast the full model."""
    return reduction._facts, reduction._scope, reduction._mass, reduction._states


def check_reduction(reduction: object) -> None:
    if not isinstance(reduction, Reduction):
        raise TypeError(f"`reduction` must be a Reduction, got {type(reduction).__name__}.")
