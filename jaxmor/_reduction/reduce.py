"""`reduce`: Algorithm 1 at the user's points, or the automatic mode without them."""

import inspect
from collections.abc import Callable, Collection, Iterable
from typing import cast

import numpy as np
from jax.sharding import Mesh

from .._model import Port, System, expanded, forms_of, read_system
from .._support import Box, Numbers, Scalar, warn
from .at_points import reduce_at_points
from .automatic import read_request, reduce_automatically
from .interpolatory import check_reducible, complete, weigh_points
from .modal import DampingLike
from .nonaffine import reduce_builds
from .parts import reduce_part
from .points import Points
from .result import Reduction, read_order


def reduce(
    system: System | Callable[[np.ndarray], System],
    points: Points | None = None,
    order: int | None = None,
    *,
    error: float | None = None,
    band: tuple[float, float] | None = None,
    p: Box | None = None,
    keep: str | Collection[str] | None = None,
    amplitude: Numbers | None = None,
    inputs: Box | None = None,
    x0: Numbers | None = None,
    field: bool = False,
    damping: DampingLike | None = None,
    interface: Iterable[Port] | None = None,
    tol: float | None = None,
    galerkin: bool = False,
    weights: str | Numbers | None = None,
    balance: Scalar | None = None,
    mesh: Mesh | None = None,
) -> Reduction:
    """Reduce a system onto the dominant subspaces of its interpolation bases V and W.

    With `K = sum(kappa_i A_i)`, the subspaces come from the SVDs of the blocks `W.T @ A_i @ V` side
    by side and stacked. This is Algorithm 1 of Goyal, Pontes Duff and Benner, "Dominant Subspaces
    of High-Fidelity Nonlinear Structured Parametric Dynamical Systems and Model Reduction".

    Without `points`, this is the automatic mode. It chooses the band, the points, the weights and
    the projection, factors K only a few times, and checks the result against the full model.
    It works under `grad`, where the derivative of `.rom` approximates that of the full model. Under
    `jit` and `vmap`, use `project` with the bases of an earlier result; or give `points` and a
    fixed `order`, which works under all three.

    `system` may also be a function `build(p)` that gives a linear `System` for each NumPy vector
    in the box `p`, as an assembler does for a shape. The result is fitted to some of its models
    and checked at others. That takes `p`, `error` or `order`, `band` and `galerkin`.

    With `points`, `.stable` is `None` under a transformation and for a loss factor. A pole within
    its rounding error of the imaginary axis is marginal: not stable, but no cause for a warning. If
    the full model has a pole at zero, so is one four decades below all points. Under a
    transformation, K is factored at every point, `tol` and `mesh` are refused, and states above the
    numerical rank stay, but no input reaches them.

    With `x0`, the free motion is checked at all time scales of the band, and with `amplitude` also
    beside an input. It starts without velocity or history. Without `amplitude`, the estimate is the
    larger of that error and the one in frequency. A result that was checked in time cannot be
    truncated. With `damping` and `amplitude`, the modes are those at rest; `grad` reaches the
    ratio.

    Args:
        order: the number of states to keep. An order above the numerical rank gives an
            `AccuracyWarning`, and is lowered as far as is needed for an accurate model.
        tol: instead of `order`, keep the singular values above `tol` times the largest.
        galerkin: use `W = V`, which keeps symmetry and definiteness and skips the left solves.
            The automatic mode does so by itself where K is symmetric and C is B transposed.

    Args of the automatic mode:
        error: instead of `order`, take the lowest order found at which the largest error of each
            transfer function, over its peak, is below this.
        band: `(low, high)`, the angular frequencies that matter; by default all at which the
            model does something.
        p: the parameter box `(lower, upper)`, as in `log_points`. The error holds at each
            parameter, over that parameter's own peak, and after a jump from one to another.
        field: let the error cover the whole state too, in its norm and in its largest entry.
        damping: modal damping to add to a structure: one ratio for all its modes, or a function
            that gives it for each omega. The error is that against the damped model.
        interface: the ports at which a structure is to be joined. Port i is force i with
            displacement i. Those become the first states, and the error also holds with them
            clamped, and where another part makes them resonate.
        keep: `"gain"`, `"passivity"` or a list of both: what must hold exactly.
        amplitude: the peak size of the inputs, a number or one for each. With it, `error` and
            `.error_estimate` are the largest error in time over the peak output, for probe inputs
            of that size within the band. Without it they cover small signals only.
        inputs: instead of `amplitude`, their range `(lower, upper)`, for inputs of one sign. Each
            end is a number or one for each input, and equal ends make a constant source.
        x0: initial states, one in each row. The motion from each is checked in time too; start
            the reduced model from `.project(x0)`.

    Args with `points`:
        weights: `"quadrature"`, or for each point the length of the frequency interval that it
            stands for. Either makes this a balanced truncation, whatever the unit of time.
        balance: the norm of each nonlinear term's vectors, relative to the linear ones. It is 1
            with `weights`; without them the vectors keep their own sizes unless it is given.
            0 ignores the nonlinear terms.
        mesh: a `jax.sharding.Mesh` to split the points over. With `jax.distributed`, every process
            makes the same call and gets the same result.

    Warns:
        AccuracyWarning: if `error` was not met, or the checked error is above 10%; under `grad`
            also if the derivative is inaccurate or does not exist.
        StabilityWarning: if the reduced model is unstable. This is not checked under `jit`.
    """
    # The models of other libraries can be called too.
    if callable(system) and (p is not None or inspect.isroutine(system)):
        reason = "does not apply to `reduce(build, ...)`"
        _refuse(reason, points=points, keep=keep, amplitude=amplitude, x0=x0, tol=tol)
        _refuse(reason, inputs=inputs, weights=weights, balance=balance, mesh=mesh)
        _refuse(reason, field=field or None, damping=damping, interface=interface)
        return reduce_builds(system, p, order, error, band, bool(galerkin))
    system = cast(System, system)
    if points is None:
        _refuse("needs `points`", weights=weights, balance=balance, mesh=mesh)
        request = read_request(
            system,
            order,
            error,
            tol,
            band,
            p,
            galerkin,
            keep,
            amplitude,
            x0,
            inputs,
            field=field,
            damping=damping,
        )
        _warn_of_corners(system, request.inputs is None)
        if interface is None:
            return reduce_automatically(request).reduction
        _refuse("does not go with `interface`", tol=tol, keep=keep, x0=x0, field=field or None)
        return reduce_part(request, interface)
    if isinstance(points, int):
        raise TypeError(
            f"`points` must come from `Points` or `log_points`. Write `order={points}`."
        )
    reason = "belongs to the automatic mode, so leave out `points`"
    _refuse(reason, error=error, band=band, p=p, keep=keep, field=field or None)
    _refuse(reason, amplitude=amplitude, inputs=inputs, x0=x0, damping=damping, interface=interface)
    system = expanded(read_system(system))
    points = complete(system, points)
    order, tol = read_order(system, order, tol)
    check_reducible(system, points)
    _warn_of_corners(system, True)
    task = weigh_points(system, points, galerkin, weights, balance)
    return reduce_at_points(system, task, order, tol, mesh)


def _warn_of_corners(system: System, by_kernels: bool) -> None:
    if by_kernels and not all(form.is_smooth for form in forms_of(system)):
        warn(
            "A term in `H` is not smooth at rest, so the bases and the error estimate know only "
            "its slope there. Give `amplitude` or `inputs`, without `points`."
        )


def _refuse(reason: str, **arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"`{name}` {reason}.")
