"""The internal force `sum(L_e^T f(L_e x, data_e))` of a mesh, less its value and slope at rest."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int, PyTree

from ...._linalg import Matrix, enlarged
from ...._support import (
    AnyArray,
    add_up,
    along,
    compiled_side_by_side,
    is_eager,
    is_traced,
    namespace,
    quick_jit,
    to_device,
)
from ...coefficients import Coefficient
from ..base import Basis, Form, Term, Vectors
from ..function import Taylor
from ..monomials import STRIDE, Monomials, tabulate
from .degrees import two_quadratics
from .function import ElementFunction
from .tensors import as_monomials, element_factors

T = TypeVar("T")

_CHUNK_ENTRIES = 2**15
"""The states that one chunk of elements gathers. Its intermediate values then fit the cache."""
_PART_ENTRIES, _MOST_PARTS = 2**19, 17
"""The states times the pairs of vectors that are worth a thread, and the most such parts."""
_SMALL_ENTRIES = 2**21
"""Bases are padded to a multiple of this order, while the work stays below about 0.1 s."""
_MOST_COEFFICIENTS = 2**22
"""A longer tensor takes more time to evaluate than a sample of the elements."""


class Elements(Form):
    function: ElementFunction
    dofs: Int[Array, "elements k"]
    data: PyTree[Array]
    weights: Float[Array, " elements"]
    rest: Float[Array, " n"]
    """The assembled force at rest."""
    slopes: tuple[Matrix, ...]
    """The stiffness at rest, and then the damping if the function takes velocities."""
    bases: tuple[Basis, Basis] | None = None
    """After a projection, the rows of V and W that `dofs` refers to."""
    degree: int = eqx.field(static=True, default=1)
    is_real: bool = eqx.field(static=True, default=True)
    is_polynomial: ClassVar[bool] = False
    is_costly: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return self.function.name

    @property
    def rows(self) -> int:
        return len(self.dofs)

    @property
    def uses_velocity(self) -> bool:
        return self.function.uses_velocity

    @property
    def has_energy(self) -> bool:
        return self.function.is_energy

    def over_chunks(self, add: Callable[[T, Self], T], start: T, width: int = 1) -> T:
        """Fold `add` over parts of the mesh, for work that holds `width` vectors at once."""
        count = math.ceil(self.dofs.size * width / _CHUNK_ENTRIES)
        if count == 1:
            return add(start, self)
        size = math.ceil(self.rows / count)

        @jax.checkpoint
        def step(total: T, first: Array) -> tuple[T, None]:
            return add(total, self.chunk(first, size)), None

        return jax.lax.scan(step, start, np.arange(0, self.rows, size))[0]

    def chunk(self, first: int | Array, size: int) -> Self:
        """Beyond the last element, it is filled with ones that have no weight."""
        xp = namespace(self, first)
        index = first + xp.arange(size)
        part = self.take(xp.minimum(index, self.rows - 1))
        return dataclasses.replace(part, weights=part.weights * (index < self.rows))

    def take(self, index: Int[AnyArray, " count"]) -> Self:
        def rows(array: Array) -> AnyArray:
            return namespace(array, index).asarray(array)[index]

        dofs, data, weights = jax.tree.map(rows, (self.dofs, self.data, self.weights))
        return dataclasses.replace(self, dofs=dofs, data=data, weights=weights)

    def gather(self, x: Float[Array, "states *r"]) -> Float[Array, "elements k *r"]:
        """The index -1 reads a zero."""
        return jnp.concatenate([x, jnp.zeros_like(x[:1])])[self.dofs]

    def local_states(self, x: Float[Array, " states"]) -> Float[Array, "elements arguments"]:
        """Each element's states, and then their velocities if the function takes them."""
        levels = jnp.split(x, len(self.slopes))
        if self.bases is not None:
            levels = [self.bases[0] @ level for level in levels]
        return jnp.hstack([self.gather(level) for level in levels])

    def on_each(self, function: Callable[..., PyTree], *rows: Array) -> PyTree:
        """`function` of each element's row of these arrays, and of its data."""
        return jax.vmap(function)(*rows, *jax.tree.leaves(self.data))

    def internal_force(
        self, x: Float[Array, " states"], law: Callable[..., Array] | None = None
    ) -> Float[Array, " n"]:
        """With another function of an element, if a `law` is given."""
        if jnp.iscomplexobj(x):
            raise TypeError(
                f"The function `{self.name}` of `elements` takes real states, so the matrices, "
                "the input and the initial state must be real."
            )

        def add(total: Array, part: Elements) -> Array:
            forces = part.on_each(law or self.function, part.local_states(x))
            return total.at[part.dofs].add(part.weights[:, None] * forces)

        size = len(self.rest if self.bases is None else self.bases[1])
        force = self.over_chunks(add, jnp.zeros(size + 1, self.weights.dtype))[:-1]
        return force if self.bases is None else force @ self.bases[1]

    def apply(self, xs: Vectors) -> Array:
        if self.bases is None:
            # A product with the assembled slopes would take longer than all the elements.
            return self.internal_force(xs[0], self.function.nonlinear_part)
        parts = zip(self.slopes, jnp.split(xs[0], len(self.slopes)))
        return self.internal_force(xs[0]) - self.rest - sum(a.apply(x) for a, x in parts)

    def jacobian(self, x: Array, colours: Int[AnyArray, " states"], count: int) -> Array:
        """An element has far fewer states than a mesh has colours."""
        if self.bases is not None:
            return super().jacobian(x, colours, count)
        seeds = jnp.reshape(colours, (len(self.slopes), -1))
        # Fixed states go to an extra row and column, which are dropped.
        seeds = jnp.pad(seeds, ((0, 0), (0, 1)), constant_values=-1)

        def add(total: Array, part: Elements) -> Array:
            blocks = part.on_each(jax.jacfwd(self.function), part.local_states(x))
            columns = jnp.hstack(list(seeds[:, part.dofs]))[:, None]
            return total.at[columns, part.dofs[..., None]].add(part.weights[:, None, None] * blocks)

        images = self.over_chunks(add, jnp.zeros((count + 1, seeds.shape[1])), self.dofs.shape[1])
        for matrix, own in zip(self.slopes, seeds):
            rows, columns, values = matrix.entries()
            images = images.at[own[columns], rows].add(-values)
        return images[:-1, :-1]

    def pattern(self, n: int) -> sp.csr_array | None:
        if is_traced(self.dofs) or self.bases is not None:
            return None
        dofs = np.asarray(self.dofs)
        free = dofs >= 0
        elements, _ = free.nonzero()
        incidence = sp.csr_array((np.ones(len(elements)), (elements, dofs[free])), (self.rows, n))
        return sp.csr_array(incidence.T @ incidence)

    def taylor(self, scale: Coefficient, degree: int | None = None) -> list[Term]:
        degrees = range(2, 1 + min(self.function.degree or 3, 3)) if degree is None else [degree]
        return [Term((scale,), (_Expansion(self, self.name, k),)) for k in degrees if k > 1]  # type: ignore[arg-type]

    def fit(self, n: int, name: str) -> "Elements":
        """A mesh need not reach the last states of its model."""
        size = len(self.rest)
        if size == n:
            return self
        if self.bases is not None:
            raise ValueError(f"`{name}` is a term in {size} states, but K has {n}.")
        if size > n:
            where = "" if is_traced(self.dofs) else f" in element {self.dofs.max(1).argmax()}"
            raise ValueError(
                f"`dofs` of `{self.name}` in `{name}` reaches state {size - 1}{where}, "
                f"but the model has {n} states, counted from 0."
            )
        slopes = tuple(enlarged(matrix, n) for matrix in self.slopes)
        rest = to_device(namespace(self.rest).pad(self.rest, (0, n - size)))
        return dataclasses.replace(self, rest=rest, slopes=slopes)

    def nearest_polynomial(self) -> list[Monomials]:
        """For projected elements: the tensors of `ElementFunction.nearest_quartic`, if any."""
        if not self.function.has_quadratic_strain or self.bases is None:
            return []
        V, W = self.bases
        quartic = dataclasses.replace(self, function=self.function.nearest_quartic(), bases=None)
        found = quartic.project(V, W)
        return found if isinstance(found, list) else []

    def project_elements(self, V: Basis, W: Basis) -> "Elements":
        """The exact projection, which still evaluates every element."""
        xp = namespace(self, V, W)
        bases = V, W
        if self.bases is not None:
            bases = xp.asarray(self.bases[0]) @ V, xp.asarray(self.bases[1]) @ W
        right = to_device(bases[0])
        left = right if W is V and self.bases is None else to_device(bases[1])
        return dataclasses.replace(
            self,
            rest=to_device(xp.asarray(self.rest) @ W),
            slopes=tuple(matrix.project(W, V) for matrix in self.slopes),
            bases=(right, left),
        )

    def project(self, V: Basis, W: Basis) -> "Form | list[Monomials]":
        if np.iscomplexobj(V) or np.iscomplexobj(W):
            raise TypeError(f"The function `{self.name}` of `elements` needs real bases.")
        r = V.shape[1]
        degree = self.function.degree
        if not degree or self.uses_velocity:
            return self.project_elements(V, W)
        if r * math.comb(r + degree, degree) > _MOST_COEFFICIENTS:
            return self.project_elements(V, W)
        if self.bases is not None:
            V, W = (base @ x for base, x in zip(self.bases, (V, W)))
        return [tensor.resized(r) for tensor in self._tensors(V, W, degree)]

    def _tensors(self, V: Basis, W: Basis, degree: int) -> list[Monomials]:
        """Those of degree 2 and up, possibly with further states."""
        symmetric = self.has_energy and W is V
        r = V.shape[1]
        # On a small mesh, compiling for each order would take longer than all the arithmetic.
        for idle in (-r % (2 * STRIDE), -r % STRIDE):
            if self.dofs.size * (r + idle) ** (degree - 1) < _SMALL_ENTRIES:
                V, W = (namespace(x).pad(x, ((0, 0), (0, idle))) for x in (V, W))
                break
        sums = _on_all_cores(self, V, W, symmetric) if degree == 3 else None
        if sums is not None:
            return as_monomials(sums, symmetric)
        return [_tabulated(self, V, W, k) for k in range(2, degree + 1)]


