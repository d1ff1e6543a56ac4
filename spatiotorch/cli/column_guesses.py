"""What the columns of a survey's table probably are, from their names and values. The user confirms them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from spatiotorch.domains.coordinates import DEGREE_NAME, axis_of
from spatiotorch.errors import InputError
from spatiotorch.tables.columns import is_numeric, source_of

_PATTERNS = {
    "time": r"year|^yr$|^time$|^date$",
    "species": r"species|^spp?$|taxon|^variable$",
    "effort": r"swept|effort|volume|duration",
    "response": r"dens|cpue|catch|biomass|count|abund|number|^n$|weight|^kg|presen",
    "label": r"(^|[_ .])(id|no|nr)$|haul|station|^site$|^row_names$|month|day|^age$",
    "covariate": r"depth|temp|salin|elev|oxy|sst",
}
_KNOTS_ACROSS = 25


def guess_columns(table: pd.DataFrame) -> dict[str, Any]:
    """The values for the templates' variables. None stands for a column that the table seems to lack."""
    numeric = [str(name) for name, cells in table.items() if is_numeric(cells) and cells.nunique() > 1]

    def named(role: str, names: list[str]) -> list[str]:
        return [name for name in names if re.search(_PATTERNS[role], name, re.IGNORECASE)]

    every = [str(name) for name in table.columns]
    time, species = (next(iter(named(role, every)), None) for role in ("time", "species"))
    coordinates = _coordinates(table, numeric)
    others = [name for name in numeric if name not in (time, species) and axis_of(name) is None]
    efforts = [name for name in named("effort", others) if (table[name] > 0).all()]
    measures = [name for name in others if name not in (*efforts, *named("label", others))]
    likely = [name for name in measures if name not in named("covariate", measures)]
    responses = [name for name in likely if table[name].min() == 0] or likely or measures
    if not responses:
        raise InputError(f"{source_of(table)} has no column of numbers that could be a response.")
    response = next(iter(named("response", likely)), responses[0])
    is_rate = re.search("dens|cpue|per|/", response, re.IGNORECASE)
    in_degrees = bool(coordinates and DEGREE_NAME.search(coordinates[0].lower())) or "4326" in table.attrs.get(
        "crs", ""
    )
    return {
        "columns": every,
        "time": time,
        "species": species,
        "coordinates": coordinates,
        "in_degrees": in_degrees,
        "cutoff": coordinates and _cutoff(table[coordinates].dropna().to_numpy(float), in_degrees),
        "response": response,
        "responses": responses,
        "family": _family(table[response]),
        "joint_family": _family(table[responses].melt()["value"]),
        "effort": None if is_rate or not efforts else efforts[0],
        "covariate": next((name for name in measures if name not in (*responses, response)), None),
    }


def _coordinates(table: pd.DataFrame, numeric: list[str]) -> list[str] | None:
    """Projected ones before degrees."""
    by_axis = [[name for name in numeric if axis_of(name) == axis] for axis in (0, 1)]
    if not all(by_axis):
        return table.attrs.get("coordinates")
    return [min(names, key=lambda name: bool(DEGREE_NAME.search(name.lower()))) for names in by_axis]


def _cutoff(points: np.ndarray, in_degrees: bool) -> str:
    spans = np.ptp(points, axis=0)
    if in_degrees:
        spans = 111 * np.array(
            [min(spans[0], np.ptp(points[:, 0] % 360)) * np.cos(np.radians(points[:, 1].mean())), spans[1]]
        )
    return np.format_float_positional(np.hypot(*spans) / _KNOTS_ACROSS, 2, fractional=False, trim="-")


def _family(cells: pd.Series) -> str:
    values = cells.dropna().to_numpy(float)
    if (values < 0).any():
        return "gaussian"
    if (values == values.round()).all():
        return "binomial" if values.max() <= 1 else "nbinom2"
    return "tweedie" if (values == 0).any() else "gamma"
