"""Reading a table from a file, in whatever form it was saved, or from a data frame."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.messages import listing
from spatiotorch.tables.columns import LINE_INDEX, ROW_INDEX, describe_rows, is_numeric, tidy
from spatiotorch.tables.read import formats
from spatiotorch.tables.read.delimited import split_text
from spatiotorch.tables.read.files import decode, is_compressed, read_bytes
from spatiotorch.tables.read.find_header import arrange
from spatiotorch.tables.read.parse_cells import ALWAYS_MISSING, convert, declared_missing

_SUSPECT_CODES = (-999, -9999, -99999)
_ROW_NAMES = "row_names"


def read_table(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    missing: Iterable[str | float] | str | float = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
) -> pd.DataFrame:
    """Read delimited text, Excel, Parquet or R data, compressed or not; or tidy a copy of a data frame.

    The format is found from the content. The index holds each row's line or row number in the file, and
    `attrs["source"]` the file's name, so that later errors can point to the user's own rows.

    Args:
        missing: Codes that mean "no value" besides the usual spellings, such as -999.
        encoding: The code page of text that is not Unicode, such as "cp1250".
        delimiter: The character between cells, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        sheet: The name of a worksheet, or of a data frame in an R file.
        header_row: The line or row that holds the column names, counting from 1.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    missing_texts, missing_numbers = declared_missing(missing)
    if isinstance(source, pd.DataFrame):
        return _apply_codes(_tidy_frame(source, missing_texts), missing_numbers)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table must be a path or a pandas data frame, not a {type(source).__name__}.")
    path = Path(source).expanduser()
    name, data = path.name, read_bytes(path)
    _refuse_other_formats(data, name)
    if data.startswith(b"PAR1\x15") or path.suffix.lower() == ".parquet":
        table = _number_rows(_tidy_frame(formats.parquet_frame(data, name), missing_texts), name)
    elif formats.R_MAGIC.match(data):
        table = _number_rows(_tidy_frame(formats.r_frame(data, name, sheet, encoding), missing_texts), name)
    else:
        like_r = False
        if is_workbook := data.startswith(b"PK\x03\x04"):
            records, delimiter = iter(formats.excel_records(data, name, sheet, decimal)), None
        else:
            text = decode(data, name, encoding)
            records, delimiter = split_text(text, name, delimiter)
            like_r = delimiter == " " or bool(re.match(r'".*"\n"', text))
        header, cells, places = arrange(records, name, "row" if is_workbook else "line", header_row, like_r)
        index = pd.Index(places, name=ROW_INDEX if is_workbook else LINE_INDEX)
        columns = convert(
            dict(zip(_headings(header), cells, strict=True)), index, name, missing_texts, decimal, delimiter
        )
        table = _drop_unnamed(pd.DataFrame(columns, index=index), header)
    table.attrs = {"source": name}
    return _apply_codes(table, missing_numbers)


def _refuse_other_formats(data: bytes, name: str) -> None:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old .xls workbook, or has a password. Save it as plain .xlsx or as CSV.")
    if is_compressed(data):
        raise InputError(f"{name} is compressed twice. Unpack it once first.")
    if re.match(rb"(\xef\xbb\xbf)?\s*(<!doctype|<html|<\?xml|%PDF|version https://git-lfs)", data, re.IGNORECASE):
        raise InputError(f"{name} is a web page, a document or a link to a file, not a table. Export the table as CSV.")


def _headings(header: Iterable[Any]) -> list[str]:
    """Tidy, distinct names. No column keeps a repeated name, so none is used in place of another by accident."""
    names = [tidy(heading) or (f"column_{i + 1}" if i else _ROW_NAMES) for i, heading in enumerate(header)]
    while (counts := Counter(names)) and max(counts.values()) > 1:
        names = [name if counts[name] == 1 else f"{name} (column {i + 1})" for i, name in enumerate(names)]
    return names


