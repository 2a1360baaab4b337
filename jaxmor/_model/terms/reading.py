"""Checking a user's `H` and `N`, and joining the terms of each degree."""

from collections.abc import Sequence
from typing import TypeAlias

from ..coefficients import Coefficient
from ..sums import MatrixSum, SumLike, as_affine
from .base import Form, Term
from .hadamard import hadamard
from .remainder import Remainder
from .whole import Whole

StateTerms: TypeAlias = Term | Sequence[Term] | None
InputTerms: TypeAlias = Sequence[Term | SumLike | Sequence[Term | SumLike] | None] | None
"""One entry per input."""
Summand: TypeAlias = tuple[Coefficient, Form]


def summands(terms: Sequence[Term]) -> list[Summand]:
    return [pair for term in terms for pair in zip(term.coefficients, term.forms)]


def by_degree(pairs: Sequence[Summand]) -> tuple[Term, ...]:
    """One term for all that is no polynomial, and then one for each degree."""
    groups: dict[int, list[Summand]] = {}
    for coefficient, form in pairs:
        degree = form.degree if form.is_polynomial else 0
        groups.setdefault(degree, []).append((coefficient, form))
    return tuple(Term(*zip(*groups[degree])) for degree in sorted(groups))


def _fitted(terms: Sequence[Term], n: int, name: str) -> tuple[Term, ...]:
    return by_degree([(c, form.fit(n, name)) for c, form in summands(terms)])


def listed(H: StateTerms) -> list[Term]:
    if H is None:
        return []
    return list(H) if isinstance(H, Sequence) else [H]


def read_H(H: StateTerms, n: int) -> tuple[Term, ...]:
    for i, term in enumerate(listed(H)):
        if not isinstance(term, Term):
            raise TypeError(
                f"`H[{i}]` must come from `hadamard`, `kronecker`, `polynomial`, `pointwise` or "
                f"`elements`, got {type(term).__name__}."
            )
        if term.degree < 2 and term.is_polynomial:
            raise ValueError(f"`H[{i}]` has degree 1. A linear term belongs in K.")
    return _fitted(listed(H), n, "H")


def slopes(H: Sequence[Term]) -> list[MatrixSum]:
    """The slopes at rest of these terms, with the sign that they have in K."""
    return [form.slope.times(-c) for c, form in summands(H) if isinstance(form, Whole)]


def polynomials(terms: Sequence[Term], degree: int | None = None) -> tuple[Term, ...]:
    """The terms by degree. One that is no polynomial gives its `Form.taylor`."""
    expanded = [part for c, form in summands(terms) for part in form.taylor(c, degree)]
    return by_degree(summands(expanded))


def _read_input_terms(entry: object, n: int, name: str) -> tuple[Term, ...]:
    terms = []
    for part in entry if isinstance(entry, list | tuple) else [entry]:
        if part is not None:
            terms.append(part if isinstance(part, Term) else hadamard(as_affine(part, name)))
    for _, form in summands(terms):
        if not (form.is_polynomial or isinstance(form.core, Remainder)):
            raise ValueError(
                f"`{name}` must be polynomial. A `pointwise` term belongs in `H`, as do `elements`."
            )
    return _fitted(terms, n, name)


def read_N(N: InputTerms, n: int, m: int) -> tuple[tuple[Term, ...], ...]:
    is_list = isinstance(N, list | tuple)
    if N is None or (is_list and not N):
        return ((),) * m
    if not is_list or len(N) != m:
        given = f"{len(N)} entries" if is_list else type(N).__name__
        raise ValueError(f"`N` must be a list with one entry per input ({m}), got {given}.")
    return tuple(_read_input_terms(entry, n, f"N[{j}]") for j, entry in enumerate(N))
