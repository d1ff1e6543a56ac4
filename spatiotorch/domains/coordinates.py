"""Planar coordinates from a table's columns: as they stand, or longitude and latitude projected to kilometres."""

import re
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spatiotorch.conventions import conventions
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.tables import describe_rows, has_column, numeric_column
from spatiotorch.tables.columns import ROW_NAMES

if TYPE_CHECKING:
    import pyproj

DEGREE_NAME = re.compile(r"(?<![a-z])(lon|lng|long|longitude|lat|latitude)(?![a-z])|(longitude|latitude)$")
PLANAR_NAME = re.compile(r"(?<![a-z])(km|m|utm|easting|northing)(?![a-z])")
_AXIS_NAMES = [
    re.compile(rf"(?<![a-z])({short})(?![a-z])|{long}|^(shoot|haul|start|end|mid|dec)({short})$")
    for short, long in (("x|lon|lng|long|east", "longitude|easting"), ("y|lat|north", "latitude|northing"))
]
# A projection that stretches distances by more than this share was made for somewhere else.
MAX_DISTORTION = 0.25
# Points this share of the mesh's size beyond its outline are on it: files keep only six or seven digits.
OUTLINE_TOLERANCE = 1e-6


def position_columns(table: pd.DataFrame, coordinates: Sequence[str], what: str) -> list[str]:
    """The columns named as the coordinates, or x and y, or the only two. fmesher's third column of zeros is let be."""
    for names in (coordinates, ("x", "y")):
        if all(has_column(table, name) for name in names):
            return list(names)
    table = table.drop(columns=ROW_NAMES, errors="ignore") if table.shape[1] > 2 else table
    by_axis = [[name for name in table.columns if axis_of(name) == axis] for axis in (0, 1)]
    if conventions() > 1 and all(len(names) == 1 for names in by_axis):
        is_swapped = [axis_of(name) for name in coordinates] == [1, 0]
        return [names[0] for names in by_axis[:: -1 if is_swapped else 1]]
    if table.shape[1] == 2 or (table.shape[1] == 3 and (table.iloc[:, 2] == 0).all()):
        return list(table.columns[:2])
    raise InputError(
        f"Cannot tell which columns of the {what} hold positions: there are {list(table.columns)}. Name them "
        f"'{coordinates[0]}' and '{coordinates[1]}', or keep only those two."
    )


def longitude_first(coordinates: Sequence[str]) -> tuple[str, str]:
    """The names of two columns of degrees, exchanged if they say that the latitude comes first."""
    first, second = column_pair(coordinates)
    is_swapped = conventions() > 1 and (axis_of(first), axis_of(second)) in ((1, 0), (1, None), (None, 0))
    return (second, first) if is_swapped else (first, second)


def axis_of(name: object) -> int | None:
    """0 for a name that says east, and 1 for one that says north."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name)).lower()
    found = [axis for axis, pattern in enumerate(_AXIS_NAMES) if pattern.search(words)]
    return found[0] if len(found) == 1 else None


def column_pair(coordinates: Sequence[str]) -> tuple[str, str]:
    """The names of the two coordinate columns, checked."""
    if isinstance(coordinates, str) or len(coordinates) != 2 or coordinates[0] == coordinates[1]:
        raise InputError(f"`coordinates` must name two different columns, such as ['x', 'y'], not {coordinates!r}.")
    return str(coordinates[0]), str(coordinates[1])


def planar_points(table: pd.DataFrame, coordinates: Sequence[str], crs: str | None) -> np.ndarray:
    """The table's positions, (rows, 2). With a resolved `crs` the columns are degrees and the result is kilometres."""
    if crs is None:
        return np.column_stack([numeric_column(table, name) for name in coordinates])
    points = to_kilometres(_degrees(table, coordinates), crs)
    lost = ~np.isfinite(points).all(axis=1)
    if lost.any():
        raise InputError(
            f"The projection '{crs}' does not reach {describe_rows(table, lost)}. Check that '{coordinates[0]}' is the "
            f"longitude and '{coordinates[1]}' the latitude, or use `crs: auto`."
        )
    return points


def to_kilometres(degrees: np.ndarray, crs: str) -> np.ndarray:
    """Project WGS 84 longitudes and latitudes, (points, 2). Points that the projection does not reach are infinite."""
    transformer, kilometres = _projection(crs)
    longitude = (degrees[:, 0] + 180) % 360 - 180
    # pyproj takes an array of one element for a number, which NumPy deprecates.
    x, y = (longitude, degrees[:, 1]) if len(degrees) != 1 else (longitude.tolist(), degrees[:, 1].tolist())
    return np.column_stack(transformer.transform(x, y)) * kilometres


def to_degrees(points: np.ndarray, crs: str) -> np.ndarray:
    """The inverse of `to_kilometres`."""
    transformer, kilometres = _projection(crs)
    x, y = (points / kilometres).T.tolist()
    return np.column_stack(transformer.transform(x, y, direction="INVERSE"))


def named_crs(crs: str | int | None) -> str | None:
    """The text of a projection that is named in full, checked."""
    if crs is None:
        return None
    text = str(crs).strip()
    if text.lower() == "auto":
        raise InputError(
            "`crs: auto` chooses a projection for a mesh that is made from points. For vertices that already exist, "
            "name the projection that they are in, such as 'EPSG:32609', and give them in kilometres."
        )
    text = f"EPSG:{text}" if text.isdigit() else text
    _projection(text)
    return text