def _drop_unnamed(table: pd.DataFrame, header: list[str]) -> pd.DataFrame:
    """Without empty margins, and without the row numbers that R and pandas write in front."""
    unnamed = [table.columns[i] for i, heading in enumerate(header) if not tidy(heading)]
    useless = [name for name in unnamed if table[name].isna().all()]
    if _ROW_NAMES in unnamed and table[_ROW_NAMES].dtype.kind == "i":
        useless.append(_ROW_NAMES)
    return table.drop(columns=useless)


def _number_rows(table: pd.DataFrame, name: str) -> pd.DataFrame:
    if table.empty:
        raise InputError(f"{name} has no rows.")
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name=ROW_INDEX))


def _tidy_frame(frame: pd.DataFrame, missing: list[str]) -> pd.DataFrame:
    """Columns keep their types, which someone chose: years held as text or as a factor stay that."""
    table = frame.copy()
    table.columns = pd.Index(_headings(frame.columns))
    blanks = {*ALWAYS_MISSING, *missing}
    for name, cells in list(table.items()):
        if isinstance(cells.dtype, pd.CategoricalDtype):
            table[name] = cells.cat.remove_categories([level for level in cells.cat.categories if str(level) in blanks])
        elif is_numeric(cells) and not isinstance(cells.dtype, np.dtype) and cells.dtype.kind != "b":
            exact = cells.dtype.kind == "f" or not cells.hasnans or not cells.abs().gt(2**53).any()
            whole = cells.dtype.kind == "i" and not cells.hasnans
            if exact and cells.dtype.kind != "u":
                table[name] = cells.to_numpy(np.int64) if whole else cells.to_numpy(np.float64, na_value=np.nan)
        elif pd.api.types.infer_dtype(cells) == "string":
            text = cells.str.strip().str.normalize("NFC")
            table[name] = text.mask(text.isin(blanks)).array
    return table


def _apply_codes(table: pd.DataFrame, declared: list[float]) -> pd.DataFrame:
    """Blank out the declared numbers, and warn of undeclared ones that are seldom real values."""
    suspects: dict[int, tuple[list[str], np.ndarray]] = {}
    for name, cells in list(table.items()):
        if cells.dtype.kind not in "iuf":
            if declared and cells.dtype.kind == "O":
                coded = pd.to_numeric(cells.astype(str), errors="coerce").isin(declared).to_numpy()
                if isinstance(cells.dtype, pd.CategoricalDtype):
                    table[name] = cells.cat.remove_categories(list(set(cells[coded]))).array
                else:
                    table[name] = cells.mask(coded).array
            continue
        values = cells.to_numpy(np.float64, na_value=np.nan)
        # In single precision the stored code is the nearest such number to the declared one.
        coded = np.isin(values, np.array(declared, dtype=np.float32 if cells.dtype == np.float32 else np.float64))
        if coded.any():
            table[name] = np.where(coded, np.nan, values)
        for code in _SUSPECT_CODES:
            if code not in declared and (found := values == code).any() and _stands_out(values, code):
                names, rows = suspects.get(code, ([], found))
                suspects[code] = [*names, f"'{name}'"], rows | found
    for code, (names, rows) in suspects.items():
        warnings.warn(
            f"{code} stands in {describe_rows(table, rows)}, in column{'s' * (len(names) > 1)} {listing(names)}, and "
            f"was read as a number. If it means that there is no value, set `missing` to [{code}].",
            SpatiotorchWarning,
            stacklevel=3,
        )
    return table


def _stands_out(values: np.ndarray, code: int) -> bool:
    """In a run of haul numbers or of whole-metre elevations, -999 is a value like its neighbours."""
    near = values[(np.abs(values - code) <= 0.02 * abs(code)) & (values != code) & (values == np.round(values))]
    counts = np.unique(near, return_counts=True)[1]
    return len(counts) < 3 or bool((values == code).sum() > 2 * counts.max())
