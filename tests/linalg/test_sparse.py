"""The sparse direct solver: its ladder of methods, its checks, and what it keeps."""

import gc
import pickle
import sys
import threading
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_info, threadpool_limits

import jaxmor as jm
import meshes
from jaxmor._linalg.reading import as_matrix
from jaxmor._linalg.solvers.direct import methods, store
from jaxmor._linalg.solvers.direct.factors import Factors
from jaxmor._linalg.solvers.direct.pattern import Pattern
from jaxmor._model.equations import factor_at, solver_of
from jaxmor._support.settings import settings
from jaxmor._support.threads import serial_blas, side_by_side, threaded_blas
from programs import bytes_to_host
from reference import relative

PENCILS = {
    "ldlt": lambda: meshes.silicon_die(3)[::3],
    "lifted ldlt": lambda: meshes.stokes(12),
    "lu": lambda: meshes.convection(15),
    "dense": lambda: (np.random.default_rng(0).normal(size=(70, 70)), np.eye(70)),
}


def factored(A, E, s):
    matrices = [as_matrix(E, "E"), as_matrix(A, "A")]
    pattern = Pattern(matrices)
    return pattern, Factors(pattern, pattern.assemble(matrices, np.array([s, -1])))


def check(factors, K, tolerance=1e-10):
    rhs = np.random.default_rng(1).normal(size=(K.shape[0], 3, 2)) @ [1, 1j]
    for transpose in (False, True):
        expected = splu(sp.csc_array(K).astype(complex)).solve(rhs, "NT"[transpose])
        assert relative(factors.solve(rhs, transpose), expected) < tolerance


def used(pattern):
    return [rung for rung, score in pattern.record.items() if score > 0]


def die():
    A, B, C, E = meshes.silicon_die(3)
    return jm.first_order(A, B, C, E=E)


@pytest.mark.parametrize("s", [3.0, 7j])
@pytest.mark.parametrize("rung", PENCILS)
def test_each_kind_of_matrix_finds_its_method(rung, s):
    A, E = PENCILS[rung]()
    pattern, factors = factored(A, E, s)
    check(factors, s * E - A)
    assert used(pattern) == [rung]


@pytest.mark.parametrize("fault", ["refuses", "slightly wrong", "wrong", "one column wrong"])
@pytest.mark.parametrize("broken", [1, 2, 3])
def test_no_factorization_is_trusted(monkeypatch, broken, fault):
    def spoil(kind):
        original = kind.factor

        def factor(*arguments, **options):
            if fault == "refuses":
                raise RuntimeError("rank deficient")
            solve = original(*arguments, **options)
            gain = {"slightly wrong": 1 + 1e-5, "wrong": 3, "one column wrong": [1, 0, 1]}[fault]
            return lambda rhs, transpose: solve(rhs, transpose) * gain

        monkeypatch.setattr(kind, "factor", factor)

    for kind in (methods.Symmetric, methods.Supernodal, methods.Circuit)[:broken]:
        spoil(kind)
    A, E = PENCILS["ldlt"]()
    pattern, factors = factored(A, E, 7j)
    check(factors, 7j * E - A, 1e-12)
    refined = fault == "slightly wrong"
    assert used(pattern) == [("ldlt", "lu", "klu", "superlu")[0 if refined else broken]]


@pytest.mark.parametrize("seed", range(8))
def test_graded_matrices_with_holes_in_the_diagonal(seed):
    rng, n = np.random.default_rng(seed), 120
    A = (
        sp.random_array((n, n), density=0.03, rng=rng)
        + 3 * sp.eye_array(n).tocsr()[rng.permutation(n)]
    )
    A = A + A.T if seed % 2 else A
    rows, columns = 10 ** rng.uniform(-6, 6, (2, n))
    columns = rows if seed % 2 else columns
    graded = sp.diags_array(rows) @ A @ sp.diags_array(columns)
    x = rng.normal(size=(n, 2))
    solution = factored(graded, 0 * A, 1.0)[1].solve(-rows[:, None] * (A @ x))
    assert relative(columns[:, None] * solution, x) < 1e-9


def test_a_singular_point_is_an_error_and_does_not_slow_the_next():
    difference = sp.eye_array(11, 12, k=1) - sp.eye_array(11, 12)
    A = -sp.kronsum(*[difference.T @ difference] * 2)
    system = jm.first_order(A, np.eye(144, 1), np.ones(144)).with_solver("sparse")
    for _ in range(3):
        with pytest.raises(ValueError, match="At s = 0: K.* is singular"):
            system.transfer(0.0)
    assert relative(system.transfer(2.0), 0.5) < 1e-12
    pattern = solver_of(system).pattern(system.K.matrices)
    assert pattern.ladder(pattern.assemble(system.K.matrices, np.array([2, -1])))[0] == "ldlt"


