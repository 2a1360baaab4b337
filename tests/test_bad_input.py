"""Each mistake gets a message that names the argument and the cause."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmor as jm

A, B, C, I = -np.diag([1.0, 2, 3]), np.ones((3, 1)), np.ones((1, 3)), np.eye(3)
I2, NAN = np.eye(2), np.where(np.eye(3, k=2), np.nan, A)
PLAIN = jm.first_order(A, B, C)
PARAMETRIC = jm.first_order(jm.affine((1, A), (jm.parameter(1), I)), B, C)
FRACTIONAL = jm.fractional(A, B, C, alpha=0.5)
HOLLOW = jm.first_order(np.diag([-1.0, -1, 0]), B, C, E=np.diag([1.0, 1, 0]))
POINTS = jm.log_points(0.1, 10, 4)


def step(t):
    return 1.0


def large():
    return jm.examples.chafee_infante(20_000)


def model(**changes):
    return jm.first_order(**{"A": A, "B": B, "C": C, **changes})


MESSAGES = {
    # Shapes and types
    "`A` must be square, got shape (3, 2)": lambda: model(A=A[:, :2]),
    "`A` must be a non-empty matrix, got shape (0, 0)": lambda: model(A=A[:0, :0]),
    "`A` must be a non-empty matrix, got shape (1, 3, 3)": lambda: model(A=A[None]),
    "`A` must hold numbers, got str": lambda: model(A="A.mat"),
    "`A` must be an array of numbers": lambda: model(A=[[1, 2], [3]]),
    "`B` must have 3 rows, one per state, got shape (1, 3)": lambda: model(B=C),
    "`C` must have 3 columns, one per state, got shape (3, 1)": lambda: model(C=B),
    "`E` must have shape (3, 3), got (2, 2)": lambda: model(E=I2),
    "`D` must have shape (1, 1) (outputs, inputs)": lambda: model(D=I2),
    "`N` must be a list with one entry per input (1), got 2": lambda: model(N=[I, I]),
    "`N[0]` maps 2 states to 2 equations, but K has 3": lambda: model(N=[I2]),
    "`H` maps 2 states": lambda: model(H=[jm.hadamard(I2, I2)]),
    "`H[0]` must come from `hadamard`": lambda: model(H=[np.ones((3, 9))]),
    "`H` must have shape (n, n**2) = (3, 9)": lambda: jm.kronecker(np.ones((3, 8)), 2),
    "one shape, got (3, 3) and (2, 2)": lambda: jm.affine((1, A), (2, I2)),
    "`K` must have shape (3, 3)": lambda: jm.second_order(I, I, I2, B, C),
    "`Cv` must have shape (1, 3)": lambda: jm.second_order(I, I, I, B, C, Cv=I),
    "`delays[1.0]` must have shape (3, 3)": lambda: jm.time_delay(A, B, C, delays={1.0: I2}),
    "`tau` cannot be negative": lambda: jm.time_delay(A, B, C, delays={-1.0: I}),
    "`solver` must be one of": lambda: PLAIN.with_solver("lu"),
    "`rom` has (outputs, inputs) = (1, 3)": lambda: jm.frequency_error(PLAIN, model(B=I), [1j]),
    # NaN and Inf
    "`A` contains NaN or Inf at [0, 2]": lambda: model(A=NAN),
    "`E` contains NaN or Inf at [0, 2]": lambda: model(E=sp.csr_array(NAN)),
    "`B` contains NaN or Inf at [0, 0]": lambda: model(B=B * np.inf),
    "`N[0]` contains NaN or Inf": lambda: model(N=[NAN]),
    "`matrix 1 of affine` contains NaN or Inf": lambda: jm.affine((1, A), (2, NAN)),
    "`coefficient 0 of affine` contains NaN or Inf": lambda: jm.affine((np.nan, A)),
    "`alpha` contains NaN or Inf": lambda: jm.fractional(A, B, C, alpha=np.nan),
    "`s` contains NaN or Inf": lambda: PLAIN.transfer(np.nan),
    "`sigma` contains NaN or Inf at [1]": lambda: jm.Points([1, np.inf]),
    "`p` contains NaN or Inf at [1]": lambda: PARAMETRIC.transfer(1j, [1, np.nan]),
    # Parameters
    "`p` is missing: the system has 2 parameter(s)": lambda: PARAMETRIC.transfer(1j),
    "`p` is missing: the system has 2": lambda: jm.simulate(PARAMETRIC, step, [0, 1]),
    "`p` has 1 value(s), but the system has 2": lambda: PARAMETRIC.transfer(1j, 1.0),
    "`p` has 3 value(s), but the system has 2": lambda: jm.poles(PARAMETRIC, [1, 2, 3]),
    "`p` has 1 value(s), but the system has 0": lambda: PLAIN.transfer(1j, 1.0),
    "`p` must be real": lambda: PARAMETRIC.transfer(1j, [1, 1j]),
    "`points.p` is missing": lambda: jm.reduce(PARAMETRIC, POINTS, 2),
    "`points.p` has 1 value(s)": lambda: jm.reduce(PARAMETRIC, jm.Points([1j], p=1.0), 1),
    "with lower <= upper": lambda: jm.log_points(1, 2, 4, p=(2, 1)),
    # Poles and branch points
    "At s = -2: K(s, p) is singular": lambda: PLAIN.transfer([1j, -2]),
    "At s = -1, p = [0.0, 1.0]: K": lambda: PARAMETRIC.transfer(-1, [0, 1]),
    "At point 1 (s = -2): K": lambda: jm.reduce(PLAIN, jm.Points([1, -2]), 1),
    "At point 1 (s = -3): K": lambda: jm.interpolate(PLAIN, jm.Points([1, 2], mu=[3, -3])),
    "`system` is singular at every s: row 2 of K is zero": lambda: jm.is_stable(HOLLOW),
    "`s` contains s = 0, where s^(-alpha)": lambda: FRACTIONAL.transfer(0),
    "`points.sigma` contains s = 0": lambda: jm.reduce(FRACTIONAL, jm.Points([0, 1]), 1),
    # Orders and points
    "`order` must be at least 1, got 0": lambda: jm.reduce(PLAIN, POINTS, 0),
    "`order` is 4, but the system has only 3 states": lambda: jm.reduce(PLAIN, POINTS, 4),
    "`order` must be an integer": lambda: jm.reduce(PLAIN, POINTS, 2.5),
    "Give exactly one of `order` and `tol`": lambda: jm.reduce(PLAIN, POINTS),
    "exactly one of": lambda: jm.reduce(PLAIN, POINTS, 2, tol=0.1),
    "`tol` must be a number between 0 and 1, got 2": lambda: jm.reduce(PLAIN, POINTS, tol=2),
    "`points` must come from `Points` or `log_points`": lambda: jm.reduce(PLAIN, [1j], 1),
    "0 < low <= high, got 0.0 and 1.0": lambda: jm.log_points(0, 1, 4),
    # No response
    "`B` is zero": lambda: jm.reduce(model(B=0 * B), POINTS, 2),
    "`C` is zero": lambda: jm.reduce(model(C=sp.csr_array((1, 3))), POINTS, 2),
    "no input reaches an output": lambda: jm.reduce(model(B=I[0], C=I[1]), POINTS, 1),
    # Times and inputs
    "ts[2] = 1 follows ts[1] = 2: `ts` must be": lambda: jm.simulate(PLAIN, step, [0, 2, 1]),
    "ts[1] = 0 follows ts[0] = 0": lambda: jm.simulate(PLAIN, step, [0, 0, 1]),
    "`ts` contains NaN or Inf at [1]": lambda: jm.simulate(PLAIN, step, [0, np.nan]),
    "samples of shape (2, 1) (times, inputs)": lambda: jm.simulate(PLAIN, B, [0, 1]),
    "`u(t)` must have shape (1,)": lambda: jm.simulate(PLAIN, lambda t: t * I[0], [0, 1]),
    # Sizes, each too large to have been allocated first
    "order 2000 (r^4) would have 16,000,000,000,000 entries, above the limit": lambda: jm.reduce(
        large(), jm.Points([1j], p=1.0), 2000
    ),
    "K as a dense matrix would have 400,000,000": lambda: large().with_solver("dense"),
    "20000 rows, above the limit of 3000": lambda: jm.poles(large(), 1.0),
    "Choose a lower `count`": lambda: jm.log_points(1, 2, 10**12),
    "`A` has shape (1000000000000, 1000000000000), above the limit": lambda: model(
        A=sp.coo_array((10**12, 10**12))
    ),
    "`A` would have 1,000,000,000,000 entries": lambda: model(
        A=np.broadcast_to(1.0, (10**6, 10**6))
    ),
}


@pytest.mark.parametrize("message", MESSAGES)
def test_message(message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        MESSAGES[message]()


def test_a_repeated_point_is_named():
    with pytest.warns(jm.AccuracyWarning, match=r"1 repeated point.* row 2 \(s = 0\+1j\)"):
        jm.reduce(PLAIN, jm.Points([1j, 2j, 1j]), 2)


def test_an_order_that_the_points_cannot_support_is_lowered():
    with pytest.warns(jm.AccuracyWarning, match="order 3 is above the numerical rank 1"):
        assert jm.reduce(PLAIN, jm.Points([1.0]), 3).rom.order == 1


def test_a_pole_is_an_error_under_jit_too():
    with pytest.raises(Exception, match="lies on a pole"):
        jax.block_until_ready(jax.jit(lambda s: PLAIN.transfer(s))(-2.0))


LAG = jm.first_order(-1, 1, 1)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: jm.frequency_error(LAG, LAG, [1.0, 2.0]), r"Pass `1j \* omega`"),
        (lambda: jm.log_points(1, 2, 3, p=[(0.8, 1.2), (2, 5)]), "one range per parameter"),
        (lambda: jm.time_delay(-1, 1, 1, delays={jm.parameter(0): 1}), "depends on p, give"),
        (lambda: 1 + jm.parameter(0), "Write a function"),
        (lambda: np.float64(2) * jm.affine((1, np.eye(2))), "nest them"),
        (lambda: jm.affine((lambda p: 1 if p[0] else 2, 1)), "`jnp.where` in place of `if`"),
    ],
)
def test_a_newcomers_slip_names_the_remedy(slip, message):
    with pytest.raises((TypeError, ValueError), match=message):
        slip()
