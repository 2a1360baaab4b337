"""`modes`: the lowest natural frequencies of a structure, with their damping and their shapes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model import MatrixSum, System, names_of, read_parameters, read_system
from ..._support import (
    AnyArray,
    Numbers,
    add_up,
    as_count,
    check_size,
    first_order_only,
    flatten,
    is_traced,
    namespace,
    real_dtype,
    serial_blas,
    stages,
    stopped,
    to_device,
    variation,
)
from .changes import changes
from .pencil import Roles, roles_of
from .spectrum import Spectrum, Terms

_PORTS_SHOWN = 6
"""Of the inputs, and of the outputs. Each takes a solve, and a column of the table."""
_LONG = 20_000
"""From this many states on, even the first stage is worth showing."""


class Modes(eqx.Module):
    """The lowest modes of a structure, by rising frequency."""

    omega: Float[Array, " count"]
    """The undamped frequencies in rad/s. That of a rigid motion is zero."""
    damping: Float[Array, " count"]
    """The ratios `x^T D x / (2 omega)`, plus half of a loss factor. A rigid motion has zero."""
    shapes: Float[Array, "count n"]
    """One in each row, with `x^T M x = 1`."""
    _shares: Float[Array, "count ports"]
    _ports: tuple[str, ...] = eqx.field(static=True)
    _n_inputs: int = eqx.field(static=True)
    """How many of those are inputs."""

    def __repr__(self) -> str:
        head = f"Modes of {self.shapes.shape[-1]:,} states"
        if is_traced(self) or self.omega.ndim > 1:
            return head
        return f"{head}, with their shares of each port's static deflection\n{table_of(self)}"


def table_of(found: Modes, with_ports: bool = True) -> str:
    omega = np.asarray(found.omega)
    ratios = np.asarray(found.damping)
    columns = [
        ["mode", *map(str, range(len(omega)))],
        ["Hz", *(f"{x / (2 * np.pi):.6g}" for x in omega)],
        ["rad/s", *(f"{x:.6g}" for x in omega)],
        ["damping", *(f"{100 * z:z.3g}%" if x else "rigid" for x, z in zip(omega, ratios))],
    ]
    shares = np.asarray(found._shares).T
    for j, (name, own) in enumerate(zip(found._ports, shares)):
        is_an_input_too = np.isclose(own, shares[: found._n_inputs]).all(axis=1).any()
        if with_ports and (j < found._n_inputs or not is_an_input_too):
            columns.append([name, *(f"{z:z.1%}" if x else "" for x, z in zip(omega, own))])
    aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("  ".join(["", *row]).rstrip() for row in zip(*aligned))


class _Found(NamedTuple):
    squares: Float[AnyArray, " count"]
    shapes: Float[AnyArray, "count n"]
    tests: Float[AnyArray, "count n"]
    """The left shapes, which differ only if M or K is not symmetric."""
    labels: Int[AnyArray, " count"]
    """The copies of a frequency share one."""
    shares: Float[AnyArray, "count ports"]


class _Solver:
    """From the arrays of the terms to their modes. A derivative reuses the last ones."""

    def __init__(self, structure: Any, roles: Roles, count: int):
        self._structure = structure
        self._roles = roles
        self._count = count
        self._last: tuple[list[np.ndarray], Spectrum] | None = None

    def __call__(self, leaves: Sequence[np.ndarray]) -> Spectrum:
        last = self._last
        if last is not None and all(map(np.array_equal, last[0], leaves)):
            return last[1]
        # A callback's arrays do not outlive it.
        own = [np.array(leaf) for leaf in leaves]
        self._last = None
        spectrum = self.solve(own)
        self._last = own, spectrum
        return spectrum

    def solve(self, leaves: Sequence[np.ndarray]) -> Spectrum:
        terms = self._structure.unflatten(leaves)
        with stages(terms.matrices[0].shape[0] >= _LONG) as say:
            say("factoring K")
            return Spectrum(terms, self._roles, self._count, say)


def _leading(spectrum: Spectrum, ports: np.ndarray, count: int) -> _Found:
    shares = spectrum.shares(ports.astype(float))
    found = _Found(spectrum.squares, *spectrum.sides, spectrum.labels, shares)
    found = _Found(*(x[:count].astype(real_dtype()) for x in found))
    return found._replace(labels=found.labels.astype(np.int32))


def _by_callback(solver: _Solver, leaves: list[Array], ports: AnyArray, count: int) -> _Found:
    def on_host(leaves: list[Array], ports: Array) -> _Found:
        with serial_blas():
            spectrum = solver([np.asarray(leaf) for leaf in leaves])
            if len(spectrum.squares) < count:
                raise ValueError(
                    f"`count` is {count}, but the singular mass of `system` leaves it only "
                    f"{len(spectrum.squares)} mode(s)."
                )
            return _leading(spectrum, np.asarray(ports), count)

    def like(*shape: int, dtype: Any = real_dtype()) -> Any:  # noqa: B008
        return jax.ShapeDtypeStruct((count, *shape), dtype)

    width, n = ports.shape
    shapes = _Found(like(), like(n), like(n), like(dtype=np.int32), like(width))
    return jax.pure_callback(on_host, shapes, leaves, ports, vmap_method="sequential")


def _times(terms: Terms, weights: AnyArray, rows: AnyArray, transpose: bool = False) -> AnyArray:
    """Each row times the sum of the terms, with that row's weights."""
    columns = namespace(terms, rows).asarray(rows).T
    images = (matrix.multiply(columns, transpose) for matrix in terms.matrices)
    factors = (weights * terms.gains).T
    return add_up(factor * image for factor, image in zip(factors, images)).T


