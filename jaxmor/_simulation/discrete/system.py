"""A model that advances from one sample to the next."""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from ..._model import (
    MatrixSum,
    System,
    anonymous,
    coefficients_of,
    replaced,
    terms_of,
    uses_velocity,
)
from ..._support import (
    Numbers,
    Scalar,
    add_up,
    along,
    as_fraction,
    as_real,
    by_jacobian,
    epsilon,
    is_traced,
    jittable,
    namespace,
)
from ..arguments import check_proper, read_positive
from ..problem import mass_uses_p, time_order
from ..steppers import held_exponential
from .dynamics import (
    Dynamics,
    blocks,
    has_regular_mass,
    is_large,
    part,
    read_input_and_parameters,
    read_small,
    read_vector,
    state_dtype,
    typical_poles,
    undelayed,
)
from .field import highest_derivative, inverse_or_nan
from .history import Cell, Layout, cubic_at, delays_of, misfit
from .substeps import Accuracy, Interval, advance, first_count, settle

_RTOL = 1e-6
"""For the change when the steps are halved, which is some thirty times the error that is left."""
_WORST_MISFIT = 3e-3
"""Of a stored cubic, over the signal's peak. Its effect on the motion is about the square."""


class _State(NamedTuple):
    """The parts of z."""

    levels: Inexact[Array, "d n"]
    cells: Inexact[Array, "slots 4 stored n"]
    inputs: Inexact[Array, "past m"]
    """The latest comes first."""


class DiscreteSystem(eqx.Module):
    """The result of `discretize`. Its methods are pure functions, which never call the host."""

    dt: Float[Any, ""]
    """The sampling time."""
    _system: System
    """Without its delayed terms."""
    _delayed: dict[str, dict[float, MatrixSum]]
    """Those of K, B, C and D, by their delays in samples."""
    _map: Inexact[Array, "size size+m"] | None
    """The exact change in a sample, for a linear model where it does not depend on p."""
    _layout: Layout | None = eqx.field(static=True)
    _accuracy: Accuracy = eqx.field(static=True)

    @property
    def size(self) -> int:
        """The length of z."""
        return sum(int(np.prod(shape)) for shape in _shapes(self))

    @jittable
    def initial(self, x0: Numbers | None = None, v0: Numbers | None = None) -> Inexact[Array, " z"]:
        """The vector z for this state and velocity, which are zero by default, as is the past."""
        n = self._system.order
        if v0 is not None and time_order(self._system) < 2:
            raise ValueError("`v0` needs a second-order system, but K has no s^2 term.")
        given = {"x0": x0} if v0 is None else {"x0": x0, "v0": v0}
        levels = [
            np.zeros(n) if value is None else read_vector(value, name, n, "one value per state")
            for name, value in given.items()
        ]
        z = namespace(levels).concatenate([*levels, np.zeros(self.size - n * len(levels))])
        return jax.device_put(z.astype(state_dtype(_whole(self), z)))

    @jittable
    def step(self, z: Numbers, u: Numbers, p: Numbers | None = None) -> Inexact[Array, " z"]:
        """z after `dt`, while the input stays at `u`. It is NaN if the step fails."""
        plant, z, u, p = _read(self, z, u, p)
        is_exact = _is_exact(plant._system, plant._accuracy.is_regular, plant._layout)
        if is_exact and plant._map is None and not is_traced(plant, p):
            # A loop around this call would compute the same exponential in each round.
            with jax.core.eval_context():
                plant = dataclasses.replace(plant, _map=_exact_map(plant._system, plant.dt, p))
        return _step(plant, z, u, p)

    @jittable
    def output(self, z: Numbers, u: Numbers, p: Numbers | None = None) -> Inexact[Array, " q"]:
        """The output at z, just after the input has become `u`."""
        return _output(*_read(self, z, u, p))

    def __repr__(self) -> str:
        system = self._system
        sizes = f"size={self.size}, inputs={system.n_inputs}, outputs={system.n_outputs}"
        return f"DiscreteSystem(dt={self.dt}, {sizes})"


def _whole(plant: DiscreteSystem) -> System:
    """A system with all coefficients, which says how many parameters there are, and what dtype."""
    late = [total for totals in plant._delayed.values() for total in totals.values()]
    if not late:
        return plant._system
    system = plant._system
    return replaced(system, K=functools.reduce(MatrixSum.plus, late, system.K))


