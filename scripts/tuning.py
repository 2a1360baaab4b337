"""Tuning in time beside POD, operator inference and a plain JAX descent, as a Markdown table.

Each method learns from the same 48 runs, except those that are given only the amplitude. The errors
are of 40 other runs of the full model, each over its peak. Every timed method starts in a process
of its own, so its time includes compiling. It needs `pip install opinf`.
"""

import argparse
import contextlib
import io
import itertools
import re
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxmor as jm
from benchmarks.shared import trial

descent = trial("descent")
N = descent.N


def reaction():
    """`x' = p0 x_ss - 0.8 x_s - p1 x - 2 x^3 + b(s) u`, read downstream of the source."""
    s, e = np.arange(1, N + 1) / (N + 1), np.eye(N)
    second = (N + 1) ** 2 * (np.eye(N, k=1) - 2 * e + np.eye(N, k=-1))
    upwind = (N + 1) * (e - np.eye(N, k=-1))
    return {
        "A": np.array([-0.8 * upwind, second, -e]),
        "left": -2 * e,
        "degree": 3,
        "B": np.exp(-80 * (s - 0.2) ** 2),
        "C": e[64],
        "box": np.array([[0.01, 0.0], [0.05, 2]]),
        "amplitude": 6,
        "span": 4,
        "band": (0.5, 10),
    }


def string():
    """`x'' + D x' + (p0 K + 4) x + 30 x^3 = b(s) u`, a string on a stiffening bed, as `[x, x']`."""
    n = N // 2
    s, e = np.arange(1, n + 1) / (n + 1), np.eye(n)
    K = (n + 1) ** 2 * (2 * e - np.eye(n, k=1) - np.eye(n, k=-1))
    zero = 0 * e
    constant = np.block([[zero, e], [-4 * e, -0.6 * e - 0.004 * K]])
    return {
        "A": np.array([constant, np.block([[zero, zero], [-K, zero]])]),
        "left": np.block([[zero, zero], [-30 * e, zero]]),
        "degree": 3,
        "B": np.r_[0 * s, np.exp(-60 * (s - 0.3) ** 2)],
        "C": np.r_[e[35], 0 * s],
        "box": np.array([[0.5], [1.0]]),
        "amplitude": 20,
        "span": 4,
        "band": (0.5, 10),
    }


MODELS = {
    "Burgers": (descent.burgers, 5),
    "Chafee-Infante": (descent.chafee, 4),
    "reaction": (reaction, 5),
    "string": (string, 6),
}
"""With the order. The string's is that of its second-order form, so it has twice the states."""


