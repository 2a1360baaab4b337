"""The ways to factor a sparse matrix. None of them is trusted: `Factors` checks each solve."""

import abc
import contextlib
import functools
import queue
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ...._support import core_count, serial_blas, warn

_without_rslab: list[str] = []
"""Why rslab cannot be used, once that is known."""


def _drop_rslab(error: BaseException) -> None:
    _without_rslab.append(reason := f"{type(error).__name__}: {error}")
    if _without_rslab[0] is reason:  # Several threads can find out at once.
        warn(
            f"The package rslab cannot be used ({reason}). Sparse models are solved by SciPy's "
            "SuperLU, which is slower and needs more memory. To mend it, reinstall rslab.",
            RuntimeWarning,
        )


try:
    import rslab
except Exception as error:  # A broken binary fails in its own way.
    _drop_rslab(error)

Solve = Callable[[np.ndarray, bool], np.ndarray]
"""Takes right-hand sides as columns, and whether to solve with the plain transpose."""


class Cost(NamedTuple):
    """Of one factorization, as the analysis predicts it."""

    held: float
    peak: float
    """The bytes that stay, and the most that are in use on the way."""
    flops: float


class Method(abc.ABC):
    """The analysis of a pattern, which serves every matrix that has it."""

    needs_rslab: ClassVar[bool] = False

    @classmethod
    def is_available(cls) -> bool:
        return not (cls.needs_rslab and _without_rslab)

    @classmethod
    @contextlib.contextmanager
    def guarded(cls) -> Iterator[None]:
        """Turn any fault of rslab's, even a panic in its Rust code, into giving up."""
        try:
            yield
        except (RuntimeError, MemoryError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:
            if not cls.needs_rslab:
                raise
            _drop_rslab(error)
            raise RuntimeError("rslab is broken.") from error

    @abc.abstractmethod
    def __init__(self, matrix: sp.csc_array): ...

    @abc.abstractmethod
    def cost(self, dtype: np.dtype) -> Cost: ...

    @abc.abstractmethod
    def factor(self, matrix: sp.csc_array, threads: int, **options: Any) -> Solve:
        """Raises `RuntimeError` if it gives up."""


def _on(threads: int) -> dict[str, Any]:
    """rslab's solves would use its global pool, even when every core has a point of its own."""
    return {"threads": threads, "solve_par_min_work": 2**60 if threads == 1 else None}


class Supernodal(Method):
    """LU by rslab, which orders by nested dissection where that pays (George, SIAM J. Numer.
    Anal. 10, 1973)."""

    needs_rslab = True
    path = "lu"

    def __init__(self, matrix: sp.csc_array):
        # By default dissection is tried from 10,000 rows, but 3-D meshes gain well before.
        self.symbolic: Any = rslab.analyze(matrix, self.path, race_nd_min_n=3000)

    def cost(self, dtype: np.dtype) -> Cost:
        plan = self.symbolic.memory_plan(dtype.name, threads=core_count())
        flops = self.symbolic.estimate_memory(dtype.name)["factor_flops"]
        return Cost(plan["factor_bytes"], plan["peak_bytes"], flops)

    def factor(self, matrix: sp.csc_array, threads: int, **options: Any) -> Solve:
        return _both_ways(self.symbolic.factor(matrix.data, **_on(threads), **options))


class Symmetric(Supernodal):
    """LDL^T by rslab, for real and complex symmetric matrices."""

    path = "ldlt"

    def __init__(self, matrix: sp.csc_array):
        super().__init__(matrix)
        columns = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
        self._lower = matrix.indices >= np.repeat(columns, np.diff(matrix.indptr))

    def factor(self, matrix: sp.csc_array, threads: int, **options: Any) -> Solve:
        factors = self.symbolic.factor(matrix.data[self._lower], **_on(threads), **options)
        return lambda rhs, _: factors.solve_many(rhs)


class Circuit(Method):
    """KLU by rslab. It pivots freely, but has no dense kernels, so it takes small factors only.

    Davis and Palamadai Natarajan, "Algorithm 907: KLU", ACM Trans. Math. Softw. 37 (2010).
    """

    needs_rslab = True

    def __init__(self, matrix: sp.csc_array):
        self.symbolic: Any = rslab.analyze(matrix, "klu", parallel=False)

    def cost(self, dtype: np.dtype) -> Cost:
        size = (8 + dtype.itemsize) * self.symbolic.factor_nnz
        return Cost(size, 2 * size, 100 * self.symbolic.factor_nnz)

    def factor(self, matrix: sp.csc_array, threads: int, **options: Any) -> Solve:
        if self.symbolic.factor_nnz > 2e6:
            raise RuntimeError("The factors are too large for KLU.")
        return _both_ways(self.symbolic.factor(matrix.data))


def _both_ways(factors: Any) -> Solve:
    def solve(rhs: np.ndarray, transpose: bool) -> np.ndarray:
        if not transpose:
            return factors.solve_many(rhs)
        return np.stack([factors.solve_transpose(b) for b in rhs.T.copy()], axis=1)

    return solve


def _scaled(solve: Solve, scale: np.ndarray) -> Solve:
    return lambda rhs, transpose: (
        scale[:, None] * solve(rhs, True) if transpose else solve(scale[:, None] * rhs, False)
    )


def _row_scale(matrix: sp.csc_array) -> np.ndarray:
    """Pivoting compares rows, so they must be of one scale."""
    return 1 / abs(matrix).sum(axis=1)


class DenseLapack(Method):
    """LAPACK's LU, for a matrix that is hardly sparse."""

    def __init__(self, matrix: sp.csc_array):
        self.n = matrix.shape[0]

    def cost(self, dtype: np.dtype) -> Cost:
        return Cost(dtype.itemsize * self.n**2, 2 * dtype.itemsize * self.n**2, self.n**3)

    def factor(self, matrix: sp.csc_array, threads: int, **options: Any) -> Solve:
        getrf, getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), dtype=matrix.dtype)
        scale = _row_scale(matrix)
        lu, pivots, failed = getrf(scale[:, None] * matrix.toarray())
        if failed:
            raise RuntimeError("The matrix is singular.")
        return _scaled(lambda rhs, transpose: getrs(lu, pivots, rhs, trans=transpose)[0], scale)


