"""The Petrov-Galerkin projection of a system, and of its states."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._linalg import Dense, Matrix
from .._model import (
    Coefficient,
    Form,
    MatrixSum,
    System,
    Term,
    check_tensor_size,
    degree_of,
    read_system,
    rebuild,
)
from .._support import (
    AnyArray,
    Numbers,
    add_up,
    as_numbers,
    epsilon,
    is_traced,
    namespace,
    norm,
    ratio,
    stopped,
    to_device,
    variation,
)
from .hyperreduction import RowSampling, hyperreduce

Basis = Inexact[AnyArray, "n r"]
Part = TypeVar("Part")


class Realization(NamedTuple):
    """A reduced system, and the bases that it was projected on."""

    system: System
    V: Basis
    W: Basis


def check_order(system: System, order: int) -> None:
    """Refuse an order whose tensors would not fit, before any work is done."""
    check_tensor_size(order, degree_of(system))


def _read_basis(basis: Numbers, name: str, n: int) -> Basis:
    if hasattr(basis, "rom"):
        raise TypeError(f"`{name}` must be an array. Pass the reduction's `.V` and `.W`.")
    columns = as_numbers(basis, name)
    columns = columns[:, None] if columns.ndim == 1 else columns
    if columns.ndim != 2 or len(columns) != n or not 0 < columns.shape[1] <= n:
        raise ValueError(
            f"`{name}` must have {n} rows, one per state, and one column per basis vector. Got "
            f"shape {columns.shape}."
        )
    if not is_traced(columns):
        # The units of the states and the lengths of the vectors say nothing of dependence.
        unit = ratio(columns, norm(columns, 0))
        unit = ratio(unit, norm(unit, 1)[:, None])
        if (rank := np.linalg.matrix_rank(unit, rtol=columns.shape[1] * epsilon())) < len(unit.T):
            raise ValueError(
                f"The {len(unit.T)} columns of `{name}` span only {rank} dimension(s), so the "
                "reduced K would be singular."
            )
    return columns


def project(system: System, V: Numbers, W: Numbers | None = None) -> System:
    """The reduced system for `x = V @ x_r`, whose equations are multiplied by `W.T`.

    Each matrix A of K becomes `W.T @ A @ V`, B becomes `W.T @ B`, C becomes `C @ V`, and a
    nonlinear term f becomes `W.T @ f(V @ x_r)`. The transpose is a plain one. Nothing is checked
    against the full model, a `pointwise` term keeps all its rows, and `elements` all stay unless
    their force is a polynomial.

    It works under `jit`, `vmap` and `grad`, with derivatives to the system and to the bases. At a
    point where `K^-1 B` lies in the span of V and `K^-T C^T` in that of W, the response and its
    derivative to the system are those of the full model.

    This is the plain projection. What the automatic mode did beyond it, such as moving an unstable
    pole, is not repeated.

    Args:
        V: one basis vector in each column, such as the `.V` of an earlier result, or mode shapes.
        W: of the same shape. By default it is V, which is Galerkin's method.
    """
    system = read_system(system)
    V = _read_basis(V, "V", system.order)
    W = V if W is None else _read_basis(W, "W", system.order)
    if W.shape != V.shape:
        raise ValueError(f"`W` must have the shape {V.shape} of `V`, got {W.shape}.")
    return realize(system, V, W).system


def realize(
    system: System,
    V: Basis,
    W: Basis,
    sampling: RowSampling | None = None,
    *,
    count: int | Int[Array, ""] | None = None,
    linear: System | None = None,
    cheaply: bool = False,
) -> Realization:
    """`project` for checked bases, which every reduced model comes from.

    Args:
        sampling: how to hyper-reduce the terms that are no polynomials.
        count: the columns from this one on are zero. Their states are given the
            first state's own equation, so that K stays invertible while no input reaches them.
        linear: the linear part, where the search has projected it already.
        cheaply: store the terms for a few simulations, and not for the user.
    """
    check_order(system, V.shape[1])
    if linear is None:
        parts = project_linear(system, V, W, count)
    else:
        parts = {name: getattr(linear, name) for name in "KBCD"}

    def projected(form: Form) -> Form | Sequence[Form]:
        return (form.project_cheaply if cheaply else form.project)(cast(Array, V), cast(Array, W))

    rom = rebuild(system, projected, **parts)
    return Realization(rom if sampling is None else hyperreduce(rom, sampling), V, W)


def project_linear(
    system: System, V: Basis, W: Basis, count: int | Int[Array, ""] | None = None
) -> dict[str, MatrixSum]:
    """The projected K, B and C by name. `count` is as in `realize`."""
    V = cast(Array, V)
    W = cast(Array, W)
    K = system.K.project(W, V)
    if count is not None and (is_traced(count) or count < V.shape[1]):
        xp = namespace(K, count)
        idle = xp.diag(xp.arange(V.shape[1]) >= count)
        blocks = (xp.asarray(matrix.data) for matrix in K.matrices)
        K = MatrixSum(K.coefficients, tuple(Dense(to_device(x + idle * x[0, 0])) for x in blocks))
    return {"K": K, "B": system.B.project(W, None), "C": system.C.project(None, V)}


def _shifted(
    coefficients: Sequence[Coefficient], parts: Sequence[Part], values: Sequence[Part]
) -> tuple[tuple[Coefficient, ...], tuple[Part, ...]]:
    """The sum of `coefficients[i] * parts[i]`, plus the constant that moves it to the `values`."""
    summands = []
    for kappa, part, value in zip(coefficients, parts, stopped(values)):
        if is_traced(kappa):
            rest = jax.tree.map(jnp.subtract, value, stopped(part))
            summands += [(kappa, part), (stopped(kappa), rest)]
        else:
            moving = jax.tree.map(lambda x, y: y + variation(x) if is_traced(x) else y, part, value)
            summands.append((kappa, moving))
    return tuple(zip(*summands))  # type: ignore[return-value]


def with_derivative_of(projected: System, rom: System) -> System:
    """The system that equals `rom`, and has the first derivative of `projected`.

    The automatic mode may have split off exact parts or moved a pole, which no projection does.
    Terms that are no polynomials keep their own derivative.
    """

    def total(moving: MatrixSum, known: MatrixSum) -> MatrixSum:
        return MatrixSum(*_shifted(moving.coefficients, moving.matrices, known.matrices))

    def term(moving: Term, known: Term) -> Term:
        if not known.is_polynomial:
            return known
        return Term(*_shifted(moving.coefficients, moving.forms, known.forms))

    K, B, C = map(total, (projected.K, projected.B, projected.C), (rom.K, rom.B, rom.C))
    H, *N = (list(map(term, *x)) for x in zip((projected.H, *projected.N), (rom.H, *rom.N)))
    D = rom.D
    if projected.D is not None and D is not None:
        own = len(projected.D.matrices)
        D = projected.D.plus(MatrixSum(D.coefficients[own:], D.matrices[own:]))
    return rebuild(rom, K=K, B=B, C=C, D=D, H=H, N=N)


class MassMatrix(NamedTuple):
    """The part of K with the highest power of s: E, or M."""

    matrices: tuple[Matrix, ...]
    gains: tuple[Inexact[AnyArray, ""], ...]


def mass_matrix(system: System, samples: Float[AnyArray, "count d"] | None) -> MassMatrix | None:
    """At the mean of the parameter samples; `None` if K names no power of s."""
    terms = [(c, m) for c, m in zip(system.K.coefficients, system.K.matrices) if c.is_monomial]
    power = max((c.power for c, _ in terms), default=0)
    if not power:
        return None
    p = None if samples is None else namespace(samples).asarray(samples).mean(axis=0)
    gains, matrices = zip(*((c.gain(p), matrix) for c, matrix in terms if c.power == power))
    return MassMatrix(matrices, gains)


def project_states(
    mass: MassMatrix | None, V: Basis, W: Basis, x: Inexact[AnyArray, "*states n"]
) -> Inexact[AnyArray, "*states r"]:
    """`(W^T E V)^-1 W^T E x`. States that a singular E does not determine are fitted to `x`."""
    xp = namespace(mass, V, W, x)
    V, W, x = jax.tree.map(xp.asarray, (V, W, x))
    rows = x.reshape(-1, len(V))
    sizes = norm(V, 0)
    fitted = ratio(xp.linalg.lstsq(ratio(V, sizes), rows.T)[0], sizes[:, None])
    if mass is not None:
        tests = add_up(xp.asarray(c) * m.multiply(W, True) for m, c in zip(*mass)).T
        small = ratio(tests @ V, sizes)
        scale = norm(small, 1)[:, None]
        scale = scale + np.sqrt(epsilon()) * scale.max()
        rest = ratio(tests @ (rows.T - V @ fitted), scale)
        change = xp.linalg.lstsq(ratio(small, scale), rest, np.sqrt(epsilon()))[0]
        fitted = fitted + ratio(change, sizes[:, None])
    return fitted.T.reshape(*x.shape[:-1], -1)
