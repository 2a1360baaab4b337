"""The two SVDs of Algorithm 1, on compressed bases.

With `K = sum(kappa_i A_i)`, the left subspace is spanned by the leading left singular vectors of
`[W^T A_1 V, W^T A_2 V, ...]`, and the right one by the right singular vectors of the same blocks
stacked. For `K = sE - A` the blocks are the Loewner pencil (Mayo and Antoulas, "A Framework for
the Solution of the Generalized Realization Problem", 2007).
"""

import functools
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PyTree

from ..._linalg import Matrix
from ..._model import System
from ..._support import AnyArray, epsilon, library, namespace, pad_rows, ratio
from ..subspaces import DifferentiableSVD, are_tied
from .compression import compress_to_width, factor_rank
from .scaling import pencil
from .sharding import shard_bases
from .streaming import stream_bases, whole_bases
from .weights import WeightedPoints

_FIRST_WIDTH, _WIDENING = 64, 5
"""A sketch narrower than the first saves no time, and each further width is compiled too."""


class DominantSubspaces(NamedTuple):
    """The directions of V and W as rows, the most dominant first. No W means `W = V`."""

    right: Any
    left: Any
    singular_values: Any
    rank: Any

    def leading(self, count: int) -> "DominantSubspaces":
        left = None if self.left is None else self.left[:count]
        return self._replace(right=self.right[:count], left=left)

    def _around(self, order: int) -> Float[AnyArray, "2 sets"]:
        """The last singular value that is kept and the first that is not, over the largest."""
        values = namespace(self).asarray(self.singular_values)[int(self.left is None) :].T
        return ratio(pad_rows(values, order + 1)[-2:], values[0])

    def discarded(self, order: int) -> Float[AnyArray, ""]:
        """The largest singular value that this order leaves out: roughly its relative error."""
        return self._around(order)[1].max()

    def splits_a_tie(self, order: int) -> Bool[AnyArray, ""]:
        """Whether this order cuts between equal singular values that are not rounding errors."""
        kept, left_out = self._around(order)
        return (are_tied(kept, left_out) & (left_out > epsilon() ** 0.75)).any()

    def count_above(self, tol: float) -> int:
        """How many singular values exceed `tol` times the largest, in the longer of the sets."""
        values = np.asarray(self.singular_values)
        return int((values > tol * values[:, :1]).sum(axis=1).max())


def dominant_directions(
    matrices: tuple[Matrix, ...], scales: Any, right: Any, left: Any, size: int | None = None
) -> DominantSubspaces:
    """`size` directions, cut at the rank; or if it is `None`, all that the bases can give."""
    xp = library(right)
    # SciPy would make this copy again for each matrix.
    columns = right.T.copy()
    blocks = [(right if left is None else left) @ matrix.multiply(columns) for matrix in matrices]
    del columns  # As large as a basis.
    if scales is not None:
        blocks = [scales[i] * block for i, block in enumerate(blocks)]
    beside = DifferentiableSVD(xp.hstack(blocks))
    stacked = DifferentiableSVD(xp.vstack(blocks).T)
    rank = xp.minimum(beside.rank(epsilon()), stacked.rank(epsilon()))
    if size is None:
        independent = [factor_rank(x) for x in (right, left) if x is not None]
        count = size = int(max(rank, min(independent)))
    else:
        count = xp.minimum(rank, size)
    length = max(len(beside.values), len(stacked.values))
    values = xp.stack([pad_rows(spectrum.values, length) for spectrum in (beside, stacked)])
    left = None if left is None else beside.leading(count, size) @ left
    return DominantSubspaces(stacked.leading(count, size) @ right, left, values, rank)


def streamed_directions(
    system: System, task: WeightedPoints, mesh: Mesh | None
) -> tuple[DominantSubspaces, tuple[AnyArray, ...]]:
    """All the directions that concrete points give, and the responses at those points."""
    if mesh is None:
        bases = stream_bases(system, task.rows, task.options)
    else:
        bases = shard_bases(system, task.rows, task.options, mesh)
    return dominant_directions(system.K.matrices, *pencil(system, task, bases)), bases.samples


def traced_directions(
    system: System, task: WeightedPoints, size: int, width: int | None
) -> tuple[DominantSubspaces, Bool[Array, ""], Bool[AnyArray, "count 2"]]:
    """`size` directions in a traced function, and last where K is singular.

    Shapes are static, so several sketch widths are compiled, and the first that is wide enough
    runs. A given `width` is the only one; the second result says whether it was enough.
    """
    bases = whole_bases(system, task.rows, task.options)
    scales, right, left = pencil(system, task, bases)
    sides = (right,) if left is None else (right, left)
    most = max(min(side.shape) for side in sides)
    first = max(_FIRST_WIDTH, 2 * size)
    widths = [width] if width else [w for w in (first, _WIDENING * first) if 2 * w < most] + [most]

    def attempt(level: int, *operands: PyTree) -> tuple[DominantSubspaces, Array]:
        zs, enough = zip(*(compress_to_width(side, widths[level]) for side in operands[-1]))
        found = jnp.stack(enough).all()

        def stop(matrices: PyTree, scales: PyTree, sides: PyTree) -> PyTree:
            # To first order the Gram matrices do not depend on Z, so it needs no derivative.
            factors = [z.conj().T @ side for z, side in zip(zs, sides)] + [None]
            result = dominant_directions(matrices, scales, factors[0], factors[1], size)
            values = pad_rows(result.singular_values.T, min(widths[-1], most)).T
            return result._replace(singular_values=values), found

        if level == len(widths) - 1:
            return stop(*operands)
        # Unless it is recomputed, a wide sketch's intermediates are stored even when it is not run.
        wider = jax.checkpoint(functools.partial(attempt, level + 1))
        return jax.lax.cond(eqxi.unvmap_all(found), stop, wider, *operands)

    return *attempt(0, system.K.matrices, scales, sides), bases.singular
