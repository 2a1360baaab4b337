"""A loop of traced length that every mode of differentiation can go through.

The loop is `c[k + 1], part[k] = step(k, c[k])` from `c[0] = 0`, and gives all `c[k]` and the sum of
the parts. JAX cannot transpose a `while_loop`, and a `scan` would take every step that there is
room for. But the derivative of such a loop is another one, and so is the transpose of that.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Inexact, Int, PyTree

from ..._support import push_forward, without_zeros

Table = Inexact[Array, "room *carry"]


class _Loop(NamedTuple):
    step: Callable[..., list[Array]]
    """From the arrays that it closes over, `k` and the carry to the next carry and the parts."""
    results: tuple[Any, ...]
    """The shapes and dtypes of the table and of the sums."""
    backward: bool

    @property
    def table(self) -> jax.core.ShapedArray:
        return self.results[0]


_loop_p = Primitive("recurrence")
_loop_p.multiple_results = True


def _repeat(step: Callable, count: Array, like: Any, backward: bool) -> tuple[Table, PyTree]:
    """`like` has the shape and the dtype of the table."""
    carry = jax.ShapeDtypeStruct(like.shape[1:], like.dtype)
    traced, (_, parts) = jax.make_jaxpr(step, return_shape=True)(count, carry)
    results = (jax.core.ShapedArray(like.shape, like.dtype), *traced.out_avals[1:])
    loop = _Loop(functools.partial(jax.core.eval_jaxpr, traced.jaxpr), results, backward)
    table, *sums = _loop_p.bind(count, *traced.consts, loop=loop)
    return table, jax.tree.unflatten(jax.tree.structure(parts), sums)


def loop_tangents(
    step: Callable[[PyTree, Array, Array], tuple[Array, PyTree]],
    given: PyTree,
    tangents: PyTree,
    count: Int[Array, ""],
    table: Table,
    backward: bool = False,
) -> tuple[Table, PyTree]:
    """The tangents of the table and of the sums of `count` steps `step(given, k, carry)`.

    `table` holds the carry before each step. It must have its own derivative, if a second one is to
    be right. `vmap` must not batch `count`.
    """

    def linear_step(k: Array, change: Array) -> PyTree:
        def this_step(given: PyTree, carry: Array) -> PyTree:
            return step(given, k, carry)

        return push_forward(this_step, (given, table[k]), (tangents, change))[1]

    return _repeat(linear_step, count, table, backward)


def _evaluate(count: Array, *given: Array, loop: _Loop) -> list[Array]:
    def advance(done: Array, state: PyTree) -> PyTree:
        carry, table, sums = state
        k = count - 1 - done if loop.backward else done
        following, *parts = loop.step(given, k, carry)
        return following, table.at[k].set(carry), jax.tree.map(jnp.add, sums, parts)

    table, *sums = (jnp.zeros(result.shape, result.dtype) for result in loop.results)
    _, table, sums = jax.lax.fori_loop(0, count, advance, (table[0], table, sums))
    return [table, *sums]


def _differentiate(values: Any, tangents: Any, *, loop: _Loop) -> tuple[list[Array], list[Array]]:
    count, *given = values
    results = _loop_p.bind(*values, loop=loop)

    def step(given: list[Array], k: Array, carry: Array) -> tuple[Array, list[Array]]:
        following, *parts = loop.step(given, k, carry)
        return following, parts

    changes = without_zeros(tangents[1:])
    table, sums = loop_tangents(step, given, changes, count, results[0], loop.backward)
    return results, [table, *sums]


def _transpose(cotangents: Any, count: Array, *given: Any, loop: _Loop) -> list[Array | None]:
    """For a step that is linear in the carry and in those of `given` that have no values."""
    of_table = cotangents[0]
    of_sums = [ad.instantiate_zeros(cotangent) for cotangent in cotangents[1:]]
    unknown = {i: x.aval for i, x in enumerate(given) if ad.is_undefined_primal(x)}

    def transposed_step(k: Array, of_following: Array) -> tuple[Array, dict[int, Array]]:
        def linear(carry: Array, values: dict[int, Array]) -> list[Array]:
            return loop.step([values.get(i, x) for i, x in enumerate(given)], k, carry)

        transposed = jax.linear_transpose(linear, of_following, unknown)
        of_carry, of_unknown = transposed([of_following, *of_sums])
        if type(of_table) is not ad.Zero:
            of_carry += of_table[k]
        return of_carry, of_unknown

    _, sums = _repeat(transposed_step, count, loop.table, not loop.backward)
    return [None, *(sums.get(i) for i in range(len(given)))]


def _batch(values: Any, axes: Any, *, loop: _Loop) -> tuple[list[Array], list[int]]:
    count, *given = values
    size = next(x.shape[axis] for x, axis in zip(values, axes) if axis is not None)
    room, *shape = loop.table.shape

    def step(k: Array, carries: Array) -> tuple[Array, list[Array]]:
        following, *parts = jax.vmap(loop.step, (list(axes[1:]), None, 0))(given, k, carries)
        return following, parts

    like = jax.ShapeDtypeStruct((room, size, *shape), loop.table.dtype)
    table, sums = _repeat(step, count, like, loop.backward)
    return [table, *sums], [1] + [0] * len(sums)


_loop_p.def_impl(_evaluate)
_loop_p.def_abstract_eval(lambda *values, loop: loop.results)
mlir.register_lowering(_loop_p, mlir.lower_fun(_evaluate))
ad.primitive_jvps[_loop_p] = _differentiate
ad.primitive_transposes[_loop_p] = _transpose
batching.primitive_batchers[_loop_p] = _batch
