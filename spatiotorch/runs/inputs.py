"""What the tables and figures of a fit are made from besides the fit: its grid, land and any config."""

import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from spatiotorch.config.config import checked_settings, filled
from spatiotorch.config.files import Files
from spatiotorch.config.mesh_settings import polygons_in
from spatiotorch.config.recipe import Recipe
from spatiotorch.config.sections import ConfigSettings
from spatiotorch.config.yaml_text import Document
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import NO_AREA, Cells, in_coordinates_of, is_default
from spatiotorch.results.row_arguments import PerRow

if TYPE_CHECKING:
    from spatiotorch.domains.land import Land


@dataclass(frozen=True)
class RunInputs:
    """A model that was composed in Python has no `settings` and no `recipe`.

    Attributes:
        region: a column that divides the grid into regions.
        land: anything that `Land.of` takes.
        rows: for the data and the grid, how many rows were read and left out.
    """

    grid: pd.DataFrame | None = None
    area: PerRow = NO_AREA
    region: str | None = None
    land: Any = None
    settings: ConfigSettings | None = None
    recipe: Recipe | None = None
    files: Files = field(default_factory=Files)
    rows: dict[str, dict[str, int]] = field(default_factory=dict)
    checksums: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: Fit) -> "RunInputs":
        """Those that the fit has kept from its config, if it had one."""
        if (origin := fit.origin) is None:
            return cls()
        settings, recipe = checked_settings(Document(origin.config, {}), "the fit's config")
        files = Files(tables=dict(origin.tables), texts=dict(origin.texts), arrays=dict(origin.arrays))
        area, region = (None, None) if settings.grid is None else (settings.grid.area, settings.grid.region)
        land = _land(settings.report.land, recipe, files)
        known = settings, recipe, files, origin.rows, origin.checksums
        return cls(origin.grid, NO_AREA if area is None else area, region, land, *known)

    def given(
        self, fit: Fit, grid: pd.DataFrame | None, area: PerRow | None, region: str | None, land: Any
    ) -> "RunInputs":
        """These with what the caller gave in their place. Another grid has an area and regions of its own."""
        inputs = self
        if grid is not None:
            rows = {name: counts for name, counts in self.rows.items() if name != "grid"}
            grid = in_coordinates_of(fit.model, fit.table, grid)
            inputs = replace(self, grid=grid, area=NO_AREA, region=None, rows=rows)
        changes: dict[str, Any] = {"area": area, "region": region, "land": land}
        inputs = replace(inputs, **{name: value for name, value in changes.items() if value is not None})
        if inputs.grid is not None:
            Cells.from_grid(fit.model, fit.table, inputs.grid, inputs.area, inputs.region or ())
        elif area is not None or region is not None:
            raise InputError("An area and regions belong to the cells of a grid. Give the grid too.")
        return inputs

    @property
    def kind(self) -> str:
        return "module" if self.settings is None else self.settings.model["type"]

    @property
    def counts_cells(self) -> bool:
        """Whether there is a grid that gives no area."""
        return self.grid is not None and is_default(self.area)

    @property
    def config(self) -> dict[str, Any] | None:
        return None if self.settings is None or self.recipe is None else filled(self.settings, self.recipe, nulls=False)


def warn_of_no_area() -> None:
    warnings.warn(
        "The grid has no `area`, so each cell counts as 1: the index is a sum of densities, not a total, and areas are "
        "numbers of cells. Give `grid.area` (a column or a number), or `area: 1` if that is what you mean.",
        SpatiotorchWarning,
        stacklevel=2,
    )


def _land(path: str | None, recipe: Recipe, files: Files) -> "Land | None":
    if path is None:
        return None
    from spatiotorch.domains.land import Land

    names = recipe.positions()[0] or ("x", "y")
    shapes, crs = polygons_in(path, None, names, files, "land")
    return replace(Land.of(shapes, names), crs=crs)
