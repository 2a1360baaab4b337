"""The finite eigenvalues of a dense matrix polynomial, each with its own rounding error.

No one scaling suits eigenvalues that span many decades. So they are computed in windows of
frequency, each with its own scaling, and only as many windows as it takes to settle them all.

Each error is the first-order bound `eps |y|^T |K(s)| |x| / |y^T K'(s) x|`, with the left and right
eigenvectors y and x. For the companion form and its conditioning see Tisseur and Meerbergen, "The
quadratic eigenvalue problem", SIAM Review 43 (2001).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

_EPS = np.finfo(float).eps
_ROUNDING = 8 * _EPS
"""The relative error that each entry is taken to have."""
_POINT = 0.937
"""Where a window inverts the pencil; it avoids round eigenvalues."""


class Roots(NamedTuple):
    values: Complex[np.ndarray, " count"]
    errors: Float[np.ndarray, " count"]

    def take(self, which: np.ndarray | slice) -> "Roots":
        return Roots(self.values[which], self.errors[which])


def _scales(size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the rows, as a column, and for the columns, so that the sums of both are near 1."""
    rows, columns = np.ones((2, len(size)))
    for _ in range(30):
        rows = np.sqrt(rows / np.maximum(size @ columns, 1e-150))
        columns = np.sqrt(columns / np.maximum(rows @ size, 1e-150))
    return rows[:, None], columns


def equilibrate(matrices: list[np.ndarray]) -> list[np.ndarray]:
    """Scale rows and columns alike in all the matrices, which moves no eigenvalue."""
    rows, columns = _scales(np.sum([np.abs(m) / (np.abs(m).max() or 1) for m in matrices], axis=0))
    return [rows * m * columns for m in matrices]


def frequency_scale(blocks: list[np.ndarray]) -> float:
    """A typical `s` at which the first and last terms of `sum(s**k blocks[k])` are alike."""
    low, high = (np.abs(x).sum(axis=1) for x in equilibrate([blocks[0], blocks[-1]]))
    both = (low > 0) & (high > 0)
    if not blocks[1:] or not (low.any() and high.any()):
        return 1.0
    ratio = np.median(low[both] / high[both]) if both.any() else low.max() / high.max()
    return float(ratio ** (1 / (len(blocks) - 1)))


