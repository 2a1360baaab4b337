"""Functions of the parameters within a box: Chebyshev's polynomials times exponentials."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float, Int

from ..._support import AnyArray, namespace


def stretched(box: Float[np.ndarray, "2 d"], p: Float[AnyArray, "*rows d"]) -> AnyArray:
    """The logarithm of each parameter whose range is positive, and the others as they are."""
    xp, positive = namespace(p), box[0] > 0
    return xp.where(positive, xp.log(xp.where(positive, p, 1)), p)


def centred(box: Float[np.ndarray, "2 d"], p: Float[AnyArray, "*rows d"]) -> AnyArray:
    """The `stretched` parameters, mapped from the box to [-1, 1]. A fixed one is at 0."""
    lower, upper = stretched(box, box)
    slopes = 2 / np.where(upper > lower, upper - lower, np.inf)
    return (stretched(box, p) - (lower + upper) / 2) * slopes


@dataclasses.dataclass(frozen=True, eq=False)
class FitBasis:
    """The functions `exp(rates[t] · x) Π_i T_degrees[t, i](x_i)` of the `centred` parameters x.

    The T are Chebyshev's polynomials. For a positive parameter the exponential is a power of it.
    """

    box: Float[np.ndarray, "2 d"]
    rates: Float[np.ndarray, "terms d"]
    degrees: Int[np.ndarray, "terms d"]

    @functools.cached_property
    def _content(self) -> bytes:
        return np.r_[self.box.shape, *self.box, self.rates.ravel(), self.degrees.ravel()].tobytes()

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FitBasis) and self._content == other._content

    def __call__(self, p: Float[AnyArray, "*rows d"]) -> Float[AnyArray, "*rows terms"]:
        xp, x = namespace(p), centred(self.box, p)
        chebyshev = [xp.ones_like(x), x]
        for _ in range(1, self.degrees.max()):
            chebyshev.append(2 * x * chebyshev[-1] - chebyshev[-2])
        places = self.degrees * len(self.box.T) + np.arange(len(self.box.T))
        factors = xp.concatenate(chebyshev, axis=-1)[..., places]
        columns = (factors[..., i] for i in range(len(self.box.T)))
        return functools.reduce(xp.multiply, columns, xp.exp(x @ self.rates.T))