def test_one_analysis_waits_for_the_first_solve_and_serves_all(monkeypatch, tmp_path):
    calls, analyze = [], methods.rslab.analyze
    monkeypatch.setattr(
        methods.rslab, "analyze", lambda *a, **k: calls.append(0) or analyze(*a, **k)
    )
    jm.save(tmp_path / "die.jaxmor", die())
    system = jm.load(tmp_path / "die.jaxmor")
    assert system.solver == "sparse" and store._shelf(solver_of(system).token).pattern is None
    assert not calls
    system.transfer(1j * np.arange(1, 41)), system.transfer(2.0)
    assert len(calls) == 1


def test_factors_go_with_their_system_and_a_copy_still_solves():
    system = die()
    expected, copy = np.asarray(system.transfer(2.0)), pickle.dumps(system)
    held = [weakref.ref(x) for x in store._shelf(solver_of(system).token).factors.values()]
    del system
    gc.collect()
    assert held and not any(x() for x in held)
    assert relative(pickle.loads(copy).transfer(2.0), expected) < 1e-13


def test_a_solve_sends_the_host_no_matrix():
    system, s = die(), np.array([2j])
    vectors = 16 * system.order * system.n_inputs + 200
    assert vectors < system.K.matrices[0].data.nbytes

    def through_points(s):
        return jnp.abs(jm.reduce(system, jm.Points(s), 1).rom.transfer(1j)).sum()

    def interpolant(s):
        return jm.interpolate(system, jm.Points(s), galerkin=True).V

    for function in (system.transfer, jax.grad(through_points), interpolant):
        assert 0 < bytes_to_host(jax.make_jaxpr(function)(s)) < vectors
    # Traced matrices may hold any values.
    assert bytes_to_host(jax.make_jaxpr(lambda x: x.transfer(s))(system)) > 2 * vectors


def test_the_hosts_copy_never_stands_in_for_other_values():
    (A, B, C, E), system = meshes.silicon_die(3), die()

    def exact(gain):
        return C @ splu(sp.csc_array(2 * gain * E - A)).solve(B)

    run = jax.jit(lambda s, system=system: system.transfer(s))
    assert relative(run(2.0), exact(1)) < 1e-12
    heavy = eqx.tree_at(lambda x: x.K.matrices[0].data, system, replace_fn=lambda x: 3 * x)
    assert relative(heavy.transfer(2.0), exact(3)) < 1e-12
    assert relative(system.transfer(2.0), exact(1)) < 1e-12
    alone = jax.jit(lambda s: die().transfer(s)).lower(2.0).compile()
    gc.collect()
    assert relative(alone(2.0), exact(1)) < 1e-12


def test_the_budget_counts_the_factors_and_dropped_ones_are_rebuilt(monkeypatch):
    (A, B, _, E), system = meshes.silicon_die(3), die()
    factors, shelf = factor_at(system, jnp.asarray(1j), None), store._shelf(solver_of(system).token)
    factors.solve(B)
    ((ticket, first),) = shelf.factors.items()
    monkeypatch.setattr(settings, "budget", 4 * first.cost.held)
    system.transfer(1j * np.arange(1, 41))
    assert ticket not in shelf.factors
    assert sum(x.cost.held for x in shelf.factors.values()) <= 4 * first.cost.held
    assert relative(factors.solve(B), np.linalg.solve((1j * E - A).toarray(), B)) < 1e-12


def test_factors_larger_than_the_machine_are_refused_beforehand(monkeypatch):
    monkeypatch.setattr(sys.modules[settings.__module__], "machine_memory", lambda: 1e4)
    monkeypatch.setattr(methods.Symmetric, "factor", None)
    with pytest.raises(MemoryError, match=r"needs [\d.]+ MB of memory, but this machine has 0.01"):
        die().transfer(2.0)


def test_one_long_call_gets_the_threads_that_the_user_allows_and_no_worker_does():
    def threads(wanted):
        with threaded_blas(1e12 if wanted else 1e3):
            return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    for limit in (2, 1):
        with threadpool_limits(limit, "blas"), serial_blas():
            assert [threads(True), threads(False)] == [{limit}, {1}]
            assert side_by_side(threads, [True, True]) == [{1}, {1}]


def test_a_limit_on_blas_in_another_thread_leaves_the_users_own_working():
    done, leave = threading.Event(), threading.Event()

    def other():
        with serial_blas():
            pass
        done.set()
        leave.wait()

    threading.Thread(target=other).start()
    done.wait()
    try:
        die().transfer(1j * np.arange(1, 41))
        for limit in (2, 1):
            with threadpool_limits(limit, "blas"):
                seen = [x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"]
                assert set(seen) == {limit}
    finally:
        leave.set()
