"""What every comparison of two systems needs."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Float

from ..._model import System, check_parameter_count, check_system, read_system
from ..._support import AnyArray, Numbers, as_real, as_vector, is_traced, namespace
from ..interpolatory import term_groups
from ..points import Points
from ..result import Reduction


class TransferFunction(NamedTuple):
    """One of a system's transfer functions."""

    kind: str
    degree: int

    @property
    def name(self) -> str:
        return "F_L" if self.kind == "L" else f"F_{self.kind}{self.degree}"

    @property
    def slots(self) -> int:
        return 1 if self.kind == "L" else self.degree + 1


def functions_of(*systems: System) -> list[TransferFunction]:
    groups = sorted({key for system in systems for key in term_groups(system)})
    return [TransferFunction("L", 1), *(TransferFunction(*key) for key in groups)]


def read_rom(system: System, rom: System | Reduction, name: str = "rom") -> System:
    """The second of two systems, which may be given as a `Reduction`."""
    check_system(system)
    rom = read_system(rom.rom if isinstance(rom, Reduction) else rom, name)
    shapes = [(model.n_outputs, model.n_inputs) for model in (system, rom)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"`{name}` has (outputs, inputs) = {shapes[1]}, but `system` {shapes[0]}.")
    return rom


def read_samples(p: Numbers | None, *systems: System) -> tuple[Float[AnyArray, "count d"], bool]:
    """One parameter vector or several as rows, and whether there were several."""
    array = as_real(() if p is None else p, "p")
    several = array.ndim == 2 or (array.size > 1 and systems[0].n_parameters == 1)
    if array.ndim > 2 or (several and not len(array)):
        raise ValueError(f"`p` must be a vector or one sample per row, got shape {array.shape}.")
    rows = namespace(array).reshape(array, (len(array), -1) if several else (1, array.size))
    for system in systems:
        check_parameter_count(system, rows.shape[1], "p")
    return rows, several


def read_grid(
    s: Numbers | Points, p: Numbers | None, *systems: System
) -> tuple[AnyArray, AnyArray, tuple[int, ...]]:
    """Paired rows of frequency and parameter, and the shape that results should take."""
    if isinstance(s, Points):
        if p is not None:
            raise ValueError("`p` must be left out when `s` is a `Points`, which has its own.")
        samples, _ = read_samples(s.p, *systems)
        rows = namespace(samples).broadcast_to(samples, (len(s), samples.shape[1]))
        return s.sigma, rows, (len(s),)
    s = as_vector(s, "s")
    if s.dtype.kind != "c" and (is_traced(s) or s.any()):
        raise TypeError("`s` is real. Pass `1j * omega`, or `s + 0j` for points on the real axis.")
    samples, several = read_samples(p, *systems)
    xp = namespace(s, samples)
    shape = (len(samples), s.size) if several else (s.size,)
    return xp.tile(s, len(samples)), xp.repeat(samples, s.size, axis=0), shape


def table(header: tuple[str, ...], rows: Sequence[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows))