class _Expansion(Taylor):
    """A Taylor term of the elements that are its `function`."""

    function: Elements  # type: ignore[assignment]

    @property
    def uses_velocity(self) -> bool:
        return self.function.uses_velocity

    def _on_real(self, *xs: Array) -> Array:
        derivative = functools.reduce(along, xs, self.function.internal_force)
        return derivative(jnp.zeros_like(xs[0])) / math.factorial(self.degree)


@quick_jit(3)
def _tabulated(form: Elements, V: Array, W: Array, degree: int) -> Monomials:
    term = _Expansion(dataclasses.replace(form, bases=(V, W)), form.name, degree)
    unit = jnp.eye(V.shape[1])
    work = min(form.dofs.size, _CHUNK_ENTRIES) * 2**degree
    return tabulate(lambda i: term.apply(list(unit[i])), len(unit), degree, work + len(V))


def _on_all_cores(form: Elements, V: Basis, W: Basis, symmetric: bool) -> list[Array] | None:
    """`_cubic_tensors`, by parts of the mesh whose number does not depend on the machine."""
    # Which entries of the slopes are zero changes with the shape, and would compile anew.
    form = dataclasses.replace(form, slopes=(), bases=None)
    count = min(form.dofs.size * V.shape[1] ** 2 // _PART_ENTRIES, _MOST_PARTS, form.rows)
    if count < 3 or not is_eager(form, V, W):
        return _cubic_tensors(form, V, W, symmetric)
    size = math.ceil(form.rows / count)
    V, W = map(to_device, (V, W))

    def part(first: int) -> list[Array] | None:
        return jax.block_until_ready(_cubic_tensors(form.chunk(first, size), V, W, symmetric))

    parts = compiled_side_by_side(part, range(0, form.rows, size))
    if parts[0] is None:
        return None
    return jax.tree.map(lambda *sums: add_up(map(np.asarray, sums)), *parts)


@quick_jit(3)
def _cubic_tensors(form: Elements, V: Array, W: Array, symmetric: bool) -> list[Array] | None:
    """The sums for `as_monomials`, if the force is a composition of two quadratics."""
    first_row = (array[0] for array in jax.tree.leaves(form.data))
    parts = two_quadratics(form.function, V[form.dofs[0], 0], *first_row)
    if parts is None:
        return None
    r = V.shape[1]
    V, W = (jnp.pad(x, ((0, 1), (0, 0))) for x in (V, W))

    def add(totals: list[Array], part: Elements) -> list[Array]:
        tests = part.weights[:, None, None] * W[part.dofs]
        factors = functools.partial(element_factors, parts, symmetric)
        found = part.on_each(factors, V[part.dofs], tests)
        return [x + jnp.tensordot(a, b, ((0, 2), (0, 2))) for x, (a, b) in zip(totals, found)]

    pairs = r * (r + 1) // 2
    rows = pairs if symmetric else r * r
    start = [jnp.zeros(shape) for shape in ((r, pairs), (rows, r), (rows, pairs))]
    return form.over_chunks(add, start, 2 * pairs)
