"""The matrices of the linear part, by the function of s that multiplies them."""

import numpy as np
import scipy.sparse as sp

from ..._linalg import SMALL
from ..._support import AnyArray, HostMatrix
from ..sums import MatrixSum, PowerOfS, sum_by_factor
from ..system import System
from .limits import USE_NATIVE

_ONE, _S, _S2 = map(PowerOfS, range(3))


def _no_names(reason: str) -> ValueError:
    return ValueError(
        f"`system` is not a first-order, second-order, delay or fractional model: {reason}. "
        + USE_NATIVE
    )


def _by_factor(total: MatrixSum, p: AnyArray, name: str) -> dict[PowerOfS, HostMatrix]:
    for function in (f for c in total.coefficients for f in c.functions if f.uses_s):
        raise _no_names(f"its {name} depends on s through the function `{function.name}`")
    return sum_by_factor(total, p)


def linear_part(system: System, p: AnyArray) -> dict[str, HostMatrix]:
    K, B, C = (_by_factor(getattr(system, name), p, name) for name in "KBC")
    shape = (system.n_outputs, system.n_inputs)
    if system.D is not None:
        D = _by_factor(system.D, p, "D")
    else:
        D = {_ONE: np.zeros(shape) if min(shape) <= SMALL else sp.csr_array(shape)}
    for name, parts in (("B", B), ("C", C), ("D", D)):
        if set(parts) - ({_ONE, _S, _S2} if name == "C" and _S2 in K else {_ONE}):
            raise _no_names(f"its {name} depends on s")

    def pop(parts: dict[PowerOfS, HostMatrix], *factors: PowerOfS) -> list[HostMatrix]:
        like = next(iter(parts.values()))
        zeros = sp.csr_array if sp.issparse(like) else np.zeros
        return [parts.pop(factor) if factor in parts else zeros(like.shape) for factor in factors]

    described = ", ".join(map(_describe, K))
    if _S2 in K:
        accelerations = {"Ca": C[_S2]} if _S2 in C else {}
        matrices = [*pop(K, _S2, _S, _ONE), B[_ONE], *pop(C, _ONE, _S), D[_ONE]]
        result = dict(zip(("M", "D", "K", "B", "C", "Cv", "feedthrough"), matrices))
        result |= accelerations
    else:
        integrals = [f for f in K if f.alpha is not None and f.tau is None]
        fractional = len(integrals) == 1 and set(K) <= {_S, *integrals}
        E, A = pop(K, _S, integrals[0] if fractional else _ONE)
        result = {"E": E, "A": -A, "B": B[_ONE], "C": C[_ONE], "D": D[_ONE]}
        if fractional:
            result["alpha"] = np.asarray(integrals[0].alpha)
        if delayed := [f for f in K if f[:2] == _ONE[:2]]:
            result["delays"] = np.array([f.tau for f in delayed])
            result |= {f"Ad{i + 1}": -K.pop(f) for i, f in enumerate(delayed)}
    if K:
        raise _no_names(f"its K has the terms {described}")
    return result


def _describe(factor: PowerOfS) -> str:
    exponent, tau = factor.exponent, factor.tau
    parts = [] if exponent == 0 else ["s" if exponent == 1 else f"s^{exponent:g}"]
    return " ".join(parts + ([] if tau is None else [f"exp(-{tau:g} s)"])) or "1"
