"""Run by test_devices.py: prints the custom calls in each program when it is lowered for CUDA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmor as jm
from jaxmor._reduction.tuning import coordinates, descent, losses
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
objective = descent.Objective(rod, area, loss, descent.Reducer(4, False), 32, None)


def tuning_step(position):
    (value, _), grad = descent.evaluator(objective)(position)
    state, adapted = optimizer.init(position), optax.with_extra_args_support(optimizer)
    return descent.propose(adapted, objective, position, value, grad, state)[0]


show("tuning step", tuning_step, area.origin())
cubic = jm.reduce(jm.examples.chafee_infante(50), jm.log_points(0.1, 100, 9, p=(0.25, 2)), 4).rom
show("adaptive simulation", lambda p: jm.simulate(cubic, jnp.sin, ts, p).y, 1.0)
show("delay simulation", lambda p: jm.simulate(start.rom, jnp.sin, ts, p).y, 1.0)
A, H = jm.affine((jm.parameter(0), -np.eye(2))), [jm.kronecker(np.ones((2, 4)), 2)]
quadratic = jm.first_order(A, np.ones(2), np.ones(2), H=H)
show("simulation with a tensor", lambda p: jm.simulate(quadratic, jnp.sin, ts, p).y, 1.0)
