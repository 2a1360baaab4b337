"""JAX functions of a few numbers as C statements: the same formula, never a fit."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, Shaped

from ..._model import Coefficient
from .text import literal

Value: TypeAlias = Shaped[np.ndarray, "..."]
"""Numbers where they are known, and else C expressions, with the dtype `object`."""

_LIBM = "exp exp2 expm1 log log1p sqrt cbrt sin cos tan asin acos atan sinh cosh tanh asinh acosh"
_OPERATORS = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "div": "/"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_COMPARISONS |= {"and": "&&", "or": "||"}
_FORMULAS = {
    **{name: name + "({0})" for name in [*_LIBM.split(), "atanh", "erf", "erfc", "floor", "ceil"]},
    **{name: f"{{0}} {sign} {{1}}" for name, sign in (_OPERATORS | _COMPARISONS).items()},
    "neg": "-{0}",
    "abs": "fabs({0})",
    "square": "{0} * {0}",
    "rsqrt": "1 / sqrt({0})",
    "logistic": "1 / (1 + exp(-{0}))",
    "pow": "pow({0}, {1})",
    "integer_pow": "pow({0}, {y})",
    "atan2": "atan2({0}, {1})",
    # Unlike fmax and fmin, these hand on a NaN, as JAX does.
    "max": "{0} > {1} || isnan({0}) ? {0} : {1}",
    "min": "{0} < {1} || isnan({0}) ? {0} : {1}",
    "select_n": "{0} != 0 ? {2} : {1}",
    "sign": "({0} > 0) - ({0} < 0)",
    "one_minus_square": "(1 - {0}) * (1 + {0})",
    "convert_element_type": "{0}",
    "stop_gradient": "{0}",
}
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}
_MOVES = {"slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev", "copy"}
_JOINS, _PICKS = {"concatenate", "stack", "unstack", "split"}, {"dynamic_slice", "gather"}
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def _as_text(value: Value) -> Value:
    def write(number: float) -> str:
        if math.isnan(number):
            return "NAN"
        return f"({float(number)!r})".replace("inf", "INFINITY")

    return value if value.dtype == object else np.array(np.frompyfunc(write, 1, 1)(value), object)


class Statements:
    """Assignments to the entries of a C array `t`, in order."""

    def __init__(self) -> None:
        self.assignments: list[str] = []
        self.size = 0

    def lines(self) -> list[str]:
        return [f"double t[{self.size}];"] * bool(self.size) + self.assignments

    def call(self, f: Callable[[Array], Array], arguments: Sequence[str], what: str) -> str:
        """The expression for the scalar `f(arguments)`. An error calls the function `what`."""
        traced = jax.make_jaxpr(f)(np.zeros(len(arguments)))
        try:
            return _as_text(self._run(traced, [np.array(arguments, object)])[0]).item()
        except NotImplementedError as error:
            raise ValueError(
                f"`system` cannot be exported: its function {what} uses `{error}`, which has no "
                "formula in C. If it depends only on `p`, make its value a parameter of its own."
            ) from None

    def _run(self, closed: ClosedJaxpr, arguments: list[Value]) -> list[Value]:
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.constvars, map(np.asarray, closed.consts)))
        known.update(zip(jaxpr.invars[len(jaxpr.invars) - len(arguments) :], arguments))

        def read(v: Var | Literal) -> Value:
            return np.asarray(v.val) if isinstance(v, Literal) else known[v]

        for line in jaxpr.eqns:
            known.update(zip(line.outvars, self._apply(line, list(map(read, line.invars)))))
        return list(map(read, jaxpr.outvars))

    def _apply(self, line: JaxprEqn, values: list[Value]) -> list[Value]:
        name, options = line.primitive.name, line.params
        if name in _CALLS:
            return self._run(options[_CALLS[name]], values)
        if all(value.dtype != object for value in values):
            return _bind(line, values)
        if name in _MOVES | _JOINS or name in _PICKS and all(v.dtype != object for v in values[1:]):
            return _rearrange(line, values, 1 if name in _PICKS else len(values))
        result = cast(jax.core.ShapedArray, line.outvars[0].aval)
        kind = result.dtype.kind
        if kind != "f" and name not in _COMPARISONS:
            raise NotImplementedError(f"{name} to {'complex' if kind == 'c' else 'whole'} numbers")
        values = list(map(_as_text, values))
        if name in _REDUCTIONS:
            return [self._reduce(_REDUCTIONS[name], values[0], options["axes"])]
        if name == "dot_general" and values[0].ndim == 1 and not result.shape:
            return [self._reduce("add", self._each("mul", *values), (0,))]
        if name not in _FORMULAS or len(values) > 3:
            raise NotImplementedError(name)
        return [self._each(name, *values, **options)]

    def _each(self, operation: str, /, *values: Value, **options: object) -> Value:
        def assign(*operands: str) -> str:
            target, self.size = f"t[{self.size}]", self.size + 1
            formula = _FORMULAS[operation].format(*operands, **options)
            self.assignments.append(f"{target} = {formula};")
            return target

        return np.array(np.frompyfunc(assign, len(values), 1)(*values), object)

    def _reduce(self, operation: str, value: Value, axes: Sequence[int]) -> Value:
        if not value.size:
            raise NotImplementedError("a reduction of no numbers")
        for axis in sorted(axes, reverse=True):
            parts = np.moveaxis(value, axis, 0)
            value = functools.reduce(functools.partial(self._each, operation), parts)
        return np.array(value, object)


class Coefficients(Statements):
    """The factors of the coefficients that do not depend on s, which `init` computes from `p`."""

    def __init__(self, parameters: int):
        super().__init__()
        self.arguments, self.count = [f"p[{i}]" for i in range(parameters)], 0

    def add(self, coefficient: Coefficient, what: str) -> str:
        """The C expression that holds this coefficient's value after `init`."""
        if not math.isfinite(scale := float(coefficient.scale)):
            raise ValueError(f"`system` has NaN or Inf in a coefficient of {what}.")
        factors = [literal(scale), *(self.arguments[i] for i in coefficient.parameters)]
        for f in coefficient.functions:
            of_p = functools.partial(f, None)
            factors.append(self.call(of_p, self.arguments, f"`{f.name}` in {what}"))
        target, self.count = f"s->coefficients[{self.count}]", self.count + 1
        self.assignments.append(f"{target} = {' * '.join(factors)};")
        return target


def _bind(line: JaxprEqn, values: Sequence[Value]) -> list[Value]:
    with jax.ensure_compile_time_eval():
        result = line.primitive.bind(*values, **line.params)
    return list(map(np.asarray, result if line.primitive.multiple_results else [result]))


def _rearrange(line: JaxprEqn, values: list[Value], count: int) -> list[Value]:
    """An operation that only moves the entries of its first operands: let JAX move their places."""
    if line.params.get("fill_value") is not None and not np.isnan(line.params["fill_value"]):
        raise NotImplementedError("gather with a fill value")
    pool: list[str] = []
    places = []
    for value in values[:count]:
        places.append(np.arange(value.size, dtype=float).reshape(value.shape) + len(pool))
        pool.extend(_as_text(value).ravel())
    entries = np.array([*pool, "NAN"], object)
    moved = (np.nan_to_num(x, nan=-1).astype(int) for x in _bind(line, places + values[count:]))
    return [np.array(entries[x], object) for x in moved]
