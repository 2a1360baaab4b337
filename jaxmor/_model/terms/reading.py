"""Checking a user's `H` and `N`, and joining the terms of each degree."""

from collections.abc import Sequence
from typing import TypeAlias

from ..coefficients import Coefficient
from ..sums import MatrixSum, SumLike, as_affine
from .base import Form, Term
from .hadamard import hadamard

StateTerms: TypeAlias = Term | Sequence[Term] | None
InputTerms: TypeAlias = Sequence[Term | SumLike | Sequence[Term | SumLike] | None] | None
"""One entry per input."""


def _by_degree(pairs: Sequence[tuple[Coefficient, Form]]) -> tuple[Term, ...]:
    degrees = sorted({form.degree for _, form in pairs})
    return tuple(Term(*zip(*(pair for pair in pairs if pair[1].degree == k))) for k in degrees)


def _fitted(terms: Sequence[Term], n: int, name: str) -> tuple[Term, ...]:
    return _by_degree([(c, form.fit(n, name)) for c, form in _pairs(terms) if not form.is_linear])


def _listed(H: StateTerms) -> list[Term]:
    return [] if H is None else list(H) if isinstance(H, Sequence) else [H]


def _pairs(terms: Sequence[Term]) -> list[tuple[Coefficient, Form]]:
    return [pair for term in terms for pair in zip(term.coefficients, term.forms)]


def read_H(H: StateTerms, n: int) -> tuple[Term, ...]:
    for i, term in enumerate(_listed(H)):
        if not isinstance(term, Term):
            raise TypeError(
                f"`H[{i}]` must come from `hadamard`, `kronecker`, `polynomial`, `pointwise` or "
                f"`elements`, got {type(term).__name__}."
            )
        if term.degree < 2 and term.is_polynomial:
            raise ValueError(f"`H[{i}]` has degree 1. A linear term belongs in K.")
    return _fitted(_listed(H), n, "H")


def slopes(H: StateTerms, n: int | None = None) -> list[MatrixSum]:
    """What K still lacks of these terms. Those taken from a system have given theirs."""
    return [x for c, form in _pairs(_listed(H)) for x in form.slope(-c, n)]


def polynomials(terms: Sequence[Term], degree: int | None = None) -> tuple[Term, ...]:
    """The terms by degree. One that is no polynomial gives its `Form.taylor`."""
    return _by_degree(_pairs([x for c, form in _pairs(terms) for x in form.taylor(c, degree)]))


def read_N(N: InputTerms, n: int, m: int) -> tuple[tuple[Term, ...], ...]:
    if N is None or (isinstance(N, list | tuple) and not N):
        return ((),) * m
    if not isinstance(N, list | tuple) or len(N) != m:
        given = f"{len(N)} entries" if isinstance(N, list | tuple) else type(N).__name__
        raise ValueError(f"`N` must be a list with one entry per input ({m}), got {given}.")
    groups = []
    for j, entry in enumerate(N):
        listed = entry if isinstance(entry, list | tuple) else [entry]
        parts = [e for e in listed if e is not None]
        terms = [e if isinstance(e, Term) else hadamard(as_affine(e, f"N[{j}]")) for e in parts]
        if any(not term.is_polynomial and term.forms[0].rows for term in terms):
            raise ValueError(
                f"`N[{j}]` must be polynomial. A `pointwise` term belongs in `H`, as do `elements`."
            )
        groups.append(_fitted(terms, n, f"N[{j}]"))
    return tuple(groups)