def _shapes(plant: DiscreteSystem) -> tuple[tuple[int, ...], ...]:
    system = plant._system
    layout = plant._layout or Layout((), 0, 0, 0)
    return (
        (time_order(system), system.order),
        (layout.slots, 4, layout.levels, system.order),
        (layout.inputs, system.n_inputs),
    )


def _read(plant: DiscreteSystem, z: Any, u: Any, p: Any) -> tuple[DiscreteSystem, Any, Any, Any]:
    z = read_vector(z, "z", plant.size, "like the result of `initial`")
    u, p = read_input_and_parameters(_whole(plant), u, p)
    return dataclasses.replace(plant, _system=anonymous(plant._system)), z, u, p


def _split(plant: DiscreteSystem, z: Array, u: Array) -> _State:
    shapes = _shapes(plant)
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])
    z = z.astype(state_dtype(_whole(plant), z, u))
    return _State(*(a.reshape(shape) for a, shape in zip(jnp.split(z, ends[:-1]), shapes)))


def _nan_unless(is_sound: Array, tree: PyTree) -> PyTree:
    """As a factor, the NaN reaches the derivatives too."""
    return jax.tree.map(lambda a: a * jnp.where(is_sound, 1, jnp.nan), tree)


def _is_regular(system: System) -> bool:
    is_implicit = time_order(system) == 1 and uses_velocity(system)
    return bool(has_regular_mass(system)) and not is_implicit


def _is_exact(system: System, is_regular: bool, layout: Layout | None) -> bool:
    return is_regular and layout is None and not terms_of(system)


@jax.jit
def _exact_map(system: System, dt: Array, p: Array | None) -> Inexact[Array, "size size+m"]:
    K = blocks(system.K, p, time_order(system) + 1)
    change = held_exponential(K, blocks(system.B, p, 1)[0], dt)
    if mass_uses_p(system):
        return _nan_unless(jnp.isfinite(inverse_or_nan(K[-1])).all(), change)
    return change


def _across(
    plant: DiscreteSystem, z: Array, u: Array, p: Array, length: Array, delayed: Cell | None
) -> tuple[Array, Array | None]:
    """`x, x', ...` at the end of an interval, and their moments over it."""
    accuracy = plant._accuracy

    def run(system: System, z: Array, u: Array, p: Array, length: Array, delayed: Any) -> PyTree:
        interval = Interval(Dynamics.of(system, u, p), length, delayed)
        result = advance(interval, z, accuracy)
        return _nan_unless(result.is_sound & (length > 0), (result.end, result.moments))

    return by_jacobian(run, plant._system, z, u, p, length, delayed)


def _delayed_terms(plant: DiscreteSystem, state: _State, u: Array, p: Array, cell: Any) -> Cell:
    """The delayed part of `K x - B u` on a cell of the present sample."""
    layout: Any = plant._layout
    total = jnp.zeros((4, plant._system.order), state.levels.dtype)
    for delay, K in plant._delayed["K"].items():
        first, weights = (jnp.asarray(table)[cell] for table in layout.window(delay))
        sources = state.cells.at[first + np.arange(weights.shape[1])].get(mode="clip")
        late = jnp.einsum("iwj,wjln->iln", weights, sources)
        total += jnp.einsum("lrn,iln->ir", blocks(K, p, layout.levels), late)
    inputs = jnp.concatenate([u[None], state.inputs])
    for delay, B in plant._delayed["B"].items():
        late = inputs[jnp.asarray(layout.input_lags(delay))[cell]]
        total -= np.array([1.0, 0, 0, 1])[:, None] * (blocks(B, p, 1)[0] @ late)
    return total


def _step_with_history(plant: DiscreteSystem, state: _State, u: Array, p: Array) -> _State:
    layout: Any = plant._layout
    stored = layout.levels

    def across_cell(state: _State, row: PyTree) -> tuple[_State, Array]:
        cell, share, follows_break = row
        delayed = _delayed_terms(plant, state, u, p, cell)
        end, moments = _across(plant, state.levels, u, p, share * plant.dt, delayed)
        if not stored:
            return state._replace(levels=end[:-1]), jnp.zeros(0)
        moments = cast(Array, moments)[:, :stored]
        latest = jnp.concatenate([moments[:3], end[None, :stored]])
        cells = jnp.concatenate([state.cells[1:], latest[None]])
        misfits = jnp.where(follows_break, 0, jnp.abs(misfit(moments, end[:stored])).max(axis=1))
        return state._replace(levels=end[:-1], cells=cells), jax.lax.stop_gradient(misfits)

    shares = np.diff(layout.edges)
    rows = np.arange(len(shares)), shares, layout.follows_break
    following, misfits = jax.lax.scan(across_cell, state, rows)
    inputs = jnp.concatenate([u[None], state.inputs])[: layout.inputs]
    following = following._replace(inputs=inputs)
    if not stored:
        return following
    both = jax.lax.stop_gradient(jnp.concatenate([state.cells, following.cells]))
    peaks = jnp.abs(both).max(axis=(0, 1, 3))
    # The rates of a state that has settled are rounding noise.
    noise = (
        plant._accuracy.rtol
        * peaks[0]
        * jax.lax.stop_gradient(plant.dt) ** -np.arange(1.0 * stored)
    )
    return _nan_unless((misfits <= _WORST_MISFIT * peaks + noise).all(), following)


