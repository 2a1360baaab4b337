"""Calling the user's `build`, and checking what it returns."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..._model import System, about_rest, coefficients_of, terms_of
from ..._support import is_traced, settings, stored_values
from .matrices import Matrices

_ROOM = 2**31
"""The bytes of matrices that are held. Further models are built again if they are needed again."""
_BYTES_PER_ENTRY = 24
"""A value and its indices, in the system and in its sorted matrices."""

Point = Float[np.ndarray, " d"]


def _sizes(system: System) -> str:
    return f"{system.order} states, {system.n_inputs} input(s) and {system.n_outputs} output(s)"


def _read_built(system: object, where: str) -> System:
    if not isinstance(system, System):
        hint = " Return the full model, not a reduction." * hasattr(system, "rom")
        raise TypeError(
            f"`build` must return a jaxmor System, but gave {type(system).__name__} {where}.{hint}"
        )
    if is_traced(system):
        raise TypeError(
            f"`build` gave a traced System {where}. Call `reduce(build, ...)` outside `jit`, "
            "`vmap` and `grad`; its `.rom` works under all three."
        )
    system = about_rest(system)
    if terms_of(system):
        raise ValueError(f"`build` must return a linear System, but gave a nonlinear one {where}.")
    if system.n_parameters:
        raise ValueError(
            f"`build` gave a System with parameters of its own {where}. Put the numbers of `p` "
            "into its matrices, or pass that System to `reduce` itself."
        )
    if any(kappa.is_opaque for kappa in coefficients_of(system)):
        raise ValueError(
            f"`build` gave a System with a Python function of s {where}, which could hide any "
            "dependence on `p`. Write its coefficients as powers of s and with `delay`."
        )
    return system


class Builds:
    """The models that `build` gives. The first one sets the size and the structure."""

    def __init__(self, build: Callable[[Point], System], say: Callable[[str], None]):
        self._build = build
        self.say = say
        self._held: dict[bytes, tuple[System, Matrices]] = {}
        self._first: tuple[str, str, Matrices] | None = None
        self._room = settings.budget or _ROOM
        self.count = self.factorizations = 0

    @property
    def has_room(self) -> bool:
        return self._room >= 0

    def __call__(self, p: Point) -> tuple[System, Matrices]:
        if p.tobytes() in self._held:
            return self._held[p.tobytes()]
        where = f"at p = {p.tolist()}"
        self.count = self.count + 1
        self.say(f"build {self.count}")
        try:
            system = self._build(p.copy())
        except Exception as error:
            raise ValueError(f"`build` raised {type(error).__name__} {where}: {error}") from error
        system = _read_built(system, where)
        matrices = Matrices.of(system)
        self._first = self._first or (where, _sizes(system), matrices)
        self._check_alike(system, matrices, where)
        if not self.has_room:
            self._held.popitem()  # The latest one stays, since it is in use.
        else:
            self._room -= _BYTES_PER_ENTRY * sum(stored_values(x).size for x in matrices.values())
        self._held[p.tobytes()] = system, matrices
        return system, matrices

    def _check_alike(self, system: System, matrices: Matrices, where: str) -> None:
        there, sizes, first = self._first or (where, _sizes(system), matrices)
        if sizes != _sizes(system):
            raise ValueError(
                f"`build` must keep its size for all `p`, but gave {sizes} {there}, and "
                f"{_sizes(system)} {where}. Move the nodes of one mesh rather than meshing anew."
            )
        if any(not key.is_plain and key not in first for key in matrices):
            raise ValueError(
                f"`build` gave another delay or fractional order {where} than {there}. Only its "
                "matrices may change with `p`."
            )
