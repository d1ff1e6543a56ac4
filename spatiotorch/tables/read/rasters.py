"""GeoTIFF and NetCDF files as tables, with a row for each cell that holds data."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.messages import listing
from spatiotorch.tables.read.formats import choose, library_errors
from spatiotorch.tables.read.geometry import add_columns, cell_area
from spatiotorch.tables.read.gis import GEOTIFF, NETCDF, crs_text, private_copy, require_extra
from spatiotorch.tables.read.limits import check_shape

# The key in a table's `attrs` of the number of cells that have no row, because the file marks them as without data.
NO_DATA_CELLS = "no_data_cells"

_SMALLER = "Crop it to the survey's area and times, or make its cells larger."
# What NetCDF leaves in cells that were never written, whether or not the file declares it.
_DEFAULT_FILL = 9.969209968386869e36
_AXES = {
    "x": ("lon", "longitude", "long", "nav_lon", "x", "easting", "projection_x_coordinate"),
    "y": ("lat", "latitude", "nav_lat", "y", "northing", "projection_y_coordinate"),
}


def raster_frame(path: Path, data: bytes, kind: str, layer: Any) -> pd.DataFrame:
    if kind == NETCDF:
        return _netcdf_frame(path, data, layer)
    bands, transform, crs = _read_geotiff(path, data, layer)
    has_data = np.any([~np.isnan(values) for _, values in bands], axis=0)
    row, col = (index + 0.5 for index in np.nonzero(has_data))
    x, y = transform.a * col + transform.b * row + transform.c, transform.d * col + transform.e * row + transform.f
    frame = pd.DataFrame({i: values[has_data] for i, (_, values) in enumerate(bands)})
    frame.columns = pd.Index([title for title, _ in bands])
    height = math.hypot(transform.b, transform.e)
    frame = add_columns(frame, {"x": x, "y": y} | cell_area(x, y, transform.determinant / height, height, crs), crs)
    frame.attrs[NO_DATA_CELLS] = int((~has_data).sum())
    return frame


def raster_outline(path: Path, data: bytes, kind: str, layer: Any) -> tuple[list[Any], str | None]:
    """Polygons around the cells of a mask: those that hold a value other than 0."""
    import shapely

    if kind == GEOTIFF:
        bands, transform, crs = _read_geotiff(path, data, layer, "layer")
        layers = dict(bands)
        values = layers[choose(list(layers), None, path.name, "bands", "layer")]
        xs, ys = np.arange(values.shape[1] + 1.0), np.arange(values.shape[0] + 1.0)
        matrix = transform.to_shapely()
    else:
        with _netcdf(path, data, layer, "layer") as (dataset, crs):
            variable = dataset[choose(list(dataset.data_vars), layer, path.name, "variables", "layer")].squeeze()
            axes = _spatial_axes(dataset)
            if len(axes) < 2 or set(variable.dims) != set(axes):
                raise InputError(f"'{variable.name}' in the NetCDF file {path.name} is not one map of x and y.")
            values = _valid_values(variable.transpose(*axes[::-1])).to_numpy()
            xs, ys, matrix = _edges(dataset[axes[0]]), _edges(dataset[axes[1]]), (1, 0, 0, 1, 0, 0)
    inside = np.nan_to_num(values) != 0
    if not inside.any() or inside.all() or len(np.unique(values[inside])) > 1:
        raise InputError(
            f"The {kind} file {path.name} is not a mask, so it has no outline. Give the cells inside the outline the "
            "value 1, and the others 0 or no data; or use a file of polygons."
        )
    # One box for each run of cells along a row.
    row, col = np.nonzero(np.diff(inside, axis=1, prepend=False, append=False))
    outline = shapely.union_all(shapely.box(xs[col[::2]], ys[row[::2]], xs[col[1::2]], ys[row[::2] + 1]))
    return list(shapely.get_parts(shapely.affinity.affine_transform(shapely.simplify(outline, 0), matrix))), crs


def _read_geotiff(
    path: Path, data: bytes, layer: Any, setting: str = "sheet"
) -> tuple[list[tuple[str, np.ndarray]], Any, str | None]:
    """Each band's name and values, with NaN for no data; the affine map from cells to coordinates; and the CRS."""
    name = path.name
    rasterio = require_extra("rasterio", name, GEOTIFF)
    with (
        library_errors(name, "a GeoTIFF"),
        private_copy(path, data, GEOTIFF) as copy,
        rasterio.open(copy, driver="GTiff") as raster,
    ):
        if raster.tags(ns="OVERVIEWS"):
            raise InputError(f"The GeoTIFF {name} refers to another file for its overviews. Save it without them.")
        if raster.transform.is_identity:
            raise InputError(f"{name} is a TIFF image without coordinates. Export it as a GeoTIFF.")
        stem = name.split(".")[0]
        titles = [
            text or (f"{stem}_{i + 1}" if raster.count > 1 else stem) for i, text in enumerate(raster.descriptions)
        ]
        wanted = [i for i in range(raster.count) if raster.colorinterp[i].name != "alpha"]
        if layer is not None:
            by_number = layer in range(1, raster.count + 1) and str(layer) not in titles
            wanted = [layer - 1 if by_number else titles.index(choose(titles, layer, name, "bands", setting))]
        check_shape(raster.width * raster.height, len(wanted) + 3, f"The GeoTIFF {name}", _SMALLER)
        cells = raster.read([i + 1 for i in wanted], masked=True).astype(np.float64).filled(np.nan)
        bands = [
            (titles[i], band * raster.scales[i] + raster.offsets[i]) for i, band in zip(wanted, cells, strict=True)
        ]
        return bands, raster.transform, crs_text(raster.crs and raster.crs.to_wkt())


