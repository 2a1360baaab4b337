"""From a request to a checked part: its static shapes, and as few interior vectors as will do."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from ..._linalg import Dense
from ..._model import (
    Leakage,
    MatrixSum,
    Port,
    System,
    read_port_list,
    rebuild,
    remember,
    terms_of,
    validity_of,
)
from ..._support import (
    add_up,
    core_count,
    is_traced,
    norm,
    ratio,
    serial_blas,
    stages,
    stopped,
    threaded_blas,
    to_device,
    warn,
)
from ..automatic import (
    LONG,
    SURROGATE_MARGIN,
    Request,
    SensitivityBases,
    Trial,
    differentiable,
    find_band,
    refine_until_negligible,
    truncation_budget,
)
from ..beyond import leakage_of
from ..modal import is_symmetric, roles_of
from ..points import Points
from ..projection import Realization
from ..result import Reduction, assemble
from ..states import StateChecks
from ..subspaces import new_directions
from ..surrogate import FullModel
from ..truncation import lowest
from .interior import Columns, Interior, InteriorCoverage, Structure, clamp
from .mounts import Mounts, WidePart
from .springs import quadratic_forces, reduce_on_springs, with_terms

Rows = Float[np.ndarray, "order k"]

_FIRST_GOAL = 5e-4
"""Times the error, it is the surrogate's first goal: a resonance magnifies what that lacks."""
_EARLIER = 0.87
"""The share of its vectors that the surrogate had a round ago."""
_UNSEEN = 0.9
"""The error between the points can be a little higher, so an order leaves room."""
_ROUNDS = 3
"""Of reweighting. Many more save about one vector in fifty."""
_LEAST_WEIGHT = 0.02
"""A point without an error keeps this share of its weight, or its vectors would be lost."""
_NEW = 1e-4
"""A direction with a smaller share of a vector's energy norm changes nothing."""
_USELESS = 0.1


def _widened(part: Structure, request: Request, V: Columns, boundary: int) -> WidePart:
    """The Galerkin model on these columns, with any modal damping on its own modes."""
    full = part.full
    with threaded_blas(V.size * V.shape[1]):
        K = np.array([V.T @ (matrix @ V) for matrix in full.K])
    K = (K + K.mT) / 2
    B, C = (np.array([(matrix.T @ V).T for matrix in side]) for side in full.ports)
    vectors = V.T * part.weights
    if request.damping is not None:
        K[request.damping.term] = request.damping.matrix(K, vectors)
    return WidePart(part, boundary, K, B, C.mT, vectors)


def _by_energy(part: Structure, V: Columns, high: float) -> Columns:
    """Columns with the same leading spans, which are orthonormal in `K + high^2 M`."""
    try:
        lower = np.linalg.cholesky(V.T @ part.energy(high, V))
    except np.linalg.LinAlgError:
        raise ValueError(
            "`interface` needs a mass and a stiffness that store no negative energy. Those of "
            "`system` do, as with Lagrange multipliers or beyond buckling."
        ) from None
    return scipy.linalg.solve_triangular(lower, V.T, lower=True).T


class _Choice(NamedTuple):
    rows: Rows
    """The interior vectors, in the wide model's."""
    errors: dict[str, np.ndarray]
    """At the points of each check."""
    values: np.ndarray
    """The singular values that ranked them."""

    @property
    def error(self) -> float:
        return max(float(errors.max()) for errors in self.errors.values())


class _Family:
    """The `heads`, and then the leading directions of the checks' states, with these weights."""

    def __init__(self, mounts: Mounts, heads: Rows, weights: dict[str, np.ndarray], say: Callable):
        self._checks = mounts.checks
        self._heads = heads
        self._say = say
        parts = (np.tensordot(weights[name], x.gramians, 1) for name, x in self._checks.items())
        others = np.linalg.qr(heads.T, mode="complete")[0][:, len(heads) :]
        squares, mix = np.linalg.eigh(others.T @ add_up(parts) @ others)
        self.values = np.sqrt(np.maximum(squares[::-1], 0))
        self._directions = (others @ mix).T[::-1]
        self.member = functools.cache(self._member)

    def _member(self, count: int) -> _Choice:
        rows = np.vstack([self._heads, self._directions[:count]])
        errors = {name: check.errors(rows) for name, check in self._checks.items()}
        choice = _Choice(rows, errors, self.values)
        self._say(f"trying {len(rows)} interior vectors: error {choice.error:.1e}")
        return choice

    def fewest(self, target: float, guess: int) -> int:
        """All of them, if none meets the target."""
        most = len(self.values)
        if not most or self.member(0).error <= target:
            return 0
        return lowest(lambda count: self.member(count).error <= target, guess, most) or most


