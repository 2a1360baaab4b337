"""Two halves of the steel block, reduced and joined, beside Craig and Bampton's method.

The whole block and the Craig-Bampton models are solved by their modes, in plain SciPy.
"""

import argparse
import time
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import jaxmor as jm
from meshes import steel_slice

ALPHA, BETA = 20, 2e-7
"""Rayleigh's damping."""


def by_modes(M: np.ndarray, K: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, Any]:
    """The frequencies, and the response of collocated ports."""
    squares, shapes = scipy.linalg.eigh(K, M)
    ports = B.T @ shapes

    def response(s: np.ndarray) -> np.ndarray:
        gains = 1 / (s[:, None] ** 2 + s[:, None] * (ALPHA + BETA * squares) + squares)
        return ports * gains[:, None] @ ports.T

    return np.sqrt(squares), response


def craig_bampton(M: Any, K: Any, interface: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The static shapes and then all clamped modes as columns, and the `omega^2` of those."""
    M, K = M.toarray(), K.toarray()
    inner = np.setdiff1d(np.arange(len(K)), interface)
    squares, shapes = scipy.linalg.eigh(K[np.ix_(inner, inner)], M[np.ix_(inner, inner)])
    V = np.zeros(K.shape)
    V[interface, range(len(interface))] = 1
    static = -np.linalg.solve(K[np.ix_(inner, inner)], K[np.ix_(inner, interface)])
    V[inner] = np.hstack([static, shapes])
    return V, squares


def compare(k: int, band: tuple[float, float], both_held: bool) -> None:
    face = 3 * (k + 1) ** 2
    half = 3 * k // 2
    first = steel_slice(k, half, True, False)
    second = steel_slice(k, 3 * k - half, False, both_held)
    M, K = steel_slice(k, 3 * k, True, both_held)
    n1, n2 = first[0].shape[0], second[0].shape[0]
    corner = (half // 2 * face if both_held else n2) - 3 + np.arange(3)
    ports = [np.arange(n1 - face, n1), np.r_[np.arange(face), corner]]

    omega, whole = by_modes(M.toarray(), K.toarray(), np.eye(M.shape[0])[:, corner + n1 - face])
    s = 1j * np.r_[np.geomspace(*band, 400), omega[(band[0] < omega) & (omega < band[1])]]
    expected = whole(s)
    parts = []
    for (M, K), rows in zip((first, second), ports):
        B = sp.eye_array(M.shape[0], format="csc")[:, rows]
        parts.append(jm.second_order(M, ALPHA * M + BETA * K, K, B, B.T))

    def joined(halves: list[jm.System]) -> tuple[int, float]:
        system = jm.join(*halves, [(i, i) for i in range(face)])
        matrices = jm.to_numpy(system)
        gaps = by_modes(*(matrices[name] for name in "MKB"))[1](s) - expected
        sizes = np.linalg.norm([gaps, expected], 2, axis=(2, 3)).max(axis=1)
        return system.order, sizes[0] / sizes[1]

    start = time.perf_counter()
    roms = [jm.reduce(part, error=1e-3, band=band, interface=range(face)).rom for part in parts]
    seconds = time.perf_counter() - start
    order, error = joined(roms)

    bases = [
        craig_bampton(*matrices, rows[:face]) for matrices, rows in zip((first, second), ports)
    ]

    def theirs(count: int) -> float:
        """With the lowest so many modes of both halves together."""
        cut = np.sort(np.concatenate([squares for _, squares in bases]))[count - 1]
        kept = [V[:, : face + np.count_nonzero(squares <= cut)] for V, squares in bases]
        return joined(list(map(jm.project, parts, kept)))[1]

    counts = [*range(2, 100), *range(100, 601, 50)]
    needed = next((face + count for count in counts if theirs(count) <= 3e-3), f"over {face + 600}")
    cells = ["both ends" if both_held else "one end", f"{band[1]:g}", face, order, f"{error:.1e}"]
    cells += [f"{seconds:.0f} s", f"{theirs(order - face):.1e}", needed]
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=6, help="across the block")
    options = parser.parse_args()
    print("| held at | up to rad/s | ports | order | error | time | CB there | CB for 3e-3 |")
    for both_held in (False, True):
        compare(options.cells, (1e2, 1e5), both_held)
