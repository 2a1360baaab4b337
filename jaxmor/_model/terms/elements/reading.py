"""`elements`: checking a user's mesh and function, and assembling the slopes at rest."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ...._linalg import Matrix, assembled
from ...._support import (
    AnyArray,
    Numbers,
    as_real,
    epsilon,
    fail_if,
    is_traced,
    namespace,
    quick_jit,
    real_dtype,
    to_device,
)
from ...coefficients import Coefficient, CoefficientLike, as_coefficient
from ...functions import name_of
from ...sums import MatrixSum
from ..base import Term
from ..whole import with_slope
from .form import Elements
from .function import ElementFunction, read_function

_BLOCK_ENTRIES = 2**17
"""The entries of the element matrices that are differentiated at once."""


def _read_dofs(dofs: Numbers) -> Int[np.ndarray, "elements k"]:
    if is_traced(dofs):
        raise TypeError("`dofs` gives the sparsity pattern, so make it with NumPy, outside `jit`.")
    try:
        table = np.asarray(dofs)
    except ValueError:
        raise ValueError(
            "The rows of `dofs` differ in length. Give each kind its own term."
        ) from None
    if table.dtype.kind not in "iu" or table.ndim != 2 or not table.size:
        raise ValueError(
            "`dofs` must hold integers, with one row per element. Got "
            f"{table.dtype} of shape {table.shape}."
        )
    for e, k in np.argwhere((table < -1) | (table >= 2**31 - 1))[:1]:
        raise ValueError(
            f"`dofs` holds {table[e, k]} in element {e}. States count from 0; -1 is held at zero."
        )
    if table.max() < 0:
        raise ValueError("`dofs` holds no state: every entry is -1.")
    return table.astype(np.int32)


def _read_data(data: PyTree, count: int) -> PyTree[Array]:
    def read(path: tuple[object, ...], leaf: Numbers) -> Array:
        name = "data" + jax.tree_util.keystr(path)
        array = namespace(leaf).asarray(leaf)
        if array.shape[:1] != (count,):
            raise ValueError(
                f"`{name}` must be an array with one row for each of the {count} elements, got "
                f"shape {array.shape}. Let the function close over what all elements share."
            )
        return to_device(array if array.dtype.kind in "biu" else as_real(array, name))

    return jax.tree_util.tree_map_with_path(read, data)


@quick_jit(2, 3)
def _at_rest(function: ElementFunction, data: list[Array], count: int, width: int) -> PyTree:
    """Each element's force, and its Jacobian."""

    def one(element: Array) -> tuple[Array, Array]:
        row = [array[element] for array in data]
        force, slope = jax.linearize(lambda x: function(x, *row), jnp.zeros(width))
        return force, jax.vmap(slope, out_axes=1)(jnp.eye(width))

    chunks = math.ceil(count * width**2 / _BLOCK_ENTRIES)
    elements = np.resize(np.arange(count), (chunks, math.ceil(count / chunks)))
    found = jax.lax.map(jax.checkpoint(jax.vmap(one)), elements)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], found)


def _are_symmetric(blocks: Float[AnyArray, "elements k k"]) -> bool:
    if is_traced(blocks):
        return False
    gaps = np.abs(blocks - blocks.mT).max((1, 2))
    return bool((gaps <= 100 * epsilon() * np.abs(blocks).max((1, 2))).all())


def _assemble(blocks: Float[AnyArray, "elements k k"], dofs: np.ndarray, is_energy: bool) -> Matrix:
    # Exact symmetry halves the cost of factoring.
    if is_energy or _are_symmetric(blocks):
        blocks = (blocks + blocks.mT) / 2
    n = int(dofs.max()) + 1
    rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
    free = (rows >= 0) & (columns >= 0)
    values = blocks.ravel()[np.flatnonzero(free)] if is_traced(blocks) else blocks[free]
    return assembled(rows[free], columns[free], values, (n, n))


def _sum_by_state(values: Float[AnyArray, "elements k"], dofs: np.ndarray) -> AnyArray:
    size = int(dofs.max()) + 2
    # What belongs to a fixed state goes to an extra one at the end.
    states = dofs.ravel() % size
    if is_traced(values):
        return jnp.bincount(states, values.ravel(), length=size)[:-1]
    return np.bincount(states, values.ravel(), minlength=size)[:-1]


