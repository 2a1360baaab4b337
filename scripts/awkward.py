"""Draw awkward models, and compare the automatic mode with dense solves over all frequencies.

Each model is built in plain units, where its poles are known and a dense solve is accurate. jaxmor
gets it with its time, its states and its equations each scaled over twelve decades. By default it
is embedded in a large model, since one of up to 600 states would not be searched but solved whole.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import jaxmor as jm


class Model(NamedTuple):
    kind: str
    blocks: list[np.ndarray]
    """The matrix of each power of s in K."""
    B: np.ndarray
    C: np.ndarray
    poles: np.ndarray
    exact: Callable[[complex], Any]
    """The part of the response that belongs to s = 0 and to infinity."""


def beam(cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The mass and stiffness of a free Euler-Bernoulli beam of unit length."""
    h, (M, K) = 1 / cells, np.zeros((2, 2 * cells + 2, 2 * cells + 2))
    points, weights = np.polynomial.legendre.leggauss(4)
    x = np.polynomial.Polynomial([0, 1])
    shapes = [
        (1 + 2 * x) * (1 - x) ** 2,
        h * x * (1 - x) ** 2,
        x**2 * (3 - 2 * x),
        h * x**2 * (x - 1),
    ]
    for matrix, order in ((M, 0), (K, 2)):
        values = np.array([shape.deriv(order)((points + 1) / 2) for shape in shapes]) / h**order
        for i in range(0, 2 * cells, 2):
            matrix[i : i + 4, i : i + 4] += h / 2 * (values * weights) @ values.T
    return M, K


def structure(rng: np.random.Generator) -> Model:
    support = rng.choice(["clamped", "free", "penalty", "multipliers"])
    form = (
        rng.choice(["second order", "descriptor", "M\\K"])
        if support != "multipliers"
        else "descriptor"
    )
    M, K = beam(rng.integers(6, 16))
    free = slice(0 if support == "free" else 2, None)
    squares, modes = scipy.linalg.eigh(K[free, free], M[free, free])
    rigid = 2 * (support == "free")
    beta = 2 * 10 ** rng.uniform(-4, -1.5) / squares[rigid] ** 0.5
    squares[:rigid] = 0
    poles = np.concatenate([np.roots([1, beta * w2, w2]) for w2 in squares])
    if support == "clamped":
        M, K = M[free, free], K[free, free]
    D, n = beta * K, len(M)
    if support == "penalty":
        K[[0, 1], [0, 1]] += 10 ** rng.uniform(18, 30)
    unit, zero = np.eye(n), np.zeros((n, n))
    B = unit[:, rng.choice(np.arange(2, n), rng.integers(1, 3), replace=False)]
    C = B.T if rng.random() < 0.5 else unit[[rng.integers(2, n)]]
    gain = C[:, n - len(modes) :] @ modes[:, :rigid] @ modes[:, :rigid].T @ B[n - len(modes) :]
    blocks = [K, D, M]
    if form == "M\\K":
        (K, D, B), M = (np.linalg.solve(M, x) for x in (K, D, B)), unit
    if form != "second order":
        blocks = [np.block([[zero, -unit], [K, D]]), scipy.linalg.block_diag(unit, M)]
        B, C = np.vstack([0 * B, B]), np.hstack([C, 0 * C])
    if support == "multipliers":
        blocks, B, C = (
            [np.pad(x, (0, 2)) for x in blocks],
            np.pad(B, ((0, 2), (0, 0))),
            np.pad(C, ((0, 0), (0, 2))),
        )
        blocks[0][[n, n + 1, -2, -1], [-2, -1, 0, 1]] = 1
    return Model(f"{support} beam, {form}", blocks, B, C, poles, lambda s: gain / s**2)


