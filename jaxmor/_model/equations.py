"""The parts of a system, and what the other layers may ask of them.

These are functions and not methods, so that they stay out of a user's `System`.
"""

from collections.abc import Iterator
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._linalg import Factorization, Solver, SparseLU, factorize
from .._support import AnyArray, Numbers, Real, as_real, is_traced, namespace, real_dtype, stopped
from .coefficients import Coefficient, evaluate, parameter_count
from .metadata import (
    Leakage,
    Names,
    Validity,
    warn_beyond_band,
    warn_if_large,
    warn_of_jumps,
    warn_of_leakage,
    warn_outside,
)
from .sums import MatrixSum
from .terms import Form, Term

S = TypeVar("S", bound="Equations")
A = TypeVar("A", bound=AnyArray)


class Equations(eqx.Module):
    """What a `System` holds. Transfer functions and printing need no more of it."""

    K: MatrixSum
    B: MatrixSum
    C: MatrixSum
    D: MatrixSum | None
    H: tuple[Term, ...]
    """One term for all that is no polynomial, and then one for each degree."""
    N: tuple[tuple[Term, ...], ...]
    """The same, for each input."""
    _solver: Solver
    """That for the matrices of K and, after them, those of the terms' slopes."""
    _names: Names = eqx.field(static=True)
    _ranges: Validity
    """What a reduced model was made for. They are leaves without a derivative, so that they pass
    through `jit`, and models with other ranges share their programs."""

    # The band and the error are for printing, and no part of the pytree. So a system that a
    # transformation has rebuilt, perhaps with other numbers, claims no error.
    __slots__ = ("_claims",)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_claims": _claims_of(self)}

    def __setstate__(self, state: dict[str, object]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)

    @property
    def order(self) -> int:
        """The number of states, n."""
        return self.K.shape[0]

    @property
    def n_inputs(self) -> int:
        return self.B.shape[1]

    @property
    def n_outputs(self) -> int:
        return self.C.shape[0]

    @property
    def n_parameters(self) -> int:
        """The length of `p`; the least length if a coefficient accepts any."""
        return parameter_count(coefficients_of(self))[0]

    @property
    def is_real(self) -> bool:
        """Whether real inputs give real states and outputs."""
        return all(part.is_real for part in _parts(self))

    @property
    def solver(self) -> str:
        """The name of the method that solves with K."""
        return self._solver.name


def terms_of(system: Equations) -> list[Term]:
    return [*system.H, *(term for terms in system.N for term in terms)]


def forms_of(system: Equations) -> list[Form]:
    return [form for term in terms_of(system) for form in term.forms]


def uses_velocity(system: Equations) -> bool:
    return any(form.uses_velocity for form in forms_of(system))


def time_order(system: Equations) -> int:
    """The number `d` of derivatives, `x` included, that make up the state."""
    return max([1, *(c.power for c in system.K.coefficients if c.tau is None)])


def degree_of(system: Equations) -> int:
    return max((term.degree for term in terms_of(system)), default=1)


def _parts(system: Equations) -> list[MatrixSum | Term]:
    feedthrough = [] if system.D is None else [system.D]
    return [system.K, system.B, system.C, *feedthrough, *terms_of(system)]


def coefficients_of(system: Equations) -> Iterator[Coefficient]:
    return (coefficient for part in _parts(system) for coefficient in part.coefficients)


def solver_of(system: Equations) -> Solver:
    return system._solver


def with_metadata(system: S, names: Names | None = None, validity: Validity | None = None) -> S:
    """A copy that shares all else. It is made on the way to warm calls, and so checks nothing."""
    copy = object.__new__(type(system))
    vars(copy).update(vars(system), _names=names or system._names)
    claims = _claims_of(system)
    if validity is not None:
        claims = (validity.band, validity.error)
        vars(copy).update(_ranges=validity._replace(band=None, error=None))
    object.__setattr__(copy, "_claims", claims)
    return copy


def replaced(system: S, **fields: object) -> S:
    """A copy of the same equations, with these fields in another form. It checks nothing."""
    copy = with_metadata(system)
    vars(copy).update(fields)
    return copy


def anonymous(system: S) -> S:
    """Without names and ranges: it shares its programs with all its like, and never warns."""
    return with_metadata(system, Names(), Validity())


def given_names(system: Equations) -> Names:
    return system._names


def names_of(system: Equations) -> Names:
    """A name for every input, output and parameter: the user's, or `u0`, `y0`, `p0` and so on."""
    count = max(system.n_parameters, len(system._names.parameters))
    return system._names.filled(system.n_inputs, system.n_outputs, count)


def _claims_of(system: Equations) -> tuple[tuple[float, float] | None, float | None]:
    return getattr(system, "_claims", (None, None))


