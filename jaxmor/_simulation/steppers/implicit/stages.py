"""The implicit equations of one step, their solution, and its derivative."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from ...._model import Coefficient, Motion, System, force, terms_of, uses_velocity
from ...._support import Scalar, along, epsilon, push_forward, with_rule
from ...newton import iterate, peak
from ...problem import ParameterRows, apply, freeze, scheduled, terms, varies
from .preconditioner import Preconditioner, precondition
from .radau import NODES, lagrange, mix

_NEWTON_STEPS, _SLOWEST_RATE = 8, 0.5
"""Beyond these, a new Jacobian or a shorter step is cheaper than further iterations."""
_MOST_JACOBIANS = 60
"""For a fixed step, whose only alternative is to fail."""
_MOST_SWEEPS = 200
"""For a derivative's linear equations, which have no better Jacobian to turn to."""
_MILD_CHANGE, _ABRUPT_RATE = 0.2, 0.4
"""Newton's method contracts by about the share by which a stiff term's coefficient changes within
the step. Above the first the rate is measured. Above the second it is near `_SLOWEST_RATE`."""


def levels_used(system: System) -> int:
    """How many of `x, x'` the nonlinear terms take."""
    return 1 + uses_velocity(system)


def polynomial(
    system: System, X: Sequence[Array], U: Array, P: ParameterRows
) -> Inexact[Array, "k n"]:
    """The nonlinear terms at some times. `X` holds the states there, and the velocities."""
    # Without the barrier, XLA computes a state again for each monomial that reads it.
    X = jax.lax.optimization_barrier(list(X[: levels_used(system)]))
    return jax.vmap(lambda x, u, p: force(system, Motion(x[0], u, *x[1:]), p))(X, U, P)


class StageEquations(eqx.Module):
    """The equations `sum(K.matrices[i] (couplings[i] W)) = rhs + polynomial(base + reach W, U)`.

    With parameters `P` at the nodes, each row is scaled by the factors that change with time.
    """

    system: System
    couplings: Inexact[Array, "terms 3 3"]
    reach: Float[Array, "levels 3 3"]
    rhs: Inexact[Array, "3 n"]
    base: Inexact[Array, "levels 3 n"]
    U: Inexact[Array, "3 m"]
    P: ParameterRows

    @property
    def varying(self) -> list[Coefficient]:
        """The coefficients of the unknowns that change with time."""
        nonlinear = (c for term in terms_of(self.system) for c in term.coefficients)
        return [c for c in (*self.system.K.coefficients, *nonlinear) if varies(c)]

    @property
    def is_linear(self) -> bool:
        return not terms_of(self.system)

    @property
    def is_direct(self) -> bool:
        """Whether the preconditioner is exact. It is not for a delay shorter than the step,
        nor for coefficients that change within it."""
        delays = any(c.is_delay for c in self.system.K.coefficients)
        return self.is_linear and not delays and not self.varying

    def states(self, W: Array) -> list[Inexact[Array, "3 n"]]:
        return [base + mix(reach, W) for base, reach in zip(self.base, self.reach)]

    def residual(self, W: Array) -> Inexact[Array, "3 n"]:
        total = -self.rhs
        for i, (c, matrix) in enumerate(terms(self.system.K)):
            total += scheduled(c, self.P, mix(self.couplings[i], apply(matrix, W)))
        if self.is_linear:
            return total
        return total - polynomial(self.system, self.states(W), self.U, self.P)

    def preconditioner(self, W: Array) -> Preconditioner:
        x, *v = (level[1] for level in self.states(W))
        point = None if self.is_linear else Motion(x, self.U[1], *v)
        system = self.system
        couplings = self.couplings
        if self.P is not None:
            p = self.P[-1]
            pairs = zip(system.K.coefficients, couplings)
            couplings = jnp.stack([scheduled(c, p, coupling) for c, coupling in pairs])
            system = freeze(system, lambda c: c.gain(p))
        return precondition(system, couplings, self.reach, point, W.dtype)

    def usable_parameters(self) -> ParameterRows:
        """`P`; or its last row at all nodes, if it changes too much for one Jacobian to serve.

        That moves a jump to the start of its step. The step is of first order either way, and an
        adaptive method still measures its error against the true parameters.
        """
        if self.P is None or not self.varying:
            return self.P
        fixed = jax.lax.stop_gradient(self)
        gains = jnp.stack([jax.vmap(c.gain)(fixed.P) for c in fixed.varying])
        large = (jnp.abs(gains - gains[:, -1:]) > _MILD_CHANGE * jnp.abs(gains[:, -1:])).any()
        rate = jax.lax.cond(large, _contraction, lambda _: jnp.zeros(()), fixed)
        return jnp.where(rate <= _ABRUPT_RATE, self.P, self.P[-1])


