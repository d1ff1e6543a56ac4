"""The `movement` of a community, or of a path."""

from spatiotorch.config.base_settings import Settings
from spatiotorch.config.files import Files
from spatiotorch.nn.paths.movement import Movement


class MovementSettings(Settings):
    preference: str | None = None
    habitat: str | None = None

    def build(self, axis: str, files: Files) -> Movement:
        return Movement(axis, self.preference, habitat=None if self.habitat is None else files.table(self.habitat))
