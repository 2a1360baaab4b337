"""JAX's elementwise operations as C expressions of the doubles {0}, {1}, ..."""

from collections.abc import Mapping

import jax
import numpy as np

CLAMP = "{1} < {0} ? {0} : {1} > {2} ? {2} : {1}"
SORTS_BEFORE = "{0} < {1} || (isnan({1}) && !isnan({0}))"
IMPROVES = {
    "min": "{0} < {1} || (isnan({0}) && !isnan({1}))",
    "max": "{0} > {1} || (isnan({0}) && !isnan({1}))",
}
"""Whether `argmin` or `argmax` prefers {0} to an earlier {1}."""

_LIBM = "exp exp2 expm1 log log2 log1p sqrt cbrt erf erfc floor ceil "
_LIBM += "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
_OPERATORS = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "div": "/"}
_OPERATORS |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_REAL = {
    **{name: name + "({0})" for name in _LIBM.split()},
    **{name: name + "({0}, {1})" for name in ["pow", "atan2", "nextafter"]},
    **{name: f"{{0}} {sign} {{1}}" for name, sign in _OPERATORS.items()},
    **dict.fromkeys(["fma", "fmuladd"], "fma({0}, {1}, {2})"),
    "neg": "-{0}",
    "abs": "fabs({0})",
    "rem": "fmod({0}, {1})",
    "square": "{0} * {0}",
    "rsqrt": "1 / sqrt({0})",
    "logistic": "1 / (1 + exp(-{0}))",
    # Unlike fmax and fmin, these hand on a NaN, as JAX does.
    "max": "{0} > {1} || isnan({0}) ? {0} : {1}",
    "min": "{0} < {1} || isnan({0}) ? {0} : {1}",
    "clamp": CLAMP,
    "lt_to": SORTS_BEFORE,
    "le_to": "{0} <= {1} || isnan({1})",
    "is_finite": "isfinite({0}) != 0",
    "sign": "({0} > 0) - ({0} < 0)",
    "one_minus_square": "(1 - {0}) * (1 + {0})",
    "convert_element_type": "{0}",
    "stop_gradient": "{0}",
}
_BY_KIND = {
    "f": _REAL,
    "i": _REAL | {"div": "{1} ? trunc({0} / {1}) : -1", "rem": "{1} ? fmod({0}, {1}) : {0}"},
    "b": _REAL
    | {"and": "{0} && {1}", "or": "{0} || {1}", "xor": "{0} != {1}", "not": "!{0}"}
    | {"convert_element_type": "{0} != 0"},
}
_OVERFLOWS = {"add", "sub", "mul", "neg", "square", "integer_pow", "convert_element_type"}
_EXACT = 2**53
"""Up to here, a double holds every whole number."""


def find(name: str, options: Mapping[str, object], given: np.dtype, result: np.dtype) -> str | None:
    """The formula of a primitive, for the dtypes of its first operand and of its result."""
    is_whole = result.kind in "iu"
    formula = _BY_KIND.get("i" if is_whole else result.kind, {}).get(name)
    if name == "integer_pow":
        formula = f"pow({{0}}, {options['y']})"
    if name == "round":
        to_even = options["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
        formula = "nearbyint({0})" if to_even else "round({0})"
    if is_whole and given.kind == "f" and name == "convert_element_type":
        low, high = max(np.iinfo(result).min, -_EXACT), min(np.iinfo(result).max, _EXACT)
        return f"isnan({{0}}) ? 0 : trunc({CLAMP.format(f'{low}.0', '{0}', f'{high}.0')})"
    if is_whole and name in _OVERFLOWS:
        return f"({result.name}_t)(int64_t)({formula})"
    return formula
