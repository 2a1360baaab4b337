"""What must not compile again, and what `import jaxmor` must not load."""

import contextlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxmor as jm


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def work(stiffness, tau, high, p):
    n = 120
    A = stiffness * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    I = np.eye(n)
    system = jm.time_delay(
        jm.affine((1, A), (-jm.parameter(0), I)),
        np.ones(n),
        np.arange(n),
        delays={tau: I / 5},
        H=[jm.hadamard(I, I, coefficient=-0.1)],
    )
    reduction = jm.reduce(system, jm.log_points(0.1, high, 30, p=(1, 2)), 4)
    system.transfer(1j * np.arange(5), p)
    return jm.simulate(reduction.rom, jnp.sin, np.linspace(0, 1, 11), p, dt=0.1)


def test_another_system_of_the_same_pattern_and_other_values_compile_nothing():
    with compilations() as first:
        work(500, 0.55, 10, 1.0)
    with compilations() as second:
        work(900, 0.56, 30, 1.7)
    assert first and not second


def test_a_bound_transfer_method_can_be_jitted():
    assert jax.jit(jm.first_order(-1, 1, 1).transfer)(1.0).item() == 0.5


def test_importing_loads_no_optional_dependency_and_no_slow_part_of_scipy():
    optional = {"matplotlib", "pymor", "control", "h5py", "skfem", "ipywidgets", "IPython"}
    # After a plain `import scipy`, these load when they are first used.
    slow = {"scipy.optimize", "scipy.signal", "scipy.spatial", "scipy.special"}
    program = "import sys, jaxmor; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert "jaxmor.plot" in loaded.stdout.split()
    assert not (optional | slow) & set(loaded.stdout.split())
