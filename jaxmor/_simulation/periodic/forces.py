"""The force kernel at the samples of a period, for arrays of NumPy or of JAX.

On the host, the tensors of a reduced model are multiplied in NumPy, so a new order compiles
nothing. Any other term takes two small programs. Those have a fixed number of samples, and so serve
any number of harmonics. Within a program, as in Newton's step on an accelerator, all samples go
through the kernel at once.
"""

import dataclasses
import functools
import threading

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._model import ForceKernel, Motion, System, Terms, degree_of, terms_of
from ..._support import AnyArray, is_traced, library, quick_jit, real_dtype
from ..problem import at_parameters

_BATCH = 32
"""Samples per call. So many serve seven harmonics of a cubic force."""
_BATCH_WITH_CORNERS = 1024
_GENEROUS = 16
"""Samples per harmonic for a smooth law that is no polynomial."""
_CORNERED = 256
"""The same where the tangent jumps. Each sample that passes a corner changes the Jacobian by its
share of that jump, which must stay below the damping, or false folds appear."""
_MOST_SAMPLES = 2**13
_MOST_ENTRIES = 2**23
"""Of the tangents at all those samples."""

Samples = Float[AnyArray, "samples 2n+m"]
"""The state, its velocity and the input, side by side."""


@quick_jit(0, 1, 2)
def _other_terms(
    tangents: bool, n: int, structure: jax.tree_util.PyTreeDef, leaves: list[Array], samples: Array
) -> Array:
    """With the samples along the first axis."""
    kernel = jax.tree.unflatten(structure, leaves)
    at = Motion(x=samples.T[:n], v=samples.T[n : 2 * n], u=samples.T[2 * n :])
    if tangents:
        return kernel.other_tangents(at).transpose(3, 0, 1, 2)
    return kernel.other_forces(at).T


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["polynomials", "leaves"],
    meta_fields=["structure", "n", "degree", "is_polynomial", "cornered", "is_traced"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class Forces:
    """The sum of the terms in H and N of one system, at one `p`."""

    polynomials: ForceKernel
    """It has only the tensors."""
    leaves: list[Array]
    structure: jax.tree_util.PyTreeDef | None
    """With `leaves`, the kernel of the other terms, if there are any. Flattening it costs as much
    as running its program, so that is done once."""
    n: int
    degree: int
    is_polynomial: bool
    cornered: bool
    is_traced: bool

    @classmethod
    def of(cls, system: System, p: Float[AnyArray, " d"], cornered: bool) -> "Forces":
        kernel = ForceKernel.of(at_parameters(Terms(system.H, system.N), p))
        leaves, structure = jax.tree.flatten(ForceKernel(None, kernel.others).on_device())
        return cls(
            polynomials=ForceKernel(kernel.tensors, None),
            leaves=leaves,
            structure=None if kernel.others is None else structure,
            n=system.order,
            degree=degree_of(system),
            is_polynomial=all(term.is_polynomial for term in terms_of(system)),
            cornered=cornered,
            is_traced=is_traced(system, p),
        )

    @property
    def is_zero(self) -> bool:
        return self.polynomials.tensors is None and not self._has_others

    @property
    def _has_others(self) -> bool:
        return self.structure is not None

    @property
    def _batch(self) -> int:
        return _BATCH_WITH_CORNERS if self.cornered else _BATCH

    @functools.cached_property
    def _last(self) -> threading.local:
        return threading.local()

    def samples(self, harmonics: int) -> int:
        """So many that no harmonic of a polynomial force is mistaken for one that is balanced."""
        oversampling = max(self.degree + 1, 4 if self.is_polynomial else _GENEROUS)
        count = oversampling * harmonics + 2
        if self.cornered:
            fine = min(_CORNERED * harmonics, _MOST_SAMPLES, _MOST_ENTRIES // self.n**2)
            count = max(count, fine)
        return count + -count % (self._batch if self._has_others else 2)

    def values(self, samples: Samples) -> Float[AnyArray, "samples n"]:
        total: AnyArray = np.zeros((len(samples), self.n))
        if self._has_others:
            total = self._others(False, samples)
        if self.polynomials.tensors is not None:
            total = total + self._from_tensors(samples)[0].T
        return total

    def tangents(self, samples: Samples) -> Float[AnyArray, "samples slopes n n"]:
        """The derivative to the state, and then that to the velocity if the terms take it."""
        if self.polynomials.tensors is None:
            if self._has_others:
                return self._others(True, samples)
            return np.zeros((len(samples), 1, self.n, self.n))
        by_state = self._from_tensors(samples)[1].transpose(2, 0, 1)[:, None]
        if not self._has_others:
            return by_state
        others = self._others(True, samples)
        return library(others).concatenate([others[:, :1] + by_state, others[:, 1:]], axis=1)

    def _from_tensors(self, samples: Samples) -> tuple[AnyArray, AnyArray]:
        """Newton's method asks for the force and the tangent at each point, so each thread keeps
        its last result."""
        tensors = self.polynomials.tensors
        assert tensors is not None
        x = samples[:, : self.n].T
        if self.is_traced or not isinstance(x, np.ndarray):
            return tensors(jax.numpy.asarray(x))
        if not np.array_equal(x, getattr(self._last, "x", ())):
            self._last.x = np.array(x, order="C")
            self._last.result = tensors(self._last.x)
        return self._last.result

    def _others(self, tangents: bool, samples: Samples) -> AnyArray:
        given = tangents, self.n, self.structure, self.leaves
        if self.is_traced or not isinstance(samples, np.ndarray):
            return _other_terms(*given, samples)
        shape = -(-len(samples) // self._batch), self._batch, samples.shape[1]
        batches = np.resize(samples, shape).astype(real_dtype())
        parts = [_other_terms(*given, batch) for batch in batches]
        return np.concatenate(parts, dtype=float)[: len(samples)]
