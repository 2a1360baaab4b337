"""Radau IIA with a fixed step, for every structure."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PyTree

from ...._model import Coefficient, terms_of
from ...._support import epsilon
from ...newton import peak
from ...problem import ParameterRows, TimeProblem, apply, scheduled, terms, varies
from ...solution import RawSolution, Status
from .. import outputs
from . import radau
from .convolution import convolve, from_past, state_weights, weights
from .delays import DelayStencil, delay_all, shift
from .preconditioner import precondition
from .stages import StageEquations, levels_used, predict, solve


class _StepState(NamedTuple):
    z: Inexact[Array, "d n"]
    guess: Inexact[Array, "3 n"]
    ring: Inexact[Array, "slots levels 4 n"] | None
    """The latest pieces of the solution, for the delays."""
    status: Array
    done: Array


def _ends_before(nodes: Inexact[Array, "steps 3 m"]) -> Inexact[Array, "steps 1 m"]:
    return jnp.concatenate([jnp.zeros_like(nodes[:1, 2:]), nodes[:-1, 2:]])


def _filtered(
    problem: TimeProblem, c: Coefficient, u: Array, h: Array
) -> Inexact[Array, "steps 3 m"]:
    """`c(d/dt) u` at the nodes, from `u` at the knots."""
    if c.has_memory:
        return convolve(weights(lambda s: c(s, problem.p), h, len(u), problem.z0.dtype), u[:, 1:])
    nodes = u[:, 1:] if c.tau is None else delay_all(u, shift(c.tau, h))
    # Differencing, unlike differentiating `u`, keeps the impulse of a jump.
    for _ in range(c.power):
        nodes = radau.DIFFERENTIATE @ (nodes - _ends_before(nodes)) / h
    return c.scale * nodes


def _read(signal: Inexact[Array, "steps 4 width"], times: Array, h: Array) -> Array:
    # A time on the grid belongs to the step that ends there, where the order is highest.
    position = times / h
    slack = epsilon() ** 0.6
    index = jnp.clip(jnp.ceil(position - slack).astype(int) - 1, 0, len(signal) - 1)
    return radau.evaluate(signal[index], position - index)


class _FixedStepper:
    """The terms of K, each split into a part that is known before a step and a coupling to `W`."""

    def __init__(self, problem: TimeProblem, h: Array, count: int, slots: int):
        self.problem = problem
        self.h = h
        self.count = count
        self.slots = slots
        system = problem.system
        self.shifts: dict[int, DelayStencil] = {}
        self.kernels: dict[int, tuple[Array, Array]] = {}
        shares = radau.pieces(jnp.zeros((len(problem.z0), 3)), jnp.eye(3), h)
        couplings = []
        for k, c in enumerate(system.K.coefficients):
            if c.has_memory:
                self.kernels[k] = state_weights(problem, c, h, count)
                couplings.append(self.kernels[k][0][0])
            elif c.is_delay:
                by = self.shifts[k] = shift(c.tau, h)
                couplings.append(c.scale * (by.lag == 0) * by.near @ shares[c.power])
            else:
                couplings.append(c.scale * shares[c.power, 1:])
        self.couplings = jnp.stack(couplings)
        self.reach = shares[: levels_used(system), 1:]
        self.levels = 1 + max((system.K.coefficients[k].power for k in self.shifts), default=-1)
        self.inverse = None
        if not terms_of(system) and not any(map(varies, system.K.coefficients)):
            fixed = jax.lax.stop_gradient((system, self.couplings, self.reach))
            self.inverse = precondition(*fixed, None, problem.z0.dtype)

    def start(self) -> _StepState:
        z0 = self.problem.z0
        n = z0.shape[1]
        ring = jnp.zeros((self.slots, self.levels, 4, n), z0.dtype) if self.shifts else None
        return _StepState(z0, jnp.zeros((3, n), z0.dtype), ring, jnp.array(0), jnp.array(0))

    def _delayed(self, ring: Any, i: Array, by: DelayStencil, level: int, current: Array) -> Array:
        index = i - by.lag - np.arange(2)
        # Slots that are not yet written hold zeros, which is the history of a system at rest.
        stored = ring[jnp.maximum(index, -1) % self.slots, level]
        if self.problem.history is not None:
            times = (index[:, None] + radau.KNOTS) * self.h
            early = self.problem.past(times, level + 1)[:, :, level]
            stored = jnp.where(index[:, None, None] < 0, early, stored)
        near = jnp.where(by.lag == 0, current, stored[0])
        return radau.mix(by.near, near) + radau.mix(by.far, stored[1])

    def _less_the_past(
        self,
        rhs: Inexact[Array, "3 n"],
        carry: _StepState,
        i: Array,
        known: Inexact[Array, "d+1 4 n"],
        P: ParameterRows,
        remembered: dict[int, Array],
    ) -> Inexact[Array, "3 n"]:
        """Subtract the part of `K x` that is known before step `i`."""
        for k, (c, matrix) in enumerate(terms(self.problem.system.K)):
            if k in self.kernels:
                rhs -= apply(matrix, remembered[k])
            elif k in self.shifts:
                late = self._delayed(carry.ring, i, self.shifts[k], c.power, known[c.power])
                rhs -= c.scale * scheduled(c, P, apply(matrix, late))
            elif c.power < len(carry.z):
                rhs -= c.scale * scheduled(c, P, apply(matrix, known[c.power, 1:]))
        return rhs

    def step(
        self, carry: _StepState, row: PyTree[Array], remembered: dict[int, Array]
    ) -> tuple[_StepState, Any]:
        system = self.problem.system
        i, U, P, drives = row
        known = radau.pieces(carry.z, jnp.zeros_like(carry.guess), self.h)
        rhs = jnp.zeros_like(carry.guess)
        base = known[: len(self.reach), 1:]
        stages = StageEquations(system, self.couplings, self.reach, rhs, base, U, P)
        P = stages.usable_parameters()
        for (c, matrix), drive in zip(terms(system.B), drives):
            rhs += apply(matrix, scheduled(c, P, drive))
        rhs = self._less_the_past(rhs, carry, i, known, P, remembered)

        # After a failure, and in padding, an equation that is solved at once saves the iterations.
        live = (carry.status == 0) & (i < self.count)
        rhs, base, guess = (jnp.where(live, a, 0) for a in (rhs, base, carry.guess))
        stages = dataclasses.replace(stages, rhs=rhs, base=base, P=P)
        # The forces of a mesh are not known to the last digits.
        W, converged = solve(stages, guess, epsilon() ** 0.8, self.inverse)
        piece = radau.pieces(carry.z, W, self.h)

        ring = carry.ring
        if ring is not None:
            ring = ring.at[i % self.slots].set(piece[: self.levels])
        finite = peak(rhs) < np.finfo(rhs.dtype).max ** 0.5
        failure = jnp.where(finite, Status.DIVERGED.value, Status.OVERFLOW.value)
        status = jnp.where(live & ~converged, failure, carry.status)
        guess = jax.lax.stop_gradient(predict(W, piece[0], 1.0))
        carry = _StepState(piece[:-1, -1], guess, ring, status, carry.done + (live & converged))
        tails = [apply(matrix, W) for c, matrix in terms(system.C) if c.has_memory]
        return carry, (W, (outputs.record(self.problem, piece), tails))

    def run(self, rows: PyTree[Array]) -> tuple[_StepState, Any]:
        def plain(carry: _StepState, row: PyTree[Array]) -> PyTree[Array]:
            carry, (_, recorded) = self.step(carry, row, {})
            return carry, recorded

        if self.kernels:
            return self._run_blocks(rows)
        return self.problem.loop(lambda start: jax.lax.scan(plain, start, rows), self.start())

    def _run_blocks(self, rows: PyTree[Array]) -> tuple[_StepState, Any]:
        """Sum over the distant past once per block of steps, as one matrix product."""
        size = math.isqrt(self.count)
        blocks = math.ceil(self.count / size)
        z0 = self.problem.z0

        def inner(state: PyTree[Array], row: PyTree[Array]) -> PyTree[Array]:
            carry, recent = state
            j, row, distant = row
            remembered = {
                k: distant[k] + from_past(kernel[:size], recent, j[None])[0]
                for k, (kernel, _) in self.kernels.items()
            }
            carry, (W, recorded) = self.step(carry, row, remembered)
            return (carry, recent.at[j].set(W)), recorded

        def outer(state: PyTree[Array], block: PyTree[Array]) -> PyTree[Array]:
            carry, past = state
            steps = jnp.minimum(block[0], self.count - 1)
            distant = {
                k: jax.checkpoint(from_past)(kernel, past, steps) + start[steps] @ z0
                for k, (kernel, start) in self.kernels.items()
            }
            (carry, recent), recorded = jax.lax.scan(
                inner, (carry, jnp.zeros_like(past[:size])), (jnp.arange(size), block, distant)
            )
            return (carry, jax.lax.dynamic_update_slice_in_dim(past, recent, steps[0], 0)), recorded

        index = np.arange(blocks * size).reshape(blocks, size)
        rows = (index, *jax.tree.map(lambda a: a[np.minimum(index, self.count - 1)], rows[1:]))
        past = jnp.zeros((blocks * size, 3, z0.shape[1]), z0.dtype)
        (carry, _), recorded = jax.lax.scan(outer, (self.start(), past), rows)
        return carry, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: self.count], recorded)


def run_fixed(problem: TimeProblem, h: Array, count: int, slots: int) -> RawSolution:
    """Take `count` steps of size `h`, keeping the last `slots` of them for the delays."""
    system = problem.system
    index = jnp.arange(count)
    times = problem.inside(index * h, h, radau.KNOTS)

    def at_knots(signal: Callable[[Array], Any]) -> Array:
        # The last step may overshoot `ts[-1]`, where a signal need not be defined.
        beyond = (times > problem.span)[..., None] & ~jnp.isfinite(signal(times))
        return signal(jnp.where(beyond.any(axis=-1), problem.span, times))

    u = at_knots(problem.input)
    P = None if problem.schedule is None else at_knots(problem.parameters)[:, 1:]
    drives = [_filtered(problem, c, u, h) for c in system.B.coefficients]
    stepper = _FixedStepper(problem, h, count, slots)
    end, (channels, tails) = stepper.run((index, u[:, 1:], P, drives))

    readings = [_read(channels, t, h) for t in outputs.reading_times(problem)]
    y, x = outputs.assemble(problem, readings)
    # The terms of C and D with a memory are convolutions, once the whole motion is known.
    rest = [apply(m, _filtered(problem, c, u, h)) for c, m in terms(system.D) if c.has_memory]
    for tail, (c, matrix) in zip(tails, [pair for pair in terms(system.C) if pair[0].has_memory]):
        kernel, start = state_weights(problem, c, h, count)
        rest.append(convolve(kernel, tail) + start @ apply(matrix, problem.z0))
    for nodes in rest:
        y += _read(jnp.concatenate([_ends_before(nodes), nodes], axis=1), problem.times, h)
    status = jnp.where(jnp.isfinite(u).all(), end.status, Status.BAD_INPUT.value)
    return RawSolution(y, x, end.done, status, end.done * h)
