"""A finished search frees its factors at once, and not when Python next collects cycles."""

import gc

import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm
from jaxmor._linalg import Factors
from jaxmor._reduction.surrogate import FullModel


def chain(n=60):
    dofs = np.c_[np.arange(-1, n), np.r_[:n, -1]]
    term = jm.elements(dofs, None, energy=lambda x, _: n**2 * (x[1] - x[0]) ** 2 + x[0] ** 4)
    unit = sp.eye_array(n, format="csc")
    return jm.second_order(unit, unit, None, np.ones(n), np.ones(n), H=[term])


@pytest.mark.parametrize(
    "search",
    [
        lambda: jm.reduce(jm.examples.diode_ladder(100), error=1e-2, band=(1, 10)),
        lambda: jm.reduce(chain(), error=1e-2, band=(1, 10), amplitude=1),
        lambda: jm.forced_response(chain(), amplitude=1, band=(3, 6), error=1e-2),
    ],
    ids=["in frequency", "in time", "curve"],
)
def test_nothing_large_outlives_a_search(search):
    def large():
        return {id(x) for x in gc.get_objects() if type(x) in (Factors, FullModel)}

    gc.collect()
    gc.disable()
    try:
        before = large()
        result = search()
        assert result is not None and large() <= before
    finally:
        gc.enable()
