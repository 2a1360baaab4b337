"""The one interface of what a reduced model must satisfy beyond its error."""

from ..._model import System
from ..surrogate import ProjectedModel


class Constraint:
    def enforce(self, model: ProjectedModel) -> ProjectedModel | None:
        """The model itself if it complies; or else one changed to comply; or else `None`."""
        return model

    def search(self, model: ProjectedModel) -> bool:
        """Whether a model that complied still does, after a search for where it might not. What
        that finds counts in `enforce` from then on."""
        return True

    def describe(self, rom: System) -> dict[str, str]:
        """What the printed result says of it."""
        return {}
