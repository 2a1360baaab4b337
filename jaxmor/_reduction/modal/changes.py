"""The first derivatives of modes, as a linear map that the host applies and transposes.

With the residual `r_i = (dK - omega_i^2 dM) x_i`, a mode changes by `d(omega_i^2) = y_i^T r_i` and
`dx_i = -(K - omega_i^2 M)^+ r_i`, plus what keeps it normalized (Fox and Kapoor, "Rates of Change
of Eigenvalues and Eigenvectors", AIAA J. 6, 1968). The copies of a repeated frequency have a
derivative only together, or for a change that does not part them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from ..._support import AnyArray, norm, serial_blas, to_device, with_rule
from .davidson import ACCURACY
from .spectrum import Rows, Spectrum

Solver = Callable[[Sequence[np.ndarray]], Spectrum]
"""From the arrays of a structure to its modes."""

_EQUAL = 1e-5
"""The copies' changes count as equal to this share."""


def _repeated(spectrum: Spectrum, count: int) -> list[np.ndarray]:
    """The members of each repeated frequency among the first so many modes, rigid ones too."""
    groups = [np.flatnonzero(spectrum.labels == x) for x in np.unique(spectrum.labels[:count])]
    return [members for members in groups if len(members) > 1]


def _refuse(spectrum: Spectrum, members: np.ndarray) -> None:
    omega = np.sqrt(spectrum.squares[members[0]])
    raise ValueError(
        f"The modes {members[0]} to {members[-1]} share the frequency {omega:.6g} rad/s, and one "
        "alone has no derivative. With `grad`, use a sum over all of them, such as the mean of "
        "their frequencies. With `jacfwd`, any change serves that does not part them."
    )


def _forward(spectrum: Spectrum, side: int, residuals: Rows) -> Rows:
    """The change of each shape, with that of `omega^2` as one more entry."""
    count = len(residuals)
    tests = spectrum.sides[1 - side]
    couplings = residuals @ tests.T
    for members in _repeated(spectrum, count):
        listed = members[members < count]
        block = couplings[np.ix_(listed, members)]
        uneven = np.abs(block - block[0, 0] * np.eye(*block.shape)).max()
        noise = ACCURACY * norm(residuals[listed]) * norm(tests[members])
        if spectrum.squares[members[0]] and uneven > _EQUAL * abs(block[0, 0]) + noise:
            _refuse(spectrum, members)
    return np.column_stack([-spectrum.responses(residuals, side), couplings.diagonal()])


def _backward(spectrum: Spectrum, side: int, cotangents: Rows) -> Rows:
    """The transpose of `_forward`."""
    count = len(cotangents)
    shapes = spectrum.sides[side]
    padded = np.pad(cotangents, ((0, len(shapes) - count), (0, 0)))
    of_shapes = padded[:, :-1]
    of_squares = padded[:, -1]
    for members in _repeated(spectrum, count):
        turns = of_shapes[members] @ shapes[members].T
        noise = ACCURACY * norm(of_shapes[members]) * norm(shapes[members])
        tells_shapes_apart = norm(turns - turns.T) > _EQUAL * norm(turns) + noise
        weights = of_squares[members]
        if tells_shapes_apart or np.ptp(weights) > _EQUAL * np.abs(weights).max():
            _refuse(spectrum, members)
    tests = spectrum.sides[1 - side][:count]
    return of_squares[:count, None] * tests - spectrum.responses(of_shapes[:count], 1 - side)


def _on_host(rows: Any, *leaves: Any, solver: Solver, side: int, backward: bool) -> np.ndarray:
    """`rows` may have leading axes. The leaves then have them too, with the length 1 if shared."""
    rows = np.asarray(rows)
    arrays = [np.asarray(leaf) for leaf in leaves]
    batch = rows.shape[:-2]
    results = []
    with serial_blas():
        for index in np.ndindex(batch):
            own = [
                x[tuple(np.minimum(index, np.subtract(x.shape[: len(index)], 1)))] for x in arrays
            ]
            apply = _backward if backward else _forward
            results.append(apply(solver(own), side, rows[index].astype(float)))
    return np.reshape(results, (*batch, *results[0].shape)).astype(rows.dtype)


def _result_of(rows: Any, *_: Any, backward: bool, **__: Any) -> Any:
    width = rows.shape[-1] + (-1 if backward else 1)
    return jax.core.ShapedArray((*rows.shape[:-1], width), rows.dtype)


def _by_callback(*arguments: Array, **options: Any) -> Array:
    result = _result_of(*arguments, **options)
    shape = jax.ShapeDtypeStruct(result.shape, result.dtype)
    return jax.pure_callback(functools.partial(_on_host, **options), shape, *arguments)


def _transpose(cotangent: Any, _: Any, *leaves: Array, backward: bool, **options: Any) -> list:
    if type(cotangent) is ad.Zero:
        return [None] * (1 + len(leaves))
    rows = _changes_p.bind(cotangent, *leaves, backward=not backward, **options)
    return [rows] + [None] * len(leaves)


def _batch(arguments: Any, axes: Any, **options: Any) -> tuple[Array, int]:
    rows, *leaves = (
        x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(arguments, axes)
    )
    size = max(len(x) for x in (rows, *leaves))
    return _changes_p.bind(jnp.broadcast_to(rows, (size, *rows.shape[1:])), *leaves, **options), 0


# A callback cannot be transposed, and a `custom_linear_solve` would hide its errors.
_changes_p = Primitive("changes_of_modes")
_changes_p.def_impl(lambda *arguments, **options: to_device(_on_host(*arguments, **options)))
_changes_p.def_abstract_eval(_result_of)
mlir.register_lowering(_changes_p, mlir.lower_fun(_by_callback, multiple_results=False))
ad.defjvp(_changes_p, lambda rows, _, *leaves, **options: _changes_p.bind(rows, *leaves, **options))
ad.primitive_transposes[_changes_p] = _transpose
batching.primitive_batchers[_changes_p] = _batch


def changes(
    residuals: Float[AnyArray, "count n"], leaves: Sequence[Array], solver: Solver, side: int
) -> Float[Array, "count n+1"]:
    """Zeros, with the derivative of the shapes and, in the last column, of `omega^2`.

    `residuals` are `(K - omega^2 M) x` with the modes held fixed, and `leaves` the values of the
    structure's arrays. With `side`, all is for the left shapes.
    """

    def zeros(rows: Array, _: Sequence[Array]) -> Array:
        return jnp.zeros((len(rows), rows.shape[1] + 1), rows.dtype)

    def rule(arguments: tuple, tangents: tuple) -> tuple[Array, Array]:
        change = _changes_p.bind(
            tangents[0], *arguments[1], solver=solver, side=side, backward=False
        )
        return zeros(*arguments), change

    return with_rule(zeros, rule, residuals, list(leaves))
