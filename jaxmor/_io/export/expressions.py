"""JAX functions of a few numbers as C statements: the same formula, never a fit.

Every value is a double, which holds truth values and whole numbers up to 2^53 exactly. Loops of a
fixed length are unrolled, and every branch is computed, so the C is one list of assignments.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, ArrayLike, Shaped

from ..._model import Coefficient
from . import formulas
from .text import Tables, literal

Value: TypeAlias = Shaped[np.ndarray, "..."]
"""Numbers where they are known, and else C expressions, with the dtype `object`."""

MAX_ASSIGNMENTS = 2**17
"""Their values are on the stack, and then take 1 MB of it."""

_CALLS = {"jit": "jaxpr", "pjit": "jaxpr"}
_CALLS |= dict.fromkeys(["custom_jvp_call", "custom_vjp_call", "closed_call"], "call_jaxpr")
_MOVES = {"slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev", "copy", "tile"}
_MOVES |= {"concatenate", "stack", "unstack", "split", "pad", "scatter", "dynamic_update_slice"}
_INDICES = {"scatter": slice(1, 2), "dynamic_update_slice": slice(2, None)}
"""The operands of a move that say where to, which must be known."""


def _as_text(value: Value) -> Value:
    write = np.frompyfunc(lambda number: f"({literal(float(number))})", 1, 1)
    return value if value.dtype == object else np.array(write(value), object)


def _aval(variable: Var | Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, variable.aval)


def _stack(parts: Sequence[Value], axis: int = 0) -> Value:
    known = all(part.dtype != object for part in parts)
    return np.stack(parts if known else list(map(_as_text, parts)), axis)


def _unstack(value: Value, axis: int = 0) -> list[Value]:
    return [np.array(part, value.dtype) for part in np.moveaxis(value, axis, 0)]


class Statements:
    """Assignments to the entries of a C array `t`, in order."""

    def __init__(self, tables: Tables) -> None:
        self.tables, self.size, self.what = tables, 0, ""
        self.assignments: list[str] = []
        self.arrays: dict[str, str] = {}
        """The names of the local arrays, by their entries."""

    def lines(self) -> list[str]:
        return [f"double t[{self.size}];", "(void)t;"] * bool(self.size) + self.assignments

    def call(self, f: Callable[[Array], Array], arguments: Sequence[str], what: str) -> str:
        """The expression for the scalar `f(arguments)`. An error calls the function `what`."""
        return self.entries(f, arguments, what).item()

    def entries(self, f: Callable[[Array], Array], arguments: Sequence[str], what: str) -> Value:
        """The expression for each entry of the array `f(arguments)`."""
        traced = jax.make_jaxpr(f)(np.zeros(len(arguments)))
        self.what = what
        try:
            return _as_text(self._run(traced, [np.array(arguments, object)])[0])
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
            if isinstance(v, Literal):
                return np.asarray(v.val, _aval(v).dtype)
            # An empty array is known, whatever it was cut from.
            return known[v] if known[v].size else known[v].astype(_aval(v).dtype)

        for line in jaxpr.eqns:
            known.update(zip(line.outvars, self._apply(line, list(map(read, line.invars)))))
        return list(map(read, jaxpr.outvars))

    def _apply(self, line: JaxprEqn, values: list[Value]) -> list[Value]:
        name, options = line.primitive.name, line.params
        if name in _CALLS:
            return self._run(options[_CALLS[name]], values)
        if all(value.dtype != object for value in values):
            return _bind(line, values)
        if name == "call_hi_primitive":  # Newer JAX puts off expanding `searchsorted` and others.
            expand = functools.partial(line.primitive.to_lojax, **options)  # type: ignore[attr-defined]
            return self._run(jax.make_jaxpr(expand)(*map(_aval, line.invars)), values)
        if any(_aval(v).dtype.kind == "c" for v in line.outvars):
            raise NotImplementedError(f"{name} to complex numbers")
        if name in _MOVES:
            return _rearrange(line, values)
        if name == "scan":
            return self._unroll(line, values)
        if name == "cond":
            results = [self._run(branch, values[1:]) for branch in options["branches"]]
            return [self._select(values[0], *cases) for cases in zip(*results)]
        if name == "sort" and options["num_keys"] == 1:
            return self._sort(values, options["dimension"])
        return [self._compute(line, values)]

    def _compute(self, line: JaxprEqn, values: list[Value]) -> Value:
        """An operation with one result."""
        name, options = line.primitive.name, line.params
        if name in ("gather", "dynamic_slice"):
            return self._look_up(line, *values)
        if name == "select_n":
            return self._select(*values)
        if name == "polynomial":  # Horner's rule.
            x, *factors = values
            return functools.reduce(
                lambda y, c: self._each("{0} * {1} + {2}", y, x, c), factors[::-1]
            )
        if name in ("argmin", "argmax"):
            return self._argument_of(name[3:], _unstack(values[0], *options["axes"]))
        operation = name.removeprefix("reduce_").removeprefix("cum")
        operation = {"sum": "add", "prod": "mul", "dot_general": "add"}.get(operation, operation)
        dtypes = _aval(line.invars[0]).dtype, _aval(line.outvars[0]).dtype
        if (formula := formulas.find(operation, options, *dtypes)) is None:
            raise NotImplementedError(name)
        each = functools.partial(self._each, formula)
        if name == "dot_general":
            values = [self._each("{0} * {1}", *_align(line, *values))]
            return functools.reduce(each, _unstack(values[0], -1))
        if name.startswith("reduce_"):
            for axis in sorted(options["axes"], reverse=True):
                values = [functools.reduce(each, _unstack(values[0], axis))]
            return values[0]
        if name.startswith("cum"):
            axis, way = options["axis"], -1 if options["reverse"] else 1
            parts = itertools.accumulate(_unstack(values[0], axis)[::way], each)
            return _stack(list(parts)[::way], axis)
        return each(*values)

    def _each(self, formula: str, *values: ArrayLike) -> Value:
        def assign(*operands: str) -> str:
            if self.size == MAX_ASSIGNMENTS:
                raise ValueError(
                    f"`system` is too large to export: its function {self.what} takes over "
                    f"{MAX_ASSIGNMENTS:,} operations. Shorten its loops."
                )
            target, self.size = f"t[{self.size}]", self.size + 1
            self.assignments.append(f"{target} = {formula.format(*operands)};")
            return target

        texts = (_as_text(np.asarray(value)) for value in values)
        return np.array(np.frompyfunc(assign, len(values), 1)(*texts), object)

    def _select(self, which: Value, result: Value, *cases: Value) -> Value:
        for i, case in enumerate(cases, 1):
            result = self._each(f"{{0}} >= {i} ? {{1}} : {{2}}", which, case, result)
        return result

    def _look_up(self, line: JaxprEqn, table: Value, *indices: Value) -> Value:
        """Indexing: JAX finds the places for the index 0, and the C adds index times stride."""
        zeros = [np.zeros(_aval(v).shape, _aval(v).dtype) for v in line.invars[1:]]
        (places,) = _bind(line, [np.arange(float(table.size)).reshape(table.shape), *zeros])
        starts = dict(enumerate(indices))
        if numbers := line.params.get("dimension_numbers"):
            columns = (np.expand_dims(x, numbers.offset_dims) for x in _unstack(indices[0], -1))
            starts = dict(zip(numbers.start_index_map, columns))
        lasts = np.subtract(table.shape, line.params["slice_sizes"])
        for axis, start in starts.items():
            clamped = self._each(formulas.CLAMP, 0, start, lasts[axis])
            stride = math.prod(table.shape[axis + 1 :])
            places = self._each(f"{{0}} + {stride} * {{1}}", places, clamped)
        result = self._each(self._array(table) + "[(int){0}]", places)
        if line.params.get("mode") == jax.lax.GatherScatterMode.FILL_OR_DROP:
            for axis, start in starts.items():
                formula = f"0 <= {{0}} && {{0}} <= {lasts[axis]} ? {{1}} : {{2}}"
                result = self._each(formula, start, result, line.params["fill_value"])
        return result

    def _array(self, table: Value) -> str:
        if table.dtype != object:
            return self.tables.add(table.astype(float), "a table of a function", finite=False)
        if (entries := ", ".join(table.ravel())) not in self.arrays:
            self.arrays[entries] = f"table{len(self.arrays)}"
            self.assignments.append(f"const double {self.arrays[entries]}[] = {{{entries}}};")
        return self.arrays[entries]

    def _unroll(self, line: JaxprEqn, values: list[Value]) -> list[Value]:
        """A `scan`, such as the bisection in `searchsorted`. What it maps has one more axis."""
        body, way = line.params["jaxpr"], -1 if line.params["reverse"] else 1
        n_whole = sum(x.ndim == inner.ndim for x, inner in zip(values, body.in_avals))
        n_carried = sum(_aval(v).ndim == y.ndim for v, y in zip(line.outvars, body.out_avals))
        constants, carry = values[: n_whole - n_carried], values[n_whole - n_carried : n_whole]
        mapped, outputs = list(map(_unstack, values[n_whole:])), []
        for k in range(line.params["length"])[::way]:
            results = self._run(body, [*constants, *carry, *(x[k] for x in mapped)])
            carry = results[:n_carried]
            outputs.append(results[n_carried:])
        return [*carry, *map(_stack, zip(*outputs[::way]))]

    def _argument_of(self, extreme: str, parts: list[Value]) -> Value:
        best, where = parts[0], np.zeros(parts[0].shape, int)
        for i, part in enumerate(parts[1:], 1):
            better = self._each(formulas.IMPROVES[extreme], part, best)
            best, where = self._select(better, best, part), self._select(better, where, np.array(i))
        return where

    def _sort(self, values: list[Value], axis: int) -> list[Value]:
        """Insertion sort by the first array. It is stable, and compares in a fixed order."""
        arrays = [_unstack(value, axis) for value in values]
        for i in range(len(arrays[0])):
            for j in range(i, 0, -1):
                swap = self._each(formulas.SORTS_BEFORE, arrays[0][j], arrays[0][j - 1])
                for x in arrays:
                    pair = x[j - 1 : j + 1]
                    x[j - 1], x[j] = self._select(swap, *pair), self._select(swap, *pair[::-1])
        return [_stack(x, axis) for x in arrays]


class Coefficients(Statements):
    """The factors of the coefficients that do not depend on s, which `init` computes from `p`."""

    def __init__(self, tables: Tables, parameters: int):
        super().__init__(tables)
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


def _align(line: JaxprEqn, *operands: Value) -> tuple[Value, Value]:
    """The factors of a `dot_general`, with the axes (batch, left, right, summed) to broadcast."""
    arranged, counts = [], []
    for x, summed, batch in zip(operands, *line.params["dimension_numbers"]):
        free = [axis for axis in range(x.ndim) if axis not in (*batch, *summed)]
        x = x.transpose(*batch, *free, *summed) if x.ndim else x
        arranged.append(x.reshape(*x.shape[: len(batch) + len(free)], -1))
        counts.append(len(free))
    left = np.expand_dims(arranged[0], tuple(range(-1 - counts[1], -1)))
    return left, np.expand_dims(arranged[1], tuple(range(len(batch), len(batch) + counts[0])))


def _rearrange(line: JaxprEqn, values: list[Value]) -> list[Value]:
    """An operation that only moves the entries of its operands: let JAX move their places."""
    indices = range(len(values))[_INDICES.get(line.primitive.name, slice(0))]
    pool: list[str] = []
    places = list(values)
    for i, value in enumerate(values):
        if i not in indices:
            places[i] = np.arange(value.size, dtype=float).reshape(value.shape) + len(pool)
            pool.extend(_as_text(value).ravel())
        elif value.dtype == object:
            raise NotImplementedError(f"{line.primitive.name} at a computed index")
    return [np.array(np.array(pool, object)[x.astype(int)], object) for x in _bind(line, places)]
