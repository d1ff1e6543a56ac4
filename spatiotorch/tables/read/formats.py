"""The binary formats: Excel workbooks and Parquet."""

import contextlib
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import pandas as pd

from spatiotorch.errors import InputError, TooLargeError
from spatiotorch.messages import listing, shorten
from spatiotorch.tables.columns import tidy
from spatiotorch.tables.read.delimited import Record
from spatiotorch.tables.read.limits import MAX_WORKBOOK_BYTES, check_expanded_size, check_shape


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

    with library_errors(name, "an Excel workbook"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if (size := sum(member.file_size for member in archive.infolist())) > MAX_WORKBOOK_BYTES:
            raise TooLargeError(
                f"The workbook {name} expands to {size / 2**20:,.0f} MiB; the limit is "
                f"{MAX_WORKBOOK_BYTES / 2**20:,.0f} MiB. Save the table as CSV or Parquet."
            )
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
        check_shape(file.metadata.num_rows, file.metadata.num_columns, name)
        stored = sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups))
        check_expanded_size(max(stored, 8 * file.metadata.num_rows * file.metadata.num_columns), name)
        frame = arrow_frame(file.read())
        return frame.reset_index() if any(frame.index.names) else frame


def arrow_frame(table: Any) -> pd.DataFrame:
    import pyarrow as pa

    # As floats, which pandas makes of whole numbers with gaps, long identifiers would lose digits and merge.
    return table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get)
