"""The nonlinear terms as C. A new kind of form registers its own `kernel`."""

import functools
import math
import operator
import textwrap
from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._model import (
    Elements,
    Embedded,
    Form,
    Hadamard,
    Mapped,
    Monomials,
    Pointwise,
    Remainder,
    System,
    Taylor,
    monomials,
)
from ..._support import along, pad_rows, real_dtype, to_device
from .expressions import Coefficients, Statements
from .text import Tables, function, template

_ARGUMENTS = "const double *x, double weight, double *f, double *jacobian"


@functools.singledispatch
def kernel(form: Form, n: int, tables: Tables, what: str) -> str:
    """The body of a C function of `x`, `weight`, `f` and `jacobian`.

    It adds `weight` times the form's value at `x` to `f`. Unless `jacobian` is null, it adds
    `weight` times the derivative to that N x N matrix, which is stored by columns.
    """
    raise ValueError(f"`system` cannot be exported: {what} has a {type(form).__name__} term.")


@kernel.register
def _elements(form: Elements, n: int, tables: Tables, what: str) -> str:
    raise ValueError(
        f"`system` cannot be exported: {what} evaluates the function `{form.name}` on "
        f"{form.rows:,} element(s), and no C is written for `elements`. Only a force that is a "
        "polynomial in the states can be exported, once a reduction has made tensors of it."
    )


@kernel.register
def _monomials(form: Monomials, n: int, tables: Tables, what: str) -> str:
    tensor = np.asarray(form.tensor, float).T
    used = np.union1d(np.nonzero(tensor)[0], [0])  # C has no empty arrays.
    return template(
        "monomials.c",
        count=len(used),
        degree=form.degree,
        tensor=tables.add(tensor[used], what),
        indices=tables.add(monomials(n, form.degree)[0][used], f"the monomials of {what}"),
    )


def _by_rows(
    file: str, form: Hadamard | Pointwise, n: int, tables: Tables, what: str, **code: str
) -> str:
    """The kernel of L g(A_1 x, ..., A_k x), which goes through the rows of the A_i."""
    factors = np.stack([tables.dense(factor, what) for factor in form.factors], axis=1)
    left = np.eye(n) if form.left is None else tables.dense(form.left, what)
    return template(
        file,
        count=len(factors),
        arguments=len(form.factors),
        factors=tables.add(factors, f"the factors of {what}"),
        left=tables.add(left.T, what),
        **code,
    )


@kernel.register
def _hadamard(form: Hadamard, n: int, tables: Tables, what: str) -> str:
    if form.degree > 1:
        return _by_rows("hadamard.c", form, n, tables, what)
    left = np.eye(n) if form.left is None else tables.dense(form.left, what)
    matrix = left @ tables.dense(form.factors[0], what)
    return kernel(Monomials(to_device(matrix), 1), n, tables, what)


@kernel.register(Taylor)
def _as_tensor(form: Form, n: int, tables: Tables, what: str) -> str:
    tables.check_size(n * math.comb(n + form.degree - 1, form.degree), what)
    identity = to_device(np.eye(n, dtype=real_dtype()))
    return kernel(cast(Form, form.project(identity, identity)), n, tables, what)


@kernel.register
def _pointwise(form: Pointwise, n: int, tables: Tables, what: str) -> str:
    count, tangent = len(form.factors), np.asarray(form.tangent)

    def remainder(z: Array) -> Array:
        """g(z) - g(0) - g'(0) z, since K has the slope at rest."""
        return form.function(*z) - tangent[0] - sum(map(operator.mul, tangent[1:], z))

    def block(formulas: dict[str, Callable[[Array], Array]]) -> str:
        code, z = Statements(tables), [f"z[{k}]" for k in range(count)]
        name = f"`{form.name}` in {what}"
        uses = [use.format(code.call(f, z, name)) for use, f in formulas.items()]
        return "\n        ".join(["    {", *code.lines(), *uses]) + "\n    }"

    value = block({"add_scaled(N, weight * {}, column, f);": remainder})
    slopes = {f"slopes[{k}] = {{}};": along(remainder, e) for k, e in enumerate(jnp.eye(count))}
    return _by_rows("pointwise.c", form, n, tables, what, value=value, slopes=block(slopes))


@kernel.register(Remainder)
def _traced(form: Form, n: int, tables: Tables, what: str) -> str:
    states = [f"x[{i}]" for i in range(n)]
    direction = [f"direction[{i}]" for i in range(n)]

    def force(x: Array) -> Array:
        return form.apply([x])

    def slope(both: Array) -> Array:
        return along(force, both[n:])(both[:n])

    def block(f: Callable[[Array], Array], arguments: list[str], target: str) -> str:
        code = Statements(tables)
        entries = code.entries(f, arguments, f"`{cast(Remainder, form.core).name}` in {what}")
        sums = [f"{target}[{i}] += weight * {entry};" for i, entry in enumerate(entries)]
        return "\n    ".join([*code.lines(), *sums])

    value = block(force, states, "f")
    return template("remainder.c", value=value, slope=block(slope, states + direction, "column"))


@kernel.register
def _mapped(form: Mapped, n: int, tables: Tables, what: str) -> str:
    if isinstance(form.core, Elements):
        return kernel(form.core, n, tables, what)
    if not isinstance(form.form, Monomials) or form.T.shape[0] > n:
        return _as_tensor(form, n, tables, what)
    # A tensor in the model's own states would be larger, and could lose all its digits.
    T = pad_rows(tables.dense(form.T, what), n)
    return template(
        "coordinates.c",
        map=tables.add(T.T, f"the coordinates of {what}"),
        transposed=tables.add(T, f"the coordinates of {what}"),
        term=textwrap.indent(kernel(form.form.resized(n), n, tables, what).rstrip(), "    "),
    )


@kernel.register
def _embedded(form: Embedded, n: int, tables: Tables, what: str) -> str:
    if isinstance(form.core, Elements):
        return kernel(form.core, n, tables, what)
    return (_as_tensor if form.is_polynomial else _traced)(form, n, tables, what)


def term_functions(system: System, tables: Tables, coefficients: Coefficients) -> list[str]:
    """A C function for each form, and `add_terms`, which sums them as `kernel` describes."""
    groups = [("H", "", system.H)]
    groups += [(f"N[{j}]", f"u[{j}] * ", terms) for j, terms in enumerate(system.N)]
    functions, calls = [], ["(void)u;"]
    for what, drive, terms in groups:
        for coefficient, form in (pair for t in terms for pair in zip(t.coefficients, t.forms)):
            name, body = f"term{len(calls)}", kernel(form, system.order, tables, what)
            functions.append(function(f"{name}({_ARGUMENTS})", body.splitlines()))
            calls.append(f"{name}(x, {drive}{coefficients.add(coefficient, what)}, f, jacobian);")
    arguments = "const model *s, const double *x, const double *u, double *f, double *jacobian"
    return [*functions, function(f"add_terms({arguments})", calls)]
