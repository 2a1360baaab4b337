"""From a shell deck to a checked model, beside CalculiX's own search for the modes in that band."""

import os
import pathlib
import shutil
import sys

import numpy as np

import decks
import jaxmor as jm

from .harness import Case, Job

BAND = 2 * np.pi * np.array([20, 2000])
MODES_IN_THE_BAND = 46
COMPARED = 5


def plate() -> str:
    """Steel, 400 x 300 x 2 mm, clamped along one edge."""
    mesh = decks.ends(decks.Mesh().grid("S8R", "BODY", (80, 60), (400, 300)), 400)
    deck = decks.Deck(f"{mesh}{decks.SHELL.replace('1.5', '2.')}{decks.CLAMPED}", [])
    return deck.with_step(f"*FREQUENCY\n{MODES_IN_THE_BAND}")


def ours() -> Job:
    text = plate()

    def run() -> jm.Reduction:
        system = decks.loaded(text, drive=["TIP:3", "END:3"])
        return jm.reduce(system, error=1e-3, band=BAND, damping=0.02)

    def answer(result: jm.Reduction) -> np.ndarray:
        print(result, file=sys.stderr)
        assert result.converged
        return np.asarray(jm.modes(result.rom, COMPARED).omega)

    return Job(run, answer)


def theirs() -> Job:
    text = plate()
    os.environ["OMP_NUM_THREADS"] = str(os.cpu_count())
    os.environ["OPENBLAS_NUM_THREADS"] = "1"

    def answer(printed: str) -> np.ndarray:
        omegas = decks.printed_omegas(printed)
        assert omegas[-1] < BAND[1]
        return omegas[:COMPARED]

    return Job(lambda: decks.calculix(text), answer)


CASES = {
    "deck": Case(
        "shell deck, n = 102,121, `error=1e-3` (difference: five frequencies)",
        {"jaxmor, `load` and `reduce`": ours, f"CalculiX, {MODES_IN_THE_BAND} modes": theirs},
        1e-4,
        needs=pathlib.Path(shutil.which("ccx") or "ccx"),
    )
}
