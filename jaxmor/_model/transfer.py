"""The Volterra transfer functions F_L, F_H and F_N."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from .._linalg import Plan, plan_sweep, sweep
from .._support import (
    AnyArray,
    as_numbers,
    check_size,
    complex_dtype,
    fail_if,
    is_traced,
    namespace,
    to_device,
)
from .diagnosis import SINGULAR, with_diagnosis
from .equations import (
    Equations,
    anonymous,
    check_band,
    factor_at,
    read_parameters,
    resident,
    solver_of,
)
from .terms import Term, polynomials

Row = tuple[Complex[Array, " slots"], Float[Array, " d"]]
Result = tuple[Complex[Array, "q columns"], Bool[Array, ""]]


def describe_point(s: Inexact[ArrayLike, "*slots"], p: Float[AnyArray, " d"]) -> str:
    if is_traced(s, p):
        return "s = (traced)"
    values = [f"{z.real:.6g}" if z.imag == 0 else f"{z:.6g}" for z in np.ravel(s).tolist()]
    text = f"s = {values[0]}" if len(values) == 1 else f"s = ({', '.join(values)})"
    return text + (f", p = {np.asarray(p).tolist()}" if len(p) else "")


def refuse_branch_point(system: Equations, s: Inexact[AnyArray, "*points"], name: str) -> None:
    sums = (system.K, system.B, system.C)
    alphas = [c.alpha for total in sums for c in total.coefficients if c.alpha is not None]
    if not is_traced(s, alphas) and any(a > 0 for a in alphas) and np.any(np.asarray(s) == 0):
        raise ValueError(
            f"`{name}` contains s = 0, where s^(-alpha) of a fractional model is infinite. "
            "Use a small nonzero frequency."
        )


def _response(system: Equations, s: Array, p: Array, transpose: bool) -> tuple[Array, Array]:
    """`K^-1 B`, or `K^-T C^T`, and whether K is singular."""
    factors = factor_at(system, s, p)
    ports, count = (system.C, system.n_outputs) if transpose else (system.B, system.n_inputs)
    rhs = ports.apply(s, p, jnp.eye(count), transpose)
    states = factors.solve(rhs, transpose)
    return states, factors.is_singular(rhs, states, transpose)


def _linear_at(system: Equations, row: Row) -> Result:
    """F_L at the row `(s, p)`, and whether K is singular there."""
    (s,), p = row
    transpose = system.n_outputs < system.n_inputs
    states, singular = _response(system, s, p, transpose)
    value = system.B.apply(s, p, states, True).T if transpose else system.C.apply(s, p, states)
    return value if system.D is None else value + system.D(s, p), singular


def _groups(system: Equations, kind: str, degree: int) -> Sequence[Sequence[Term]]:
    groups = system.N if kind == "N" else [system.H]
    return [polynomials(terms, degree) for terms in groups]


def _through_terms(groups: Sequence[Sequence[Term]], row: tuple[Array, ...]) -> Array:
    """From the responses to the inputs and to the outputs, a block of columns for each group."""
    right, left, s, p = row
    degree, _, m = right.shape

    def column(inputs: Array) -> Array:
        # The first Kronecker factor belongs to the last of the input frequencies.
        xs = [right[degree - 1 - slot, :, inputs[slot]] for slot in range(degree)]
        sums = [
            sum(
                (t.at_frequencies(xs, list(s[::-1]), p) for t in terms if t.degree == degree),
                jnp.zeros_like(xs[0]),
            )
            for terms in groups
        ]
        return jnp.stack(sums) @ left

    inputs = np.indices((m,) * degree).reshape(degree, -1).T
    columns = jax.lax.map(column, inputs, batch_size=min(len(inputs), 64))
    return columns.transpose(2, 1, 0).reshape(left.shape[1], -1)


def _nonlinear_at(system: Equations, kind: str, row: Row) -> Result:
    """F_H or F_N at the row `((s_1, ..., s_(k+1)), p)`."""
    s, p = row
    right, right_singular = jax.vmap(lambda z: _response(system, z, p, False))(s[:-1])
    left, left_singular = _response(system, s[-1], p, True)
    value = _through_terms(_groups(system, kind, len(right)), (right, left, s[:-1], p))
    return value, right_singular.any() | left_singular


def _value_at(kind: str, system: Equations, row: Row) -> Result:
    """F_L, F_H or F_N at `((s_1, ..., s_(k+1)), p)`, and whether K is singular there."""
    value, singular = _linear_at(system, row) if kind == "L" else _nonlinear_at(system, kind, row)
    return value, singular | ~jnp.isfinite(value).all()


FUNCTIONS = {kind: functools.partial(_value_at, kind) for kind in "LHN"}


def plan_transfer(system: Equations, kind: str, shape: tuple[int, ...], copies: int = 1) -> Plan:
    """For an `s` of this shape, where derivatives make `copies` of every vector."""
    count, slots = shape
    m, q = system.n_inputs, system.n_outputs
    columns = m ** max(1, slots - (kind == "H"))
    size = (count, copies, q, columns)
    check_size(size, f"The values of F_{kind}", "Ask for fewer points at a time.")
    vectors = min(m, q) if kind == "L" else slots * (m + 4) + q + min(columns, 64)
    return plan_sweep(solver_of(system), system.order, count, copies * vectors)


def sample(
    system: Equations,
    kind: str,
    s: Complex[ArrayLike, "count slots"],
    p: Float[ArrayLike, "count d"],
) -> tuple[Complex[Array, "count q columns"], Bool[Array, " count"]]:
    """F_L, F_H or F_N (`kind` is the letter) at paired rows, and where K was singular."""
    plan = plan_transfer(system, kind, np.shape(s))
    return sweep(FUNCTIONS[kind], resident(anonymous(system)), (s, p), plan)


def sample_checked(
    system: Equations, kind: str, s: Complex[AnyArray, "count slots"], p: Float[AnyArray, "count d"]
) -> Array:
    """As `sample`, but a singular K is an error that names the point."""
    refuse_branch_point(system, s, "s")

    def run(system: Equations) -> Array:
        values, singular = sample(system, kind, s, p)
        return fail_if(values, singular, SINGULAR, lambda i: f"At {describe_point(s[i], p[i])}:")

    return with_diagnosis(run, system)


def transfer(system: Equations, kind: str, s: Any, p: Any) -> Array:
    """Check and broadcast the arguments of the `System.transfer*` methods."""
    if kind == "L":
        s = [s]
    least = {"L": 1, "N": 2, "H": 3}[kind]
    if not (isinstance(s, Sequence) or int(getattr(s, "ndim", 0))) or len(s) < least:
        raise ValueError(
            f"`s` must be a tuple (s_1, ..., s_(k+1)) of at least {least} frequencies for F_{kind}."
        )
    p = read_parameters(system, p)
    slots = [as_numbers(z, "s").astype(complex_dtype()) for z in s]
    xp = namespace(slots, p)
    try:
        grid = xp.stack(xp.broadcast_arrays(*slots), axis=-1)
    except ValueError:
        shapes = [z.shape for z in slots]
        raise ValueError(f"The entries of `s` must have one shape, got {shapes}.") from None
    if grid.size == 0:
        raise ValueError("`s` is empty.")
    rows = grid.reshape(-1, len(slots))
    values = sample_checked(system, kind, rows, xp.broadcast_to(p, (len(rows), len(p))))
    # The last frequency of a nonlinear function is the output's, a sum that may leave the band.
    values = check_band(system, rows if kind == "L" else rows[:, :-1], values)
    shape = grid.shape[:-1] + values.shape[1:]
    return to_device(namespace(values).asarray(values).reshape(shape))
