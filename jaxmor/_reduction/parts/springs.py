"""The further vectors of a nonlinear part, from the search in time with its interface on springs.

The springs are a copy of the interface's own stiffness, times a parameter that goes from nearly
free to nearly clamped. So the probes see the part bend while a partner stretches it, which neither
of those two ends shows.
"""

import dataclasses

import numpy as np
import scipy.sparse as sp
from jaxtyping import Int

from ..._model import MatrixSum, affine, as_sum, parameter, port_rows, rebuild
from ..._support import to_dense
from ..automatic import Request, reduce_automatically
from ..modal import free_vibrations
from ..result import Reduction
from .mounts import WidePart

SPRINGS = np.array([[0.01], [100.0]])
"""The range of the factor on the part's own stiffness."""
_WATCHED = 6
"""So many of the interface's softest motions are outputs. The static shapes will hold the rest."""


def _rows(total: MatrixSum, rows: np.ndarray, transpose: bool = False) -> list:
    """The terms of the sum, with only these rows, or columns."""
    matrices = (sp.csr_array(matrix.to_host()) for matrix in total.matrices)
    return [matrix[:, rows] if transpose else matrix[rows] for matrix in matrices]


def _like(total: MatrixSum, matrices: list, vector: str) -> MatrixSum:
    stored = (as_sum(matrix, "a port", vector).matrices[0] for matrix in matrices)
    return MatrixSum(total.coefficients, tuple(stored))


def reduce_on_springs(
    request: Request, wide: WidePart, ports: Int[np.ndarray, " k"], omega: float
) -> Reduction:
    """`omega` is that of the part's first mode. It gives the springs of its rigid motions."""
    system = request.system
    assert request.inputs is not None
    G = port_rows(system, ports, "system").to_scipy()
    own = slice(wide.boundary)
    K, M = wide.part.small(wide.K[:, own, own])
    springs = G.T @ sp.csr_array(K + omega**2 * M) @ G
    if system.solver == "dense":
        springs = to_dense(springs)

    softest = free_vibrations(K, M, wide.vectors[own])[1][:_WATCHED]
    watched = sp.csr_array(np.linalg.pinv(softest / np.abs(softest).max(axis=1)[:, None]).T) @ G
    others = np.delete(np.arange(system.n_outputs), ports)
    C = _like(system.C, [sp.vstack([x, 0 * watched]) for x in _rows(system.C, others)], "row")
    below = sp.vstack([sp.csr_array((len(others), system.order)), watched])
    driven = np.flatnonzero(request.inputs.any(axis=0))
    mounted = rebuild(
        system,
        K=system.K.plus(affine((parameter(0), (springs + springs.T) / 2))),
        B=_like(system.B, _rows(system.B, driven, transpose=True), "column"),
        C=C.plus(as_sum(below, "a port", "row")),
        D=None,
        N=[system.N[j] for j in driven] if system.N else (),
    )
    damping = request.damping
    if damping is not None:
        # The modes that are damped are still those of the part alone.
        damping = dataclasses.replace(damping, gains=np.pad(damping.gains, ((0, 0), (0, 1))))
    on_springs = request._replace(
        system=mounted,
        box=SPRINGS,
        galerkin=True,
        inputs=request.inputs[:, driven],
        damping=damping,
        jumps=False,
    )
    return reduce_automatically(on_springs).reduction
