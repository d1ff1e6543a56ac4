"""GIS files: telling their format, and reading the features of a GeoPackage, a shapefile or GeoJSON.

GDAL can be made to follow references to other files and to URLs. So it only sees copies of a file and its sidecars,
under fixed names in an empty folder, once the file's signature has settled the driver. GeoJSON never reaches it.
"""

import contextlib
import hashlib
import importlib
import io
import json
import os
import re
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatiotorch.disk import file_checksum
from spatiotorch.errors import InputError
from spatiotorch.tables.read.files import decode, read_bytes, zipped_shapefiles
from spatiotorch.tables.read.formats import arrow_frame, choose, library_errors
from spatiotorch.tables.read.limits import check_memory, check_shape

GEOPACKAGE, SHAPEFILE, GEOJSON, GEOTIFF, NETCDF = "GeoPackage", "shapefile", "GeoJSON", "GeoTIFF", "NetCDF"

_SIGNATURES = {
    GEOPACKAGE: rb"SQLite format 3\x00.{52}GP",
    SHAPEFILE: rb"\x00\x00\x27\x0a",
    GEOTIFF: rb"II[*+]\x00|MM\x00[*+]",
    NETCDF: rb"CDF[\x01\x02\x05]|\x89HDF\r\n",
    GEOJSON: rb'(\xef\xbb\xbf)?\s*\{\s*".*?"(Feature|FeatureCollection|features|coordinates|geometries)"',
}
_ENDINGS = {GEOPACKAGE: ".gpkg", SHAPEFILE: ".shp", GEOTIFF: ".tif", NETCDF: ".nc"}
# What follows the file's stem, for each format.
_SIDECARS = {
    ".shp": (".shx", ".dbf", ".prj", ".cpg"),
    ".gpkg": (".gpkg-wal",),
    ".tif": (".tfw", ".tif.aux.xml"),
    ".tiff": (".tfw", ".tiff.aux.xml"),
}
_JSON_BYTES_IN_MEMORY = 16  # for each byte of the file, once every number is a Python object in a list

Features = tuple[pd.DataFrame, np.ndarray | None, str | None]


def gis_format(data: bytes) -> str | None:
    """The name of the GIS format that this content has, if any."""
    if data.startswith(b"PK\x03\x04"):
        return SHAPEFILE if zipped_shapefiles(data) else None
    return next((kind for kind, start in _SIGNATURES.items() if re.match(start, data[: 2**16], re.DOTALL)), None)


def is_gis_file(path: str | os.PathLike[str]) -> bool:
    """Whether the file, compressed or not, is a GeoPackage, a shapefile, GeoJSON, a GeoTIFF or NetCDF."""
    path = Path(path).expanduser()
    return path.is_file() and gis_format(read_bytes(path)) is not None


def sidecars(path: Path) -> dict[str, Path]:
    """The files beside this one that are read with it, by their ending."""
    endings = _SIDECARS.get(path.suffix.lower(), ())
    spellings = [(ending, path.with_name(path.stem + each)) for ending in endings for each in (ending.upper(), ending)]
    return {ending: file for ending, file in spellings if file.is_file()}


def input_checksum(path: Path) -> str:
    """Of a file together with its sidecars: a shapefile's columns and its CRS are in files of their own."""
    parts = [file_checksum(file) for file in (path, *sidecars(path).values())]
    return parts[0] if len(parts) == 1 or not parts[0] else hashlib.sha256(" ".join(parts).encode()).hexdigest()


def require_extra(module: str, name: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{name} is in {kind} format, and reading that needs the extra `gis`: pip install 'spatiotorch[gis]'."
        ) from None


def crs_text(crs: Any) -> str | None:
    """A short code such as "EPSG:32609" where one says the same, and WKT otherwise."""
    import pyproj

    if not crs:
        return None
    parsed = pyproj.CRS.from_user_input(crs)
    if parsed.is_engineering or parsed.name.lower().startswith("undefined"):
        # A GeoPackage's way to say that it has none.
        return None
    code = parsed.to_authority(min_confidence=90)
    return "EPSG:4326" if code == ("OGC", "CRS84") else ":".join(code) if code else parsed.to_wkt()


