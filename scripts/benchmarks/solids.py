"""The automatic mode on finite-element models. Here the timed work includes building the system."""

import functools
import os
import pathlib
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import rslab
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh, splu

import jaxmor as jm
import meshes

from .against_pymor import DATA, for_pymor
from .harness import Case, Job

BAND, ERROR = (1e2, 1e5), 1e-4
RAIL = DATA / "rail_79841.mat"


def first_order(A: Any, B: Any, C: Any, E: Any) -> jm.System:
    return jm.first_order(A, B, C, E=E)


def rail() -> tuple[Any, ...]:
    stored = scipy.io.loadmat(RAIL)
    return tuple(stored[name] for name in "ABCE")


def true_error(system: jm.System, rom: jm.System, omega: Any, p: Any = None) -> float:
    """By a direct solve at each frequency, which shares nothing with the automatic mode's check."""
    return float(jm.frequency_error(system, rom, jm.Points(1j * omega, p=p)).max)


def modal_error(system: jm.System, rom: jm.System) -> float:
    """At the resonances of the reduced model, and between them."""
    tops = np.sort(jm.poles(rom).imag)
    tops = tops[(BAND[0] < tops) & (tops < BAND[1])]
    return true_error(system, rom, np.r_[tops, np.geomspace(*BAND, 5), np.linspace(8e4, 1e5, 9)])


def automatic(
    matrices: Callable[[], Any], build: Callable[..., jm.System], judge: Any, **options: Any
) -> Job:
    given = matrices()

    def answer(result: jm.Reduction) -> float:
        error = result.error_estimate if judge is None else judge(build(*given), result.rom)
        facts = f"order {result.rom.order}, {result.factorizations} factorization(s)"
        print(f"{facts}, reported {result.error_estimate:.2e}, found {error:.2e}", file=sys.stderr)
        return error if result.stable else np.inf

    return Job(lambda: jm.reduce(build(*given), **options), answer)


def shift_and_invert(K: Any) -> Callable[[], LinearOperator]:
    """SuperLU at its best. With each node's block stored whole, it finds a far better ordering."""
    blocks = sp.csc_array(K.tobsr((3, 3)).tocsr())

    def factor() -> LinearOperator:
        options: Any = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        lu = splu(blocks, "MMD_AT_PLUS_A", **options)
        return LinearOperator(K.shape, lu.solve, matmat=lu.solve, dtype=float)

    return factor


def our_modes(k: int) -> Job:
    matrices = meshes.steel_block(k)
    return Job(lambda: np.asarray(jm.modes(jm.second_order(*matrices), 10).omega))


def their_modes(k: int, tuned: bool) -> Job:
    M, _, K, _, _ = meshes.steel_block(k)
    factor = shift_and_invert(K) if tuned else lambda: None
    return Job(lambda: np.sqrt(np.sort(eigsh(K, 10, M, sigma=0, OPinv=factor())[0])))


def modal(k: int, modes: int) -> Job:
    M, D, K, B, _ = meshes.steel_block(k)
    factor = shift_and_invert(K)

    def run() -> Any:
        inverse = factor()
        shapes = eigsh(K, modes, M, sigma=0, OPinv=inverse)[1]
        V = scipy.linalg.qr(np.hstack([shapes, inverse @ B]), mode="economic")[0]
        return [V.T @ (X @ V) for X in (M, D, K)], V.T @ B

    return Job(run, lambda _: ERROR)


def one_factorization(matrices: Callable[[], Any], index: int) -> Job:
    K = sp.csc_array(matrices()[index] * (1 if index else -1))
    return Job(lambda: rslab.analyze(K, "ldlt").factor(K).n, lambda _: ERROR)


def over_band(band: tuple[float, float], system: jm.System, rom: jm.System) -> float:
    return true_error(system, rom, np.geomspace(*band, 60))


def balanced_truncation(matrices: Callable[[], Any], order: int, judge: Any) -> Job:
    from pymor.reductors.bt import BTReductor

    system = first_order(*matrices())
    model = for_pymor(system)
    return Job(
        lambda: BTReductor(model).reduce(order), lambda rom: judge(system, jm.from_pymor(rom))
    )


def at_unseen_parameters(system: jm.System, rom: jm.System) -> float:
    """Half of the entries lie on the faces of the box, where the error is largest."""
    random = np.random.default_rng(7)
    p = 10 ** np.clip(random.uniform(-2, 2, (200, 4)), -1, 1)
    return true_error(system, rom, 10 ** random.uniform(-2, 7, 200), p)


def command(k: int) -> Job:
    folder = tempfile.TemporaryDirectory()
    model, rom = (pathlib.Path(folder.name, name) for name in ("block.mat", "rom.mat"))
    scipy.io.savemat(model, dict(zip("MDKBC", meshes.steel_block(k))))
    words = ["reduce", model, "-o", rom, "--order", "30", "--band", *map(str, BAND), "--quiet"]
    return Job(
        lambda: subprocess.run([sys.executable, "-m", "jaxmor", *words], check=True),
        lambda _, folder=folder: modal_error(jm.load(model), jm.load(rom)),
    )


