"""Four hard requests, each beside the full model as SciPy solves it."""

import argparse
import pathlib
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import fmpy
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, gmres, splu

import jaxmor as jm
from benchmarks import nonlinear, parameters
from benchmarks.shared import trial


def cool(
    package: Any, K: Callable, rest: Callable, u: Callable, ts: np.ndarray, substeps: int
) -> np.ndarray:
    """The outputs of `E x' + K(t) x + rest(x) = B u`, by a two-stage L-stable method (Alexander,
    "Diagonally Implicit Runge-Kutta Methods for Stiff O.D.E.'s", 1977). `K(t)` is piecewise
    constant."""
    g, dt, x = 1 - 0.5**0.5, (ts[1] - ts[0]) / substeps, np.zeros(package.E.shape[0])
    factors, found = {}, [x]

    def stage(start: np.ndarray, t: float, matrix: Any) -> np.ndarray:
        if id(matrix) not in factors:
            factors[id(matrix)] = splu(sp.csc_array(package.E / (g * dt) + matrix))
        load, y = package.E @ start / (g * dt) + package.B @ u(t), start
        for _ in range(100):
            y, old = factors[id(matrix)].solve(load - rest(y)), y
            if np.linalg.norm(y - old) <= 1e-9 * np.linalg.norm(y):
                return y
        raise ArithmeticError(f"No convergence at t = {t}.")

    for t in ts[0] + dt * np.arange(substeps * (len(ts) - 1)):
        first = stage(x, t + g * dt, K(t + dt / 2))
        found.append(x := stage(x + (1 - g) / g * (first - x), t + dt, K(t + dt / 2)))
    return np.array(found[::substeps]) @ package.C.T


def conduction() -> None:
    """The package with silicon's falling conductivity, and powers up to a rise of 100 K."""
    meshes = trial().meshes
    package = meshes.package()
    films, cells = 1e3 * sum(package.films), package.mesh.cells
    K = package.S + films
    power = 100 / (package.C @ splu(sp.csc_array(K)).solve(package.B.sum(axis=1))).max()
    start, term = time.perf_counter(), jm.elements(cells, package.data, force=meshes.conduction)
    system = jm.first_order(-films, package.B, package.C, E=package.E, H=[term])
    result = jm.reduce(system, error=1e-3, band=(1e-2, 1e3), inputs=(0, power))
    print(f"{result}\n  time            {time.perf_counter() - start:.0f} s")
    flows = jax.jit(lambda x: jax.vmap(meshes.conduction)(x[cells], package.data))

    def rest(x: np.ndarray) -> np.ndarray:
        return np.bincount(cells.ravel(), np.ravel(flows(x))) - package.S @ x

    ts, rates = np.linspace(0, 6, 61), np.array([1.0, 2.3, 4.1, 7.7])
    for name, shape in {
        "all dies rising": lambda t, xp: xp.ones(4) * (1 - xp.exp(-3 * t)),
        "each at its own rate": lambda t, xp: xp.sin(rates * t) ** 2,
        "one pulse": lambda t, xp: np.eye(4)[1] * xp.exp(-8 * (t - 2) ** 2),
    }.items():
        truth = cool(package, lambda t: K, rest, lambda t, f=shape: power * f(t, np), ts, 20)
        y = jm.simulate(result.rom, lambda t, f=shape: power * f(t, jnp), ts, rtol=1e-6).y
        print(
            f"  {name}: peak {truth.max():.0f} K, off by {abs(y - truth).max() / truth.max():.1e}"
        )


def fan() -> None:
    """The package with six films as an FMU, whose top film jumps from 10 to 5000."""
    package, ts = trial().meshes.package(), np.linspace(0, 40, 81)
    still, blown = np.full(6, 10.0), np.r_[10, 5000.0, [10] * 4]
    K = [package.S + sum(h * x for h, x in zip(p, package.films)) for p in (still, blown)]
    truth = cool(package, lambda t: K[int(t > 20)], lambda x: 0, lambda t: np.ones(4), ts, 50)
    signal = np.rec.fromarrays(
        [[0.0, 20, 20, 40], [10.0, 10, 5000, 5000], *np.ones((4, 4))], names="time,p1,u0,u1,u2,u3"
    )
    for options in {"error": 1e-3}, {"error": 1e-2, "field": True}:
        result = jm.reduce(parameters.as_system(package), p=parameters.BOX, **options)
        with tempfile.TemporaryDirectory() as folder:
            jm.export(path := pathlib.Path(folder) / "package.fmu", result, dt=0.01, p=still)
            run = fmpy.simulate_fmu(path, stop_time=40, output_interval=0.5, input=signal)
        y = np.array([np.interp(ts, run["time"], run[f"y{i}"]) for i in range(4)]).T
        gap = abs(y - truth).max() / truth.max()
        print(
            f"{options}: order {result.rom.order}, reported {result.error_estimate:.1e}, {gap=:.1e}"
        )


def snap() -> None:
    """A panel that is driven until it snaps through."""
    part = nonlinear.PARTS["panel"]._replace(amplitude=600)
    with warnings.catch_warnings(record=True, action="always") as caught:
        print(part.reduce(nonlinear.as_system(part.solid())))
    print(*(f"{x.category.__name__}: {x.message}" for x in caught), sep="\n")