def _choose(
    mounts: Mounts, heads: Rows, count: int | None, target: float, say: Callable
) -> _Choice:
    """So many vectors after the `heads`; or without a count, as few as meet the target.

    Lawson's reweighting of the points leads from the least squares towards the least largest error.
    """
    weights = {name: np.ones(len(check.gramians)) for name, check in mounts.checks.items()}
    choices: list[_Choice] = []
    fewest = None
    for _ in range(_ROUNDS):
        family = _Family(mounts, heads, weights, say)
        if count is not None:
            hardest = family.member(count)
            choices.append(hardest)
        else:
            guess = int((family.values**2 > 10 * target).sum()) if fewest is None else fewest - 1
            fewest = family.fewest(target, guess)
            hardest = family.member(max(fewest - 1, 0))
            choices.append(family.member(fewest))
        for name, errors in hardest.errors.items():
            weights[name] *= _LEAST_WEIGHT + ratio(errors, np.array(hardest.error))
    return min(choices, key=lambda x: (max(x.error, target), len(x.rows), x.error))


class _Found(NamedTuple):
    V: Columns
    """The static shapes, and then the surrogate's vectors."""
    wide: WidePart
    mounts: Mounts
    choice: _Choice | None


class _Search:
    """The two steps of `refine_until_negligible`."""

    def __init__(
        self,
        request: Request,
        part: Structure,
        interior: Interior,
        ports: Int[np.ndarray, " k"],
        band: tuple[float, float],
        say: Callable[[str], None],
    ):
        self._request = request
        self._part = part
        self._interior = interior
        self._ports = ports
        self._band = band
        self._say = say
        self.coverage = InteriorCoverage(interior, request, band, say)
        self._goal = 0.0
        self._count = None if request.order is None else request.order - len(ports)
        """That of the interior vectors, if it was given."""

    def refine(self, goal: float) -> bool:
        self._goal = goal
        return self.coverage.refine(goal, least=1.5 * (self._count or 0))

    def attempt(self) -> Trial[_Found]:
        self._say("checking the part on its mounts")
        boundary = len(self._ports)
        basis = self.coverage.surrogate.basis
        vectors = self.coverage.surrogate.model.bases[0].vectors(np.eye(basis.size))
        inner = _by_energy(self._part, self._interior.free @ vectors.T, self._band[1])
        V = np.hstack([self._interior.shapes, inner])
        wide = _widened(self._part, self._request, V, boundary)
        earlier = None
        if not basis.is_complete:
            fewer = V[:, : boundary + max(1, int(_EARLIER * basis.size))]
            earlier = _widened(self._part, self._request, fewer, boundary)
        mounts = Mounts(wide, earlier, self._ports, self._band)

        choice = None
        if self._count is not None:
            choice = _choose(
                mounts, np.zeros((0, basis.size)), min(self._count, basis.size), 0.0, self._say
            )
        allowed = (self._request.error or choice.error) / SURROGATE_MARGIN  # type: ignore[union-attr]
        goal = self._goal

        def verify() -> float:
            """The estimate stands as far as the true solves confirm the surrogate's own."""
            return mounts.change * max(1, self.coverage.true_error(goal) / goal)

        found = _Found(V, wide, mounts, choice)
        return Trial(found, mounts.change, allowed, verify, max(1, mounts.change / goal))

    def holding(self, states: Columns, forces: Columns) -> tuple[_Found, Rows]:
        """A wide model that holds these states and the clamped responses to these forces too, and
        the interior vectors that they need."""
        surrogate = self.coverage.surrogate
        free = self._interior.free
        z = self._interior.of(_by_energy(self._part, states, self._band[1]))
        responses = surrogate.factors.held[0].factors.solve(free.T @ forces, False, core_count())
        with surrogate.basis.reserve():
            surrogate.basis.extend(False, z)
            surrogate.basis.extend(False, responses)
        found = self.attempt().result

        energy = functools.partial(self._part.energy, self._band[1])
        inner = found.V[:, len(self._ports) :]
        rows = energy(free @ z).T @ inner
        heads = new_directions(rows[:0], rows, _NEW)
        rows = energy(free @ responses.real).T @ inner
        return found, np.vstack([heads, new_directions(heads, rows, _NEW * norm(rows))])


