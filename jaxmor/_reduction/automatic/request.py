"""The checked arguments of the automatic mode."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ..._model import (
    System,
    check_parameter_count,
    coefficients_of,
    expanded,
    forms_of,
    has_loss_factor,
    read_system,
    terms_of,
)
from ..._simulation import check_simulable
from ..._support import Box, Numbers, as_fraction, as_numbers, as_real, is_eager, stopped
from ..interpolatory import check_connected
from ..modal import DampingLike, ModalDamping, read_damping
from ..points import parameter_box, read_band
from ..result import read_order


class Request(NamedTuple):
    system: System
    order: int | None
    error: float | None
    tol: float | None
    band: tuple[float, float] | None
    box: np.ndarray
    """The lower and the upper corner, as rows; without parameters they are empty."""
    galerkin: bool
    keep: frozenset[str]
    inputs: Float[np.ndarray, "2 m"] | None
    """The lowest and the highest value of each."""
    x0: Inexact[np.ndarray, "states n"] | None
    points: int | None = None
    """A fixed number of log-spaced points for Algorithm 1."""
    field: bool = False
    """Whether the error covers the whole state."""
    damping: ModalDamping | None = None
    jumps: bool = True
    """Whether it covers a jump of the parameters."""

    @property
    def amplitude(self) -> Float[np.ndarray, " m"] | None:
        return None if self.inputs is None else np.abs(self.inputs).max(axis=0)

    @property
    def in_time(self) -> bool:
        return self.amplitude is not None or self.x0 is not None


def read_box(system: System, p: Box | None) -> np.ndarray:
    box = np.zeros((2, 0)) if p is None else np.array(parameter_box(p), float)
    if p is None and system.n_parameters:
        raise ValueError(
            f"`p` is missing: the system has {system.n_parameters} parameter(s). Give their box, "
            "as in `p=(lower, upper)`."
        )
    check_parameter_count(system, box.shape[1], "p")
    return box


def _read_keep(system: System, keep: object) -> frozenset[str]:
    names = () if keep is None else keep if isinstance(keep, list | tuple | set) else [keep]
    if not all(isinstance(name, str) and name in ("gain", "passivity") for name in names):
        raise ValueError(f"`keep` must be 'gain', 'passivity' or a list of both, got {keep!r}.")
    if "passivity" in names:
        if system.n_inputs != system.n_outputs:
            raise ValueError("`keep` cannot be 'passivity': that needs as many outputs as inputs.")
        if terms_of(system) or not all(kappa.is_monomial for kappa in coefficients_of(system)):
            raise ValueError(
                "`keep` cannot be 'passivity': there is no exact test for a model with nonlinear "
                "terms, delays, fractional orders or functions of s."
            )
    return frozenset(map(str, names))


def check_in_time(system: System, name: str, x0: np.ndarray | None = None) -> None:
    try:
        if has_loss_factor(system):
            raise ValueError("a loss factor has a meaning only in the frequency domain.")
        check_simulable(system, x0)
    except ValueError as error:
        raise ValueError(f"`{name}` asks for a check in time, but {error}") from None


def _read_amplitude(system: System, amplitude: Numbers | None) -> np.ndarray | None:
    if amplitude is None:
        return None
    sizes = np.asarray(as_real(amplitude, "amplitude"), float)
    m = system.n_inputs
    if sizes.shape not in ((), (m,)) or (sizes < 0).any() or not sizes.any():
        raise ValueError(
            f"`amplitude` must be a positive number, or one for each of the {m} input(s), of which "
            f"some may be 0. Got {amplitude!r}."
        )
    check_in_time(system, "amplitude")
    sizes = np.broadcast_to(sizes, (m,))
    return np.stack([0 - sizes, sizes])


def read_input_range(
    system: System, inputs: Box | None, amplitude: Numbers | None
) -> np.ndarray | None:
    if inputs is None:
        return _read_amplitude(system, amplitude)
    if amplitude is not None:
        raise ValueError(
            "Give `inputs` or `amplitude`, not both: `amplitude=a` is `inputs=(-a, a)`."
        )
    m = system.n_inputs
    listed = isinstance(inputs, Sequence) or getattr(inputs, "ndim", 0)
    ends = [np.asarray(as_real(x, "inputs"), float) for x in inputs] if listed else []
    if len(ends) != 2 or any(x.shape not in ((), (m,)) for x in ends):
        raise ValueError(
            f"`inputs` must be `(lower, upper)`, each a number or one for each of the {m} "
            f"input(s). Got {inputs!r}."
        )
    lower, upper = found = np.stack([np.broadcast_to(x, (m,)) for x in ends])
    for j in np.flatnonzero(lower > upper)[:1]:
        raise ValueError(
            f"`inputs` has its lower end {lower[j]:g} above {upper[j]:g}, at input {j}."
        )
    if not found.any():
        raise ValueError("`inputs` is zero at both ends for every input, so nothing would move.")
    check_in_time(system, "inputs")
    return found


def _read_starts(system: System, x0: Numbers | None) -> np.ndarray | None:
    if x0 is None:
        return None
    states = np.atleast_2d(np.asarray(as_numbers(x0, "x0")))
    if states.ndim > 2 or states.shape[1] != system.order or not len(states):
        raise ValueError(
            f"`x0` must hold one initial state of {system.order} values in each row, got shape "
            f"{states.shape}."
        )
    if system.is_real and np.iscomplexobj(states):
        raise ValueError("`x0` must be real, as the system is.")
    check_in_time(system, "x0", states[0])
    # Rest is covered anyway.
    return states[states.any(axis=1)] if states.any() else None


def _with_field(request: Request, field: object) -> Request:
    if not isinstance(field, bool | np.bool_):
        raise TypeError(f"`field` must be True or False, got {field!r}.")
    if field and request.in_time:
        raise ValueError(
            "`field` is checked in frequency, and a check in time covers only the outputs. Leave "
            "one out, and add the states that matter to C."
        )
    return request._replace(field=bool(field))


def read_request(
    system: System,
    order: int | None,
    error: float | None,
    tol: float | None,
    band: Sequence[float] | None,
    p: Box | None,
    galerkin: bool,
    keep: str | Collection[str] | None,
    amplitude: Numbers | None = None,
    x0: Numbers | None = None,
    inputs: Box | None = None,
    *,
    field: bool = False,
    damping: DampingLike | None = None,
) -> Request:
    system = read_system(system)
    if amplitude is None and inputs is None and x0 is None:
        system = expanded(system)
    # The result approximates the system's own response, which depends on none of these.
    given = system
    values = stopped((system, error, band, p, amplitude, x0, inputs))
    system, error, band, p, amplitude, x0, inputs = values
    if not is_eager(values):
        raise TypeError(
            "The automatic mode chooses shapes, so it cannot run under `jit` or `vmap`; `grad` "
            "alone works. Reduce outside, and call `project(system, result.V, result.W)` inside."
        )
    if sum(x is not None for x in (order, error, tol)) != 1:
        raise ValueError("Give exactly one of `order`, `error` and `tol`.")
    if error is None:
        order, tol = read_order(system, order, tol)
    else:
        error = as_fraction(error, "error")
    check_connected(system)
    request = Request(
        given,
        order,
        error,
        tol,
        None if band is None else read_band(band),
        read_box(system, p),
        # Only Galerkin's method keeps an energy.
        bool(galerkin) or any(form.has_energy for form in forms_of(system)),
        _read_keep(system, keep),
        read_input_range(system, inputs, amplitude),
        _read_starts(system, x0),
    )
    if "passivity" in request.keep and request.box.size:
        request = request._replace(galerkin=True)  # No other projection is sure to keep it.
    if damping is not None:
        given, modal = read_damping(given, damping)
        request = request._replace(system=given, galerkin=True, damping=modal)
    return _with_field(request, field)
