"""The binary formats: Excel workbooks, Parquet, and R's .rds and .rda."""

import contextlib
import datetime
import io
import itertools
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatiotorch.errors import InputError
from spatiotorch.messages import listing, shorten
from spatiotorch.tables.columns import tidy
from spatiotorch.tables.read.delimited import Record
from spatiotorch.tables.read.limits import check_expanded_size

R_MAGIC = re.compile(rb"(RD[XAB][23]\r?\n)|[XB]\n[\x00\x02\x03]\x00|A\r?\n[23]\r?\n\d{6}\r?\n")


@contextlib.contextmanager
def library_errors(name: str, kind: str) -> Iterator[None]:
    """These libraries warn of styles and classes that do not touch the values, and fail on damage in many ways."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {name} as {kind} ({shorten(str(error) or type(error).__name__, 120)}). "
            "It may be damaged: export it again, or save the table as CSV."
        ) from error


def choose(tables: list[str], sheet: str | int | None, name: str, what: str, setting: str = "sheet") -> str:
    """The one of a file's `tables` that `sheet` names, or else the only one. Users write `sheet` as `setting`."""
    if not tables:
        raise InputError(f"{name} has no {what}.")
    if sheet is None:
        if len(tables) > 1:
            raise InputError(f"{name} has {len(tables)} {what}: {listing(tables, 12)}. Name one with `{setting}`.")
        return tables[0]
    found = [table for table in tables if table == str(sheet)]
    found = found or [table for table in tables if tidy(table).casefold() == tidy(sheet).casefold()]
    if len(found) != 1:
        raise InputError(f"`{setting}` is {sheet!r}, but the {what} of {name} are named {listing(tables, 12)}.")
    return found[0]


def _cell_text(cell: Any, mark: str) -> str:
    if isinstance(cell, float):
        # A fourth decimal keeps 1.234 from looking like a thousand, which a stored number never is.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell).removesuffix(".0")).replace(".", mark)
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(sep=" ").removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)


def _sheets_with_data(book: Any) -> list[str]:
    """The visible sheets that hold anything, less notes (a single column of text) if that leaves some."""
    filled, tables = [], []
    for page in book.worksheets:
        rows = ([cell for cell in row if cell is not None] for row in page.values)
        sample = list(itertools.islice(filter(None, rows), 200)) if page.sheet_state == "visible" else []
        if sample:
            filled.append(page.title)
        if any(len(cells) > 1 or not isinstance(cells[0], str) for cells in sample):
            tables.append(page.title)
    return tables or filled


def excel_records(data: bytes, name: str, sheet: str | int | None, decimal: str | None) -> list[Record]:
    """A worksheet's rows as text, since titles and numbers typed as text need the same care as in a CSV file."""
    import openpyxl

    with (
        library_errors(name, "an Excel workbook"),
        contextlib.closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book,
    ):
        for page in book.worksheets:
            # Some programs store a wrong extent, which would cut the table short.
            page.reset_dimensions()
        titles = _sheets_with_data(book) if sheet is None else [page.title for page in book.worksheets]
        records, size = [], 0
        for place, row in enumerate(book[choose(titles, sheet, name, "sheets with data")].values, start=1):
            size += 8 * len(row) + 64
            check_expanded_size(size, name)
            cells = [_cell_text(cell, decimal or ".") for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                records.append((place, cells))
        return records


def parquet_frame(data: bytes, name: str) -> pd.DataFrame:
    import pyarrow.parquet

    with library_errors(name, "Parquet"):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        stored = sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups))
        check_expanded_size(max(stored, 8 * file.metadata.num_rows * file.metadata.num_columns), name)
        frame = arrow_frame(file.read())
        return frame.reset_index() if any(frame.index.names) else frame


def arrow_frame(table: Any) -> pd.DataFrame:
    import pyarrow as pa

    # As floats, which pandas makes of whole numbers with gaps, long identifiers would lose digits and merge.
    return table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get)


def r_frame(data: bytes, name: str, sheet: str | int | None, encoding: str | None) -> pd.DataFrame:
    """The data frame of an .rds file, or one of those in an .rda file. R is not run."""
    import rdata

    size = len(data)

    def bounded(constructor: Any) -> Any:
        # R stores 1:n as three numbers, whatever n is.
        def construct(state: Any) -> Any:
            nonlocal size
            size += 8 * int(state.value[0])
            check_expanded_size(size, name)
            return constructor(state)

        return construct

    is_workspace = data.startswith(b"RD")
    expanders = {
        kind: bounded(constructor) if kind.startswith(b"compact") else constructor
        for kind, constructor in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _r_dates, "POSIXct": _r_times, "integer64": _r_integers}
    classes |= {"factor": _r_factor, "ordered": _r_factor}
    with library_errors(name, "R data"):
        extension = ".rda" if is_workspace else ".rds"
        parsed = rdata.parser.parse_data(data, altrep_constructor_dict=expanders, extension=extension)
        content = rdata.conversion.convert(parsed, constructor_dict=classes, default_encoding=encoding)
    if not isinstance(content, pd.DataFrame):
        objects = content if isinstance(content, dict) else {}
        frames = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
        content = frames[choose(list(frames), sheet, name, "data frames")]
    if content.index.dtype.kind not in "iuf" and not all(str(label).isdecimal() for label in content.index):
        content.insert(0, "", [str(label) for label in content.index])
    return content


def _r_factor(codes: np.ndarray, attributes: Mapping[str, Any]) -> pd.Categorical:
    levels = pd.Index([None if level is None else str(level) for level in attributes["levels"]], dtype=object)
    cells = np.array([None, *levels], dtype=object)[np.ma.filled(codes, 0)]
    return pd.Categorical(cells, categories=levels.dropna().tolist())


def _r_times(seconds: np.ndarray, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    return pd.to_datetime(np.ma.filled(seconds.astype(np.float64), np.nan), unit="s")


def _r_dates(days: np.ndarray, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    return _r_times(days.astype(np.float64) * 86400, attributes)


def _r_integers(bits: np.ndarray, attributes: Mapping[str, Any]) -> pd.arrays.IntegerArray:
    """data.table keeps long whole numbers in the bits of doubles, with the smallest for NA."""
    values = np.asarray(bits, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)
