"""The transfer functions of small dense models from NumPy's solves, which compile nothing."""

import numpy as np

from jaxmor._linalg import sweep
from jaxmor._model.coefficients import tabulate
from jaxmor._model.transfer import _groups, _through_terms, plan_transfer
from jaxmor._support import to_dense


def sample(system, kind, s, p):
    """At paired rows. It raises `LinAlgError` well before the solver would call K singular."""

    def parts(total, z):
        matrices = [to_dense(matrix.to_host()) for matrix in total.matrices]
        return tabulate(total.coefficients, z, p), np.array(matrices)

    def at(total, z):
        return 0 if total is None else np.tensordot(*parts(total, z), 1)

    def solve(z, rhs, transpose=False):
        values, matrices = parts(system.K, z)
        matrices = matrices.mT if transpose else matrices
        scale = 1 / (abs(values) @ abs(matrices).sum(axis=2))[..., None]
        x = np.linalg.solve(scale * np.tensordot(values, matrices, 1), scale * rhs)
        if not np.all(abs(x).sum(axis=(1, 2)) <= 1e11 * abs(scale * rhs).sum(axis=(1, 2))):
            raise np.linalg.LinAlgError
        return x

    (*inputs, last), plan = s.T, plan_transfer(system, kind, s.shape)
    if kind == "L":
        return at(system.C, last) @ solve(last, at(system.B, last)) + at(system.D, last)
    right = np.stack([solve(z, at(system.B, z)) for z in inputs], axis=1)
    rows = right, solve(last, at(system.C, last).mT, transpose=True), s[:, :-1], p
    return np.asarray(sweep(_through_terms, _groups(system, kind, len(inputs)), rows, plan))