@contextlib.contextmanager
def private_copy(path: Path, data: bytes, kind: str, layer: Any = None, setting: str = "sheet") -> Iterator[Path]:
    """The content as a file in a folder that holds nothing else but its sidecars."""
    if data.startswith(b"PK\x03\x04"):
        stems = zipped_shapefiles(data)
        stem = stems[choose(list(stems), layer, path.name, "shapefiles", setting)]
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {name[len(stem) :].lower(): name for name in archive.namelist() if name.startswith(stem)}
            parts = {end: archive.read(members[end]) for end in (".shp", *_SIDECARS[".shp"]) if end in members}
        if not re.match(_SIGNATURES[SHAPEFILE], parts[".shp"]):
            raise InputError(f"{stem}.shp in {path.name} is not a shapefile.")
    else:
        parts = {end.replace(".tiff", ".tif"): read_bytes(file) for end, file in sidecars(path).items()}
        parts[_ENDINGS[kind]] = data
    if kind == SHAPEFILE and (absent := [end for end in (".shx", ".dbf") if end not in parts]):
        raise InputError(f"The shapefile {path.name} lacks its {' and '.join(absent)}. Keep its files together.")
    with tempfile.TemporaryDirectory() as folder:
        for ending, content in parts.items():
            (Path(folder) / f"data{ending}").write_bytes(content)
        yield Path(folder) / f"data{_ENDINGS[kind]}"


def read_features(
    path: Path, data: bytes, kind: str, layer: Any, encoding: str | None = None, setting: str = "sheet"
) -> Features:
    """The features' columns, their geometries if there are any, and any stated CRS. `setting` is what names a layer."""
    import shapely

    name = path.name
    if kind == GEOJSON:
        check_memory(_JSON_BYTES_IN_MEMORY * len(data), f"The GeoJSON file {name}")
        text = decode(data, name, encoding)
        with library_errors(name, kind):
            return geojson_features(json.loads(text), name)
    pyogrio = require_extra("pyogrio", name, kind)
    with library_errors(name, f"a {kind}"), private_copy(path, data, kind, layer, setting) as copy:
        options: dict[str, Any] = {"encoding": encoding}
        if kind == GEOPACKAGE:
            layers = [title for title, _ in pyogrio.list_layers(copy) if title != "layer_styles"]
            options = {"layer": choose(layers, layer, f"The GeoPackage {name}", "layers", setting)}
        about = pyogrio.read_info(copy, **options)
        check_shape(max(about["features"], 0), len(about["fields"]) + 2, name)
        check_memory(4 * len(data) + 400 * about["features"], f"The {kind} {name}")
        meta, table = pyogrio.read_arrow(copy, **options)
        if meta["geometry_type"] is None:
            return arrow_frame(table), None, None
        geometry = meta["geometry_name"] or "wkb_geometry"
        shapes = shapely.from_wkb(table[geometry].to_numpy(zero_copy_only=False))
        return arrow_frame(table.drop_columns(geometry)), shapes, crs_text(meta["crs"])


def geojson_features(content: dict[str, Any], name: str) -> Features:
    import shapely.geometry

    features = content.get("features", [content if content["type"] == "Feature" else {"geometry": content}])
    rows = [({"id": each["id"]} if "id" in each else {}) | (each.get("properties") or {}) for each in features]
    check_shape(len(rows), len({key for row in rows for key in row}), name)
    frame = pd.DataFrame(rows, index=range(len(rows)), dtype=object)
    for key, cells in list(frame.items()):
        cells = [json.dumps(cell) if isinstance(cell, dict | list) else cell for cell in cells]
        frame[key] = pd.array([None if pd.isna(cell) else cell for cell in cells])
    shapes = np.empty(len(features), dtype=object)
    shapes[:] = [shapely.geometry.shape(each["geometry"]) if each.get("geometry") else None for each in features]
    return frame, shapes, crs_text(((content.get("crs") or {}).get("properties") or {}).get("name"))