@contextlib.contextmanager
def _netcdf(path: Path, data: bytes, layer: Any, setting: str = "sheet") -> Iterator[tuple[Any, str | None]]:
    """The variables that make one table, not yet read, and the CRS."""
    import pyproj

    name = path.name
    with library_errors(name, NETCDF), private_copy(path, data, NETCDF) as copy:
        netcdf, xarray = (require_extra(module, name, NETCDF) for module in ("netCDF4", "xarray"))
        with netcdf.Dataset(copy) as root:
            groups = list(_groups(root, name))
        if not groups:
            raise InputError(f"The NetCDF file {name} has no variables.")
        group = choose(groups, layer, name, "groups of variables", setting) if len(groups) > 1 else groups[0]
        options: dict[str, Any] = {"engine": "netcdf4", "group": group}
        layer = None if len(groups) > 1 else layer
        options |= {"decode_coords": "all", "decode_times": False, "decode_timedelta": False}
        with xarray.open_dataset(copy, **options) as dataset:
            mappings = [each.attrs for each in dataset.variables.values() if not each.ndim]
            dataset = dataset[_one_table(dataset, name, layer, setting)]
            crs = next(filter(None, map(_mapped_crs, mappings)), None)
            axes = [dataset[axis] for axis in _spatial_axes(dataset)]
            if axes and _in_degrees(axes[0]) and not (crs and pyproj.CRS(crs).is_geographic):
                crs = "EPSG:4326"
            elif axes and crs and axes[0].attrs.get("units") == "km":
                crs = crs_text(pyproj.CRS(pyproj.CRS(crs).to_dict() | {"units": "km"}))
            yield dataset.drop_vars([key for key, each in dataset.coords.items() if _mapped_crs(each.attrs)]), crs


def _groups(group: Any, name: str) -> Iterator[str]:
    """The groups that hold variables."""
    for axis in group.dimensions.keys() & group.variables.keys():
        # Axes are read whole as the file is opened.
        check_shape(group.dimensions[axis].size, 1, f"The NetCDF file {name}", _SMALLER)
    if any(each.ndim and key not in group.dimensions for key, each in group.variables.items()):
        yield group.path.lstrip("/") or "/"
    for child in group.groups.values():
        yield from _groups(child, name)


def _one_table(dataset: Any, name: str, layer: Any, setting: str) -> list[str]:
    """The variable that has the most dimensions or was asked for, and those that can be repeated along it."""
    bounds = ("_bnds", "_bounds")
    dims = {key: set(each.dims) for key, each in dataset.data_vars.items() if each.ndim and not key.endswith(bounds)}
    widest = [key for key in dims if all(other <= dims[key] for other in dims.values())]
    if layer is not None or not widest:
        widest = [choose(list(dims), layer, f"The NetCDF file {name}", "variables on different axes", setting)]
    return [key for key in dims if dims[key] <= dims[widest[0]]]


def _mapped_crs(attributes: dict[str, Any]) -> str | None:
    import pyproj

    text = next((attributes[key] for key in ("crs_wkt", "spatial_ref", "proj4") if key in attributes), None)
    return crs_text(text or ("grid_mapping_name" in attributes and pyproj.CRS.from_cf(attributes)))


def _spatial_axes(dataset: Any) -> list[str]:
    """The names of x and y, or none. Dimensions go before coordinates that are given for each cell."""
    keys = sorted(dataset.variables, key=lambda key: key not in dataset.dims)
    found = [
        [key for key in keys if key.lower() in names or dataset[key].attrs.get("standard_name") in names]
        for names in _AXES.values()
    ]
    return [names[0] for names in found] if all(found) else []


