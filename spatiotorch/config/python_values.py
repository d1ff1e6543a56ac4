"""A config given as Python values, turned into the plain data and files that its YAML would have.

Each object that stands in place of a path becomes a table or a text of `Files`, under a name such as "<model.mesh>".
From there on nothing tells the two kinds of config apart: one recipe checks and builds both, and both are saved alike.
"""

import datetime
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely
import torch

from spatiotorch.config.files import Files
from spatiotorch.config.yaml_text import MAX_DEPTH
from spatiotorch.domains.graph import Graph
from spatiotorch.domains.mesh import Mesh
from spatiotorch.domains.tree import Tree
from spatiotorch.errors import InputError
from spatiotorch.tables import read_table, shapes_as_geojson

Keys = tuple[str, ...]

_TABLE_KEYS = {"vertices", "triangles", "boundary", "barrier", "path", "graph", "cells", "land", "traits", "matrix"}
_TABLE_KEYS |= {"habitat", "covariates"}
_SEQUENCES = (list, tuple, range, np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)


def as_plain_data(value: Any, files: Files, keys: Keys = ()) -> Any:
    """What YAML would give for `value`, which stands at `keys` of a config. Its objects are added to `files`."""
    place, key = ".".join(keys), keys[-1] if keys else ""
    if len(keys) > MAX_DEPTH:
        raise InputError(f"The settings under `{'.'.join(keys[:3])}` are nested more than {MAX_DEPTH} deep, the limit.")
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Mapping):
        settings = _spelt_out(dict(value), keys)
        return {str(name): as_plain_data(part, files, (*keys, str(name))) for name, part in settings.items()}
    if keys in (("data",), ("grid",), ("data", "path"), ("grid", "path")) and isinstance(value, pd.DataFrame):
        files.given[f"<{keys[0]}>"] = value
        return f"<{keys[0]}>"
    if key in _TABLE_KEYS and (shapes := _shapes(value)) is not None:
        crs = getattr(value, "crs", None)
        files.texts[name := f"<{place}>.geojson"] = shapes_as_geojson(
            shapes, crs.to_wkt() if crs is not None and hasattr(crs, "to_wkt") else None
        )
        return name
    if key in _TABLE_KEYS and isinstance(value, pd.DataFrame | np.ndarray):
        table = pd.DataFrame(value)
        has_row_names = not pd.api.types.is_integer_dtype(table.index)
        files.tables[name := f"<{place}>"] = read_table(
            table.reset_index(names="row_names") if has_row_names else table
        )
        return name
    if key == "tree" and isinstance(value, Tree):
        files.texts[name := f"<{place}>"] = value.text
        return name
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value).isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(value, np.generic | torch.Tensor) or (isinstance(value, np.ndarray) and not value.ndim):
        return value.tolist()
    if isinstance(value, str):
        return str(value)
    if isinstance(value, _SEQUENCES):
        return [as_plain_data(item, files, (*keys, str(position + 1))) for position, item in enumerate(value)]
    hint = " Name the family, as in 'tweedie' or {'name': 'student_t', 'df': 5}." if "family" in keys else ""
    hint += " To use modules, add them to what `model` returns." if isinstance(value, torch.nn.Module) else ""
    raise InputError(f"`{place}` cannot be a {type(value).__name__}.{hint or ' Give text, numbers, lists or dicts.'}")


def _spelt_out(settings: dict[Any, Any], keys: Keys) -> dict[Any, Any]:
    """A mesh or a graph brings settings of its own, which go beside the key that holds it."""
    place = ".".join(keys)
    if keys[-1:] == ("axes",):
        kinds = {Mesh: "mesh", Tree: "tree", Graph: "graph"}
        settings = {name: {kinds[type(a)]: a} if type(a) in kinds else a for name, a in settings.items()}
    if isinstance(related := settings.get("correlated"), Tree | pd.DataFrame) and keys[-2:-1] == ("terms",):
        settings["correlated"] = {"tree" if isinstance(related, Tree) else "matrix": related}
    if not isinstance(settings.get("barrier"), Mapping | None):
        settings["barrier"] = {"path": settings["barrier"]}
    options = {"mesh": given} if isinstance(given := settings.get("mesh"), Mesh) else given
    if isinstance(options, Mapping) and isinstance(mesh := options.get("mesh"), Mesh):
        tables = {"vertices": pd.DataFrame(mesh.vertices, columns=["x", "y"]), "triangles": mesh.triangles}
        settings["mesh"] = {name: part for name, part in options.items() if name != "mesh"} | tables
        # A term of a joint Gaussian process calls its coordinates `inputs`.
        _agree(settings, "inputs" if keys[-2:-1] == ("terms",) else "coordinates", list(mesh.coordinates), place)
        if settings.get("crs") == "auto" and mesh.crs is not None:
            del settings["crs"]
        _agree(settings, "crs", mesh.crs, place)
    if isinstance(graph := settings.get("graph"), Graph):
        del settings["graph"]
        if (lattice := graph.lattice) is None:
            return settings | {"graph": graph.to_edges(), "directed": True}
        cells = pd.DataFrame(lattice.centres, columns=list(lattice.coordinates))
        return settings | {"grid": list(lattice.coordinates), "cell_size": lattice.cell_size, "cells": cells}
    return settings


def _agree(settings: dict[Any, Any], key: str, own: Any, place: str) -> None:
    given = settings.get(key)
    given = list(given) if isinstance(given, _SEQUENCES) else f"EPSG:{given}" if isinstance(given, int) else given
    if given is not None and str(given).upper() != str(own).upper():
        raise InputError(f"`{place}.{key}` is {given!r}, but the mesh was made with {own!r}. Leave `{key}` out.")
    settings[key] = own


def _shapes(value: Any) -> list[shapely.Geometry] | None:
    """The geometries of a shape, a list of them or a GeoDataFrame; None for anything else."""
    if isinstance(value, pd.DataFrame):
        value = getattr(value, "geometry", None)
    items = list(value) if isinstance(value, _SEQUENCES) else [value]
    return items if items and all(isinstance(item, shapely.Geometry) for item in items) else None
