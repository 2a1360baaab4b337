"""The first point of a curve: the response at one frequency to an input that rises from nothing."""

import itertools

import numpy as np
from jaxtyping import Complex

from ..balance import Balance, Ramp
from ..continuation import Node, Path, Stalled
from ..fourier import jumps, waves
from ..step import last_unit

_MOST_STEPS = 3000
_SAMPLES_FOR_A_JUMP = 4096


def linear_response(balance: Balance, omega: float) -> Complex[np.ndarray, " n"]:
    K = balance.K.blocks(balance.K.weights(np.array([omega])))[0]
    load = balance.drive(omega)
    if not (np.isfinite(K).all() and np.isfinite(load).all()):
        raise ValueError(f"K or B is not finite at omega = {omega:.6g}, within `band`.")
    return np.linalg.lstsq(K, load)[0]


def switch_on(balance: Balance, path: Path, omega: float) -> Node | None:
    """The response at one frequency that is reached by raising the input from nearly nothing."""
    ramp = Path(Ramp(balance, np.log(omega)), unit=lambda _: 1.0, tolerance=path.tolerance)
    node, load = _nearly_linear(balance, ramp, omega)
    if node is not None and load < 1:
        node = _raise_load(ramp, node)
    if node is None:
        return None
    z = np.append(node.z[:-1], np.log(omega))
    return path.correct(z, last_unit(len(z)), exact=True)


def _nearly_linear(balance: Balance, ramp: Path, omega: float) -> tuple[Node | None, float]:
    """A point of the ramp and its load, which is lowered until the response is nearly linear."""
    linear = np.zeros((balance.harmonics + 1, balance.shape[1]), complex)
    linear[1] = linear_response(balance, omega) * balance.scaling.states
    for load in 4.0 ** -np.arange(20):
        guess = np.asarray(balance.pack(load * linear, np.log(load)))
        node = ramp.correct(guess, last_unit(len(guess)), exact=True)
        if node is not None and np.linalg.norm(ramp.weights(guess) * (node.z - guess)) < 0.2:
            break
    return node, load


def _raise_load(ramp: Path, node: Node) -> Node | None:
    """The first point of the ramp after `node` that has the whole input, if it gets there."""
    try:
        for following in itertools.islice(ramp.follow(node), _MOST_STEPS):
            if following.z[-1] >= 0:
                return ramp.crossing(node, following, 0.0)
            node = following
    except Stalled:
        pass
    return None


def refuse_jumps(balance: Balance, omega: float) -> None:
    """Newton's method sees nothing of a force that jumps, since its tangent does not show it."""
    if balance.forces.is_polynomial:
        return
    X = np.zeros((balance.harmonics + 1, balance.shape[1]), complex)
    X[1] = linear_response(balance, omega) * balance.scaling.states
    closely = waves(_SAMPLES_FOR_A_JUMP, balance.harmonics, False)
    motion = balance.motion(balance.pack(X, np.log(omega)), closely)
    force = balance.forces.values(motion) * balance.scaling.equations
    if jumps(force):
        raise ValueError(
            "A term of `system` jumps within a period, as friction by `sign(v)` does, and harmonic "
            "balance needs a continuous force. Round the jump, as `tanh(v / v0)` does with a small "
            "velocity v0."
        )
