"""From columns of text to numbers, truth values or tidy text, under one reading of the decimal mark."""

import re
import warnings
from collections.abc import Iterable
from typing import Any, final

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute

from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.tables.columns import LOOKS_NUMERIC

# Arrow makes its compute functions as it is imported, so a type checker cannot see them.
pc: Any = pyarrow.compute

ALWAYS_MISSING = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N")
# In any letter case, but only among numbers or truth values: "None" is a good name for a treatment.
_MISSING_AMONG_NUMBERS = (
    *("na", "n/a", "n.a.", "#n/a", "#na", "nan", "-nan", "null", "(null)", "none", "nil", "missing"),
    *(".", "..", "-", "--", "–", "—", "?", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!", "#nv"),
)
_SPACES = " \t\n\u00a0\u2007\u2009\u202f\u200b\ufeff\u3000"
_GROUP_SPACES = " \u00a0\u2009\u202f'’"
_CELLS_IN_A_BLOCK = 200_000
_MOST_LABELS = 10_000
_OTHER = {".": ",", ",": "."}
# How write_csv marks text that a spreadsheet would take for a formula.
FORMULA_START = r"'*[=+\-@\t\r]"


def means_missing(cell: str) -> bool:
    return cell in ALWAYS_MISSING or cell.lower() in _MISSING_AMONG_NUMBERS


def _pattern(mark: str) -> str:
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{_OTHER[mark]}{_GROUP_SPACES}][0-9]{{3}})+)"
    return f"(?i)^[-+−]?(?:(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[-+]?[0-9]+)?|inf|infinity)$"


def _all(holds: pa.ChunkedArray) -> bool:
    return bool(pc.all(holds, min_count=0).as_py())


def _blank_out(cells: pa.ChunkedArray, compared: pa.ChunkedArray, spellings: Iterable[str]) -> pa.ChunkedArray:
    return pc.if_else(pc.is_in(compared, pa.array(list(spellings), cells.type)), None, cells)


@final
class _Block:
    """Neighbouring columns as one array, because each call of Arrow has a cost however few the cells.

    Attributes:
        text: the cells, trimmed and with the usual spellings of "missing" blank. In `bare` the rarer ones are too.
    """

    def __init__(self, columns: list[pa.ChunkedArray], missing: list[str]) -> None:
        self.rows = len(columns[0])
        cells = pa.chunked_array([chunk for column in columns for chunk in column.chunks])
        cells = pc.utf8_trim(cells.combine_chunks() if len(columns) > 1 else cells, _SPACES)
        self.text = _blank_out(cells, cells, [*ALWAYS_MISSING, *missing])
        self.bare = _blank_out(self.text, pc.utf8_lower(self.text), _MISSING_AMONG_NUMBERS)
        self._found: dict[tuple[str, bool], np.ndarray] = {}

    def count(self, pattern: str, matching: bool) -> np.ndarray:
        """For each column, the cells that are not missing and match the pattern, or else do not."""
        if (pattern, matching) not in self._found:
            matches = pc.fill_null(pc.match_substring_regex(self.bare, pattern), not matching)
            self._found[pattern, matching] = (np.asarray(matches).reshape(-1, self.rows) == matching).sum(axis=1)
        return self._found[pattern, matching]


@final
class _Column:
    def __init__(self, block: _Block, position: int) -> None:
        self._block, self._position = block, position
        self.text, self.bare = (cells.slice(position * block.rows, block.rows) for cells in (block.text, block.bare))

    def all(self, pattern: str) -> bool:
        return not self._block.count(pattern, False)[self._position]

    def any(self, pattern: str) -> bool:
        return bool(self._block.count(pattern, True)[self._position])