def _linearized(
    function: ElementFunction, dofs: np.ndarray, data: PyTree[Array]
) -> tuple[Array, tuple[Matrix, ...]]:
    """The assembled force at rest, and its slopes."""
    what = f"The function `{function.name}` of `elements`"
    count, k = dofs.shape
    arguments = 2 if function.uses_velocity else 1
    found = _at_rest(function, jax.tree.leaves(data), count, k * arguments)
    xp = namespace(found)
    forces, blocks = map(xp.asarray, found)
    forces, blocks = fail_if(
        (forces, blocks),
        ~(xp.isfinite(forces).all(axis=1) & xp.isfinite(blocks).all(axis=(1, 2))),
        f"{what} gives NaN or Inf at rest, in the force or in its slope. Check `data`, and avoid "
        "`sqrt` and `norm` of what is zero there.",
        lambda e: f"In element {e}:",
    )

    rest = _sum_by_state(forces, dofs)
    cancellation = epsilon() ** 0.6 * _sum_by_state(abs(forces), dofs)
    # A law such as `log(det(F))` leaves rounding errors of the size of its stiffness.
    rounding = 10 * epsilon() * _sum_by_state(abs(blocks).sum(axis=2), dofs)
    rest = fail_if(
        rest,
        abs(rest) > cancellation + rounding,
        f"{what} gives a force at rest, so x = 0 is no equilibrium. Subtract it, and make that "
        "force an input.",
        lambda i: f"On state {i}:",
    )
    slopes = (_assemble(x, dofs, function.is_energy) for x in xp.split(blocks, arguments, 2))
    return to_device(rest), tuple(slopes)


def elements(
    dofs: Numbers,
    data: PyTree,
    *,
    energy: Callable[..., Array] | None = None,
    force: Callable[..., Array] | None = None,
    velocity: bool = False,
    coefficient: CoefficientLike = 1,
) -> Term:
    """The term `-coefficient * (the assembled internal force)`, for `H`.

    It holds its own stiffness at rest, so `K` or `A` may be `None`. Tangents and Taylor terms come
    from automatic differentiation. A reduced model holds exact tensors if the force is a
    polynomial, and otherwise a few of the elements, with positive weights.

    The assembled force must vanish at rest, and the model must be real. Elements of another size
    get a term of their own. Gradients reach `data`. With `energy`, a reduced model has an energy
    too.

    Args:
        dofs: one row per element, which lists its states; -1 stands for one that is held at zero.
        data: a pytree of arrays with one row per element, such as shapes and materials; or `None`.
        energy: a JAX function `energy(x, data)` of one element's states and its rows of `data`.
        force: instead, `force(x, data)`: the internal force on each of the element's states.
        velocity: whether it is `force(x, v, data)`, with the states' derivatives in time.
        coefficient: a number, `parameter(i)`, or a JAX function of `p`.
    """
    if (energy is None) == (force is None):
        raise ValueError("Give exactly one of `energy` and `force`.")
    if velocity and force is None:
        raise ValueError("`velocity` needs `force`: an energy does not depend on velocities.")
    given = force if energy is None else energy
    if not callable(given):
        kind = "force" if energy is None else "energy"
        raise TypeError(f"`{kind}` must be a JAX function, got {type(given).__name__}.")
    scale = as_coefficient(coefficient, "coefficient", takes_s=False)
    table = _read_dofs(dofs)
    count, k = table.shape
    data = _read_data(data, count)
    function = read_function(given, name_of(given), k, data, force is None, bool(velocity))
    rest, slopes = _linearized(function, table, data)
    weights = to_device(np.ones(count, real_dtype()))
    form = Elements(function, to_device(table), data, weights, rest, slopes)
    slope = []
    for power, matrix in enumerate(form.slopes):
        if is_traced(matrix) or np.asarray(matrix.data).any():
            slope.append(MatrixSum((Coefficient(power=power),), (matrix,)))
    return Term((-scale,), (with_slope(form, slope),))
