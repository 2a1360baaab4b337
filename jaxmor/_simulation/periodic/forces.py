"""The nonlinear terms and their tangents at samples in time.

These are the only programs that following a curve compiles. They take a fixed number of samples,
so one pair serves a model at any number of harmonics.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model import Coefficient, System, Term, degree_of, polynomial_at, terms_of
from ..._support import AnyArray, is_traced, quick_jit, real_dtype, to_device
from ..steppers import dense_jacobian

_BATCH = 32
"""Samples per call: enough for seven harmonics of a cubic force."""
_GENEROUS = 16
"""Samples per harmonic for a law that is no polynomial, and may have corners."""

Motion = Float[AnyArray, "samples 2n+m"]
"""The state, its velocity and the input, side by side."""


def uses_velocity(system):
    return False


def _force(system: System, p: Array, row: Array) -> Array:
    x, v, u = jnp.split(row, [system.order, 2 * system.order])
    return polynomial_at(system, x, u, p)


def _tangents(system: System, p: Array, row: Array) -> Array:

    x, v, u = jnp.split(row, [system.order, 2 * system.order])
    system = jax.tree.map(
        lambda t: (
            Term(tuple(Coefficient(c.gain(p)) for c in t.coefficients), t.forms)
            if isinstance(t, Term)
            else t
        ),
        system,
        is_leaf=lambda t: isinstance(t, Term),
    )
    return dense_jacobian(system, x, u)[None]


@quick_jit(0, 1)
def _sample(tangents: bool, structure: jax.tree_util.PyTreeDef, leaves: list, rows: Array) -> Array:
    system, p = jax.tree.unflatten(structure, leaves)
    return jax.vmap(_tangents if tangents else _force, (None, None, 0))(system, p, rows)


class Forces:
    """The sum of the terms in H and N of one system, at one `p`."""

    def __init__(self, system: System, p: Float[AnyArray, " d"]):
        terms, self._n = terms_of(system), system.order
        self.is_zero, self.uses_velocity = not terms, uses_velocity(system)
        self._is_polynomial = all(term.is_polynomial for term in terms)
        self._degree = degree_of(system)
        # Flattening a system costs as much as evaluating a small one, so it is done once.
        leaves, self._structure = jax.tree.flatten((system, p))
        self._leaves = [to_device(leaf) for leaf in leaves]
        self._is_traced = is_traced(leaves)

    def samples(self, harmonics: int) -> int:
        """So many that no harmonic of a polynomial force is mistaken for one that is balanced."""
        each = max(self._degree + 1, 4 if self._is_polynomial else _GENEROUS)
        return -(-(each * harmonics + 2) // _BATCH) * _BATCH

    def values(self, motion: Motion) -> Float[AnyArray, "samples n"]:
        return np.zeros((len(motion), self._n)) if self.is_zero else self._run(False, motion)

    def tangents(self, motion: Motion) -> Float[AnyArray, "samples slopes n n"]:
        """The derivative to the state, and then that to the velocity if the terms take it."""
        if self.is_zero:
            return np.zeros((len(motion), 1, self._n, self._n))
        return self._run(True, motion)

    def _run(self, tangents: bool, motion: Motion) -> AnyArray:
        if self._is_traced:
            return _sample(tangents, self._structure, self._leaves, motion)
        count = len(motion)
        rows = np.resize(motion, (-(-count // _BATCH), _BATCH, motion.shape[1]))
        parts = [
            _sample(tangents, self._structure, self._leaves, batch)
            for batch in rows.astype(real_dtype())
        ]
        return np.concatenate(parts, dtype=float)[:count]