def balance(full: Any, force: float, z: np.ndarray, normal: np.ndarray, h: int) -> np.ndarray:
    """The full model's orbit in the plane through `z` with this normal, by Newton's method and
    GMRES. A point is the real and imaginary parts of the harmonics, and then the frequency."""
    k, n, start = np.arange(h + 1), len(full.B), z
    waves = np.exp(2j * np.pi * np.outer(np.arange(4 * h + 2), k) / (4 * h + 2))
    analysis = waves.T.conj() * np.where(k, 2, 1)[:, None] / len(waves)

    def unpack(z: np.ndarray) -> np.ndarray:
        return z[:-1].copy().view(complex).reshape(h + 1, n)

    def inertia(X: np.ndarray, mass: np.ndarray, damping: np.ndarray) -> np.ndarray:
        return (mass * (full.M @ X.T) + damping * (full.D @ X.T)).T

    for _ in range(12):
        X, s = unpack(z), 1j * k * z[-1]
        motion = (waves @ X).real
        residual = inertia(X, s**2, s) + analysis @ list(map(full.force, motion))
        residual[1] -= force * full.B
        tangents, slope = list(map(full.tangent, motion)), inertia(X, 2 * s**2, s) / z[-1]
        mean = sum(tangents) / len(tangents)
        blocks = [splu(sp.csc_array(mean + x**2 * full.M + x * full.D)) for x in s]

        def solved(R: np.ndarray, last: float, blocks: list = blocks) -> np.ndarray:
            return np.append(np.array([x.solve(r) for x, r in zip(blocks, R)]).view(float), last)

        def product(dz: np.ndarray, at: tuple = (s, slope, tangents)) -> np.ndarray:
            (s, slope, tangents), dX = at, unpack(dz)
            forces = analysis @ [T @ x for T, x in zip(tangents, (waves @ dX).real)]
            forces[0] += 1j * (full.K @ dX[0].imag)
            return solved(inertia(dX, s**2, s) + forces + slope * dz[-1], normal @ dz)

        jacobian = LinearOperator((len(z), len(z)), product, dtype=float)
        rhs = solved(residual, normal @ (z - start))
        step = gmres(jacobian, rhs, rtol=1e-5, restart=400, maxiter=1)[0]
        if np.linalg.norm(step[:-1]) < 1e-6 * np.linalg.norm((z := z - step)[:-1]):
            return z
    raise ArithmeticError("Newton's method fails on the full model.")


def internal() -> None:
    """The beam's curve at its internal resonance, by harmonic balance of all 1053 states."""
    solid, start = nonlinear.PARTS["beam"].solid(), time.perf_counter()
    curve = jm.forced_response(nonlinear.as_system(solid), 20, (250, 500))
    print(f"{curve}\n  in {time.perf_counter() - start:.0f} s")
    rom, V, h = curve.reduction.rom, np.asarray(curve.reduction.V), curve.harmonics.shape[1] - 1
    with warnings.catch_warnings(action="ignore"):
        observed = jm.System(
            rom.K, rom.B, np.vstack([solid.C @ V, 1e-9 * np.eye(rom.order)]), H=rom.H
        )
        curve = jm.forced_response(observed, 20, (250, 500), harmonics=h)
    q, full, peak = len(solid.C), trial().Full(solid), np.asarray(curve.peak[:, 0])
    X, omega = 1e9 * np.asarray(curve.harmonics)[..., q:], np.asarray(curve.omega)
    waves = np.exp(1j * np.outer(np.linspace(0, 2 * np.pi, 2000), np.arange(h + 1)))

    def point(i: int) -> np.ndarray:
        return np.append(np.ascontiguousarray(X[i] @ V.T).view(float), omega[i])

    print("| point | omega | peak, mm | fifth harmonic | stable | full model: omega | peak, mm |")
    marked = {int(i): "fold" for i in curve.folds} | {int(peak.argmax()): "highest"}
    fifth = np.abs(curve.harmonics[:, 5, 0] / curve.harmonics[:, 1, 0])
    marked |= {int(i): "bifurcation" for i in curve.bifurcations}
    marked[int(np.argmax(fifth * curve.stable))] = "largest fifth harmonic"
    for i, name in sorted(marked.items()):
        normal = point(i + 1) - point(i - 1)
        normal[-1] *= (np.linalg.norm(point(i)[:-1]) / omega[i]) ** 2
        z = balance(full, 20, point(i), normal / np.linalg.norm(normal), h)
        y = (waves @ z[:-1].copy().view(complex).reshape(h + 1, -1) @ solid.C[0]).real
        ours = f"{omega[i]:.2f} | {1e3 * peak[i]:.3f} | {fifth[i]:.1%} | {bool(curve.stable[i])}"
        print(f"| {name} | {ours} | {z[-1]:.2f} | {1e3 * abs(y).max():.3f} |", flush=True)


def main() -> None:
    checks = {x.__name__: x for x in (conduction, fan, snap, internal)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    checks[parser.parse_args().check]()


if __name__ == "__main__":
    main()