def _restricted(found: _Found, rows: np.ndarray) -> tuple[WidePart, Columns]:
    """The model on the static shapes and these interior vectors, and its basis."""
    wide = found.wide
    # A largest entry of 1 makes the interior states displacements too.
    peaks = np.abs(rows @ found.V[:, wide.boundary :].T).max(axis=1, keepdims=True)
    mix = scipy.linalg.block_diag(np.eye(wide.boundary), rows / peaks)
    K = mix @ wide.K @ mix.T
    return wide._replace(K=(K + K.mT) / 2, B=mix @ wide.B, C=wide.C @ mix.T), found.V @ mix.T


def _linear_system(system: System, small: WidePart, ports: Int[np.ndarray, " k"]) -> System:
    """In which the interface's ports are exactly its first states."""

    def total(like: MatrixSum, matrices: np.ndarray) -> MatrixSum:
        return MatrixSum(like.coefficients, tuple(Dense(to_device(x)) for x in matrices))

    is_own = np.eye(small.K.shape[1], small.boundary)
    B = small.B.copy()
    C = small.C.copy()
    B[..., ports] *= is_own
    C[:, ports] *= is_own.T
    K = total(system.K, small.K)
    return rebuild(system, K=K, B=total(system.B, B), C=total(system.C, C), H=(), N=())


def _warn_of_shortfall(request: Request, order: int, error: float) -> None:
    if request.error is not None and not error <= request.error:
        warn(
            f"`error` = {request.error:g} was not met: the best model found has order {order} and "
            f"an error of {error:.1e}. Raise `error`, or narrow `band`."
        )
    elif not error <= _USELESS:
        warn(f"The error of the reduced part is {error:.0%}. Raise `order`, or narrow `band`.")


def _facts(errors: dict[str, float], count: int, in_time: Reduction | None) -> dict[str, str]:
    listed = ", ".join(f"{error:.1e} {mount}" for mount, error in errors.items())
    facts = {
        "stability": "that of the full model's energy, which Galerkin's method keeps",
        "interface": f"{count} port(s), which are the first states; off by {listed}",
    }
    if in_time is not None:
        facts["signals"] = (
            f"its basis holds that of a model of order {in_time.rom.order}, which is off by "
            f"{in_time.error_estimate:.1e} in time on springs from nearly free to nearly clamped"
        )
    return facts


def _leakage(request: Request, found: _Found, small: WidePart, error: float) -> Leakage | None:
    if request.band is None:
        return None

    def gaps(s: np.ndarray) -> np.ndarray:
        """The norm over the outputs is all that counts, and takes far less memory."""
        chunks = (found.wide.transfer(x) - small.transfer(x) for x in found.wide.chunks(s))
        return np.concatenate([norm(x, 1)[:, None] for x in chunks])

    peak = found.mounts.checks["as it is"].peak
    return leakage_of(gaps, request.band, error, peak, request.inputs is not None)


