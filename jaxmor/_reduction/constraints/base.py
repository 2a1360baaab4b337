"""The one interface of what a reduced model must satisfy beyond its error."""

from ..._model import System
from ..surrogate import ProjectedModel


class Constraint:
    def enforce(self, model: ProjectedModel) -> ProjectedModel | None:
        """The model itself if it complies; or else one changed to comply; or else `None`."""
        return model

    def describe(self, rom: System) -> dict[str, str]:
        """What the printed result says of it."""
        return {}
