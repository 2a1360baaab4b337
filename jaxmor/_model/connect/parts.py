"""The parts of a connection, in one shared vector of parameters."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from ..coefficients import Coefficient, parameter_count
from ..equations import Equations, coefficients_of, given_names
from ..metadata import Names
from ..sums import MatrixSum
from .blocks import Blocks


class Part(NamedTuple):
    """A system, or a gain, which has a feedthrough and nothing else."""

    source: Equations | MatrixSum

    @property
    def system(self) -> Equations | None:
        return self.source if isinstance(self.source, Equations) else None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        if isinstance(self.source, MatrixSum):
            return self.source.shape
        return self.source.n_outputs, self.source.n_inputs

    @property
    def names(self) -> Names:
        return Names() if self.system is None else given_names(self.system)

    @property
    def feedthrough(self) -> MatrixSum | None:
        return self.source if isinstance(self.source, MatrixSum) else self.source.D

    @property
    def n_parameters(self) -> int:
        if isinstance(self.source, MatrixSum):
            return parameter_count(self.source.coefficients)[0]
        return max(parameter_count(coefficients_of(self.source))[0], len(self.names.parameters))


class Share(NamedTuple):
    """Where a part's parameters lie in the shared vector."""

    places: tuple[int, ...]
    moves: bool
    """If not, the part reads the shared vector as it is."""

    def coefficient(self, c: Coefficient) -> Coefficient:
        if not (self.moves and c.uses_p):
            return c
        parameters = tuple(sorted(self.places[i] for i in c.parameters))
        functions = tuple(f.reading(self.places) for f in c.functions)
        return dataclasses.replace(c, parameters=parameters, functions=functions)

    def blocks(self, total: MatrixSum) -> Blocks:
        coefficients = tuple(map(self.coefficient, total.coefficients))
        return Blocks.of(MatrixSum(coefficients, total.matrices) if self.moves else total)

    def port(self, total: MatrixSum) -> Blocks:
        """For B, C and D, whose products need to know where the entries are."""
        return self.blocks(total).map(lambda entries: entries.located())


def share_parameters(parts: Sequence[Part]) -> tuple[list[Share], tuple[str, ...]]:
    """Each part's share, and the names of the shared parameters, if any has one.

    Names take their places in the order in which they first occur. A part without names reads the
    first entries.
    """
    places: dict[str, int] = {}
    for part in parts:
        for name in part.names.parameters:
            places.setdefault(name, len(places))
    counts = [part.n_parameters for part in parts]
    count = max(len(places), *counts)
    shares = []
    for part, own in zip(parts, counts):
        named = tuple(places[name] for name in part.names.parameters)
        moves = bool(named) and named != tuple(range(count))
        shares.append(Share(named or tuple(range(own)), moves))
    if not places:
        return shares, ()
    return shares, Names(parameters=tuple(places)).filled(0, 0, count).parameters
