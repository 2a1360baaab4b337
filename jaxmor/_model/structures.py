"""The named structures. Each one only assembles `K(s, p)` for `System`."""

import functools
from collections.abc import Mapping, Sequence

from .._linalg import identity
from .._support import Scalar
from .coefficients import Coefficient, S, delay, fractional_integral
from .sums import MatrixSum, SumLike, as_affine, as_sum
from .system import System
from .terms import InputTerms, StateTerms, Term, listed, slopes


def _square(value: SumLike, name: str, like: MatrixSum | None = None) -> MatrixSum:
    total = as_affine(value, name)
    if total.shape[0] != total.shape[1]:
        raise ValueError(f"`{name}` must be square, got shape {total.shape}.")
    if like is not None and total.shape != like.shape:
        raise ValueError(f"`{name}` must have shape {like.shape}, got {total.shape}.")
    return total


def _check_slope(H: StateTerms, name: str) -> None:
    if not slopes([term for term in listed(H) if isinstance(term, Term)]):
        raise ValueError(f"`{name}` can be `None` only if a term in `H` has a slope at rest.")


def _first_order_part(
    E: SumLike | None, A: SumLike | None, B: SumLike, H: StateTerms, factor: Coefficient
) -> MatrixSum:
    """`sE - factor A`."""
    if A is None:
        _check_slope(H, "A")
        return _square(identity(as_sum(B, "B", "column").shape[0]) if E is None else E, "E").times(
            S
        )
    A = _square(A, "A")
    E = identity(A.shape[0], A.matrices[0]) if E is None else E
    return _square(E, "E", A).times(S).plus(A.times(-factor))


def first_order(
    A: SumLike | None,
    B: SumLike,
    C: SumLike,
    *,
    E: SumLike | None = None,
    D: SumLike | None = None,
    H: StateTerms = (),
    N: InputTerms = (),
) -> System:
    """`E x' = A x + B u + ...`, `y = C x + D u`, so `K = sE - A`. `E` may be singular."""
    return System(_first_order_part(E, A, B, H, Coefficient()), B, C, H=H, N=N, D=D)


def second_order(
    M: SumLike,
    D: SumLike | None,
    K: SumLike | None,
    B: SumLike,
    C: SumLike | None,
    *,
    Cv: SumLike | None = None,
    Ca: SumLike | None = None,
    H: StateTerms = (),
    N: InputTerms = (),
) -> System:
    """`M x'' + D x' + K x = B u + ...`, `y = C x + Cv x' + Ca x''`.

    `D` may be `None` for no damping, and `C` may be `None` if `Cv` or `Ca` is given. `K` may
    be `None` if `elements` supply it.
    """
    M = _square(M, "M")
    total = M.times(S * S)
    if D is not None and not (isinstance(D, int | float) and D == 0):
        total = total.plus(_square(D, "D", M).times(S))
    if K is None:
        _check_slope(H, "K")
    else:
        total = total.plus(_square(K, "K", M))
    if Cv is not None or Ca is not None:
        C = _rate_outputs({"C": C, "Cv": Cv, "Ca": Ca}, M.shape[0])
    return System(total, B, C, H=H, N=N)


def _rate_outputs(by_power: dict[str, SumLike | None], order: int) -> MatrixSum:
    """`C + s Cv + s^2 Ca`, without those that are `None`."""
    parts: list[MatrixSum] = []
    for power, (name, given) in enumerate(by_power.items()):
        if given is None:
            continue
        part = as_sum(given, name, "row")
        shape = (parts[0] if parts else part).shape[0], order
        if part.shape != shape:
            raise ValueError(f"`{name}` must have shape {shape}, got {part.shape}.")
        parts.append(part.times(S**power))
    return functools.reduce(MatrixSum.plus, parts)


def time_delay(
    A: SumLike | None,
    B: SumLike,
    C: SumLike,
    *,
    delays: Mapping[float, SumLike] | Sequence[tuple[Scalar, SumLike]],
    E: SumLike | None = None,
    H: StateTerms = (),
    N: InputTerms = (),
) -> System:
    """`E x' = A x + sum(A_tau x(t - tau)) + B u + ...`, `y = C x`.

    `delays` maps each `tau` to its `A_tau`. A list of `(tau, A_tau)` pairs works too, and is the
    way to pass a traced `tau`.
    """
    pairs = list(delays.items()) if isinstance(delays, Mapping) else delays
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        raise TypeError("`delays` must map each delay to its matrix, as in {1.0: A_tau}.")
    total = _first_order_part(E, A, B, H, Coefficient())
    for tau, matrix in pairs:
        total = total.plus(_square(matrix, f"delays[{tau}]", total).times(-delay(tau)))
    return System(total, B, C, H=H, N=N)


def fractional(
    A: SumLike | None,
    B: SumLike,
    C: SumLike,
    *,
    alpha: Scalar,
    E: SumLike | None = None,
    H: StateTerms = (),
    N: InputTerms = (),
) -> System:
    """`E x' = I^alpha (A x) + B u + ...`, so `K = sE - s^(-alpha) A`.

    `I^alpha` is the Riemann-Liouville integral of order `alpha`. A negative `alpha` makes it a
    derivative.
    """
    total = _first_order_part(E, A, B, H, fractional_integral(alpha))
    return System(total, B, C, H=H, N=N)
