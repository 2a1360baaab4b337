"""Forward derivatives, and rules for derivatives that hold to any order or refuse the second."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .arrays import is_traced

T = TypeVar("T")
Rule = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]
"""From a tuple of arguments and their tangents to the result and its tangent. A tangent has the
structure of its value, with `None` for each array that does not change."""


def along(function: Callable[..., PyTree], direction: PyTree) -> Callable[..., PyTree]:
    """The directional derivative, as a function."""
    return lambda x: jax.jvp(function, (x,), (direction,))[1]


def derivatives(function: Callable[[Array], Array], t: Array, count: int) -> Array:
    """At a scalar `t`, the value and the first `count - 1` derivatives, stacked."""
    functions = [function]
    for _ in range(count - 1):
        functions.append(along(functions[-1], jnp.ones_like(t)))
    return jnp.stack([f(t) for f in functions])


def flatten(tree: PyTree) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose structure has no type that a checker can read."""
    return jax.tree.flatten(tree)


def push_forward(
    function: Callable[..., PyTree], arguments: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    """`jax.jvp`, with `None` as the tangent of each array that does not change."""
    leaves, structure = flatten(arguments)
    changes = {i: x for i, x in enumerate(structure.flatten_up_to(tangents)) if x is not None}

    def of_moving(moving: dict[int, Array]) -> PyTree:
        return function(*structure.unflatten([moving.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in changes},), (changes,))


def no_tangent(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda _: None, tree)


def without_zeros(tangents: Sequence[Any]) -> list[Array | None]:
    """The tangents that JAX hands to a primitive, as a `Rule` takes them."""
    return [None if type(x) is ad.Zero else x for x in tangents]


# JAX drops a `custom_jvp` from the forward pass of a `scan` that it differentiates in reverse mode.
# A second derivative then sees the bare function, and is wrong. A primitive keeps its rule.
_ruled_p = Primitive("with_rule")
_ruled_p.multiple_results = True


def _bind(function: Callable[..., list[Array]], rule: Rule, leaves: Sequence[Array]) -> list[Array]:
    traced = jax.make_jaxpr(function)(*leaves)
    call = functools.partial(jax.core.eval_jaxpr, traced.jaxpr, traced.consts)
    return _ruled_p.bind(*leaves, call=call, rule=rule, results=tuple(traced.out_avals))


def _evaluate(*leaves: Array, call: Callable[..., list[Array]], **_: Any) -> list[Array]:
    return call(*leaves)


def _differentiate(leaves: Any, tangents: Any, *, rule: Rule, results: Any, **_: Any) -> Any:
    values, changes = rule(list(leaves), without_zeros(tangents))
    zeros = [ad.Zero(result.to_tangent_aval()) for result in results]
    return values, [zero if change is None else change for change, zero in zip(changes, zeros)]


def _batch(leaves: Any, axes: Any, *, call: Callable, rule: Rule, **_: Any) -> Any:
    values = _bind(jax.vmap(call, tuple(axes)), jax.vmap(rule, (list(axes), list(axes))), leaves)
    return values, [0] * len(values)


_ruled_p.def_impl(_evaluate)
_ruled_p.def_abstract_eval(lambda *leaves, results, **_: results)
mlir.register_lowering(_ruled_p, mlir.lower_fun(_evaluate))
ad.primitive_jvps[_ruled_p] = _differentiate
batching.primitive_batchers[_ruled_p] = _batch


def with_rule(function: Callable[..., T], rule: Rule, *arguments: PyTree) -> T:
    """`function(*arguments)`, whose derivative is `rule`. Neither may close over a traced array.

    A second derivative differentiates the rule. So the rule must get the result by this same call,
    and not from values whose derivatives were stopped.
    """
    if not is_traced(arguments):
        return function(*arguments)
    leaves, structure = flatten(arguments)
    result_structure: Any = None

    def flat_function(*leaves: Array) -> list[Array]:
        nonlocal result_structure
        results, result_structure = flatten(function(*structure.unflatten(leaves)))
        return results

    def flat_rule(leaves: list[Array], tangents: list[Array | None]) -> tuple[list, list]:
        result, change = rule(structure.unflatten(leaves), structure.unflatten(tangents))
        return jax.tree.leaves(result), result_structure.flatten_up_to(change)

    results = _bind(flat_function, flat_rule, leaves)
    return result_structure.unflatten(results)


def by_jacobian(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, with every mode of derivative, though it has only the forward one.

    The rule takes the whole Jacobian by the arrays that change, and multiplies by it, which JAX can
    transpose. So it suits a loop of unknown length with few inputs. The function must not close
    over a traced array, and must be holomorphic in complex ones.
    """

    def rule(arguments: PyTree, tangents: PyTree) -> tuple[T, T]:
        leaves, structure = flatten(arguments)
        changes = structure.flatten_up_to(tangents)
        moving = [i for i, change in enumerate(changes) if change is not None]
        ends = np.cumsum([jnp.size(leaves[i]) for i in moving])

        def with_jacobian(*arguments: PyTree) -> tuple[T, T]:
            def column(direction: Array) -> tuple[T, T]:
                parts: list[Array | None] = [None] * len(leaves)
                for i, part in zip(moving, jnp.split(direction, ends[:-1])):
                    parts[i] = part.reshape(shapes[i].shape).astype(shapes[i].dtype)
                return push_forward(function, arguments, structure.unflatten(parts))

            return jax.vmap(column, out_axes=(None, -1))(jnp.eye(ends[-1]))

        shapes = [jax.typeof(leaf) for leaf in leaves]
        result, jacobian = by_jacobian(with_jacobian, *arguments)
        change = jnp.concatenate([jnp.ravel(changes[i]) for i in moving])

        def times_change(value: Array, columns: Array) -> Array:
            # A derivative that JAX knows to be zero would not show that the value has failed.
            return jnp.where(jnp.isnan(value), jnp.nan, 1) * (columns @ change)

        return result, jax.tree.map(times_change, result, jacobian)

    return with_rule(function, rule, *arguments)


def first_order_only(tree: T, what: str) -> T:
    """The same values with their first derivative. A second one raises a `TypeError`.

    It guards every result whose derivative is taken with something held fixed, such as a basis or
    an eigenvector. `what` names that result.
    """
    leaves, structure = flatten(tree)
    traced = {i: leaf for i, leaf in enumerate(leaves) if is_traced(leaf)}

    def refuse(*_: PyTree) -> Any:
        raise TypeError(
            f"{what} has first derivatives only. For second ones, take differences of the gradient."
        )

    def rule(arguments: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        # As a factor of the tangents, the refusal cannot be pruned from a gradient.
        one = with_rule(lambda _: jnp.ones((), bool), refuse, *arguments)
        return arguments[0], jax.tree.map(lambda change: one * change, tangents[0])

    guarded = with_rule(lambda values: values, rule, traced)
    return structure.unflatten([guarded.get(i, leaf) for i, leaf in enumerate(leaves)])


def variation(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return with_rule(jnp.zeros_like, lambda values, tangents: (variation(*values), tangents[0]), x)
