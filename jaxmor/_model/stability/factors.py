"""Reading a user's function of s as `gain(p) s**power exp(-tau(p) s)`.

The function's own program is run on a symbol for s. So no value is guessed from samples, the
result is the same in any units, and p may be traced.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Float, PyTree

from ..._support import AnyArray, complex_dtype, is_traced
from ..coefficients import Coefficient
from ..functions import UserFunction

_UNCHANGED = ("convert_element_type", "reshape", "squeeze", "broadcast_in_dim", "copy")
"""Operations that leave a single number what it is."""


class _Form(NamedTuple):
    gain: Any
    power: int = 0
    tau: Any = None

    def times(self, other: "_Form") -> "_Form":
        taus = [x.tau for x in (self, other) if x.tau is not None]
        return _Form(self.gain * other.gain, self.power + other.power, sum(taus) if taus else None)


class _OtherForm(Exception):
    """The function depends on s in another way."""


def _apply(line: JaxprEqn, inputs: list[Any]) -> _Form:
    name = line.primitive.name
    if any(getattr(x.aval, "size", 0) != 1 for x in line.outvars):
        raise _OtherForm
    a, *rest = (x if isinstance(x, _Form) else _Form(jnp.reshape(x, ())) for x in inputs)
    b = rest[0] if rest else _Form(0)
    plain = a.tau is None and b.tau is None
    if name in _UNCHANGED and jnp.iscomplexobj(np.zeros(0, line.outvars[0].aval.dtype)):  # type: ignore[attr-defined]
        return a
    if name in ("mul", "neg", "square"):
        return a.times({"mul": b, "neg": _Form(-1), "square": a}[name])
    if name == "div" and b.power <= a.power and b.tau is None:
        return a.times(_Form(1 / b.gain, -b.power))
    if name == "integer_pow" and (y := line.params["y"]) > 0:
        return _Form(a.gain**y, a.power * y, None if a.tau is None else a.tau * y)
    if name == "exp" and plain and a.power == 1:
        return _Form(1.0, 0, -a.gain)
    if name in ("add", "sub"):
        # `UserFunction` adds `0j` to s, to make it complex.
        if isinstance(zero := line.invars[1], Literal) and not np.any(zero.val):
            return a
        if plain and a.power == b.power:
            return _Form(a.gain + b.gain * (1 if name == "add" else -1), a.power)
    raise _OtherForm


def _run(program: Any, arguments: list[Any]) -> list[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.constvars, program.consts)) | dict(zip(jaxpr.invars, arguments))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for line in jaxpr.eqns:
        inputs = list(map(read, line.invars))
        if line.primitive.name in ("jit", "pjit"):
            outputs = _run(line.params["jaxpr"], inputs)
        elif any(isinstance(x, _Form) for x in inputs):
            outputs = [_apply(line, inputs)]
        else:
            alone = jaxpr.replace(
                constvars=[],
                invars=[x for x in line.invars if not isinstance(x, Literal)],
                outvars=line.outvars,
                eqns=[line],
            )
            outputs = jax.core.eval_jaxpr(alone, [], *map(read, alone.invars))
        values.update(zip(line.outvars, outputs))
    return list(map(read, jaxpr.outvars))


def _read(function: UserFunction, p: Float[AnyArray, " d"]) -> Coefficient:
    # With a complex factor in the exponent it would be no delay, and a traced one cannot be told.
    if function.uses_s and function.is_real:
        try:
            program = jax.make_jaxpr(lambda s, p: function(s, p))(np.zeros((), complex_dtype()), p)
            (form,) = _run(program, [_Form(1.0, 1), p])
        except _OtherForm:
            form = None
        if isinstance(form, _Form):
            gain, tau = (
                x if x is None else jnp.real(x) if is_traced(x) else np.asarray(np.real(x))
                for x in (form.gain, form.tau)
            )
            return Coefficient(gain, power=form.power, tau=tau)
    return Coefficient(functions=(function,))


def with_delays(system: PyTree, p: Float[AnyArray, " d"]) -> PyTree:
    """At this p, with each function of s that is a delay or a power written as one. If there is
    none, the result is `system` itself."""
    found = []

    def is_coefficient(x: object) -> bool:
        return isinstance(x, Coefficient)

    def rewrite(c: Any) -> Any:
        if not (is_coefficient(c) and c.is_opaque):
            return c
        product = Coefficient(c.scale, c.parameters, c.power, c.alpha, c.tau)
        for function in c.functions:
            product = product * _read(function, p)
        found.append(len(product.functions) < len(c.functions))
        return product

    result = jax.tree.map(rewrite, system, is_leaf=is_coefficient)
    return result if any(found) else system