def tuned(k: int, order: int) -> Job:
    import optax  # noqa: F401 (imports are not timed)

    given = meshes.steel_block(k)
    points = jm.log_points(*BAND, 30)

    def errors(rom: jm.System, s: Any, exact: Any) -> tuple[float, float]:
        gaps = np.asarray(exact - rom.transfer(s))
        worst = np.linalg.matrix_norm(gaps, ord=2).max() / np.linalg.matrix_norm(exact, ord=2).max()
        return float(np.linalg.norm(gaps) / np.linalg.norm(exact)), float(worst)

    def answer(result: jm.Reduction) -> float:
        """By direct solves, on a grid that `tune` has not seen and at all the resonances."""
        system = jm.second_order(*given)
        roms = jm.reduce(system, points, order, galerkin=True).rom, result.rom
        tops = np.concatenate([jm.poles(rom).imag for rom in roms])
        s = 1j * np.r_[np.geomspace(*BAND, 201), tops[(BAND[0] < tops) & (tops < BAND[1])]]
        exact = system.transfer(s)
        before, after = (errors(rom, s, exact) for rom in roms)
        for name, old, new in zip(("l2", "largest"), before, after):
            print(f"true {name} error: {old:.2e} at the start, {new:.2e} tuned", file=sys.stderr)
        return after[0] / before[0]

    return Job(lambda: jm.tune(jm.second_order(*given), points, order, galerkin=True), answer)


def process(*words: Any) -> Job:
    """A second run of Python with these arguments, with the caches that the first has left."""
    folder = tempfile.TemporaryDirectory()
    places = {"XDG_CACHE_HOME": folder.name, "PYTHONPYCACHEPREFIX": folder.name}
    environment = {**os.environ, **places, "PYTHONDONTWRITEBYTECODE": ""}

    def run(folder: Any = folder) -> float:
        subprocess.run([sys.executable, *words], check=True, cwd=folder.name, env=environment)
        return 1.0

    run()
    return Job(run)


def block(k: int, judge: Any) -> Callable[[], Job]:
    matrices = functools.partial(meshes.steel_block, k)
    return functools.partial(automatic, matrices, jm.second_order, judge, error=ERROR, band=BAND)


def case(title: str, sides: dict[str, Any], limit: float = 1, **options: Any) -> Case:
    return Case(title, sides, limit, compare=lambda ours, theirs: ours / theirs, **options)


def against_truncation(title: str, matrices: Any, order: int, band: Any, **options: Any) -> Case:
    judge = functools.partial(over_band, band)
    sides = {
        "jaxmor": functools.partial(automatic, matrices, first_order, judge, order=order),
        "pyMOR balanced truncation": functools.partial(balanced_truncation, matrices, order, judge),
    }
    return case(
        f"{title} to order {order} (difference: our error over theirs)", sides, 1.2, **options
    )


def identity(system: jm.System) -> jm.System:
    return system


def materials() -> tuple[jm.System]:
    return (meshes.four_materials(10),)


ISS = RAIL.with_name("iss.mat").resolve()
FLOOR = "one analysis and real factorization"
TRUE, REPORTED = (f"`error=1e-4` (difference: {x} error over 1e-4)" for x in ("true", "reported"))
DIE = functools.partial(meshes.silicon_die, 50)
CASES = {
    "block": case(
        f"steel block, n = 28,350, {TRUE}",
        {"jaxmor": block(14, modal_error), "`eigsh`, 27 modes": functools.partial(modal, 14, 27)},
    ),
    "block-large": case(
        f"steel block, n = 135,000, {REPORTED}",
        {
            "jaxmor": block(24, None),
            FLOOR: functools.partial(
                one_factorization, functools.partial(meshes.steel_block, 24), 2
            ),
        },
    ),
    "modes": Case(
        "10 modes of the steel block, n = 28,350",
        {
            "jaxmor": functools.partial(our_modes, 14),
            "SciPy `eigsh`": functools.partial(their_modes, 14, False),
            "`eigsh`, with a tuned SuperLU": functools.partial(their_modes, 14, True),
        },
        limit=1e-9,
    ),
    "tune-block": Case(
        "steel block, n = 10,890, order 12 (difference: true error after tuning over before)",
        {
            "automatic mode": functools.partial(
                automatic,
                functools.partial(meshes.steel_block, 10),
                jm.second_order,
                modal_error,
                order=12,
                band=BAND,
            ),
            "`tune`, 30 points, 150 steps": functools.partial(tuned, 10, 12),
        },
        limit=1,
        compare=lambda _, ratio: ratio,
    ),
    "die-large": case(
        f"silicon die, n = 510,050, no band, {REPORTED}",
        {
            "jaxmor": functools.partial(automatic, DIE, first_order, None, error=ERROR),
            FLOOR: functools.partial(one_factorization, DIE, 0),
        },
    ),
    "die": against_truncation(
        "silicon die, n = 7500,", functools.partial(meshes.silicon_die, 12), 20, (1e-2, 1e8)
    ),
    "rail-large": against_truncation("rail, n = 79,841,", rail, 40, (1e-8, 1e4), needs=RAIL),
    "materials": Case(
        "die with four conductivities, n = 4410, `error=1e-4` (difference: true error)",
        {
            "jaxmor": functools.partial(
                automatic,
                materials,
                identity,
                at_unseen_parameters,
                error=ERROR,
                p=([0.1] * 4, [10] * 4),
            )
        },
        limit=ERROR,
    ),
    "command": Case(
        "`jaxmor reduce --order 30`, steel block, n = 5832, with imports (difference: true error)",
        {"jaxmor": functools.partial(command, 8)},
        limit=1e-6,
    ),
    "start": Case(
        "a whole process, second run",
        {
            "`import jaxmor`": functools.partial(process, "-c", "import jaxmor"),
            "`jaxmor reduce iss.mat --order 20`": functools.partial(
                process, "-m", "jaxmor", "reduce", ISS, "-qo", "rom.mat", "--order", "20"
            ),
        },
        limit=0,
        needs=ISS,
    ),
}