@jax.jit
def _step(plant: DiscreteSystem, z: Array, u: Array, p: Array) -> Array:
    if _is_exact(plant._system, plant._accuracy.is_regular, plant._layout):
        change = _exact_map(plant._system, plant.dt, p) if plant._map is None else plant._map
        return _nan_unless(plant.dt > 0, z + change @ jnp.concatenate([z, u]))
    state = _split(plant, z, u)
    if plant._layout is None:
        end, _ = _across(plant, state.levels, u, p, plant.dt, None)
        return end[:-1].ravel()
    return jnp.concatenate([a.ravel() for a in _step_with_history(plant, state, u, p)])


def _after_jump(system: System, z: Array, u: Array, p: Array, dt: Array, late: Array) -> Array:
    dynamics = Dynamics.of(system, u, p)
    run = settle(Interval(dynamics._replace(drive=dynamics.drive - late), dt), z)
    return _nan_unless(run.is_sound, run.end)


def _present_levels(plant: DiscreteSystem, state: _State, u: Array, p: Array) -> Array:
    """Those of `x, x', ..., x^(d)` that C reads, at the least."""
    system = plant._system
    if plant._accuracy.is_regular and all(
        c.power < len(state.levels) for c in system.C.coefficients
    ):
        return state.levels
    late = jnp.zeros(system.order)
    if plant._layout is not None:
        late = cubic_at(_delayed_terms(plant, state, u, p, 0), np.zeros(1))[0]
    if not plant._accuracy.is_regular:
        return by_jacobian(_after_jump, system, state.levels, u, p, plant.dt, late)
    dynamics = Dynamics.of(system, u, p)
    highest = highest_derivative(dynamics._replace(drive=dynamics.drive - late), state.levels)
    return jnp.concatenate([state.levels, highest[None]])


@jax.jit
def _output(plant: DiscreteSystem, z: Array, u: Array, p: Array) -> Array:
    def read(total: MatrixSum, levels: Array) -> Array:
        return jnp.einsum("lqn,ln->q", blocks(total, p, len(levels)), levels)

    system = plant._system
    layout: Any = plant._layout
    state = _split(plant, z, u)
    parts = [read(system.C, _present_levels(plant, state, u, p))]
    if system.D is not None:
        parts.append(read(system.D, u[None]))
    for delay, C in plant._delayed["C"].items():
        parts.append(read(C, state.cells[layout.slot_ending(delay), -1]))
    for delay, D in plant._delayed["D"].items():
        inputs = jnp.concatenate([u[None], state.inputs])
        parts.append(read(D, inputs[layout.samples_back(delay), None]))
    return add_up(parts)


def _read_delays(system: System, dt: Any, rtol: float) -> tuple[dict, Layout | None]:
    """The delayed terms by their delays in samples, and the history that they need."""
    taus = [c.tau for c in coefficients_of(system) if c.tau is not None]
    if taus and is_traced(taus, dt):
        raise ValueError(
            "`discretize` needs the values of `dt` and of the delays in `system`, which set the "
            "length of z, but they are traced. Call it outside the transformation. For a "
            "derivative by a delay, use `simulate`."
        )
    if any(
        c.is_delay and c.tau > 0 and c.power == time_order(system) for c in system.K.coefficients
    ):
        raise ValueError(
            "`discretize` cannot serve `system`: it is neutral, with a delay in its highest "
            "derivative, so each jump of the input returns for ever. Use `simulate`."
        )
    delayed = {
        name: {tau / float(dt): part(getattr(system, name), tau) for tau in delays_of(system, name)}
        for name in "KBCD"
    }
    if not any(delayed.values()):
        return delayed, None
    return delayed, Layout.of(system, float(dt), fineness=(_RTOL / rtol) ** (1 / 5))


