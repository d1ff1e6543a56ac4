"""Finding the table among the records of a text file or a worksheet: titles, the header, row names, ragged rows."""

import itertools
import re
import statistics
import warnings
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.messages import listing, shorten
from spatiotorch.tables.columns import LOOKS_NUMERIC
from spatiotorch.tables.read.delimited import Record, not_blank
from spatiotorch.tables.read.limits import check_shape
from spatiotorch.tables.read.parse_cells import FORMULA_START, means_missing

_SAMPLE_RECORDS = 200
_CELLS_AT_ONCE = 200_000


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _numbers(cells: list[str]) -> int:
    return sum(bool(re.fullmatch(LOOKS_NUMERIC, cell)) for cell in cells)


def _find_header(rows: list[list[str]]) -> int:
    """The first row that is about as full as the data, and is not a title above a fuller row of names."""
    typical = statistics.median_high(_filled(cells) for cells in rows[len(rows) // 2 :])
    for at, (cells, below) in enumerate(itertools.pairwise(rows)):
        if _filled(cells) > 1 and _numbers(cells) == 0 and _numbers(below) > 0 and 2 * _filled(cells) >= typical:
            return at
        # Above a column of row names, the header has one name too few.
        too_short = _filled(cells) < max(typical - 1, min(typical, 2))
        above_row_names = not cells[0].strip() and _filled(below) == _filled(cells) + 1
        is_title = (_filled(below) > _filled(cells) and not above_row_names) or cells[0].startswith("#")
        above_names = _numbers(below) == 0 and (is_title or (_numbers(cells) > 0 and _filled(below) >= _filled(cells)))
        if not too_short and not above_names:
            return at
    return len(rows) - 1 if len(rows) > 1 and _numbers(rows[-1]) == 0 else 0


def counts_rows(numbers: np.ndarray) -> bool:
    """Whether row names only count the rows, or the lines of a file. Any others may be identifiers."""
    return bool(len(numbers) == 0 or (numbers[0] in (0, 1, 2) and (np.diff(numbers) == 1).all()))


def _names_one_column(rows: list[list[str]], like_r: bool) -> bool:
    """Whether the first row names one column beside R's row names, and so only looks like a title."""
    first, below = rows[0], rows[1:]
    if _filled(first) != 1 or len(first) > 2 or not first[-1].strip() or first[-1].startswith("#") or _numbers(first):
        return False
    if not below or any(len(cells) != 2 for cells in below):
        return False
    # A header below a title would be unlike the rows under it.
    kinds = [[_numbers([cell]) or means_missing(cell.strip()) for cell in cells] for cells in below[:2]]
    if len(first) == 1 and kinds[0][0]:
        return False
    return any(kinds[0]) or (like_r and not any(kinds[-1]))


def _starts_with_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """R's write.table gives the row names no heading. An unquoted decimal comma also adds a cell, but no such names."""
    if not rows or any(len(cells) != len(header) + 1 for cells in rows) or not any(row[-1].strip() for row in rows):
        return False
    first = [cells[0].strip() for cells in rows]
    if len(set(first)) < len(first):
        return False
    if all(cell.isdecimal() and len(cell) < 10 for cell in first):
        return len(header) > 1
    return _numbers(first) == 0


def arrange(
    records: Iterator[Record], name: str, unit: str, header_row: int | None, like_r: bool
) -> tuple[list[str], list[pa.ChunkedArray], np.ndarray]:
    """The headings, each column's cells as text, and each row's place in the file, whose `unit` is line or row.

    `like_r` says that the text is laid out as R writes it, so that a header one name short is no surprise.
    """
    records = not_blank(records)
    if header_row is not None:
        records = itertools.dropwhile(lambda record: record[0] < header_row, records)
    sample = list(itertools.islice(records, _SAMPLE_RECORDS))
    if header_row is not None and (not sample or sample[0][0] != header_row):
        raise InputError(f"`header_row` is {header_row}, but that {unit} of {name} is empty. Count from 1.")
    if not sample:
        raise InputError(f"{name} is empty.")
    check_shape(1, max(len(cells) for _, cells in sample), name)
    rows = [cells for _, cells in sample]
    at = 0 if header_row is not None or (unit == "line" and _names_one_column(rows, like_r)) else _find_header(rows)
    if at and _numbers(sample[at][1]) == _filled(sample[at][1]) and len(sample[at - 1][1]) == 1:
        # One column of decimal commas, split in two: its name is no title.
        at -= len(sample[at][1]) == 2
    (place, header), skipped, sample = sample[at], sample[:at], sample[at + 1 :]
    if header_row is None:
        _check_header(header, place, skipped, name, unit)
    if unit == "line" and _starts_with_row_names(header, [cells for _, cells in sample]):
        if not like_r:
            warnings.warn(
                f"The header of {name} is one name short, so the first cells were read as R's row names, and "
                f"'{header[0]}' as starting with {sample[0][1][1]!r}. If that is wrong, give every column a name.",
                SpatiotorchWarning,
                stacklevel=3,
            )
        header = ["", *header]
    header = [re.sub(f"^'({FORMULA_START})", r"\1", heading) for heading in header]
    if header[0].startswith("# "):
        header = [header[0][2:], *header[1:]]
    if unit == "row":
        # A worksheet's rows end at their last value, so notes to the right of the table have no heading.
        header = header + [""] * (max((len(cells) for _, cells in sample), default=0) - len(header))
    if len(sample) > 2 and _holds_units(sample[0][1], [cells for _, cells in sample[1:]]):
        _announce_skip(sample.pop(0), "units", name, unit)
    body = _without_totals(itertools.chain(sample, records), name, unit)
    return header, *_gather(body, len(header), place, name, unit)


def _announce_skip(record: Record, what: str, name: str, unit: str) -> None:
    cells = listing([cell for cell in record[1] if cell.strip()])
    warnings.warn(
        f"{unit.capitalize()} {record[0]} of {name} ({cells}) looks like {what}, not data, and was left out. "
        "Delete it from the file to confirm that.",
        SpatiotorchWarning,
        stacklevel=4,
    )


def _holds_units(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row without numbers has units, such as "(m)" or "kg", above numbers."""
    if _numbers(cells):
        return False
    units = [cell.strip() for i, cell in enumerate(cells) if any(_numbers(row[i : i + 1]) for row in below)]
    units = [cell for cell in units if not means_missing(cell) and cell[0] not in "<>"]
    nothing_else = len(cells) > 1 and len(units) == sum(not means_missing(cell.strip()) for cell in cells)
    return bool(units) and (len(set(units)) > 1 or nothing_else or all(cell[0] in "([" for cell in units))


def _without_totals(records: Iterator[Record], name: str, unit: str) -> Iterator[Record]:
    """A last row of sums would pass for one huge catch. A label that other rows have too is just a group."""
    held: Record | None = None
    is_group = False
    for record in records:
        if held is not None:
            is_group = is_group or _is_total(held[1])
            yield held
        held = record
    if held is not None and _is_total(held[1]) and not is_group:
        _announce_skip(held, "totals", name, unit)
    elif held is not None:
        yield held


def _is_total(cells: list[str]) -> bool:
    return (cells[0] or next(filter(None, cells))).strip(" :").casefold() in ("total", "totals", "grand total", "sum")


def _check_header(header: list[str], place: int, skipped: list[Record], name: str, unit: str) -> None:
    if _numbers(header) == _filled(header):
        raise InputError(
            f"{name} has no column names: {unit} {place} holds only numbers ({listing(header)}). Add a header, "
            "or set `header_row` if these are the names."
        )
    data_like = [str(at) for at, cells in skipped if _numbers(cells) > 1 and not cells[0].startswith("#")]
    if data_like:
        raise InputError(
            f"Cannot tell where the table starts in {name}: {unit} {place} looks like its header, but there are "
            f"numbers above it ({unit} {listing(data_like)}). Set `header_row`."
        )


def _gather(
    records: Iterator[Record], width: int, header_place: int, name: str, unit: str
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    places: list[int] = []
    short: list[int] = []
    batch: list[str] = []

    def store() -> None:
        # Python strings take ten times the memory of Arrow's, so only a batch of them exists at a time.
        check_shape(len(places), width, name)
        for i, chunk in enumerate(chunks):
            chunk.append(pa.array(batch[i::width], type=pa.string()))
        batch.clear()

    for place, cells in records:
        if width > 1 and cells[0].startswith("#") and _filled(cells) == 1:
            continue
        if len(cells) != width:
            if extra := "".join(cells[width:]).strip():
                fix = "Quote cells that hold the delimiter, or set `delimiter`" if unit == "line" else "Add a heading"
                raise InputError(
                    f"{unit.capitalize()} {place} of {name} has {len(cells)} cells ({shorten(extra, 30)!r} is left "
                    f"over), but the header on {unit} {header_place} has {width}. {fix}; or set `header_row`."
                )
            if len(cells) < width and unit == "line":
                short.append(place)
            cells = cells[:width] + [""] * (width - len(cells))
        places.append(place)
        batch.extend(cells)
        if len(batch) >= _CELLS_AT_ONCE:
            store()
    store()
    if not places:
        raise InputError(f"{name} has a header on {unit} {header_place}, but no rows below it.")
    if short:
        warnings.warn(
            f"In {name}, line{'s' * (len(short) > 1)} {listing(short)} had fewer cells than the header's {width}; the "
            "last columns were read as missing there. Check for a note below the table or a file that was cut short.",
            SpatiotorchWarning,
            stacklevel=4,
        )
    return [pa.chunked_array(chunk) for chunk in chunks], np.array(places, dtype=np.int64)