def descriptor(rng: np.random.Generator) -> Model:
    is_complex, unstable, integrates = rng.random(3) < 0.3
    index, pairs, (m, q) = rng.integers(0, 4), rng.integers(8, 20), rng.integers(1, 3, 2)
    sizes = 10 ** rng.uniform(0, rng.uniform(1, 4), pairs)
    upper = sizes * np.exp(1j * (np.pi / 2 + 10 ** rng.uniform(-4, 0.15, pairs)))
    upper[0] = -upper[0].conjugate() if unstable else upper[0]
    if is_complex:
        poles = np.where(rng.random(pairs) < 0.5, upper, upper.conj())
        parts = [np.diag(poles)]
    else:
        poles = np.r_[upper, upper.conj()]
        parts = [np.array([[z.real, z.imag], [-z.imag, z.real]]) for z in upper]
    A = scipy.linalg.block_diag(*parts, np.zeros((int(integrates),) * 2))
    n, N = len(A), np.eye(index, k=1) / sizes.max()
    A, E = scipy.linalg.block_diag(A, np.eye(index)), scipy.linalg.block_diag(np.eye(n), N)
    B, C = rng.normal(size=(n + index, m)), rng.normal(size=(q, n + index))
    own = slice(n - integrates, None)
    E0, A0, B0, C0 = E[own, own], A[own, own], B[own], C[:, own]
    # The finite part is mixed, and coupled to the rest in a way that keeps the index.
    left, right = np.eye(n + index), np.eye(n + index)
    left[:n], right[:, :n] = (
        x + rng.normal(size=x.shape) / (3 * n**0.5) for x in (left[:n], right[:, :n])
    )
    words = (
        ["complex"] * int(is_complex)
        + ["unstable"] * int(unstable)
        + ["integrator"] * int(integrates)
    )
    return Model(
        ", ".join([f"index {index}", *words]),
        [-left @ A @ right, left @ E @ right],
        left @ B,
        C @ right,
        np.r_[poles, [0] * int(integrates)],
        lambda s: C0 @ np.linalg.solve(s * E0 - A0, B0),
    )


class Host(NamedTuple):
    """A rod, or an overdamped chain, between the same ports. Its modes are sines."""

    blocks: list[Any]
    B: np.ndarray
    C: np.ndarray
    response: Callable[[np.ndarray], np.ndarray]
    rates: np.ndarray
    """Its slowest and its fastest."""


def host_for(model: Model, n: int, rng: np.random.Generator) -> Host:
    """Its response is as large as the model's in the middle of the model's poles."""
    sizes, degree = np.abs(model.poles[model.poles != 0]), len(model.blocks) - 1
    slowest, middle = sizes.min() * 10 ** rng.uniform(0, 0.5), 1j * np.median(sizes)
    k, unit = np.arange(1, n + 1), sp.eye_array(n)
    values = slowest * (1 + 300 * (2 - 2 * np.cos(np.pi * k / (n + 1))))
    T = slowest * (unit + 300 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)))
    blocks = [T, unit] if degree == 1 else [slowest * T, T + slowest * unit, unit]
    modes = (2 / (n + 1)) ** 0.5 * np.sin(np.pi * np.outer(k, k) / (n + 1))
    B, C = (np.eye(n)[:, rng.integers(20, 40, len(x))] for x in (model.B.T, model.C))
    C = B if np.array_equal(model.B.T, model.C) else C

    def response(s: np.ndarray) -> np.ndarray:
        poles = (s[:, None] + values) * (s[:, None] + slowest) ** (degree - 1)
        return np.einsum("kq,sk,km->sqm", modes @ C, 1 / poles, modes @ B)

    own = _solve(model.blocks, model.B, model.C, np.array([middle]))[0] - model.exact(middle)
    gain = (np.abs(own).max() / np.abs(response(np.array([middle]))).max()) ** 0.5
    B, C = gain * B, gain * C
    return Host(blocks, B, C.T, response, values[[0, -1]])


def in_other_units(
    model: Model, host: Host | None, rng: np.random.Generator
) -> tuple[jm.System, float]:
    if host is not None:
        blocks = [sp.block_diag(pair, "csr") for pair in zip(model.blocks, host.blocks)]
        B, C = np.vstack([model.B, host.B]), np.hstack([model.C, host.C])
        model = model._replace(blocks=blocks, B=B, C=C)
    rate, (rows, columns) = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-6, 6, (2, len(model.B), 1))
    rows = columns if rng.random() < 0.5 else rows
    blocks = [x * rows * columns.T / rate**k for k, x in enumerate(model.blocks)]
    B, C = rows * model.B, model.C * columns.T
    if len(blocks) == 3:
        return jm.second_order(blocks[2], blocks[1], blocks[0], B, C), rate
    return jm.first_order(-blocks[0], B, C, E=blocks[1]), rate


def _solve(blocks: list[np.ndarray], B: np.ndarray, C: np.ndarray, s: np.ndarray) -> np.ndarray:
    terms = s[:, None] ** np.arange(len(blocks))
    K, rows = np.tensordot(terms, blocks, 1), np.ones((len(s), len(B), 1))
    for _ in range(8):
        columns = 1 / (rows * np.abs(K)).sum(axis=1, keepdims=True)
        rows = 1 / (np.abs(K) * columns).sum(axis=2, keepdims=True)
    K, rhs = rows * K * columns, rows * B
    x = np.linalg.solve(K, rhs)
    return C * columns @ (x + np.linalg.solve(K, rhs - K @ x))


