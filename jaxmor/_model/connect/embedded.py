"""The terms of a part, as terms of a system in which its states are a few among many."""

import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Inexact, Int

from ..._linalg import LONGEST_ROW, SMALL, Dense, Entries, Matrix
from ..._support import AnyArray, add_up, is_traced, namespace, to_device
from ..coefficients import Coefficient
from ..sums import MatrixSum
from ..terms import Elements, Form, Hadamard, LocalForm, Monomials, Term, Whole, summands

_MOST_PADDING = 4
"""A dense matrix stays dense if zeros make it no more than so many times as large."""


class Placed(Form):
    """A `form` in a part's own states, within a larger system."""

    form: Form

    @property
    def core(self) -> Form:
        return self.form.core

    @property
    def is_polynomial(self) -> bool:  # type: ignore[override]
        return self.form.is_polynomial

    @property
    def is_costly(self) -> bool:  # type: ignore[override]
        return self.form.is_costly

    @property
    def degree(self) -> int:
        return self.form.degree

    @property
    def is_real(self) -> bool:
        return self.form.is_real

    @property
    def rows(self) -> int:
        return self.form.rows

    @property
    def uses_velocity(self) -> bool:
        return self.form.uses_velocity

    @property
    def has_energy(self) -> bool:
        return self.form.has_energy

    @property
    def is_smooth(self) -> bool:
        return self.form.is_smooth

    @property
    def _is_full(self) -> bool:
        """Whether the form couples all of its few states."""
        return isinstance(self.form, Monomials) or getattr(self.form, "bases", None) is not None


class Embedded(Placed):
    """`form` of the states from `start` on, which acts on their equations alone.

    With a `driver` c it is multiplied by `c @ x`: a term `u N(x)` whose input is fed by the state.
    """

    start: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    """The number of states that `form` takes."""
    order: int = eqx.field(static=True)
    """The number of all states."""
    driver: Inexact[Array, " n"] | None = None

    @property
    def degree(self) -> int:
        return self.form.degree + (self.is_polynomial and self.driver is not None)

    @property
    def is_real(self) -> bool:
        return self.form.is_real and not jnp.iscomplexobj(self.driver)

    @property
    def _own(self) -> slice:
        return slice(self.start, self.start + self.size)

    def _gather(self, x: AnyArray) -> AnyArray:
        """The part's entries of the states, and then of the velocities if there are any."""
        return x.reshape(-1, self.order)[:, self._own].ravel()

    def _scatter(self, forces: Inexact[Array, "*k size"]) -> Inexact[Array, "*k n"]:
        after = self.order - self.start - self.size
        return jnp.pad(forces, [(0, 0)] * (forces.ndim - 1) + [(self.start, after)])

    def apply(self, xs: Sequence[Array]) -> Array:
        # A form saves work where it gets one object in several slots.
        gathered = {id(x): self._gather(x) for x in xs}
        own: list = [gathered[id(x)] for x in xs]
        if self.driver is None:
            return self._scatter(self.form.apply(own))
        if len(gathered) == 1:
            return self._scatter((self.driver @ xs[0]) * self.form.apply(own[: self.form.degree]))
        # The symmetric form gives each slot its turn as the driver.
        turns = [
            (self.driver @ x) * self.form.apply(own[:i] + own[i + 1 :]) for i, x in enumerate(xs)
        ]
        return self._scatter(add_up(turns) / len(xs))

    def jacobian(self, x: Array, colours: Int[AnyArray, " n"], count: int) -> Array:
        if self.driver is not None:
            return super().jacobian(x, colours, count)
        own = jnp.asarray(self._gather(x))
        own_colours = self._gather(colours)
        if len(own) > count:
            return self._scatter(self.form.jacobian(own, own_colours, count))
        # A small form is quickest when each of its columns has a colour of its own.
        columns = self.form.jacobian(own, np.arange(len(own)), len(own))
        return self._scatter((own_colours == np.arange(count)[:, None]) @ columns)

    def _own_bases(self, V: Array, W: Array) -> tuple[Array, Array]:
        """Galerkin's method is told by the two being one object."""
        right = V[self._own]
        return right, right if W is V else W[self._own]

    def project(self, V: Array, W: Array) -> Form | Sequence[Form]:
        projected = self.form.project(*self._own_bases(V, W))
        if self.driver is None:
            return projected
        driver = namespace(self.driver, V).asarray(self.driver) @ V
        if isinstance(projected, Hadamard):
            projected = Monomials(projected.factors[0].data, 1)
        if isinstance(projected, Monomials):
            return projected.times(driver)
        return embed(projected, 0, len(driver), len(driver), driver)  # type: ignore[arg-type]

    def project_cheaply(self, V: Array, W: Array) -> Form | Sequence[Form]:
        if self.driver is not None:
            return self.project(V, W)
        return self.form.project_cheaply(*self._own_bases(V, W))

    def taylor(self, scale: Coefficient, degree: int | None = None) -> list[Term]:
        if self.is_polynomial:
            return super().taylor(scale, degree)
        if degree is not None and self.driver is not None:
            degree -= 1
        pairs = summands(self.form.taylor(scale, degree))
        return [Term((c,), (dataclasses.replace(self, form=form),)) for c, form in pairs]

    def fit(self, n: int, name: str) -> Form:
        if self.order != n:
            raise ValueError(f"`{name}` is a term in {self.order} states, but K has {n}.")
        place = name if self.driver is None else "N"
        return dataclasses.replace(self, form=self.form.fit(self.size, place))

    def pattern(self, n: int) -> sp.csr_array | None:
        if is_traced(self.driver):
            return None
        own = np.ones((self.size, self.size)) if self._is_full else self.form.pattern(self.size)
        if own is None:
            return None
        rows, columns = np.add(own.nonzero(), self.start)
        read = np.arange(0) if self.driver is None else np.flatnonzero(self.driver)
        if len(read) <= LONGEST_ROW:
            rows = np.r_[rows, np.repeat(np.arange(n)[self._own], len(read))]
            columns = np.r_[columns, np.tile(read, self.size)]
        return sp.csr_array((np.ones(len(rows)), (rows, columns)), (n, n))