@functools.cache
def _owner() -> queue.SimpleQueue:
    """The tasks of one thread: SciPy frees a SuperLU object only in the thread that made it."""
    tasks: queue.SimpleQueue = queue.SimpleQueue()

    def serve() -> None:
        while True:
            tasks.get()()

    def drain() -> None:
        tasks.put((done := threading.Event()).set)
        done.wait(10)  # A forked process has no such thread.

    # If factors outlive their thread, SciPy raises while Python exits, which spoils the exit code.
    # Finalizers run last to first, so this one follows those of all the factors.
    weakref.finalize(tasks, drain)
    threading.Thread(target=serve, name="jaxmor-superlu", daemon=True).start()
    return tasks


class SuperLU(Method):
    """SuperLU with COLAMD and partial pivoting, which is slow but bounds the fill under swaps.

    Demmel, Eisenstat, Gilbert, Li and Liu, "A supernodal approach to sparse partial pivoting",
    SIAM J. Matrix Anal. Appl. 20 (1999).
    """

    def __init__(self, matrix: sp.csc_array):
        # It has no analysis of its own. This is the growth on a 3-D mesh.
        self.entries = matrix.nnz * matrix.shape[0] ** (1 / 3)

    def cost(self, dtype: np.dtype) -> Cost:
        size = (4 + dtype.itemsize) * self.entries
        return Cost(size, size, 1000 * self.entries)

    def factor(self, matrix: sp.csc_array, threads: int, **options: Any) -> Solve:
        scale, tasks = _row_scale(matrix), _owner()
        scaled = sp.csc_array(sp.diags_array(scale) @ matrix)
        box: list[Any] = []
        done: Future = Future()

        def build() -> None:
            try:
                # The default relaxation of supernodes takes minutes on some 2-D meshes.
                box.append(splu(scaled, relax=1))
                done.set_result(None)
            except Exception as error:
                done.set_exception(error)

        def solve(rhs: np.ndarray, transpose: bool) -> np.ndarray:
            return box[0].solve(rhs, "T" if transpose else "N")

        weakref.finalize(solve, tasks.put, box.clear)
        with serial_blas():
            tasks.put(build)
            done.result()
        return _scaled(solve, scale)