def _reduce(request: Request, ports: Int[np.ndarray, " k"], say: Callable) -> Reduction:
    """The result lacks any nonlinear terms, although its basis serves them."""
    system = request.system
    roles = roles_of(system.K, "interface")
    part = Structure.of(FullModel(system, width=0), roles)
    if not all(map(is_symmetric, part.full.K)):
        raise ValueError("`interface` needs a symmetric mass, damping and stiffness in `system`.")
    band = request.band or find_band(rebuild(system, H=(), N=()), request.box)
    interior = clamp(part, roles, ports, band, say)
    search = _Search(request, part, interior, ports, band, say)
    goal = _FIRST_GOAL * (request.error or _USELESS**2) / SURROGATE_MARGIN
    found, wide_error = refine_until_negligible(search.refine, search.attempt, goal)
    factorizations = interior.factorizations + search.coverage.surrogate.factors.count

    in_time = None
    heads = np.zeros((0, found.V.shape[1] - len(ports)))
    if terms_of(system):
        omega = found.mounts.first_resonance
        in_time = reduce_on_springs(request, found.wide, ports, omega)
        forces = quadratic_forces(request, found.wide, found.V, omega)
        found, heads = search.holding(np.asarray(in_time.V), forces)
        factorizations += in_time.factorizations

    choice = found.choice
    if choice is None:
        assert request.error is not None
        target = _UNSEEN * truncation_budget(request.error, wide_error)
        choice = _choose(found.mounts, heads, None, target, say)
    errors: dict[str, float] = {}
    for name, by_point in choice.errors.items():
        mount = name.partition(",")[0]
        errors[mount] = max(float(by_point.max()) + wide_error, errors.get(mount, 0))
    error = max(errors.values())
    _warn_of_shortfall(request, len(ports) + len(choice.rows), error)
    if in_time is not None:
        error = max(error, in_time.error_estimate or 0)

    small, V = _restricted(found, choice.rows)
    linear = _linear_system(system, small, ports)
    promised = max(error, request.error or 0)
    leakage = _leakage(request, found, small, promised)
    rom = remember(linear, band, error=error, leakage=leakage)
    scope = "checked over the band"
    if found.mounts.offset:
        scope += f", with a damping ratio of {found.mounts.offset:g} added to undamped poles"
    return assemble(
        system,
        Points(found.mounts.points),
        Realization(rom, V, V),
        singular_values=to_device(np.stack([choice.values, choice.values])),
        rank=found.V.shape[1],
        factorizations=factorizations,
        converged=None if request.error is None else error <= request.error,
        band=band,
        _estimate=error,
        _facts=tuple(_facts(errors, len(ports), in_time).items()),
        _scope=scope,
        _states=StateChecks(promised),
    )


def _read_interface(request: Request, interface: Iterable[Port]) -> Int[np.ndarray, " k"]:
    system = request.system
    if isinstance(interface, str) or not isinstance(interface, Iterable):
        raise TypeError(f"`interface` must be a list of ports, as in [0, 1], got {interface!r}.")
    ports = read_port_list(system, interface, "interface", "system")
    if request.box.size:
        raise ValueError("`interface` needs a `system` without parameters. Join it, then reduce.")
    if request.order is not None and request.order < len(ports):
        raise ValueError(
            f"`order` is {request.order}, but each of the {len(ports)} ports in `interface` takes "
            "a state."
        )
    if terms_of(system) and (request.inputs is None or request.error is None):
        raise ValueError(
            "`interface` needs `error` and `amplitude` for a nonlinear `system`, so that its basis "
            "holds what large motions add. For its linear part, reduce `linearize(system, 0)`."
        )
    return ports


def reduce_part(request: Request, interface: Iterable[Port]) -> Reduction:
    """The search runs on values. The result has the derivative of the projection on its basis."""
    system = request.system
    ports = _read_interface(request, interface)
    values = request._replace(system=stopped(system))
    with jax.core.eval_context(), serial_blas(), stages(system.order >= LONG) as say:
        reduction = _reduce(values, ports, say)
    V = np.asarray(reduction.V)
    linear = rebuild(system, H=(), N=())
    if is_traced(linear):
        reduction = differentiable(reduction, linear, SensitivityBases(V, V, None), request.damping)
    if not terms_of(system):
        return reduction
    known = validity_of(reduction.rom)._replace(inputs=request.inputs)
    rom = remember(with_terms(reduction.rom, system, V), *known)
    return dataclasses.replace(reduction, rom=rom)