def embed(
    form: Form, start: int, size: int, order: int, driver: Inexact[AnyArray, " n"] | None = None
) -> Form:
    """A form in `size` states, for a system of this order in which they begin at `start`."""
    if driver is None:
        return form if size == order else _moved(form, start, size, order)
    if isinstance(form, Embedded):
        return Embedded(form.form, start + form.start, form.size, order, to_device(driver))
    return Embedded(form, start, size, order, to_device(driver))


def _placed(matrix: Matrix, row: int, column: int, shape: tuple[int, int]) -> Matrix:
    entries = Entries.of(matrix).placed(row, column, shape)
    is_small = max(shape) <= SMALL or np.prod(shape) <= _MOST_PADDING * np.prod(matrix.shape)
    return entries.as_dense() if isinstance(matrix, Dense) and is_small else entries.as_sparse()


def _slopes(matrices: Sequence[Matrix], start: int, order: int) -> tuple[Matrix, ...]:
    """They join K, which a dense one would fill."""
    return tuple(Entries.of(x).placed(start, start, (order, order)).as_sparse() for x in matrices)


def _padded(vector: Array, start: int, order: int) -> Array:
    return to_device(namespace(vector).pad(vector, (start, order - start - len(vector))))


@functools.singledispatch
def _moved(form: Form, start: int, size: int, order: int) -> Form:
    """A form that gathers and scatters by itself stays what it is, with other indices."""
    return Embedded(form, start, size, order)


@_moved.register
def _(form: Embedded, start: int, size: int, order: int) -> Form:
    driver = None if form.driver is None else _padded(form.driver, start, order)
    return Embedded(form.form, start + form.start, form.size, order, driver)


@_moved.register
def _(form: Whole, start: int, size: int, order: int) -> Form:
    slope = MatrixSum(form.slope.coefficients, _slopes(form.slope.matrices, start, order))
    return Whole(slope, _moved(form.remainder, start, size, order))


@_moved.register
def _(form: LocalForm, start: int, size: int, order: int) -> Form:
    if form.left is None and 2 * size > order:
        # Rows of zeros cost less than scattering, and the matrices keep their diagonals.
        factors = tuple(_placed(x, start, start, (order, order)) for x in form.factors)
        return dataclasses.replace(form, factors=factors)
    left = Entries.identity(size).as_sparse() if form.left is None else form.left
    factors = tuple(_placed(x, 0, start, (form.rows, order)) for x in form.factors)
    left = _placed(left, start, 0, (order, form.rows))
    return dataclasses.replace(form, factors=factors, left=left)


@_moved.register
def _(form: Elements, start: int, size: int, order: int) -> Form:
    if form.bases is not None:
        return Embedded(form, start, size, order)
    xp = namespace(form.dofs)
    dofs = xp.asarray(form.dofs)
    return dataclasses.replace(
        form,
        dofs=to_device(xp.where(dofs < 0, dofs, dofs + start)),
        rest=_padded(form.rest, start, order),
        slopes=_slopes(form.slopes, start, order),
    )
