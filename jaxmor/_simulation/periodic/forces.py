"""The nonlinear terms and their tangents at samples in time.

The tensors of a reduced model are multiplied on the host, so a new order compiles nothing. Any
other term takes two small programs. Those have a fixed number of samples, and so serve any number
of harmonics.
"""

import copy
import dataclasses
import functools
import threading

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
from ..._support import AnyArray, add_up, epsilon, is_traced, quick_jit, real_dtype, to_device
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


def _is_symmetric(tensor: Float[np.ndarray, "n n monomials"]) -> bool:
    """But for rounding: in each coefficient's last digits, or in the sum that made a small one."""
    sizes = abs(tensor)
    rounding = 1e-12 * sizes + 4 * epsilon() * sizes.max(axis=2, keepdims=True)
    return bool((abs(tensor - tensor.swapaxes(0, 1)) <= rounding).all())


class _Polynomial:
    """A sum of homogeneous polynomials, kept as the tensors of their Jacobians.

    One of degree k is `J(x) x / k`, by Euler's theorem. Newton's method asks for both at each
    point, so each thread keeps its last result.
    """

    def __init__(self, parts: list[tuple[np.ndarray, Monomials]], n: int):
        self._n, self._thread = n, threading.local()
        self._factors = [monomials(n, x.degree - 1)[0].T for _, x in parts]
        tensors = [gain * x.differentiated() for gain, x in parts]
        entries = np.arange(n * n).reshape(n, n)
        # The Jacobian of a force with an energy is symmetric, which halves the work.
        if all(map(_is_symmetric, tensors)):
            entries = np.minimum(entries, entries.T)
        kept, self._entries = np.unique(entries.ravel(), return_inverse=True)
        self._tensors = [x.reshape(n * n, -1)[kept] for x in tensors]

    def __call__(
        self, motion: Motion
    ) -> tuple[Float[np.ndarray, "samples n"], Float[np.ndarray, "samples 1 n n"]]:
        x, (known, values, slopes) = motion[:, : self._n], getattr(self._thread, "last", [()] * 3)
        if not np.array_equal(x, known):
            states = np.ascontiguousarray(x.T)
            parts = [
                tensor @ functools.reduce(np.multiply, states[factors])
                for factors, tensor in zip(self._factors, self._tensors)
            ]
            secant = add_up(J / (len(factors) + 1) for factors, J in zip(self._factors, parts))
            secant, J = (
                a[self._entries].reshape(self._n, *states.shape) for a in (secant, add_up(parts))
            )
            values, slopes = np.einsum("abs,bs->sa", secant, states), J.transpose(2, 0, 1)[:, None]
            self._thread.last = np.array(x), values, slopes
        return values, slopes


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
        tensors: list[tuple[np.ndarray, Monomials]] = []

        def at_p(term: Term, on_host: bool) -> list[Term]:
            kept = []
            for c, form in zip(term.coefficients, term.forms):
                if on_host and isinstance(form, Monomials) and form.degree > 1:
                    tensors.append((np.asarray(c.gain(p), float), form))
                else:
                    kept.append(Term((Coefficient(c.gain(p)),), (form,)))
            return kept

        H = tuple(x for term in system.H for x in at_p(term, not self._is_traced))
        N = tuple(tuple(x for term in terms for x in at_p(term, False)) for terms in system.N)
        self._polynomial = _Polynomial(tensors, n) if tensors else None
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
        return total if self._polynomial is None else total + self._polynomial(motion)[0]

    def tangents(self, motion: Motion) -> Float[AnyArray, "samples slopes n n"]:
        """The derivative to the state, and then that to the velocity if the terms take it."""
        if self._polynomial is not None and not self._compiles:
            return self._polynomial(motion)[1]
        shape = len(motion), 1, self._n, self._n
        total = self._run(True, motion) if self._compiles else np.zeros(shape)
        if self._polynomial is not None:
            total[:, :1] += self._polynomial(motion)[1]
        return total

    def _run(self, tangents: bool, motion: Motion) -> AnyArray:
        run = functools.partial(_sample, tangents, self._n, self._structure, self._leaves)
        if self._is_traced:
            return run(motion)
        batches = np.resize(motion, (-(-len(motion) // self._batch), self._batch, motion.shape[1]))
        parts = [run(batch) for batch in batches.astype(real_dtype())]
        return np.concatenate(parts, dtype=float)[: len(motion)]