def _in_degrees(axis: Any) -> bool:
    return "east" in str(axis.attrs.get("units", "")).lower() or "lon" in axis.name.lower()


def _edges(axis: Any) -> np.ndarray:
    """Between cells, from their centres."""
    centres = axis.to_numpy().astype(np.float64)
    centres = np.unwrap(centres, period=360) if _in_degrees(axis) else centres
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _valid_values(variable: Any) -> Any:
    """With NaN outside the declared range of valid values, which for packed numbers is given as packed."""
    if variable.dtype.kind == "S":
        return variable.str.decode("utf-8", "replace")
    if variable.dtype.kind not in "iuf":
        return variable
    about, packing = variable.attrs, variable.encoding
    low, high = about.get("valid_range", (about.get("valid_min", -np.inf), about.get("valid_max", np.inf)))
    invalid = variable == _DEFAULT_FILL if variable.dtype.kind == "f" else False
    for bound, sign in ((low, -1), (high, 1)):
        values = variable
        if isinstance(bound, np.integer) and {"scale_factor", "add_offset"} & set(packing):
            values = ((variable - packing.get("add_offset", 0)) / packing.get("scale_factor", 1)).round()
        if not isinstance(bound, str):
            invalid = invalid | (values > bound if sign > 0 else values < bound)
    return variable.where(~invalid) if np.any(invalid) else variable


def _netcdf_frame(path: Path, data: bytes, layer: Any) -> pd.DataFrame:
    name = path.name
    with _netcdf(path, data, layer) as (dataset, crs):
        import xarray

        check_shape(math.prod(dataset.sizes.values()), len(dataset.variables) + 1, f"The NetCDF file {name}", _SMALLER)
        dataset = dataset.assign({key: _valid_values(each) for key, each in dataset.data_vars.items()})
        dataset, undated = _with_dates(dataset)
        axes = _spatial_axes(dataset)
        is_raster = bool(axes) and all(axis in dataset.dims for axis in axes)
        keep: Any = xarray.DataArray(True)
        if is_raster:
            # A cell that is empty at some times only keeps its rows, or a total would shrink at those times.
            maps = [each for each in dataset.data_vars.values() if set(axes) <= set(each.dims)]
            keep = sum(each.notnull().any([dim for dim in each.dims if dim not in axes]) for each in maps or [keep]) > 0
            if "area_km2" not in dataset and "area" not in dataset and min(dataset.sizes[axis] for axis in axes) > 1:
                sizes = np.meshgrid(*(np.diff(_edges(dataset[axis])) for axis in axes), indexing="ij")
                centres = np.meshgrid(*(dataset[axis].to_numpy().astype(np.float64) for axis in axes), indexing="ij")
                x, y, width, height = (values.ravel() for values in (*centres, *sizes))
                for key, area in cell_area(x, y, width, height, crs).items():
                    dataset[key] = axes, area.reshape(sizes[0].shape)
        order = max((each.dims for each in dataset.data_vars.values()), key=len)
        shape = {dim: dataset.sizes[dim] for dim in order}
        rows = keep.variable.set_dims(shape).to_numpy()
        keys = [*dataset.coords, *dataset.data_vars]
        frame = pd.DataFrame({key: dataset.variables[key].set_dims(shape).to_numpy()[rows] for key in keys})
    if undated:
        message = f"The times of {name} are no dates of a known calendar, and stay numbers: {listing(undated)}."
        warnings.warn(message, SpatiotorchWarning, stacklevel=4)
    frame.attrs = {NO_DATA_CELLS: int((~rows).sum())} | ({"coordinates": axes} if axes else {})
    frame.attrs |= {"crs": crs} if crs else {}
    return frame


def _with_dates(dataset: Any) -> tuple[Any, list[str]]:
    """Times as dates, with a `year` where there is one time in each; and the times that cannot be converted."""
    import xarray

    undated = []
    for key in [key for key, each in dataset.variables.items() if " since " in str(each.attrs.get("units"))]:
        try:
            times = xarray.decode_cf(xarray.Dataset({"times": dataset.variables[key].to_base_variable()}))["times"]
            years = times.dt.year.to_numpy()
        except (ValueError, ImportError, OverflowError):
            undated.append(f"'{key}' in {dataset[key].attrs['units']}")
            continue
        if times.dtype == object:
            # Climate models' calendars have days, such as 30 February, that only text can hold.
            times = times.dt.strftime("%Y-%m-%d %H:%M:%S").str.replace(" 00:00:00", "")
        dataset = dataset.assign_coords({key: (times.dims, times.to_numpy())})
        if key in dataset.dims and len(set(years)) == len(years) and "year" not in dataset.variables:
            dataset = dataset.assign_coords(year=(key, years))
    return dataset, undated
