"""A system in other coordinates, `x = T z`, for a sparse T. Its equations are multiplied by T^T."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Int

from ..._linalg import SMALL, Dense, Entries, Matrix
from ..._support import AnyArray, is_traced, to_device
from ..coefficients import Coefficient
from ..equations import Equations, given_names, validity_of, with_metadata
from ..sums import MatrixSum
from ..terms import Elements, Form, Term, summands
from .embedded import Embedded, Placed
from .network import port_matrix, system_class

S = TypeVar("S", bound=Equations)


class Mapped(Placed):
    """`T^T form(T z)`."""

    T: Matrix

    def _gather(self, z: Array) -> Array:
        """The states, and then the velocities if there are any."""
        return self.T.apply(z.reshape(-1, self.T.shape[1]).T).T.ravel()

    def apply(self, xs: Sequence[Array]) -> Array:
        # A form saves work where it gets one object in several slots.
        gathered = {id(z): self._gather(z) for z in xs}
        return self.T.apply(self.form.apply([gathered[id(z)] for z in xs]), transpose=True)

    def jacobian(self, x: Array, colours: Int[AnyArray, " n"], count: int) -> Array:
        if not self._is_full:
            return super().jacobian(x, colours, count)
        own = self._gather(x)
        columns = self.form.jacobian(own, np.arange(len(own)), len(own))
        seeds = jnp.asarray(colours == np.arange(count)[:, None], x.dtype)
        return self.T.apply((jax.vmap(self._gather)(seeds) @ columns).T, transpose=True).T

    def _own_bases(self, V: Array, W: Array) -> tuple[Array, Array]:
        """Galerkin's method is told by the two being one object."""
        right = self.T.multiply(V)
        return right, right if W is V else self.T.multiply(W)  # type: ignore[return-value]

    def project(self, V: Array, W: Array) -> Form | Sequence[Form]:
        return self.form.project(*self._own_bases(V, W))

    def project_cheaply(self, V: Array, W: Array) -> Form | Sequence[Form]:
        return self.form.project_cheaply(*self._own_bases(V, W))

    def taylor(self, scale: Coefficient, degree: int | None = None) -> list[Term]:
        pairs = summands(self.form.taylor(scale, degree))
        return [Term((c,), (Mapped(form, self.T),)) for c, form in pairs]

    def fit(self, n: int, name: str) -> Form:
        size, order = self.T.shape
        if order != n:
            raise ValueError(f"`{name}` is a term in {order} states, but K has {n}.")
        return Mapped(self.form.fit(size, name), self.T)

    def pattern(self, n: int) -> sp.csr_array | None:
        size = self.T.shape[0]
        own = sp.csr_array(np.ones((size, size))) if self._is_full else self.form.pattern(size)
        if own is None or self.T.has_traced_pattern:
            return None
        rows, columns = self.T.positions()
        ones = sp.csr_array((np.ones(len(rows)), (rows, columns)), self.T.shape)
        return sp.csr_array(ones.T @ own @ ones)


def _congruent(matrix: Matrix, T: Entries) -> Matrix:
    if isinstance(matrix, Dense):
        basis = T.dense()
        return matrix.project(basis, basis)
    return T.transposed().times(Entries.of(matrix).located().times(T)).as_sparse()


def _renumbering(T: Entries) -> Int[np.ndarray, " n"] | None:
    """The new index of each state, if T only repeats the new ones."""
    if T.is_traced or T.size != T.shape[0] or (T.values != 1).any():
        return None
    index = np.full(T.shape[0], -1)
    index[T.rows] = T.columns
    return None if (index < 0).any() else index


def _mapped_form(form: Form, T: Entries) -> Form:
    if isinstance(form, Embedded) and form.driver is None:
        own = Entries.selection(form.start + np.arange(form.size), form.order)
        return _mapped_form(form.form, own.times(T))
    if isinstance(form, Mapped):
        return _mapped_form(form.form, Entries.of(form.T).located().times(T))
    index = _renumbering(T)
    if isinstance(form, Elements) and form.bases is None and index is not None:
        # A mesh stays one, with its quick tangent.
        return dataclasses.replace(
            form,
            dofs=to_device(jnp.asarray(np.append(index, -1), form.dofs.dtype)[form.dofs]),
            rest=to_device(T.as_sparse().multiply(form.rest, transpose=True)),
            slopes=tuple(_congruent(matrix, T) for matrix in form.slopes),
        )
    is_small = max(T.shape) <= 2 * SMALL and not is_traced(T.rows)
    return Mapped(form, T.as_dense() if is_small else T.as_sparse())


def mapped(system: S, T: Entries) -> S:
    """The system for the states z of `x = T z`. It must be `about_rest`."""

    def each(total: MatrixSum, change: Callable[[Matrix], Matrix]) -> MatrixSum:
        return MatrixSum(total.coefficients, tuple(map(change, total.matrices)))

    def moved(terms: Sequence[Term]) -> list[Term]:
        return [Term((c,), (_mapped_form(form, T),)) for c, form in summands(terms)]

    result = system_class(system)(
        each(system.K, lambda A: _congruent(A, T)),
        each(system.B, lambda B: port_matrix(T.transposed().times(Entries.of(B).located()))),
        each(system.C, lambda C: port_matrix(Entries.of(C).located().times(T))),
        D=system.D,
        H=moved(system.H),
        N=[moved(terms) for terms in system.N],
    )
    return with_metadata(result, given_names(system), validity_of(system))
