"""The saved form of a fit: a folder with `fit.json` and one safetensors file. Nothing in it is run when it is read.

`fit.json` holds its own checksum and that of the arrays, whose file is named after it. The arrays are written first,
so the one rename that puts `fit.json` in place switches the folder from the earlier fit, or none, to the new one.
"""

import contextlib
import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import safetensors.numpy
import torch

from spatiotorch import __version__
from spatiotorch.disk import PARTIAL, write_whole
from spatiotorch.errors import InputError
from spatiotorch.laplace.posterior import Posterior
from spatiotorch.results.record import Record
from spatiotorch.results.saving_model import pack_model
from spatiotorch.results.saving_priors import pack_priors
from spatiotorch.results.saving_tables import Arrays, pack_array, pack_table, unpack_table

FORMAT, VERSION = "spatiotorch fit", 2
MANIFEST, ARRAYS = "fit.json", "arrays-{}.safetensors"


@dataclass(frozen=True)
class Origin:
    """The config that a fit came from, with all that it read.

    Attributes:
        config: with its defaults filled in.
        checksums: of each file, under its path as the config wrote it.
        rows: how many were read, left out and used, for "data" and any "grid".
        table: the observations before the recipe prepared them.
        tables, texts, arrays: what the recipe read or generated.
    """

    config: dict[str, Any]
    checksums: dict[str, str]
    rows: dict[str, dict[str, int]]
    table: pd.DataFrame
    grid: pd.DataFrame | None
    tables: dict[str, pd.DataFrame]
    texts: dict[str, str]
    arrays: dict[str, dict[str, np.ndarray]]


def write_fit(
    folder: Path, table: pd.DataFrame, posterior: Posterior, record: Record, origin: Origin | None, overwrite: bool
) -> None:
    if not overwrite and (folder / MANIFEST).exists():
        raise InputError(f"{folder} holds a saved fit already. Choose another folder, or pass overwrite=True.")
    arrays: Arrays = {}
    content = {
        "record": asdict(record),
        "reml": posterior.model.reml,
        "estimated": posterior.vector.names,
        "priors": pack_priors(posterior.model),
        "frozen": [name for name, tensor in posterior.model.named_parameters() if not tensor.requires_grad],
        "state": _pack_tensors(posterior.model.state_dict(), arrays),
        "latent": _pack_tensors(posterior.latent, arrays),
        "root": pack_array(posterior.root.cpu().numpy(), arrays),
        "table": pack_table(table, arrays),
        "origin": None if origin is None else _pack_origin(origin, table, arrays),
        "model": pack_model(posterior.model, table, arrays) if origin is None else None,
    }
    data = safetensors.numpy.save(arrays)
    content["arrays_sha256"] = checksum = hashlib.sha256(data).hexdigest()
    content = json.loads(json.dumps(content, default=np.generic.item))
    heading = {"format": FORMAT, "version": VERSION, "written_by": __version__, "sha256": _checksum(content)}
    kept = folder / ARRAYS.format(checksum[:16])
    write_whole(kept, data)
    write_whole(folder / MANIFEST, json.dumps(heading | {"content": content}, indent=1).encode())
    for stale in {*folder.glob(ARRAYS.format("*")), *folder.glob(PARTIAL)} - {kept}:
        with contextlib.suppress(OSError):
            stale.unlink()


def read_manifest(folder: Path) -> dict[str, Any]:
    """The checked content of `fit.json`."""
    try:
        manifest = json.loads(_read(folder, MANIFEST))
    except InputError:
        raise
    except (ValueError, RecursionError):
        raise damaged(folder, f"{MANIFEST} is cut short or is not JSON") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT or type(manifest.get("version")) is not int:
        raise damaged(folder, f"{MANIFEST} does not describe a fit")
    if manifest["version"] > VERSION:
        raise InputError(
            f"{folder} was saved by spatiotorch {manifest.get('written_by')} in format {manifest['version']}, and this "
            f"version reads up to format {VERSION}. Upgrade spatiotorch."
        )
    if not isinstance(manifest.get("content"), dict) or manifest.get("sha256") != _checksum(manifest["content"]):
        raise damaged(folder, f"{MANIFEST} does not match its checksum")
    return manifest["content"]


def read_arrays(folder: Path, content: dict[str, Any]) -> Arrays:
    name = ARRAYS.format(f"{int(content['arrays_sha256'][:16], 16):016x}")
    data = _read(folder, name)
    if hashlib.sha256(data).hexdigest() != content["arrays_sha256"]:
        raise damaged(folder, f"{name} does not match its checksum")
    return safetensors.numpy.load(data)


def damaged(folder: Path, reason: str) -> InputError:
    return InputError(f"The saved fit in {folder} is damaged: {reason}. Restore it from a copy, or fit again.")


def unpack_origin(packed: dict[str, Any], table: pd.DataFrame, arrays: Arrays) -> Origin:
    return Origin(
        config=packed["config"],
        checksums=packed["checksums"],
        rows=packed["rows"],
        table=table if packed["table"] is None else unpack_table(packed["table"], arrays),
        grid=None if packed["grid"] is None else unpack_table(packed["grid"], arrays),
        tables={path: unpack_table(part, arrays) for path, part in packed["tables"].items()},
        texts=packed["texts"],
        arrays={key: {name: arrays[at] for name, at in group.items()} for key, group in packed["arrays"].items()},
    )


def _read(folder: Path, name: str) -> bytes:
    if not (folder / name).is_file():
        raise damaged(folder, f"{name} is missing")
    try:
        return (folder / name).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {folder / name}: {error.strerror}.") from error


def _checksum(content: dict[str, Any]) -> str:
    """Of the values and their order, so that another indentation or line ending is no damage."""
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _pack_tensors(tensors: dict[str, Any], arrays: Arrays) -> dict[str, str]:
    if others := [name for name, value in tensors.items() if not isinstance(value, torch.Tensor)]:
        raise InputError(f"The model's state '{others[0]}' is not a tensor, so it cannot be saved. Make it a buffer.")
    return {name: pack_array(tensor.detach().cpu().numpy(), arrays) for name, tensor in tensors.items()}


def _pack_origin(origin: Origin, table: pd.DataFrame, arrays: Arrays) -> dict[str, Any]:
    return {
        "config": origin.config,
        "checksums": origin.checksums,
        "rows": origin.rows,
        "table": None if origin.table.equals(table) else pack_table(origin.table, arrays),
        "grid": None if origin.grid is None else pack_table(origin.grid, arrays),
        "tables": {path: pack_table(part, arrays) for path, part in origin.tables.items()},
        "texts": origin.texts,
        "arrays": {key: {n: pack_array(a, arrays) for n, a in group.items()} for key, group in origin.arrays.items()},
    }
