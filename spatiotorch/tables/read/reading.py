"""Reading a table from a file, in whatever form it was saved, or from a data frame."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from spatiotorch.dates import ISO, dates_in_order, write_date
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.messages import listing
from spatiotorch.tables.columns import LINE_INDEX, ROW_INDEX, ROW_NAMES, describe_rows, is_numeric, tidy
from spatiotorch.tables.missing_codes import announce_codes, equals_code
from spatiotorch.tables.numbers_as_text import MERGED_SPELLINGS, QUOTED_COLUMNS
from spatiotorch.tables.read import formats, gis
from spatiotorch.tables.read.delimited import check_text_size, quoted_positions, split_text
from spatiotorch.tables.read.files import decode, is_compressed, read_bytes
from spatiotorch.tables.read.find_header import arrange, counts_rows
from spatiotorch.tables.read.geometry import add_geometry
from spatiotorch.tables.read.parse_cells import ALWAYS_MISSING, convert, declared_missing
from spatiotorch.tables.read.r_data import R_MAGIC, r_frame
from spatiotorch.tables.read.rasters import raster_frame


def read_table(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    missing: Iterable[str | float] | str | float = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
) -> pd.DataFrame:
    """Read delimited text, Excel, Parquet, R data or a GIS file, compressed or not; or tidy a copy of a data frame.

    The format is found from the content. The index holds each row's line or row number in the file, and
    `attrs["source"]` the file's name, so that later errors can point to the user's own rows.

    Args:
        source: A path or a data frame.
        missing: Codes that mean "no value" besides the usual spellings, such as -999.
        encoding: The code page of text that is not Unicode, such as "cp1250".
        delimiter: The character between cells, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        sheet: The name of a worksheet, of a table in an R file, or of a GIS file's layer, band or variable.
        header_row: The line or row that holds the column names, counting from 1.
        date_order: Whether dates such as 03/04/2020 have the day first, "dmy", or the month, "mdy".

    Returns:
        The table. That of a GIS file has the positions as columns, and their CRS in `attrs["crs"]`.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"`date_order` must be 'dmy' or 'mdy', not {date_order!r}.")
    texts, numbers = declared_missing(missing)
    if isinstance(source, pd.DataFrame):
        table = _tidy_frame(source, texts)
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        data = read_bytes(path)
        _refuse_other_formats(data, path.name)
        if (frame := _typed_frame(path, data, sheet, encoding)) is not None:
            table = _number_rows(_tidy_frame(frame, texts), path.name)
        else:
            table = _text_table(data, path.name, texts, encoding, delimiter, decimal, sheet, header_row)
        table.attrs["source"] = path.name
    else:
        raise InputError(f"A table must be a path or a pandas data frame, not a {type(source).__name__}.")
    _blank_codes(table, numbers)
    if date_order is not None:
        _spell_out_dates(table, date_order)
    announce_codes(table, (cells for _, cells in table.items()))
    return table


def _typed_frame(path: Path, data: bytes, sheet: str | int | None, encoding: str | None) -> pd.DataFrame | None:
    """The table of a format whose columns have types of their own; None for text and workbooks."""
    if data.startswith(b"PAR1\x15") or path.suffix.lower() == ".parquet":
        frame = formats.parquet_frame(data, path.name)
        frame.attrs = {}
        return frame
    if R_MAGIC.match(data):
        return r_frame(data, path.name, sheet, encoding)
    if (kind := gis.gis_format(data)) is None:
        return None
    if kind in (gis.GEOTIFF, gis.NETCDF):
        return raster_frame(path, data, kind, sheet)
    frame, shapes, crs = gis.read_features(path, data, kind, sheet, encoding)
    if not len(frame) and (shapes is None or not len(shapes)):
        raise InputError(f"The {kind} {path.name} has no features.")
    return frame if shapes is None else add_geometry(frame.reindex(range(len(shapes))), shapes, crs)


