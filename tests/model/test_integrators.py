"""An integrator of any order is not stable. The reference is the gain at low frequencies."""

import numpy as np
import pytest

import jaxmor as jm

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 2)))[0]
SECOND = np.outer(ROTATION[0], ROTATION[0])
PORT = np.ones(2)


def power(a):
    return lambda s, p: s**a


def lag(**ports):
    parts = {"B": 1.0, "C": 1.0} | {k: jm.structured((x, 1.0)) for k, x in ports.items()}
    return jm.System(jm.structured((power(1), 1.0), (3, 1.0)), **parts)


def of(*terms):
    return jm.System(jm.structured(*terms), PORT, PORT)


EYE = np.eye(2)
MODELS = {
    "alone": lambda a: of((power(a), EYE)),
    "behind a lag": lambda a: of((power(a + 1), EYE), (power(a), 3 * EYE)),
    "incommensurate": lambda a: of(
        (power(a + 0.5**0.5), EYE), (power(a + 1), EYE), (power(a), EYE)
    ),
    "delayed": lambda a: of((power(a + 1), EYE), (lambda s, p: s**a * jm.delay(0.1), EYE)),
    "one mode": lambda a: of((power(a), EYE), (1, SECOND)),
    "constructor": lambda a: jm.fractional(-EYE, PORT, PORT, alpha=-a),
    "input": lambda a: lag(B=power(-a)),
    "output": lambda a: lag(C=lambda s, p: 1 / s**a),
    "feedthrough": lambda a: lag(D=power(-a)),
}


@pytest.mark.parametrize("order", [0.3, 0.5**0.5, 1, 1.5])
@pytest.mark.parametrize("name", MODELS)
def test_an_integrator_is_not_stable(name, order):
    system = MODELS[name](order)
    low, high = (
        abs(
            system.C(s) @ np.linalg.solve(system.K(s), system.B(s)) + (system.D or np.abs)(s)
        ).item()
        for s in (1e-8, 1e-4)
    )
    assert low > 5 * high and not jm.is_stable(system)


def test_it_is_a_pole_and_a_cancelled_one_is_none():
    assert jm.poles(MODELS["behind a lag"](0.5)) == pytest.approx([0, 0, -3, -3])
    K = jm.structured((power(1), 1.0), (power(-0.5), 1.0))
    assert jm.is_stable(jm.System(K, jm.structured((power(-0.5), 1.0)), 1.0))
    assert jm.is_stable(lag(B=power(-0.5), C=power(0.5)))
    assert jm.is_stable(of((power(1.5), EYE), (power(0.5), EYE), (1e-3, EYE)))