def companion(blocks: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """`A` and `E` such that `sE - A` acts on `(x, s x, ...)` as `sum(s**k blocks[k])` on `x`."""
    n, size = len(blocks[0]), len(blocks[0]) * (len(blocks) - 1)
    dtype = np.result_type(*blocks)
    A, E = np.eye(size, k=n, dtype=dtype), np.eye(size, dtype=dtype)
    A[-n:], E[-n:, -n:] = -np.hstack(blocks[:-1]), blocks[-1]
    return A, E


def _inverse_condition(matrix: np.ndarray) -> float:
    lu, _, failed = scipy.linalg.get_lapack_funcs("getrf", (matrix,))(matrix)
    estimate = scipy.linalg.get_lapack_funcs("gecon", (matrix,))
    return 0.0 if failed else estimate(lu, np.linalg.norm(matrix, 1))[0]


def pencil_eigenvalues(A: np.ndarray, E: np.ndarray) -> np.ndarray:
    """Quickly and without errors, for guesses."""
    # The standard problem is several times cheaper than QZ, and as good for a benign E.
    if _inverse_condition(E) > 1e-3:
        return np.linalg.eigvals(np.linalg.solve(E, A)).astype(complex)
    alpha, beta = scipy.linalg.eigvals(A, E, homogeneous_eigvals=True)
    finite = np.abs(beta) > 20 * len(E) * _EPS * np.linalg.norm(E, 1)
    return alpha[finite] / beta[finite]


def _degrees(blocks: np.ndarray) -> tuple[int, int]:
    """The lowest and the highest power of s that the pattern allows in the determinant."""
    powers, present = np.arange(1, len(blocks) + 1)[:, None, None], blocks != 0
    highest = (powers * present).max(axis=0)
    lowest = np.where(present, powers, len(blocks)).min(axis=0) * (highest > 0)
    try:
        low, high = (
            table[min_weight_full_bipartite_matching(csr_array(table), maximize)].sum()
            for table, maximize in ((lowest, False), (highest, True))
        )
    except ValueError:
        raise np.linalg.LinAlgError("The pattern is singular.") from None
    return int(low) - blocks.shape[1], int(high) - blocks.shape[1]


def _window(blocks: np.ndarray, sizes: np.ndarray, unit: float) -> tuple[Roots, np.ndarray]:
    """All eigenvalues by rising modulus, and which are as exact as the entries allow."""
    n, powers = blocks.shape[1], np.arange(len(blocks))
    rows, columns = _scales(np.tensordot(unit**powers, np.abs(blocks), 1))
    blocks, sizes = ((unit**powers)[:, None, None] * rows * x * columns for x in (blocks, sizes))
    A, E = companion(list(blocks))
    shifted = _POINT * E - A
    inverted, left, right = scipy.linalg.eig(np.linalg.solve(shifted, E), left=True)
    z = _POINT - 1 / np.where(np.abs(inverted) > 1e-30, inverted, 1e-30)
    y, x = np.linalg.solve(shifted.T, left.conj())[-n:], right[:n]
    x = np.where(np.abs(z) > 1, right[-n:], x)
    x, y = (v / np.take_along_axis(v, np.abs(v).argmax(axis=0)[None], 0) for v in (x, y))
    terms = z ** powers[:, None]
    forms = (y * (blocks @ x)).sum(axis=1)
    slope = (powers[1:, None] * terms[:-1] * forms[1:]).sum(axis=0) + 1e-200
    step, turned = (terms * forms).sum(axis=0) / slope, terms[:, None] * y / slope

    def sensitivity(part: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return _ROUNDING * (np.abs(part(turned)) * (sizes @ np.abs(part(x)))).sum(axis=(0, 1))

    inherent = sensitivity(np.abs)
    # A multiple eigenvalue is several Newton steps away.
    errors = 4 * np.abs(step) + inherent + _ROUNDING * np.maximum(1, np.abs(z))
    near = np.abs(np.log10(np.abs(z) + 1e-300)) < 2
    settled = near | (errors <= np.maximum(1e-11 * np.abs(z), 5 * inherent))
    faint = (np.abs(z.real) < 10 * errors) & (np.abs(z.imag) > 1e8 * errors)
    if faint.any() and np.isrealobj(blocks):
        # Real errors in the entries move a nearly real mode along the axis, and hardly across it.
        across = 4 * (sensitivity(np.real) + sensitivity(np.imag)) + 1e4 * errors**2 / np.abs(z)
        z, errors = np.where(faint, z - step, z), np.where(faint, across, errors)
    order = np.argsort(np.abs(z), kind="stable")
    return Roots(unit * z, unit * errors).take(order), (settled & (np.abs(z) < 1e20))[order]


def _settled_border(roots: Roots, settled: np.ndarray, start: int, step: int) -> int:
    """The border of the settled eigenvalues from `start` on, which splits no cluster."""
    border, sizes = start, np.abs(roots.values)
    while 0 <= (next_ := border + min(step, 0)) < len(settled) and settled[next_]:
        border += step
    while border != start and 0 < border < len(sizes) and sizes[border] < 1.001 * sizes[border - 1]:
        border -= step
    return border


def _check_axis_errors(blocks: np.ndarray, sizes: np.ndarray, roots: Roots) -> Roots:
    """A first-order error means little for a defective eigenvalue. So where it reaches the axis,
    ask whether rounding can make the matrix singular there."""
    values, errors = roots
    margins = np.abs(values.real)
    loose = np.flatnonzero((errors >= margins) & (margins > 1e-7 * np.abs(values)))
    errors = errors.copy()
    reached: dict[float, bool] = {}
    for i in loose[np.argsort(margins[loose] / errors[loose])]:
        omega = values[i].imag if abs(values[i].imag) > margins[i] else 0
        if omega not in reached and len(reached) < 12:
            terms = (1j * omega) ** np.arange(len(blocks))
            size = np.tensordot(np.abs(terms), sizes, 1)
            rows, columns = _scales(size)
            try:
                inverse = np.abs(np.linalg.inv(rows * np.tensordot(terms, blocks, 1) * columns))
            except np.linalg.LinAlgError:
                inverse = np.full_like(size, 1 / _EPS)
            vector = np.ones(len(size))
            for _ in range(8):
                vector = inverse @ (rows * size * columns) @ (vector / vector.max())
            reached[omega] = not _ROUNDING * vector.max() < 0.5
        if not reached.get(omega, any(reached.values())):
            errors[i] = margins[i] / 2
    return Roots(values, errors)


def polynomial_eigenvalues(
    blocks: list[np.ndarray], sizes: list[np.ndarray] | None = None, windows: int = 5
) -> Roots:
    """The roots of `det(sum(s**k blocks[k]))`. Raises `LinAlgError` if that is zero everywhere.

    `sizes` are the magnitudes that each entry's rounding error is relative to; its own by default.
    `windows` limits the work in each direction from the centre.
    """
    while len(blocks) > 1 and not blocks[-1].any():
        blocks = blocks[:-1]
    if len(blocks) == 1:
        return Roots(np.empty(0, complex), np.empty(0))
    stack, centre = np.array(blocks), frequency_scale(blocks)
    magnitudes = np.abs(stack) if sizes is None else np.array(sizes[: len(blocks)])
    zeros, count = _degrees(stack)
    with np.errstate(all="ignore"):
        roots, settled = first = _window(stack, magnitudes, centre)
        middle = int(np.searchsorted(np.abs(roots.values), centre))
        singular = _inverse_condition(equilibrate([blocks[-1]])[0]) < 1e-10
        for step in (1, -1):
            (found, settled), unit, start = first, centre, middle
            for attempt in range(windows):
                border = _settled_border(found, settled, start, step)
                beyond = slice(start, None) if step > 0 else slice(start)
                if attempt:
                    roots = Roots(*(x.copy() for x in roots))
                    roots.values[beyond], roots.errors[beyond] = found.take(beyond)
                if attempt == windows - 1 or (border >= count if step > 0 else border <= zeros):
                    break
                target = abs(found.values[border + min(step, 0)]) / unit
                unit, start = unit * float(np.clip(target**step, 1e2, 1e8)) ** step, border
                try:
                    found, settled = _window(stack, magnitudes, unit)
                except np.linalg.LinAlgError:
                    break
        values, errors = roots
        # What rounding cannot tell from infinity is no pole.
        while singular and count > middle and not errors[count - 1] < 0.1 * abs(values[count - 1]):
            count -= 1
        values[:zeros], errors[:zeros] = 0, 0
        return _check_axis_errors(stack, magnitudes, Roots(values[:count], errors[:count]))