def _with_derivatives(found: _Found, terms: Terms, roles: Roles, solver: _Solver) -> _Found:
    leaves = jax.tree.leaves(stopped(terms))
    weights = roles.stiffness - found.squares[:, None] * roles.mass
    right = changes(_times(terms, weights, found.shapes).real, leaves, solver, 0)
    left = changes(_times(terms, weights, found.tests, True).real, leaves, solver, 1)
    shapes = found.shapes + right[:, :-1]
    tests = found.tests + left[:, :-1]

    # Among the copies of a frequency, one step of Newton's method keeps both normalizations.
    is_copy = found.labels == found.labels[:, None]
    masses = shapes @ _times(terms, roles.mass, shapes).real.T
    signs = jnp.sign(stopped(masses).diagonal())
    shapes = shapes - (is_copy * variation(masses + masses.T) * signs / 4) @ found.shapes
    overlaps = tests @ _times(terms, roles.mass, shapes).real.T
    tests = tests - (is_copy * variation(overlaps)) @ found.tests
    return found._replace(squares=found.squares + right[:, -1], shapes=shapes, tests=tests)


def _first_ports(total: MatrixSum, p: AnyArray, transpose: bool) -> Float[AnyArray, "ports n"]:
    """Those that the table shows. A rate has the shares of its displacement."""
    count = total.shape[not transpose]
    chosen = np.eye(count, min(count, _PORTS_SHOWN))
    parts = zip(total.coefficients, total.matrices)
    return add_up(c.gain(p) * matrix.multiply(chosen, transpose) for c, matrix in parts).real.T


def _terms_at(K: MatrixSum, p: AnyArray) -> Terms:
    gains = [c.gain(p) for c in K.coefficients]
    exponents = [c.power - (0.0 if c.alpha is None else c.alpha) for c in K.coefficients]
    xp = namespace(gains, exponents)
    return Terms(K.matrices, xp.stack(gains), xp.asarray(exponents))


def _ratios(terms: Terms, found: _Found, omega: AnyArray) -> Float[AnyArray, " count"]:
    """`Im(y^T K(i omega) x) / (2 omega^2)`, for frequencies that are not zero."""
    xp = namespace(terms, omega)
    exponents = terms.exponents
    # The mass would leave its rounding errors in the imaginary part.
    turns = xp.where(exponents == 2, -1, xp.exp(0.5j * np.pi * exponents))
    forces = _times(terms, turns * omega[:, None] ** exponents, found.shapes)
    return (found.tests * forces.imag).sum(axis=1) / (2 * omega**2)


def modes(system: System, count: int = 10, p: Numbers | None = None) -> Modes:
    """The lowest `count` modes `K x = omega^2 M x` of a second-order model, or all that it has.

    The model may be of any size, free or held, with repeated frequencies and a singular mass. A
    nonlinear one is taken at rest. K is factored once, unless the frequencies crowd. Printing the
    result gives a table in Hz, with each mode's share of the static deflection of the first six
    inputs and outputs.

    It works under `jit` and `vmap`, and has first derivatives. Those of a repeated frequency
    exist only for a sum over its copies, or for a change that does not part them.
    """
    system = read_system(system)
    roles = roles_of(system.K, "modes")
    count = min(as_count(count, "count"), system.order)
    check_size((count, system.order), "The shapes", "Lower `count`.")
    p = read_parameters(system, p)
    terms = first_order_only(_terms_at(system.K, p), "`modes`")
    inputs = _first_ports(*stopped((system.B, p)), False)
    outputs = _first_ports(*stopped((system.C, p)), True)
    ports = namespace(inputs, outputs).concatenate([inputs, outputs])

    leaves, structure = flatten(stopped(terms))
    solver = _Solver(structure, roles, count)
    if is_traced(leaves, ports):
        found = _by_callback(solver, leaves, ports, count)
    else:
        # Only a derivative needs the factors again.
        solve = solver if is_traced(terms) else solver.solve
        with serial_blas():
            found = _leading(solve([np.asarray(leaf) for leaf in leaves]), ports, count)
    if is_traced(terms):
        found = _with_derivatives(found, terms, roles, solver)

    xp = namespace(found, terms)
    is_elastic = stopped(found.squares) > 0
    omega = xp.sqrt(xp.where(is_elastic, found.squares, 1))
    damping = _ratios(terms, found, omega)
    names = names_of(system)
    shown = names.inputs[: len(inputs)] + names.outputs[: len(outputs)]
    return Modes(
        omega=to_device(omega * is_elastic),
        damping=to_device(damping * is_elastic),
        shapes=to_device(found.shapes),
        _shares=to_device(found.shares),
        _ports=shown,
        _n_inputs=len(inputs),
    )