def true_error(model: Model, host: Host | None, rom: jm.System, rate: float) -> float:
    """Over the peak of what can be approximated; beyond the poles, over a larger response."""
    sizes = np.r_[np.abs(model.poles[model.poles != 0]), host.rates if host else []]
    # Further down, a dense solve of a model with a pole at zero is mostly rounding error.
    low = sizes.min() * (0.03 if (model.poles == 0).any() else 1e-6)
    tops = model.poles.imag[:, None] + model.poles.real[:, None] * np.linspace(-2, 2, 9)
    omega = np.outer([1, -1], np.geomspace(low, 1e3 * sizes.max(), 400))
    s = 1j * np.r_[omega.ravel(), tops[np.abs(tops) > low]]
    full, parts = _solve(model.blocks, model.B, model.C, s), jm.to_numpy(rom)
    full = full + (host.response(s) if host else 0)
    if len(model.blocks) == 3:
        blocks, feedthrough = [parts["K"], parts["D"], parts["M"]], 0
    else:
        blocks, feedthrough = [-parts["A"], parts.get("E", np.eye(rom.order))], parts.get("D", 0)
    reduced = _solve(blocks, parts["B"], parts["C"], rate * s) + feedthrough
    rest = full - np.array([model.exact(z) for z in s])
    gap, size, rest = (np.linalg.matrix_norm(x, ord=2) for x in (full - reduced, full, rest))
    among = (sizes.min() / 3 < np.abs(s)) & (np.abs(s) < 3 * sizes.max())
    peak = rest[np.abs(s) < 3 * sizes.max()].max()
    return float((gap / np.where(among, peak, np.maximum(peak, size))).max())


def verdict_of(poles: np.ndarray) -> str:
    return "unstable" if poles.real.max() > 0 else "marginal" if (poles == 0).any() else "stable"


class Outcome(NamedTuple):
    kind: str
    reported: float
    true: float
    said: str
    right: str
    """The verdict of the reduction, and the one that the full model has by construction."""
    poles_agree: bool
    """Whether `is_stable` is right, and the unstable poles are the full model's."""

    @property
    def holds(self) -> bool:
        # The reference itself is good to about eight digits at a sharp resonance.
        return (
            self.true <= 2 * self.reported + 1e-8 and self.said == self.right and self.poles_agree
        )


def trial(seed: int, states: int = 700) -> Outcome:
    """`states` are those of the host; with none, the model is reduced alone."""
    rng = np.random.default_rng(seed)
    model = (structure if seed % 2 else descriptor)(rng)
    host = host_for(model, states, rng) if states else None
    system, rate = in_other_units(model, host, rng)
    order = min(int(rng.integers(9, 17)), len(model.poles) // (len(model.blocks) - 1) - 1)
    options: Any = {"order": order} if rng.random() < 0.6 else {"error": 10 ** rng.uniform(-5, -2)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        reduction = jm.reduce(system, **options)
    warned = any(x.category is jm.StabilityWarning for x in caught)
    said, right = (
        "unstable" if warned else "stable" if reduction.stable else "marginal",
        verdict_of(model.poles),
    )
    found = jm.poles(reduction.rom) / rate
    found, wanted = (
        np.sort_complex(x[x.real > 1e-9 * np.abs(x)].round(9)) for x in (found, model.poles)
    )
    agree = len(found) == len(wanted) and np.allclose(found, wanted, 1e-7)
    small = [reduction.rom] if host else [reduction.rom, system]
    agree &= all(jm.is_stable(x) == (right == "stable") for x in small)
    error = true_error(model, host, reduction.rom, rate)
    return Outcome(model.kind, reduction.error_estimate, error, said, right, bool(agree))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--states", type=int, default=700, help="of the host; 0 for none")
    arguments, outcomes = parser.parse_args(), []
    threadpool_limits(1, "blas")
    for seed in range(arguments.first, arguments.first + arguments.count):
        outcomes.append(trial(seed, arguments.states))
        if not outcomes[-1].holds:
            print(f"seed {seed} fails: {outcomes[-1]}", flush=True)
    ratios = [x.true / x.reported for x in outcomes if x.true > 1e-8]
    failures = sum(not x.holds for x in outcomes)
    print(f"{len(outcomes)} models of {len({x.kind for x in outcomes})} kinds, {failures} failures")
    print(f"true over reported error: median {np.median(ratios):.3g}, largest {max(ratios):.3g}")
    raise SystemExit(bool(failures))


if __name__ == "__main__":
    main()
