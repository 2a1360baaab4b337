"""Terms `left @ (A_1 x ∘ ... ∘ A_k x)`."""

import itertools
import math

import jax
from jaxtyping import Array

from ..._linalg import Dense
from ..._support import to_device
from ..coefficients import CoefficientLike, as_coefficient
from ..sums import SumLike, as_affine
from .base import Form, Term, Vectors
from .local import LocalForm, read_left
from .monomials import MAX_DEGREE, symmetric_product, tabulate


@jax.jit
def _tabulate_product(left: Array, images: list[Array]) -> Form:
    def column(index: Array) -> Array:
        return left @ symmetric_product(lambda slot, i: images[slot][i], list(index))

    return tabulate(column, len(left), len(images), left.shape[1])


class Hadamard(LocalForm):
    """The local function is the product of its arguments."""

    @property
    def degree(self) -> int:
        return len(self.factors)

    def apply(self, xs: Vectors) -> Array:
        return self.scatter(symmetric_product(lambda slot, x: self.factors[slot].apply(x), xs))

    def project(self, V: Array, W: Array) -> Form:
        left = (W if self.left is None else self.left.multiply(W, transpose=True)).T
        images = [factor.multiply(V).T for factor in self.factors]
        if self.degree == 1:
            return Hadamard((Dense(to_device(left @ images[0].T)),), None)
        return _tabulate_product(left, images)

    def project_cheaply(self, V: Array, W: Array) -> Form:
        k = self.degree
        r = V.shape[1]
        factored = (k + 1) * self.rows < math.comb(r + k - 1, k)
        return self.project_factors(V, W) if factored else self.project(V, W)


def hadamard(
    *factors: SumLike, left: SumLike | None = None, coefficient: CoefficientLike = 1
) -> Term:
    """The term `coefficient * left @ (A_1 x ∘ ... ∘ A_k x)`, where ∘ multiplies entrywise.

    Args:
        factors: the matrices `A_1, ..., A_k`, each of shape (h, n).
        left: a matrix of shape (n, h). It may be left out if h = n.
        coefficient: a number, `parameter(i)`, or a JAX function of `p`.
    """
    if not 1 <= len(factors) <= MAX_DEGREE:
        raise ValueError(f"`hadamard` takes 1 to {MAX_DEGREE} matrices, got {len(factors)}.")
    scale = as_coefficient(coefficient, "coefficient", takes_s=False)
    sums = [as_affine(factor, f"A{i + 1}", "row") for i, factor in enumerate(factors)]
    if (outer := read_left(left, [total.shape for total in sums], "hadamard")) is not None:
        sums.append(outer)
    coefficients = []
    forms = []
    for choice in itertools.product(*(zip(total.coefficients, total.matrices) for total in sums)):
        parts, matrices = zip(*choice)
        coefficients.append(math.prod(parts, start=scale))  # type: ignore[call-overload]
        forms.append(Hadamard(matrices[: len(factors)], None if left is None else matrices[-1]))
    return Term(tuple(coefficients), tuple(forms))