def as_system(name):
    model = MODELS[name][0]()
    rows, columns, sign = slice(None), slice(None), 1
    if name == "string":
        rows, columns, sign = slice(N // 2, None), slice(N // 2), -1
    coefficients = [1, *map(jm.parameter, range(len(model["A"]) - 1))]
    pairs = [(c, sp.csr_array(sign * A[rows, columns])) for c, A in zip(coefficients, model["A"])]
    A = jm.affine(*(pair for pair in pairs if pair[1].nnz))
    B, C = model["B"][rows], model["C"][columns]
    I = sp.eye_array(len(B))
    H = [jm.hadamard(*[I] * model["degree"], left=sp.csr_array(model["left"][rows, columns]))]
    if name == "string":
        return jm.second_order(I, sp.csr_array(-model["A"][0][rows, rows]), A, B, C, H=H)
    return jm.first_order(A, B, C, H=H)


def runs(model, V, W, draws, steps=2000):
    """The outputs and the states of a projection, by the descent's own scheme."""
    run = jax.vmap(lambda *one: descent.run(model, V, W, *one, steps=steps))
    return jax.device_get(jax.jit(run)(*draws))


def figures(model, y):
    true = runs(model, np.eye(N), np.eye(N), descent.draws(model, 40, 1))[0]
    peaks = abs(true).max(axis=1)
    errors = np.nan_to_num(abs(y - true).max(axis=1), nan=np.inf)
    errors /= np.maximum(peaks, peaks.max() / 10)
    return np.median(errors), errors.max()


def ours(name, how):
    build, order = MODELS[name]
    model, system = build(), as_system(name)
    box = tuple(model["box"] * 1.0)
    omega, sizes, _ = descent.draws(model, 48, 0)
    u = [lambda t, a=a, b=b: b @ jnp.sin(a * t) for a, b in zip(omega, sizes)]
    given = {"loss": "time", "u": u, "ts": np.linspace(0, model["span"], 201)}
    probes = {"amplitude": model["amplitude"], "band": model["band"]}
    points = jm.log_points(0.1, 100, 24, p=box)
    start = time.perf_counter()
    result = {
        "automatic": lambda: jm.reduce(system, order=order, p=box),
        "automatic, with `amplitude`": lambda: jm.reduce(system, order=order, p=box, **probes),
        "`tune`, the points": lambda: jm.tune(system, points, order, p=box, **given),
        "`tune`, the bases, with `amplitude`": lambda: jm.tune(
            system, points, order, p=box, bases=True, **probes
        ),
        "`tune`, the bases": lambda: jm.tune(system, points, order, p=box, bases=True, **given),
    }[how]()
    seconds = time.perf_counter() - start
    V, W = (np.kron(np.eye(N // system.order), x) for x in (result.V, result.W))
    y = runs(model, V, W, descent.draws(model, 40, 1))[0]
    return *figures(model, y), seconds, result.error_estimate


def plain_descent(name):
    """Its time is that of the descent alone, without its runs of the full model."""
    build, order = MODELS[name]
    marks = []

    class Printed(io.StringIO):
        def write(self, text):
            marks.extend([time.perf_counter()] * bool(text.strip()))
            return super().write(text)

    with contextlib.redirect_stdout(Printed()) as printed:
        descent.main(build(), order * (2 if name == "string" else 1), 300)
    pod, _, tuned = re.findall(r"median (\S+), worst (\S+)", printed.getvalue())
    return tuple(map(float, pod)), (*map(float, tuned), marks[2] - marks[1])


def inference(name):
    """The `opinf` package on the POD basis, with exact rates and the best of its penalties."""
    import opinf

    build, order = MODELS[name]
    model = build()
    training = descent.draws(model, 48, 0)
    x = runs(model, np.eye(N), np.eye(N), training)[1][:, 9::10]
    V = np.linalg.svd(x.reshape(-1, N), full_matrices=False)[2][: order * (1 + (name == "string"))]
    ts = np.linspace(0, model["span"], 2001)[1:]

    def inputs(omega, sizes):
        return lambda t: np.sin(np.multiply.outer(t, omega)) @ sizes

    u = np.array([inputs(*one)(ts[9::10]) for one in zip(*training[:2])])
    gains = np.c_[np.ones(48), training[2]]
    rates = np.einsum("kt,tij,ksj->ksi", gains, model["A"], x, optimize=True)
    rates += x ** model["degree"] @ model["left"].T + u[..., None] * model["B"]

    def outputs(fitted, draws):
        rows = []
        for omega, sizes, p in zip(*draws):
            states = fitted.predict(p, np.zeros(len(V)), np.r_[0, ts], inputs(omega, sizes), **HOW)
            y = model["C"] @ V.T @ states[:, 1:]
            rows.append(np.pad(y, (0, len(ts) - len(y)), constant_values=np.nan))
        return np.array(rows)

    found = []
    for penalty in 10.0 ** np.arange(-6, 2):
        kind = opinf.operators
        linear = kind.AffineLinearOperator(lambda p: np.r_[1, p], nterms=len(model["A"]))
        term = kind.QuadraticOperator() if model["degree"] == 2 else kind.CubicOperator()
        solver = opinf.lstsq.L2Solver(penalty)
        fitted = opinf.models.ParametricContinuousModel(
            [linear, term, kind.InputOperator()], solver
        )
        fitted.fit(list(training[2]), list(V @ x.mT), list(V @ rates.mT), list(u))
        found.append(figures(model, outputs(fitted, descent.draws(model, 40, 1))))
    return min(found)


HOW = {"method": "BDF", "rtol": 1e-7, "atol": 1e-10}
OURS = [
    "automatic",
    "automatic, with `amplitude`",
    "`tune`, the points",
    "`tune`, the bases, with `amplitude`",
    "`tune`, the bases",
]


def row(name, method, median, worst, seconds=None, estimate=None):
    cells = [name, method, f"{median:.1e}", f"{worst:.1e}"]
    cells += ["" if seconds is None else f"{seconds:.1f} s", f"{estimate:.1e}" if estimate else ""]
    print("| " + " | ".join(cells) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    parser.add_argument("--method", choices=["descent", "opinf", *OURS], help="only this one")
    arguments = parser.parse_args()
    if arguments.method is None:
        print("| model | method | median | worst | time | estimate |\n" + "| --- " * 6 + "|")
        for name, method in itertools.product(arguments.models, ["opinf", "descent", *OURS]):
            sys.stdout.flush()
            subprocess.run([sys.executable, __file__, name, "--method", method], check=True)
        return
    warnings.simplefilter("ignore")
    for name in arguments.models:
        if arguments.method == "descent":
            pod, tuned = plain_descent(name)
            row(name, "POD", *pod)
            row(name, "plain descent", *tuned)
        elif arguments.method == "opinf":
            row(name, "`opinf`", *inference(name))
        else:
            row(name, arguments.method, *ours(name, arguments.method))


if __name__ == "__main__":
    main()
