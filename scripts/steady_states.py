"""Where random structures with internal resonances end up, beside long runs of SciPy.

Each model has 2 to 6 modes, with frequencies near the ratios 1, 2 and 3, some of them undriven,
and a random energy of degree 4. Linear modes pad it to 200 states. Each is run from rest at random
frequencies. `curves` checks `forced_response`, and `errors` checks `reduce` with `amplitude`.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import jaxmor as jm

STATES, BAND, PERIODS, SAMPLES = 200, (0.8, 1.3), 500, 24


class Structure(NamedTuple):
    """`x'' + damping x' + omega^2 x + S^T (quadratic d^2 + cubic d^3) = B u`, with `d = S x`."""

    omega: np.ndarray
    damping: np.ndarray
    B: np.ndarray
    C: np.ndarray
    S: np.ndarray
    quadratic: np.ndarray
    cubic: np.ndarray
    amplitude: float

    def system(self):
        S = sp.csr_array(np.pad(self.S, [(0, 0), (0, len(self.B) - self.S.shape[1])]))
        H = [
            jm.hadamard(S, S, left=-S.T * self.quadratic),
            jm.hadamard(S, S, S, left=-S.T * self.cubic),
        ]
        M, D, K = map(sp.diags_array, (np.ones(len(self.B)), self.damping, self.omega**2))
        return jm.second_order(M, D, K, self.B, self.C, H=H)

    def run(self, omega, phases, scale=1.0, rtol=1e-10):
        """The output under `amplitude sin(omega t)` at these phases, for all `omega` at once."""
        k = self.S.shape[1]
        w, d, b = (x[:k, None] for x in (self.omega, self.damping, self.B))

        def rate(phase, z):
            x, v = z.reshape(2, k, -1)
            stretch = self.S @ x
            tension = stretch**2 * (self.quadratic[:, None] + self.cubic[:, None] * stretch)
            load = scale * self.amplitude * np.sin(phase) * b
            return (np.array([v, load - d * v - w**2 * x - self.S.T @ tension]) / omega).ravel()

        start = np.zeros(2 * k * len(omega))
        z = solve_ivp(rate, (0, phases[-1]), start, "DOP853", phases, rtol=rtol, atol=1e-14).y
        x = z.reshape(2, k, len(omega), -1)[0]
        padding = [self._padding(one, phases / one) for one in omega]
        return np.tensordot(self.C[:k], x, 1) + scale * self.amplitude * np.array(padding)

    def _padding(self, omega, ts):
        """The linear modes, in closed form."""
        w, d, gain = (x[self.S.shape[1] :] for x in (self.omega, self.damping, self.B * self.C))
        steady = gain / (w**2 - omega**2 + 1j * omega * d)
        pole = -d / 2 + 1j * np.sqrt(w**2 - d**2 / 4)
        free = -steady.imag + 1j * (omega * steady.real - pole.real * steady.imag) / pole.imag
        y = (steady.sum() * np.exp(1j * omega * ts)).imag
        early = ts < 30 / d.min() * 2
        y[early] += (np.exp(np.outer(ts[early], pole)) @ free).real
        return y


def structure(seed, states=STATES):
    random = np.random.default_rng(seed)
    k = random.integers(2, 7)
    ratios = random.choice([1, 2, 3, 1 / 2, 1 / 3], k - 1) * random.uniform(0.97, 1.03, k - 1)
    omega = np.r_[1, ratios, np.linspace(8, 60, states - k)]
    damping = 2 * omega * np.r_[10 ** random.uniform(-2.3, -1.7, k), np.full(states - k, 0.02)]
    driven = random.choice([1e-3, 0.3], k - 1) * random.standard_normal(k - 1)
    B = np.r_[1, driven, 0.05 * random.standard_normal(states - k)]
    C = np.r_[1, 0.5 * random.standard_normal(k - 1), 0.05 * random.standard_normal(states - k)]
    S = random.standard_normal((k + 1, k)) * np.minimum(omega[:k], 1) * 1.5 / (k + 1) ** 0.4
    quadratic = random.uniform(-0.8, 0.8, k + 1)
    cubic = random.uniform(0.5, 1.5, k + 1)
    return Structure(
        omega, damping, B, C, S, quadratic, cubic, damping[0] * random.uniform(0.2, 0.8)
    )


def frequencies(seed, count):
    return np.random.default_rng([seed, 1]).uniform(*BAND, count)


def stable_peaks(curve, omega):
    """Between neighbours on one branch, of which one at least is stable."""
    w, peak, stable, branch = map(np.asarray, (curve.omega, curve.peak, curve.stable, curve.branch))
    crosses = (w[:-1] - omega) * (w[1:] - omega) <= 0
    i = np.flatnonzero(crosses & (branch[:-1] == branch[1:]) & (stable[:-1] | stable[1:]))
    return peak[i, 0] + (peak[i + 1, 0] - peak[i, 0]) * (omega - w[i]) / (w[i + 1] - w[i])


def check_curve(seed, count):
    """For each frequency: on a stable point, else in a marked range, else missed."""
    model = structure(seed)
    curve = jm.forced_response(model.system(), model.amplitude, BAND)
    omega = frequencies(seed, count)
    last = 2 * np.pi * (2 * PERIODS + np.linspace(0, 12, 12 * 128))
    verdicts = []
    for w, peak in zip(omega, abs(model.run(omega, last, rtol=1e-6)).max(axis=1)):
        is_on_curve = (abs(stable_peaks(curve, w) / peak - 1) < 0.01).any()
        is_marked = any(low <= w <= high for low, high in np.asarray(curve.aperiodic))
        verdicts.append("stable" if is_on_curve else "marked" if is_marked else f"missed({w:.4f})")
    marked = np.ptp(curve.aperiodic, axis=1).sum() / np.ptp(BAND)
    facts = (
        f"{curve.branch.max() + 1} branches, {marked:.0%} marked, order {curve.reduction.rom.order}"
    )
    return verdicts, f"{facts}, estimate {curve.error_estimate:.0e}"


def run_reduced(rom, amplitude, omega, phases):
    def one(w):
        return jm.simulate(
            rom, lambda t: amplitude * jnp.sin(w * t), phases / w, rtol=1e-9, max_steps=2**21
        ).y[:, 0]

    return np.array([one(np.asarray(w)) for w in omega])


def check_error(seed, count):
    """For each frequency: whether the true error is within three times the reported one."""
    model = structure(seed)
    result = jm.reduce(model.system(), error=1e-3, band=BAND, amplitude=model.amplitude)
    omega = frequencies(seed, count)
    phases = 2 * np.pi * np.linspace(0, PERIODS, PERIODS * SAMPLES + 1)
    true = model.run(omega, phases)
    peaks = abs(true).max(axis=1)
    # A run is chaotic if it magnifies a change of its input 10,000 times.
    growth = abs(model.run(omega, phases, 1 + 1e-7) - true).max(axis=1) / peaks / 1e-7
    verdicts = []
    ratios = []
    errors = abs(run_reduced(result.rom, model.amplitude, omega, phases) - true).max(axis=1) / peaks
    for w, ratio, is_chaotic in zip(omega, errors / result.error_estimate, growth > 1e4):
        ratios += [] if is_chaotic else [ratio]
        verdicts.append("chaotic" if is_chaotic else "within" if ratio <= 3 else f"missed({w:.4f})")
    facts = f"order {result.rom.order}, estimate {result.error_estimate:.1e}"
    return verdicts, f"{facts}, true over that {max(ratios, default=0):.2g}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["curves", "errors"])
    parser.add_argument("--models", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first model")
    parser.add_argument("--frequencies", type=int, default=1, help="for each model")
    arguments = parser.parse_args()
    check = check_curve if arguments.check == "curves" else check_error
    counts = {}
    for seed in range(arguments.first, arguments.first + arguments.models):
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            verdicts, facts = check(seed, arguments.frequencies)
        for verdict in verdicts:
            kind = verdict.partition("(")[0]
            counts[kind] = counts.get(kind, 0) + 1
        misses = [verdict for verdict in verdicts if "missed" in verdict]
        said = [str(warning.message)[:70] for warning in caught]
        print(f"{seed}: {facts}, {time.perf_counter() - start:.1f} s", *misses, *said, flush=True)
    print(counts)


if __name__ == "__main__":
    main()