def convert(
    given: dict[str, pa.ChunkedArray],
    places: pd.Index,
    name: str,
    missing: list[str],
    decimal: str | None,
    delimiter: str | None,
) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """Each column in the type that all its cells fit, and two spellings of one number for those that had such.

    `delimiter` is None for a worksheet.
    """
    headings, width, columns = list(given), max(1, _CELLS_IN_A_BLOCK // len(places)), dict[str, Any]()
    for start in range(0, len(headings), width):
        block = _Block([given[heading] for heading in headings[start : start + width]], missing)
        columns |= {heading: _Column(block, i) for i, heading in enumerate(headings[start : start + width])}
    fits = {
        heading: [mark for mark in decimal or ".," if column.all(_pattern(mark))]
        for heading, column in columns.items()
        if column.bare.null_count < len(places) or column.text.null_count == len(places)
    }
    evidence = {marks[0] for marks in fits.values() if len(marks) == 1}
    converted, merged = {}, {}
    for heading, column in columns.items():
        marks = fits.get(heading, [])
        if len(marks) == 2 and not column.any("[.,]"):
            marks = [] if _holds_labels(column) else ["."]
        elif len(marks) == 2:
            marks = [_settle_mark(column.bare, heading, places, name, evidence, delimiter)]
        elif marks == [","] and delimiter == "," and "." in evidence:
            # Among decimal points, a quoted "1,2" is more likely a list than a number.
            marks = []
        elif marks and decimal and _holds_labels(column):
            marks = []
        values = _numbers(column, marks[0]) if marks else _truth_values(column)
        converted[heading] = _text(column.text) if values is None else values
        if marks and values is not None and (spellings := _merged_spellings(column)):
            merged[heading] = spellings
    return converted, merged


def _holds_labels(column: _Column) -> bool:
    """Codes such as 01E1 and 007 would lose their spelling as numbers, and some would become one."""
    if not column.any("^(0[0-9]|[0-9]+[Ee][0-9]+$)") or not column.all("^[0-9]+([Ee][0-9]+)?$"):
        return False
    cells = pc.unique(column.bare.drop_null())
    lengths = pc.min_max(pc.utf8_length(cells)).as_py()
    if column.any("[Ee]"):
        return lengths["min"] == lengths["max"] or column.any("^0[0-9]")
    # Months, days and hours are padded too, and are numbers.
    return column.any("^0[0-9][0-9]") or len(pc.unique(pc.utf8_ltrim(cells, "0"))) < len(cells)


def _merged_spellings(column: _Column) -> list[str]:
    """Such as 1.1 and 1.10, which may be the first and the tenth station of a transect."""
    if not column.any("[.,][0-9]*[1-9]0+$") or len(cells := pc.unique(column.bare.drop_null())) > _MOST_LABELS:
        return []
    spellings = set(cells.to_pylist())
    longer = sorted(cell for cell in spellings if re.search("[.,][0-9]*[1-9]0+$", cell))
    return next(([cell.rstrip("0"), cell] for cell in longer if cell.rstrip("0") in spellings), [])


def _settle_mark(
    cells: pa.ChunkedArray, heading: str, places: pd.Index, name: str, evidence: set[str], delimiter: str | None
) -> str:
    """The decimal mark of a column that has only the like of 1.234 and 1,234."""
    marked = pc.index(pc.match_substring_regex(cells, "[.,]"), True).as_py()
    cell = cells[marked].as_py()
    seen = "." if "." in cell else ","
    if evidence == {seen} or (seen == "." and not evidence and delimiter != ";"):
        return seen
    where = f"{cell!r} in column '{heading}' of {name} ({str(places.name).split()[0]} {places[marked]})"
    if evidence == {_OTHER[seen]}:
        warnings.warn(
            f"{where} was read as {cell.replace(seen, '')}, since other columns have '{_OTHER[seen]}' as their decimal "
            "mark. Set `decimal` to confirm that.",
            SpatiotorchWarning,
            stacklevel=6,
        )
        return _OTHER[seen]
    raise InputError(
        f"{where} could mean {cell.replace(seen, '')} or {cell.replace(',', '.')}. "
        "Set `decimal` to the file's decimal mark, '.' or ','."
    )


def _numbers(column: _Column, mark: str) -> np.ndarray | None:
    cells = column.bare
    if not column.all(r"^[-0-9.e]*$" if mark == "." else "^[-0-9]*$"):
        cells = pc.replace_substring_regex(cells, f"^\\+|[{_OTHER[mark]}{_GROUP_SPACES}]", "")
        cells = pc.replace_substring(pc.replace_substring(cells, mark, "."), "−", "-")
    if not column.any(f"(?i)[{mark}ei]"):
        digits = pc.max(pc.utf8_length(pc.utf8_ltrim(cells, "-"))).as_py() if column.any(".{16}") else 0
        if digits <= 18 and not cells.null_count:
            return np.array(cells.cast(pa.int64()))
        if digits > 15:
            # Long tag numbers would lose their last digits as floats, and merge.
            return None
    return np.array(cells.cast(pa.float64()).to_numpy(zero_copy_only=False))


def _truth_values(column: _Column) -> Any:
    cells = column.bare
    if cells.null_count == len(cells) or not column.all("(?i)^(true|false)$"):
        return None
    lower = pc.utf8_lower(cells)
    truth = pd.array(pc.equal(lower, "true").to_pylist(), dtype="boolean")
    return truth if cells.null_count else truth.to_numpy(dtype=bool)


def _text(cells: pa.ChunkedArray) -> Any:
    cells = pc.replace_substring_regex(cells, f"^'({FORMULA_START})", r"\1")
    text = cells.to_pandas()
    return (text if _all(pc.string_is_ascii(cells)) else text.str.normalize("NFC")).array


def declared_missing(missing: Any) -> tuple[list[str], list[float]]:
    """The user's codes as text, and as numbers, so that -999 also stands for -999.00."""
    codes = [missing] if isinstance(missing, str) or not isinstance(missing, Iterable) else list(missing)
    texts = [str(code).strip() for code in codes if code is not None]
    numbers = [text.replace(",", ".") for text in texts if re.fullmatch(LOOKS_NUMERIC, text)]
    return texts, [float(number) for number in numbers if number.count(".") <= 1]