def _contraction(stages: StageEquations) -> Float[Array, ""]:
    """The rate of Newton's method that the change of the parameters causes, by the power method."""
    P = cast(Array, stages.P)
    rest = jnp.zeros_like(stages.rhs)
    held = dataclasses.replace(stages, P=jnp.broadcast_to(P[-1], P.shape))
    inverse = stages.preconditioner(rest)

    def improve(error: Array, _: None) -> tuple[Array, Array]:
        error = inverse(along(lambda W: stages.residual(W) - held.residual(W), error)(rest))
        return error, peak(error)

    generic = np.cos(np.arange(rest.size) ** 2.0 + 1).reshape(rest.shape)
    sizes = jax.lax.scan(improve, rest + generic, length=3)[1]
    return jnp.sqrt(jnp.where(sizes[0] > 0, sizes[2] / sizes[0], 0))


def newton(
    stages: StageEquations, inverse: Preconditioner, guess: Array, tol: Scalar
) -> tuple[Inexact[Array, "3 n"], Bool[Array, ""]]:
    """Newton's method with a frozen Jacobian. Returns `W` and whether it converged."""
    if stages.is_direct:
        W = inverse(stages.rhs)
        return W, jnp.isfinite(W.sum())

    def size(step: Array, W: Array) -> tuple[Array, Array]:
        return peak(mix(stages.reach[0], step)), peak(stages.states(W)[0])

    result = iterate(
        lambda W: inverse(stages.residual(W)), size, guess, tol, _NEWTON_STEPS, _SLOWEST_RATE
    )
    return result.x, result.converged


def _full_newton(stages: StageEquations, guess: Array, tol: Scalar) -> tuple[Array, Array]:
    """Renew the Jacobian whenever convergence is slow, for a step that cannot be shortened."""

    def attempt(carry: PyTree[Array]) -> PyTree[Array]:
        W, _, count = carry
        return *newton(stages, stages.preconditioner(W), W, tol), count + 1

    start = guess, jnp.array(False), jnp.array(0)
    return jax.lax.while_loop(
        lambda carry: ~carry[1] & (carry[2] < _MOST_JACOBIANS), attempt, start
    )[:2]


@functools.partial(jax.checkpoint, policy=jax.checkpoint_policies.save_only_these_names("stages"))
def solve(
    stages: StageEquations, guess: Array, tol: Scalar, inverse: Preconditioner | None = None
) -> tuple[Inexact[Array, "3 n"], Bool[Array, ""]]:
    """`W`, differentiable by the implicit rule, and whether it converged.

    A linear system may bring its `inverse`. Reverse mode stores only `W`, and factors again.
    """
    fixed, guess, tol = jax.lax.stop_gradient((stages, guess, tol))
    if stages.is_linear and not stages.varying:
        W, converged = newton(fixed, inverse or fixed.preconditioner(guess), guess, tol)
    else:
        W, converged = _full_newton(fixed, guess, tol)
    if jnp.iscomplexobj(W):  # JAX cannot store a named complex array.
        W = jax.lax.complex(checkpoint_name(W.real, "stages"), checkpoint_name(W.imag, "stages"))
    else:
        W = checkpoint_name(W, "stages")
    return implicit(stages, W, inverse), converged


def implicit(stages: StageEquations, W: Array, inverse: Preconditioner | None) -> Array:
    """The solution `W`, with the derivative `dW = -R_W^-1 dR` of the residual R, to any order."""
    return with_rule(lambda stages, W, inverse: W, _implicit_rule, stages, W, inverse)


def _implicit_rule(arguments: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    stages, found, inverse = arguments
    W = implicit(stages, found, inverse)
    inverse = inverse or jax.lax.stop_gradient(stages).preconditioner(found)

    def linear_solve(operator: Callable[[Array], Array], b: Array, transpose: bool) -> Array:
        if stages.is_direct:
            return inverse(b, transpose)
        result = iterate(
            lambda v: inverse(operator(v) - b, transpose),
            lambda step, v: (peak(step), peak(v)),
            jnp.zeros_like(b),
            epsilon() ** 0.5,
            _MOST_SWEEPS,
            jnp.inf,
        )
        return jnp.where(result.converged, result.x, jnp.nan)

    _, change = push_forward(lambda stages: stages.residual(W), (stages,), tangents[:1])
    _, jacobian = jax.linearize(stages.residual, W)
    forward, backward = (functools.partial(linear_solve, transpose=t) for t in (False, True))
    return W, jax.lax.custom_linear_solve(jacobian, -change, forward, backward)


def predict(W: Array, piece: Inexact[Array, "4 n"], growth: Array | float) -> Inexact[Array, "3 n"]:
    """A guess for the next `W`, for a step `growth` times as long as that of `x = piece`."""
    # A polynomial that has just crossed a jump is a worse guess than none.
    calm = (peak(piece[-1] - piece[0]) < 0.3 * peak(piece[-1])) & (growth < 10)
    return jnp.where(calm, mix(lagrange(NODES, 1 + growth * NODES), W), 0)