def discretize(system: System, dt: Scalar, *, rtol: float | None = None) -> DiscreteSystem:
    """The system from one sample to the next, while the input is held.

    The result has the pure functions `initial`, `step` and `output`, for a `scan`, a Kalman filter
    or predictive control. A linear model is stepped exactly. Any other takes as many steps of Radau
    IIA within a sample as that sample needs, so `dt` may be of any size.

    The exact step needs an invertible E or M and no delay; if it depends on a traced `p`, each step
    computes the matrix exponential. Otherwise the number of equal steps doubles, up to 131,072,
    until the state and the velocity meet `rtol`. The steps must also follow each mode of the
    linearization to `rtol ** 0.75`, which keeps the derivatives right at rest.

    Where the motion crosses a corner, as in contact, the value is within some twenty `rtol`, the
    first derivative is less accurate, and the second is NaN. A jump, as in a relay, is also slow,
    gives NaN where the steps run out, and has NaN for both derivatives.

    A derivative takes a sample's whole Jacobian. That is cheap for z, `u` and `p`; for the entries
    of the matrices, `simulate` is cheaper.

    A delay may be any number, in K, B, C or D. Its history is kept in z as cubic pieces, with at
    least eight numbers for each state and each sample of the longest delay. The pieces are sized
    for the motion at rest, in the middle and at the ends of a reduced model's box, or else at
    parameters between 0.3 and 0.9. A motion too fast for them gives NaN: lower `rtol` or `dt`.

    Args:
        dt: the sampling time.
        rtol: how much halving those inner steps may change the state, relative to its size; 1e-6
            by default. The error is usually a tenth of that, or less.

    Raises:
        ValueError: if the model has no finite state, as with a fractional order; if it has a loss
            factor; or if it is sparse and large.
    """
    system = read_small(system, "discretize")
    check_proper(system)
    dt = as_real(dt, "dt")
    if dt.shape or not is_traced(dt):  # A traced one that is not positive gives NaN.
        dt = read_positive(dt, "dt")
    rtol = max(_RTOL if rtol is None else as_fraction(rtol, "rtol"), 1000 * epsilon())
    delayed, layout = _read_delays(system, dt, rtol)
    system = undelayed(system)
    is_regular = _is_regular(system)
    exact_map = None
    is_constant = not any(c.uses_p for c in (*system.K.coefficients, *system.B.coefficients))
    if _is_exact(system, is_regular, layout) and is_constant:
        exact_map = _exact_map(anonymous(system), dt, None)
    first = 1
    if not _is_exact(system, is_regular, layout) and not is_traced(dt):
        longest = dt if layout is None else dt * np.diff(layout.edges).max()
        first = first_count(float(longest) * typical_poles(system), rtol)
    return DiscreteSystem(dt, system, delayed, exact_map, layout, Accuracy(rtol, first, is_regular))


def has_jumping_outputs(system: System) -> bool:
    """Whether `C x` jumps with the input, in a small model whose state is x and its velocity."""
    d = time_order(system)
    is_plain = all(c.is_monomial for c in coefficients_of(system))
    if not is_plain or d > 2 or any(c.power for c in system.B.coefficients) or is_large(system):
        return False
    return any(c.power == d for c in system.C.coefficients) or has_regular_mass(system) is False


@jax.jit
def _outputs_along(plant: DiscreteSystem, z: Array, u: Array, p: Array) -> Array:
    def output(sample: tuple[Array, Array]) -> Array:
        return _output(plant, *sample, p)

    if terms_of(plant._system):
        return jax.lax.map(output, (z, u))
    # A linear map is its own derivative, which takes one factorization for all samples.
    rest = jnp.zeros_like(z[0]), jnp.zeros_like(u[0])
    return jax.vmap(lambda sample: along(output, sample)(rest))((z, u))


def outputs_after_jumps(system: System, ts: Array, z: Array, u: Array, p: Array) -> Array:
    """For such a model, the outputs once the input has taken each of its samples."""
    accuracy = Accuracy(_RTOL, 1, _is_regular(system))
    spacing = (ts[-1] - ts[0]) / len(ts)
    plant = DiscreteSystem(spacing, system, {name: {} for name in "KBCD"}, None, None, accuracy)
    if p.ndim == 2:
        return jax.vmap(_outputs_along, (None, 0, None, 0))(plant, z, u, p)
    return _outputs_along(plant, z, u, p)
