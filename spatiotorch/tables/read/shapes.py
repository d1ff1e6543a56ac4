"""The shapes of a GIS file, for boundaries and land."""

import json
import os
from pathlib import Path
from typing import Any

from spatiotorch.errors import InputError
from spatiotorch.tables.read.files import read_bytes
from spatiotorch.tables.read.formats import library_errors
from spatiotorch.tables.read.gis import GEOJSON, GEOTIFF, NETCDF, Features, geojson_features, gis_format, read_features
from spatiotorch.tables.read.rasters import raster_outline

Shapes = tuple[list[Any], str | None]


def read_shapes(path: str | os.PathLike[str], layer: str | None = None) -> Shapes:
    """A GIS file's shapely geometries, less the empty ones, and the CRS that it states. A raster must be a mask."""
    path = Path(path).expanduser()
    data = read_bytes(path)
    kind = gis_format(data)
    if kind is None:
        raise InputError(f"{path.name} is not a GeoPackage, a shapefile, GeoJSON, a GeoTIFF or NetCDF.")
    if kind in (GEOTIFF, NETCDF):
        return raster_outline(path, data, kind, layer)
    return _shapes(read_features(path, data, kind, layer, setting="layer"), f"The {kind} {path.name}")


def shapes_from_geojson(text: str, name: str) -> Shapes:
    """As `read_shapes`, from the text of a file."""
    with library_errors(name, GEOJSON):
        return _shapes(geojson_features(json.loads(text), name), name)


def shapes_as_geojson(shapes: list[Any], crs: str | None) -> str:
    """Text from which `shapes_from_geojson` gives back the same shapes and CRS, for a saved run to keep."""
    features = [{"type": "Feature", "geometry": shape.__geo_interface__} for shape in shapes]
    stated = {} if crs is None else {"crs": {"type": "name", "properties": {"name": crs}}}
    return json.dumps({"type": "FeatureCollection", **stated, "features": features})


def _shapes(features: Features, what: str) -> Shapes:
    _, shapes, crs = features
    if not (found := [shape for shape in ([] if shapes is None else shapes) if shape]):
        raise InputError(f"{what} has no shapes.")
    return found, crs