def resolve_crs(crs: str | int | None, table: pd.DataFrame, coordinates: Sequence[str]) -> str | None:
    """The text of the projection for these rows. "auto" is Lambert's azimuthal equal-area about their centre."""
    if crs is None:
        return None
    degrees = _degrees(table, coordinates)
    if str(crs).strip().lower() == "auto":
        longitude, latitude = np.radians(degrees).T
        # The mean of directions from the earth's centre knows no date line.
        x, y = (np.cos(latitude) * [np.cos(longitude), np.sin(longitude)]).mean(axis=1)
        centre = np.degrees([np.arctan2(y, x), np.arctan2(np.sin(latitude).mean(), np.hypot(x, y))])
        crs = f"+proj=laea +lon_0={centre[0]:.2f} +lat_0={centre[1]:.2f} +datum=WGS84 +units=km"
    text = str(named_crs(crs))
    _warn_if_distorted(degrees[np.concatenate([degrees.argmin(axis=0), degrees.argmax(axis=0)])], text)
    return text


def warn_if_degrees(points: np.ndarray, coordinates: Sequence[str]) -> None:
    """Warn of planar coordinates that are named as degrees, or that fill a small box of the globe far from (0, 0)."""
    x, y = points.T
    names = " ".join(coordinates).lower()
    if x.min() < -180 or x.max() > 360 or np.abs(y).max() > 90 or PLANAR_NAME.search(names):
        return
    x = min(x, x % 360, key=lambda values: float(np.ptp(values)))
    from_origin = np.hypot(np.clip(0, x.min(), x.max()), np.clip(0, y.min(), y.max()))
    if DEGREE_NAME.search(names.replace(" ", "_")) or from_origin > max(15, np.hypot(np.ptp(x), np.ptp(y))):
        warnings.warn(
            f"'{coordinates[0]}' and '{coordinates[1]}' look like longitude and latitude ({describe_box(points)}) but "
            "are used as planar coordinates, which distorts distances. Set `crs: auto`, or name a projection, to have "
            "them projected to kilometres. If they are planar already, names that end in _km or _m say so.",
            SpatiotorchWarning,
            stacklevel=3,
        )


def describe_box(points: np.ndarray) -> str:
    """The bounding box in words."""
    (left, bottom), (right, top) = points.min(axis=0), points.max(axis=0)
    return f"{left:.7g} to {right:.7g} by {bottom:.7g} to {top:.7g}"


def diagonal(points: np.ndarray) -> float:
    """The length of the bounding box's diagonal."""
    return float(np.hypot(np.ptp(points[:, 0]), np.ptp(points[:, 1])))


def _degrees(table: pd.DataFrame, coordinates: Sequence[str]) -> np.ndarray:
    degrees = planar_points(table, coordinates, None)
    wrong = (np.abs(degrees[:, 0]) > 360) | (np.abs(degrees[:, 1]) > 90)
    if wrong.any():
        raise InputError(
            f"With a `crs`, '{coordinates[0]}' must be the longitude and '{coordinates[1]}' the latitude, in degrees, "
            f"but they span {describe_box(degrees)} ({describe_rows(table, wrong)}). Put longitude first in "
            "`coordinates`, or leave out `crs` if they are projected already."
        )
    return degrees


@lru_cache(maxsize=16)
def _projection(crs: str) -> tuple["pyproj.Transformer", float]:
    """The transformer from degrees, and the kilometres in one unit of its output."""
    import pyproj

    try:
        target = pyproj.CRS.from_user_input(crs)
        transformer = pyproj.Transformer.from_crs("EPSG:4326", target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"The crs '{crs}' is not a known projection. Give 'auto', an EPSG code such as 'EPSG:32609', or a PROJ "
            "string."
        ) from error
    if not target.is_projected:
        raise InputError(
            f"The crs '{crs}' is not planar. `crs` names the projection that longitude and latitude are taken to: "
            "give 'auto', or a projected one such as 'EPSG:32609'."
        )
    return transformer, target.axis_info[0].unit_conversion_factor / 1000


def _warn_if_distorted(degrees: np.ndarray, crs: str) -> None:
    import pyproj

    n = len(degrees)
    starts = np.tile(degrees, (2, 1))
    # One kilometre north and one east of each point.
    ends = pyproj.Geod(ellps="WGS84").fwd(starts[:, 0], starts[:, 1], np.repeat([0.0, 90.0], n), np.full(2 * n, 1e3))
    before, after = to_kilometres(starts, crs), to_kilometres(np.column_stack(ends[:2]), crs)
    if np.isfinite(before).all() and np.isfinite(after).all():
        worst = np.abs(np.linalg.norm(after - before, axis=1) - 1).max()
        if worst > MAX_DISTORTION:
            warnings.warn(
                f"The projection '{crs}' distorts distances by up to {worst:.0%} at these points. Check that longitude "
                "comes first in `coordinates`, and choose a projection made for the region.",
                SpatiotorchWarning,
                stacklevel=4,
            )
