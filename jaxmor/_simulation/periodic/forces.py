"""The nonlinear terms and their tangents at samples in time.

The tensors of a reduced model are multiplied on the host, so a new order compiles nothing. Any
other term takes two small programs. Those have a fixed number of samples, and so serve any number
of harmonics.
"""

import copy
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model import (
    Coefficient,
    Monomials,
    System,
    Term,
    degree_of,
    monomials,
    polynomial_at,
    terms_of,
    uses_velocity,
)
from ..._support import AnyArray, is_traced, quick_jit, real_dtype, to_device
from ..steppers import dense_jacobian

_BATCH = {False: 32, True: 1024}
"""Samples per call, by whether there are corners. 32 serve seven harmonics of a cubic force."""
_GENEROUS = 16
"""Samples per harmonic for a smooth law that is no polynomial."""
_CORNERED = 256
"""The same where the tangent jumps. Each sample that passes a corner changes the Jacobian by its
share of that jump, which must stay below the damping, or false folds appear."""
_MOST_SAMPLES, _MOST_ENTRIES = 2**13, 2**23
"""Limits on those samples, and on the entries of their tangents."""

Motion = Float[AnyArray, "samples 2n+m"]
"""The state, its velocity and the input, side by side."""
Tensors = list[tuple[np.ndarray, np.ndarray]]
"""For each degree, the factors of each monomial, and its coefficients as a row."""


def _polynomial(tensors: Tensors, motion: Motion) -> np.ndarray:
    states = np.ascontiguousarray(motion.T) if tensors else motion
    products = (functools.reduce(np.multiply, (states[i] for i in which)) for which, _ in tensors)
    return sum(x.T @ rows for x, (_, rows) in zip(products, tensors))  # type: ignore


@quick_jit(0, 1, 2)
def _sample(
    tangents: bool, n: int, structure: jax.tree_util.PyTreeDef, leaves: list[Array], motion: Array
) -> Array:
    terms = jax.tree.unflatten(structure, leaves)

    def one(row: Array) -> Array:
        x, v, u = jnp.split(row, [n, 2 * n])
        if not tangents:
            return polynomial_at(terms, x, u, None, v)
        by_velocity = [False, True][: 1 + uses_velocity(terms)]
        return jnp.stack([dense_jacobian(terms, x, u, v, flag) for flag in by_velocity])

    return jax.vmap(one)(motion)


class Forces:
    """The sum of the terms in H and N of one system, at one `p`."""

    def __init__(self, system: System, p: Float[AnyArray, " d"], cornered: bool):
        terms, n = terms_of(system), system.order
        self.is_zero, self._n, self._is_traced = not terms, n, is_traced(system, p)
        self.is_polynomial = all(term.is_polynomial for term in terms)
        least = 4 if self.is_polynomial else _GENEROUS
        self._oversampling = max(degree_of(system) + 1, least)
        self._cornered, self._batch = cornered, _BATCH[cornered]
        self._forces: Tensors = []
        self._slopes: Tensors = []

        def at_p(term: Term, on_host: bool) -> list[Term]:
            kept = []
            for c, form in zip(term.coefficients, term.forms):
                if on_host and isinstance(form, Monomials) and form.degree > 1:
                    gain, k = np.asarray(c.gain(p), float), form.degree
                    slopes = gain * form.differentiated().reshape(n * n, -1)
                    self._forces.append((monomials(n, k)[0].T, gain * np.asarray(form.tensor).T))
                    self._slopes.append((monomials(n, k - 1)[0].T, slopes.T))
                else:
                    kept.append(Term((Coefficient(c.gain(p)),), (form,)))
            return kept

        H = tuple(x for term in system.H for x in at_p(term, not self._is_traced))
        N = tuple(tuple(x for term in terms for x in at_p(term, False)) for terms in system.N)
        # Without its matrices, one program serves every structure. Flattening it costs as much
        # as running that, so it is done once.
        bare = copy.copy(system)
        for field in dataclasses.fields(bare):
            object.__setattr__(bare, field.name, {"H": H, "N": N}.get(field.name))
        leaves, self._structure = jax.tree.flatten(bare)
        self._leaves, self._compiles = [to_device(leaf) for leaf in leaves], bool(H) or any(N)

    def samples(self, harmonics: int) -> int:
        """So many that no harmonic of a polynomial force is mistaken for one that is balanced."""
        fine = min(_CORNERED * harmonics, _MOST_SAMPLES, _MOST_ENTRIES // self._n**2)
        count = max(self._oversampling * harmonics + 2, fine * self._cornered)
        return count + -count % (self._batch if self._compiles else 2)

    def values(self, motion: Motion) -> Float[AnyArray, "samples n"]:
        total = self._run(False, motion) if self._compiles else np.zeros((len(motion), self._n))
        return total + _polynomial(self._forces, motion)

    def tangents(self, motion: Motion) -> Float[AnyArray, "samples slopes n n"]:
        """The derivative to the state, and then that to the velocity if the terms take it."""
        shape = len(motion), 1, self._n, self._n
        total = self._run(True, motion) if self._compiles else np.zeros(shape)
        if self._slopes:
            total[:, 0] += _polynomial(self._slopes, motion).reshape(-1, self._n, self._n)
        return total

    def _run(self, tangents: bool, motion: Motion) -> AnyArray:
        run = functools.partial(_sample, tangents, self._n, self._structure, self._leaves)
        if self._is_traced:
            return run(motion)
        batches = np.resize(motion, (-(-len(motion) // self._batch), self._batch, motion.shape[1]))
        parts = [run(batch) for batch in batches.astype(real_dtype())]
        return np.concatenate(parts, dtype=float)[: len(motion)]
