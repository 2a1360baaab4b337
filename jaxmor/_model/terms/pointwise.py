"""Terms `left @ g(A_1 x, ..., A_k x)`, for an elementwise function `g`."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from ..._linalg import Dense, Matrix, as_matrix
from ..._support import Snapshot, is_traced, namespace, ratio
from ..coefficients import Coefficient, CoefficientLike, as_coefficient, constant
from ..functions import name_of
from ..sums import MatrixSum, SumLike, as_affine
from .base import Form, Term, Vectors
from .elementwise import MOST_ARGUMENTS, check_constant, radius, read_elementwise, series
from .hadamard import Hadamard
from .local import LocalForm, read_left
from .monomials import monomials
from .whole import with_slope

_SAMPLED_SIZES = (0.03, 4.0)
"""In units of the size at which `g` leaves its Taylor series: from nearly linear to far beyond."""


class Pointwise(LocalForm):
    """What `g` holds beyond its value and its slope at rest."""

    function: Snapshot
    """`g`, for scalars."""
    tangent: Float[Array, " 1+arguments"]
    """The value of `g` at rest, and its slopes."""
    name: str = eqx.field(static=True)
    degrees: tuple[int, ...] | None = eqx.field(static=True)
    """Those of the Taylor terms that give the bases; `None` if it has a corner at rest."""
    degree: int = eqx.field(static=True, default=1)
    is_polynomial: ClassVar[bool] = False

    @property
    def is_smooth(self) -> bool:
        return self.degrees is not None

    def local(self, z: Float[Array, "arguments *rows"]) -> Float[Array, "*rows"]:
        if jnp.iscomplexobj(z):
            raise TypeError(
                f"The function `{self.name}` of `pointwise` takes real states, so the matrices, "
                "the input and the initial state must be real."
            )
        values = jax.vmap(self.function)(*z.reshape(len(z), -1)).reshape(z.shape[1:])
        return values - self.tangent[0] - sum(c * x for c, x in zip(self.tangent[1:], z))

    def apply(self, xs: Vectors) -> Array:
        return self.scatter(self.local(self.gather(xs[0])))

    def at_own_scale(self, z: Float[Array, "arguments rows samples"]) -> Array:
        """Arguments of these shapes, with sizes that bring out the nonlinearity of `g`."""
        peaks = jnp.abs(z).max(axis=1)
        z = ratio(z, ratio(peaks, peaks.max(axis=1, keepdims=True)).max(axis=0))
        z = ratio(z, jnp.abs(z).max())
        frozen = jax.lax.stop_gradient((self.function, jnp.abs(z).max(axis=(1, 2))))
        # In steps, so that it has no derivative to be missed.
        unit = 2 ** jnp.round(jnp.log2(radius(*frozen)))
        sizes = np.geomspace(*_SAMPLED_SIZES, z.shape[2])
        return z * unit * np.random.RandomState(0).permutation(sizes)

    def project(self, V: Array, W: Array) -> Form:
        return self.project_factors(V, W)

    def taylor(self, scale: Coefficient, degree: int | None = None) -> list[Term]:
        if degree is not None and not self.is_smooth:
            raise ValueError(
                f"The function `{self.name}` of `pointwise` is not smooth at rest, so it has no "
                "transfer functions of higher degree."
            )
        degrees = (self.degrees or ()) if degree is None else [degree] * (degree > 1)
        return [self._taylor_term(scale, k) for k in degrees]

    def _taylor_term(self, scale: Coefficient, degree: int) -> Term:
        count = len(self.factors)
        values = series(self.function, count, degree)
        values = namespace(values).asarray(values)
        coefficients = []
        forms = []
        for value, arguments in zip(values, monomials(count, degree)[0]):
            # A term needs a form, even if all are zero.
            if is_traced(values) or value or not values.any():
                coefficients.append(scale * constant(value, self.name))
                forms.append(Hadamard(tuple(self.factors[i] for i in arguments), self.left))
        return Term(tuple(coefficients), tuple(forms))


def _slope(form: Pointwise) -> list[MatrixSum]:
    """`g_i(0) left @ A_i`, for each argument in which g has a slope."""
    slopes = namespace(form.tangent).asarray(form.tangent)[1:]
    summands = []
    for slope, factor in zip(slopes, form.factors):
        if is_traced(slope) or slope:
            summands.append(
                MatrixSum((constant(slope, form.name),), (_product(form.left, factor),))
            )
    return summands


def _product(left: Matrix | None, right: Matrix) -> Matrix:
    if left is None:
        return right
    if not is_traced(left, right):
        # A few rows in dense storage must not fill a large K.
        product = sp.csr_array(left.to_host()) @ sp.csr_array(right.to_host())
        full = product.nnz > 0.1 * product.shape[0] * product.shape[1]
        return as_matrix(product.toarray() if full else product, "left @ A")
    if isinstance(left, Dense) and isinstance(right, Dense):
        return Dense(left.data @ right.data)
    raise TypeError(
        "The sparse matrices of `pointwise` are traced, so the pattern of its slope is unknown. "
        "Build the system outside `jit` and pass it in, or trace only `coefficient` and `g`."
    )


def make_pointwise(
    g: Callable[..., Array], name: str, factors: tuple[Matrix, ...], left: Matrix | None
) -> Pointwise:
    function, tangent, degrees = read_elementwise(g, name, len(factors))
    return Pointwise(factors, left, function, tangent, name, degrees)


def pointwise(
    g: Callable[..., Array],
    *factors: SumLike,
    left: SumLike | None = None,
    coefficient: CoefficientLike = 1,
) -> Term:
    """The term `coefficient * left @ g(A_1 x, ..., A_k x)`, for `H`.

    Its Taylor terms give the bases of a reduction. The reduced model
    keeps the exact `g` at a few rows, so its cost does not depend on the size of the full one.

    The model must be real, and a `g` that mixes entries is refused. Parameters enter through
    `coefficient` and `left`.

    Args:
        g: a real JAX function that treats every entry alike. The whole term must vanish at rest.
            One that is flat there, or has a corner, needs `reduce(..., amplitude=...)`.
            Factors that differ between rows belong in `left` and the `A_i`.
        factors: the matrices `A_1, ..., A_k`, each of shape (h, n), without parameters.
        left: a matrix of shape (n, h). It may be left out if h = n.
        coefficient: a number, `parameter(i)`, or a JAX function of `p`.
    """
    if not callable(g):
        raise TypeError(f"`g` must be a JAX function, got {type(g).__name__}.")
    if not 1 <= len(factors) <= MOST_ARGUMENTS:
        raise ValueError(f"`pointwise` takes 1 to {MOST_ARGUMENTS} matrices, got {len(factors)}.")
    scale = as_coefficient(coefficient, "coefficient", takes_s=False)
    matrices = tuple(_fixed(factor, f"A{i}") for i, factor in enumerate(factors, 1))
    outer = read_left(left, [matrix.shape for matrix in matrices], "pointwise")
    bare = make_pointwise(g, name_of(g), matrices, None)
    lefts = [(Coefficient(), None)] if outer is None else zip(outer.coefficients, outer.matrices)
    coefficients = []
    forms = []
    for factor, matrix in lefts:
        tangent = check_constant(bare.tangent, bare.name, matrix)
        form = dataclasses.replace(bare, left=matrix, tangent=tangent)
        coefficients.append(scale * factor)
        forms.append(with_slope(form, _slope(form)))
    return Term(tuple(coefficients), tuple(forms))


def _fixed(factor: SumLike, name: str) -> Matrix:
    total = as_affine(factor, name, "row")
    if isinstance(factor, MatrixSum) or len(total.matrices) > 1 or total.coefficients[0].parameters:
        raise ValueError(
            f"`{name}` of `pointwise` must be a plain matrix. Parameters can enter through "
            "`coefficient` and `left`."
        )
    return total.matrices[0]