def _text_table(
    data: bytes,
    name: str,
    missing: list[str],
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    sheet: str | int | None,
    header_row: int | None,
) -> pd.DataFrame:
    text, like_r = "", False
    if is_workbook := data.startswith(b"PK\x03\x04"):
        records, delimiter = iter(formats.excel_records(data, name, sheet, decimal)), None
    else:
        check_text_size(data, name)
        text = decode(data, name, encoding)
        records, delimiter = split_text(text, name, delimiter)
        like_r = delimiter == " " or bool(re.match(r'".*"\n"', text))
    header, cells, places = arrange(records, name, "row" if is_workbook else "line", header_row, like_r)
    index, names = pd.Index(places, name=ROW_INDEX if is_workbook else LINE_INDEX), _headings(header)
    columns, merged = convert(dict(zip(names, cells, strict=True)), index, name, missing, decimal, delimiter)
    useless = [n for n, heading in zip(names, header, strict=True) if not tidy(heading) and _is_margin(n, columns[n])]
    table = pd.DataFrame({n: values for n, values in columns.items() if n not in useless}, index=index)
    if merged:
        table.attrs[MERGED_SPELLINGS] = merged
    if delimiter is not None and (quoted := _quoted_numbers(text, int(places[0]), delimiter, columns, useless)):
        table.attrs[QUOTED_COLUMNS] = quoted
    return table


def _quoted_numbers(text: str, line: int, delimiter: str, columns: dict[str, Any], useless: list[str]) -> list[str]:
    """R quotes the labels of a factor, and no numbers. A file that quotes every number says nothing by it."""
    positions = quoted_positions(text, line, delimiter)
    numbers = {n: i in positions for i, (n, values) in enumerate(columns.items()) if values.dtype.kind in "if"}
    if all(numbers.values()):
        return []
    return [n for n, is_quoted in numbers.items() if is_quoted and columns[n].dtype.kind == "i" and n not in useless]


def _refuse_other_formats(data: bytes, name: str) -> None:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old .xls workbook, or has a password. Save it as plain .xlsx or as CSV.")
    if is_compressed(data):
        raise InputError(f"{name} is compressed twice. Unpack it once first.")
    if re.match(rb"(\xef\xbb\xbf)?\s*(<!doctype|<html|<\?xml|%PDF|version https://git-lfs)", data, re.IGNORECASE):
        raise InputError(f"{name} is a web page, a document or a link to a file, not a table. Export the table as CSV.")


def _headings(header: Iterable[Any]) -> list[str]:
    """Tidy, distinct names. No column keeps a repeated name, so none is used in place of another by accident."""
    names = [tidy(heading) or (f"column_{i + 1}" if i else ROW_NAMES) for i, heading in enumerate(header)]
    while (counts := Counter(names)) and max(counts.values()) > 1:
        names = [name if counts[name] == 1 else f"{name} (column {i + 1})" for i, name in enumerate(names)]
    return names


def _is_margin(name: str, values: Any) -> bool:
    """Whether an unnamed column is empty, or holds the row numbers that R and pandas write in front."""
    if name == ROW_NAMES and values.dtype.kind == "i":
        return counts_rows(values)
    return bool(pd.isna(values).all())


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


def _blank_codes(table: pd.DataFrame, declared: list[float]) -> None:
    for name, cells in list(table.items()) if declared else ():
        if cells.dtype.kind in "iuf":
            values = cells.to_numpy(np.float64, na_value=np.nan)
            if (coded := np.any([equals_code(values, code) for code in declared], axis=0)).any():
                table[name] = np.where(coded, np.nan, values)
        elif cells.dtype.kind == "O":
            coded = pd.to_numeric(cells.astype(str), errors="coerce").isin(declared).to_numpy()
            if isinstance(cells.dtype, pd.CategoricalDtype):
                table[name] = cells.cat.remove_categories(list(set(cells[coded]))).array
            else:
                table[name] = cells.mask(coded).array


def _spell_out_dates(table: pd.DataFrame, order: str) -> None:
    """Write dates such as 03/04/2020 in the standard form, which can be read in only one way."""
    found = False
    for name, cells in list(table.items()):
        labels = cells.dropna().unique().tolist() if cells.dtype.kind == "O" else []
        if not all(isinstance(label, str) for label in labels) or (dates := dates_in_order(labels, order)) is None:
            continue
        if wrong := [label for label, date in zip(labels, dates, strict=True) if date is None]:
            raise InputError(
                f"With `date_order` '{order}', column '{name}' has no date in "
                f"{describe_rows(table, cells.isin(wrong))}: {listing(wrong)}. Use the other order, or correct them."
            )
        spelt = {label: write_date(date, ISO) for label, date in zip(labels, dates, strict=True) if date}
        table[name], found = cells.astype(object).map(spelt).array, True
    if not found:
        message = (
            f"`date_order` does nothing: no column of {table.attrs.get('source', 'the table')} is like 03/04/2020."
        )
        warnings.warn(message, SpatiotorchWarning, stacklevel=3)
