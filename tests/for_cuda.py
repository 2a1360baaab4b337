"""Run by test_devices.py: prints the custom calls in each program when it is lowered for CUDA."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmor as jm
from benchmarks.devices import clamped_beam
from jaxmor._reduction.descent import loop
from jaxmor._reduction.errors import vibrations
from jaxmor._reduction.tuning import coordinates, losses
from jaxmor._reduction.tuning.objective import Objective, Reducer
from jaxmor._simulation import job
from jaxmor._simulation.periodic import balance, step
from reference import random_model


def show(name, function, *arguments, platform="cuda"):
    try:
        text = jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()
    except NotImplementedError as error:  # Export itself refuses a callback.
        text = f"custom_call @{'callback' if 'callback' in str(error) else 'unknown'}"
    print(f"{name}:", *sorted(set(re.findall(r"custom_call @(\w+)", text))))


s, ts = 1j * np.geomspace(0.1, 10, 9), np.linspace(0, 1, 11)
banded = random_model("first", n=40, band=2).system
for solver in ("dense", "banded", "partitioned", "block"):
    show(f"{solver} sweep", banded.with_solver(solver).transfer, s)
show("sparse sweep", banded.with_solver("sparse").transfer, s, platform="cpu")
show("dense sweep on the CPU", banded.with_solver("dense").transfer, s, platform="cpu")

rod, points = jm.examples.heated_rod(200), jm.log_points(0.1, 10, 100, p=(1, 10))
show("tridiagonal sweep", lambda s: rod.transfer(s, 2.0), s)
show("reduce", lambda s: jm.reduce(rod, jm.Points(s, p=points.p), 4).V, points.sigma)
parted = rod.with_solver("partitioned")
show("partitioned reduce", lambda s: jm.reduce(parted, jm.Points(s, p=points.p), 4).V, points.sigma)

start = jm.reduce(rod, points[::10], 4)
box, optimizer = (np.array([1.0]), np.array([10.0])), optax.adam(0.1)
area = coordinates.PointCoordinates(start.points, (0.1, 10), box, True, True)
loss = losses.FrequencyLoss(rod, points, "l2")
objective = Objective(rod, area, loss, Reducer(4, False), 32, None)


def tuning_step(position):
    (value, _), grad = jax.value_and_grad(objective, has_aux=True)(position)
    state, adapted = optimizer.init(position), optax.with_extra_args_support(optimizer)
    return loop._update(adapted, objective, position, value, grad, state)[0]


show("tuning step", tuning_step, area.origin())
cubic = jm.reduce(jm.examples.chafee_infante(50), jm.log_points(0.1, 100, 9, p=(0.25, 2)), 4).rom
show("adaptive simulation", lambda p: jm.simulate(cubic, jnp.sin, ts, p).y, 1.0)
show("delay simulation", lambda p: jm.simulate(start.rom, jnp.sin, ts, p).y, 1.0)
A, H = jm.affine((jm.parameter(0), -np.eye(2))), [jm.kronecker(np.ones((2, 4)), 2)]
quadratic = jm.first_order(A, np.ones(2), np.ones(2), H=H)
show("simulation with a tensor", lambda p: jm.simulate(quadratic, jnp.sin, ts, p).y, 1.0)


class Captured(BaseException):
    """Ends a public call once it has reached the program."""


def show_call(name, module, program, call, wanted, static=()):
    """Lower `module.program` with the first `wanted` arguments that `call` gives it on a GPU."""
    function = getattr(module, program)

    def capture(*arguments):
        if wanted(*arguments):
            raise Captured(*arguments)
        return function(*arguments)

    with (
        mock.patch.object(jax, "default_backend", return_value="gpu"),
        mock.patch.object(module, program, capture),
    ):
        try:
            call()
        except Captured as captured:
            arguments = list(captured.args)
        else:
            raise AssertionError(f"{name}: {program} was not called")
    # Export would have to know the classes of the arguments, so it gets their leaves.
    leaves, structure = jax.tree.flatten([x for k, x in enumerate(arguments) if k not in static])

    def of_leaves(*leaves):
        given = jax.tree.unflatten(structure, leaves)
        for k in static:
            given.insert(k, arguments[k])
        return jax.tree.leaves(function(*given))

    show(name, of_leaves, *leaves)


def is_curve(equations, *_):
    return isinstance(equations, balance.Balance)


def is_ramp(equations, *_):
    return isinstance(equations, balance.Ramp)


ONE = np.eye(1)
spring = jm.kronecker(-ONE, 3)
drag = jm.elements([[0]], None, force=lambda x, v, _: 0.1 * v * jnp.tanh(v * x), velocity=True)
duffing = jm.second_order(ONE, 0.05 * ONE, ONE, ONE, ONE, H=[spring])
delayed = jm.time_delay(-ONE, ONE, ONE, delays={1.0: -0.6 * ONE}, H=[spring], N=[0.1 * ONE])
dragged = jm.second_order(ONE, 0.05 * ONE, ONE, ONE, ONE, H=[spring, drag])
for name, call, wanted in [
    ("curve", lambda: jm.forced_response(duffing, 0.1, (0.7, 2)), is_curve),
    ("ramp, delay", lambda: jm.forced_response(delayed, 0.1, (0.7, 2)), is_ramp),
    ("curve, elements", lambda: jm.forced_response(dragged, 0.1, (0.7, 2)), is_curve),
    ("backbone", lambda: jm.backbone(duffing, 1.0), is_curve),
]:
    show_call(f"harmonic balance, {name}", step, "newton_step", call, wanted)


def reduce_beam(law):
    return lambda: jm.reduce(clamped_beam(2, law=law), error=1e-2, band=(100, 1000), amplitude=200)


def has_only_tensors(kernel, *_):
    return kernel.tensors is not None and kernel.others is None


def has_elements(kernel, *_):
    return kernel.others is not None


for law, wanted in [("kirchhoff", has_only_tensors), ("neo-hooke", has_elements)]:
    show_call(f"vibrations, {law}", vibrations, "run_vibrations", reduce_beam(law), wanted)


def reduce_ladder():
    return jm.reduce(jm.examples.diode_ladder(12), error=1e-2, band=(0.1, 10), amplitude=1)


show_call("adaptive probes", job, "_run_rows", reduce_ladder, lambda _, rows: len(rows[-1]) > 1)
