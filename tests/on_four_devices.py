"""Run by test_devices.py: prints how far sharded reductions are from single-device ones."""

import jax
import numpy as np

import jaxmor as jm
from reference import random_model, relative

line = jax.sharding.Mesh(jax.devices(), ("points",))
square = jax.make_mesh((2, 2), ("a", "b"))
assert line.size == 4
system = random_model("second", n=40, m=2, q=2, N=(1,), band=1).system
jm.configure(memory=2e5)
for model, count, mesh, options in [
    (system, 48, line, {}),
    (system, 37, square, {"weights": "quadrature"}),
    (system, 3, line, {}),
    (system.with_solver("sparse"), 9, line, {"galerkin": True}),
]:
    points = jm.log_points(0.3, 30, count)
    alone, shared = (jm.reduce(model, points, 6, mesh=x, **options) for x in (None, mesh))
    values = [x.rom.transfer_N((1j, 2j)) for x in (shared, alone)]
    print(max(relative(*values), relative(shared.error_estimate, alone.error_estimate)))
try:
    poles = jm.first_order(np.diag([-1.0, -2]), np.ones(2), np.ones(2))
    jm.reduce(poles, jm.Points([1, 2, 3, 4, 5, -2]), 1, mesh=line)
except ValueError as error:
    print(error)
