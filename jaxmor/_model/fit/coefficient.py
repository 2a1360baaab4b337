"""A fitted function of p as a coefficient. It is numbers only, so that a file can hold it."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._support import AnyArray, namespace, real_dtype, to_device
from ..coefficients import Coefficient
from ..functions import UserFunction
from .basis import FitBasis

# The summands of a matrix share their basis, which this traces once for all of them.
_traced_basis = jax.jit(FitBasis.__call__, static_argnums=0)


class Fitted(eqx.Module):
    """A weighted sum of the functions of a basis."""

    basis: FitBasis = eqx.field(static=True)
    weights: Float[Array, " terms"]

    def __call__(self, p: Float[AnyArray, " d"]) -> Float[AnyArray, ""]:
        p = p[: len(self.basis.box.T)]
        if namespace(self.weights, p) is np:
            return self.basis(np.asarray(p, float)) @ np.asarray(self.weights)
        return _traced_basis(self.basis, p) @ self.weights


def fitted(basis: FitBasis, weights: Float[AnyArray, " terms"]) -> Coefficient:
    function = Fitted(basis, to_device(np.asarray(weights, real_dtype())))
    factor = UserFunction(function, "fit", False, False, True, len(basis.box.T), False)
    return Coefficient(functions=(factor,))
