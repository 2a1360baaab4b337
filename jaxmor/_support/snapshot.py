"""A user's function, frozen as it is now.

JAX caches by a function's identity, so it would miss a change in a constant that it reads.
A snapshot is compared by content, and the arrays that the function closes over become leaves.
"""

import copy
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, ArrayLike, PyTree

_DEEPEST_RULE = 6
"""Custom derivatives can nest without end. Deeper ones count as unequal, which only recompiles."""


def _rule(line: JaxprEqn, outer: tuple[Hashable, ...]) -> Hashable:
    """What a custom derivative computes. The function itself is wrapped anew at each trace."""
    tangents = len(line.invars) - line.params["num_consts"]
    try:
        traced = line.params["jvp_jaxpr_fun"].call_wrapped(*[False] * tangents)
    except Exception as error:  # A rule may refuse, and then no derivative can be taken.
        return type(error).__name__
    # A rule may call its own function, and is then known from the level before.
    outline = _fingerprint(traced, None)
    if outline in outer:
        return outer.index(outline)
    return _fingerprint(traced, (*outer, outline)) if len(outer) < _DEEPEST_RULE else object()


def _fingerprint(value: Any, rules: tuple[Hashable, ...] | None = ()) -> Any:
    """A hashable value that is equal for programs with the same values and derivatives.

    `rules` are the custom derivatives that enclose the value; with `None`, all are left out.
    """
    # Newer versions of JAX have one class for both.
    if isinstance(value, ClosedJaxpr) and not isinstance(value, Jaxpr):
        return _fingerprint((value.jaxpr, value.consts), rules)
    if isinstance(value, Jaxpr):
        numbers: dict[Any, int] = {}

        def name(v: Any) -> Any:
            if isinstance(v, Literal):
                return v.aval, np.asarray(v.val).tobytes()
            return v.aval, numbers.setdefault(v, len(numbers))

        lines: list[Any] = [tuple(map(name, [*value.constvars, *value.invars]))]
        for line in value.eqns:
            params = dict(line.params)
            if params.pop("jvp_jaxpr_fun", None) is not None and rules is not None:
                lines.append(_rule(line, rules))
            lines += [line.primitive, _fingerprint(list(params.items()), rules)]
            lines += map(name, line.invars + line.outvars)
        return *lines, *map(name, value.outvars), _fingerprint(getattr(value, "consts", ()))
    if isinstance(value, list | tuple):
        return tuple(_fingerprint(part, rules) for part in value)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def _is_number(variable: Any) -> bool:
    """Whether it is a real scalar in the program's text, which any float can hold."""
    if not isinstance(variable, Literal) or np.ndim(variable.val):
        return False
    kind = np.asarray(variable.val).dtype.kind
    return kind == "f" or (kind == "i" and abs(int(variable.val)) < 2**24)


def _with_numbers(jaxpr: Jaxpr, numbers: Any) -> Jaxpr:
    """The program with these values, which may be traced, in place of its own numbers."""
    values = iter(numbers)

    def changed(variable: Any) -> Any:
        if not _is_number(variable):
            return variable
        return Literal(next(values).astype(variable.aval.dtype), variable.aval)

    lines = [line.replace(invars=list(map(changed, line.invars))) for line in jaxpr.eqns]
    return jaxpr.replace(eqns=lines)


@dataclasses.dataclass(frozen=True, repr=False)
class _Program:
    """A traced function, compared by content: a lambda written anew compiles nothing."""

    key: Hashable
    jaxpr: Jaxpr = dataclasses.field(compare=False)


class Snapshot(eqx.Module):
    """Call it with arguments of the shapes that it was taken with."""

    program: _Program = eqx.field(static=True)
    constants: list[Any]
    numbers: Any
    """The values of the program's own numbers, if they have been set free."""

    def __init__(self, function: Callable[..., PyTree], *example: PyTree):
        traced = jax.make_jaxpr(lambda *given: jnp.asarray(function(*given)))(*example)
        bare = getattr(traced.jaxpr, "with_consts", lambda _: traced.jaxpr)([])
        self.program = _Program(_fingerprint(bare), bare)
        # A NumPy array could still be changed in place.
        self.constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in traced.consts]
        self.numbers = None

    def with_free_numbers(self) -> "Snapshot":
        """The same function, with the Python numbers in it as data, so that others compile nothing.

        Those inside a `jit` or a loop of its own remain code.
        """
        jaxpr = self.program.jaxpr
        operands: list[Any] = [variable for line in jaxpr.eqns for variable in line.invars]
        numbers = [float(variable.val) for variable in operands if _is_number(variable)]
        if not numbers:
            return self
        key = _fingerprint(_with_numbers(jaxpr, np.zeros(len(numbers))))
        freed = copy.copy(self)
        vars(freed).update(program=_Program(key, jaxpr), numbers=np.array(numbers))
        return freed

    @property
    def result(self) -> jax.core.ShapedArray:
        """The shape and dtype of the value."""
        return cast(jax.core.ShapedArray, self.program.jaxpr.outvars[0].aval)

    def key(self) -> Hashable:
        """A hashable value that also changes with the constants."""
        return self.program, _fingerprint([self.constants, self.numbers])

    def __call__(self, *arguments: ArrayLike | None) -> Array:
        jaxpr, given = self.program.jaxpr, [x for x in arguments if x is not None]
        if self.numbers is not None:
            jaxpr = _with_numbers(jaxpr, self.numbers)
        slots: Any = jaxpr.invars[len(jaxpr.invars) - len(given) :]
        given = [jnp.asarray(x, slot.aval.dtype) for x, slot in zip(given, slots)]
        return jax.core.eval_jaxpr(jaxpr, self.constants, *given)[0]
