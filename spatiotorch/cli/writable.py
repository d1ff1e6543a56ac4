"""Whether a command may write a file, asked before the work, which may be long."""

import os
from pathlib import Path

from spatiotorch.errors import InputError

_OTHER_FORMS = (".xlsx", ".xls", ".parquet", ".rds", ".rda", ".rdata", ".tsv", ".gz", ".zip", ".json")


def require_writable_tables(overwrite: bool, *paths: Path | None) -> None:
    for path in paths:
        if path is not None and path.suffix.lower() in _OTHER_FORMS:
            raise InputError(f"Tables are written as CSV, which {path} would not open as. End its name in .csv.")
    require_writable(overwrite, *paths)


def require_writable(overwrite: bool, *paths: Path | None) -> None:
    given = [path for path in paths if path is not None]
    if len({os.path.abspath(path) for path in given}) < len(given):
        raise InputError(f"{given[0]} is named for two different tables. Give each its own file.")
    for path in given:
        if os.path.isdir(path):
            raise InputError(f"{path} is a folder. Name a file to write.")
        if os.path.exists(path) and not overwrite:
            raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
        if not os.path.isdir(path.parent):
            raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