def validity_of(system: Equations) -> Validity:
    """Its arrays are NumPy's, unless `jit` or `vmap` traces them."""
    ranges = stopped(system._ranges)
    if not is_traced(ranges):
        ranges = jax.tree.map(np.asarray, ranges)
    band, error = _claims_of(system)
    return ranges._replace(band=band, error=error)


def remember(
    rom: S,
    band: tuple[float, float] | None = None,
    box: Float[np.ndarray, "2 d"] | None = None,
    inputs: Float[np.ndarray, "2 m"] | None = None,
    error: float | None = None,
    peaks: Float[np.ndarray, " q"] | None = None,
    leakage: Leakage | None = None,
    jump: Real | None = None,
    small: Real | None = None,
) -> S:
    """The reduced model, with what it was made for. `remember(new, *validity_of(old))` copies."""
    validity = Validity(
        None if band is None else (float(band[0]), float(band[1])),
        None if box is None or not np.size(box) else np.array(box, float),
        # A linear model holds for inputs of any size.
        None if inputs is None or not terms_of(rom) else np.array(inputs, float),
        None if error is None or not np.isfinite(error) else float(error),
        None if peaks is None or not terms_of(rom) else np.array(peaks, float),
        None if leakage is None else Leakage(*(np.array(x, float) for x in leakage)),
        None if jump is None else np.array(jump, float),
        None if small is None else np.array(small, float),
    )
    return with_metadata(rom, validity=validity)


def _after(zero: Array | None, result: A) -> A:
    """Under `jit` and `vmap`, a warning comes when a result that needs its zero is computed."""
    return result if zero is None else result + zero  # type: ignore[return-value]


def check_box(system: Equations, p: Float[AnyArray, "*rows d"], result: A) -> A:
    """`result`, with a warning if a row of `p` is outside the box that the system remembers.

    Under `jit` and `vmap`, the warning comes when the returned array is computed.
    """
    box = validity_of(system).box
    if box is None:
        return result
    return _after(warn_outside(p, box, system._names, "parameters"), result)


def check_jumps(system: Equations, p: Float[AnyArray, "times d"], result: A) -> A:
    """As `check_box`, for parameters that change more suddenly than the error covers."""
    known = validity_of(system)
    if known.box is None or known.jump is None:
        return result
    return _after(warn_of_jumps(stopped(p), known.box, known.jump, system._names), result)


def check_inputs(system: Equations, u: Float[AnyArray, "*rows m"], result: A) -> A:
    """As `check_box`, for values that the inputs take, such as their lowest and their highest."""
    known = validity_of(system)
    if known.small is not None:
        return _after(warn_if_large(stopped(u), known.small), result)
    if known.inputs is None:
        return result
    return _after(warn_outside(u, known.inputs, system._names, "inputs"), result)


def check_band(system: Equations, s: Inexact[AnyArray, "*points"], result: A) -> A:
    """As `check_box`, for frequencies outside a band that the user gave."""
    leakage = validity_of(system).leakage
    if leakage is None:
        return result
    return _after(warn_beyond_band(stopped(s), leakage), result)


def check_spectrum(
    system: Equations, u: Inexact[AnyArray, "count m"], span: Real, from_rest: bool, y: A
) -> A:
    """As `check_band`, for the outputs of a run whose input has these even samples."""
    leakage = validity_of(system).leakage
    if leakage is None:
        return y
    return _after(warn_of_leakage(leakage, *stopped((u, span, y)), from_rest), y)


def resident(system: S) -> S:
    """For one call within jaxmor: the system, with a solver that sends no matrix to the host."""
    if not isinstance(solver := system._solver, SparseLU):
        return system
    return eqx.tree_at(solver_of, system, solver.resident(system.K.matrices))


def check_parameter_count(system: Equations, given: int, name: str) -> None:
    needed, open_ended = parameter_count(coefficients_of(system))
    if given == 0 < needed:
        raise ValueError(f"`{name}` is missing: the system has {needed} parameter(s).")
    if given < needed or (given > needed and not open_ended):
        raise ValueError(
            f"`{name}` has {given} value(s), but the system has {needed} parameter(s). "
            "Where several samples are allowed, each is a row."
        )


def read_parameters(system: Equations, p: Numbers | None) -> Float[Array, " d"]:
    """A user's `p` as a checked vector, which is empty for a system without parameters.

    It warns outside the box of a reduced model.
    """
    p = as_real(() if p is None else p, "p")
    if p.ndim > 1:
        raise ValueError(f"`p` must be a vector, got shape {p.shape}. Use `jax.vmap` for many.")
    check_parameter_count(system, p.size, "p")
    vector = namespace(p).asarray(p, real_dtype()).reshape(p.size)
    return check_box(system, vector, vector)


def factor_at(
    system: Equations, s: Inexact[Array, ""], p: Float[Array, " d"] | None
) -> Factorization:
    values = evaluate(system.K.coefficients, s, p)
    return factorize(system._solver, system.K.matrices, values.astype(jnp.result_type(values, s)))
