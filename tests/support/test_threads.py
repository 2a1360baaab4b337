"""The one pool: its threads work in their caller's contexts, and may wait for each other."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._support import Task, core_count, side_by_side
from reference import relative


def on_the_pool(function):
    """Its result on another thread: the caller waits until one has begun."""
    begun = threading.Event()
    task = Task(lambda: (begun.set(), threading.get_ident(), function()))
    assert begun.wait(60)
    _, thread, result = task.result()
    assert thread != threading.get_ident()
    return result


def test_a_task_has_its_callers_contexts_and_leaves_none_behind():
    def settings():
        return jnp.ones(1).dtype, jax.default_device.value, np.geterr()["divide"]

    before, device = settings(), jax.devices("cpu")[0]
    with jax.enable_x64(False), jax.default_device(device), np.errstate(divide="raise"):
        assert on_the_pool(settings) == (np.float32, device, "raise")
    assert all(on_the_pool(settings) == before for _ in range(2 * core_count()))


@pytest.mark.parametrize("solver", ["tridiagonal", "sparse"])
def test_a_sweep_has_the_precision_of_its_with_block(solver):
    n, s = 150, 1j * np.geomspace(0.1, 50, 300)
    A = n**2 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    poles, modes = np.linalg.eigh(A.toarray())
    exact = (modes.sum(axis=0) ** 2 / (s[:, None] - poles)).sum(axis=1)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            found = jm.first_order(A, np.ones(n), np.ones(n)).with_solver(solver).transfer(s)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert relative(found[:, 0, 0], exact) < 1e-9


def test_work_may_be_shared_out_within_shared_work():
    def row(i):
        return side_by_side(lambda j: Task(pow, i, j).result(), range(5))

    assert side_by_side(row, range(9)) == [[i**j for j in range(5)] for i in range(9)]


def test_an_error_reaches_the_caller_and_ends_the_rest():
    started = []

    def work(i):
        started.append(i)
        if i == 0:
            raise KeyError("first")
        threading.Event().wait(0.01)

    with pytest.raises(KeyError, match="first"):
        side_by_side(work, range(5000))
    assert len(started) < 2500
