"""From columns of text to numbers, truth values or tidy text, under one reading of the decimal mark."""

import re
import warnings
from collections.abc import Iterable
from typing import Any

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


def convert(
    columns: dict[str, pa.ChunkedArray],
    places: pd.Index,
    name: str,
    missing: list[str],
    decimal: str | None,
    delimiter: str | None,
) -> dict[str, Any]:
    """Each column in the type that all its cells fit. `delimiter` is None for a worksheet."""
    trimmed = {heading: pc.utf8_trim(cells, _SPACES) for heading, cells in columns.items()}
    text = {heading: _blank_out(cells, cells, [*ALWAYS_MISSING, *missing]) for heading, cells in trimmed.items()}
    bare = {heading: _blank_out(cells, pc.utf8_lower(cells), _MISSING_AMONG_NUMBERS) for heading, cells in text.items()}
    fits = {
        heading: [mark for mark in decimal or ".," if _fits(cells, mark)]
        for heading, cells in bare.items()
        if cells.null_count < len(cells) or text[heading].null_count == len(cells)
    }
    evidence = {marks[0] for marks in fits.values() if len(marks) == 1}
    converted = {}
    for heading, cells in bare.items():
        marks = fits.get(heading, [])
        if len(marks) == 2:
            marks = [_settle_mark(cells, heading, places, name, evidence, delimiter)]
        elif marks == [","] and delimiter == "," and "." in evidence:
            # Among decimal points, a quoted "1,2" is more likely a list than a number.
            marks = []
        values = _numbers(cells, marks[0]) if marks else _truth_values(cells)
        converted[heading] = _text(text[heading]) if values is None else values
    return converted


def _fits(cells: pa.ChunkedArray, mark: str) -> bool:
    # Most columns that do not fit show it in their first rows.
    return all(_all(pc.match_substring_regex(part, _pattern(mark))) for part in (cells[:100], cells))


def _settle_mark(
    cells: pa.ChunkedArray, heading: str, places: pd.Index, name: str, evidence: set[str], delimiter: str | None
) -> str:
    """The decimal mark of a column that reads either way: whole numbers, or only the like of 1.234 and 1,234."""
    marked = pc.index(pc.match_substring_regex(cells, "[.,]"), True).as_py()
    if marked < 0:
        return "."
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
            stacklevel=5,
        )
        return _OTHER[seen]
    raise InputError(
        f"{where} could mean {cell.replace(seen, '')} or {cell.replace(',', '.')}. "
        "Set `decimal` to the file's decimal mark, '.' or ','."
    )


def _numbers(cells: pa.ChunkedArray, mark: str) -> np.ndarray | None:
    if not _all(pc.match_substring_regex(cells, r"^[-0-9.e]*$" if mark == "." else "^[-0-9]*$")):
        cells = pc.replace_substring_regex(cells, f"^\\+|[{_OTHER[mark]}{_GROUP_SPACES}]", "")
        cells = pc.replace_substring(pc.replace_substring(cells, mark, "."), "−", "-")
    if _all(pc.match_substring_regex(cells, "^-?[0-9]+$")):
        digits = pc.max(pc.utf8_length(pc.utf8_ltrim(cells, "-"))).as_py() or 0
        if digits <= 18 and not cells.null_count:
            return np.array(cells.cast(pa.int64()))
        if digits > 15:
            # Long tag numbers would lose their last digits as floats, and merge.
            return None
    return np.array(cells.cast(pa.float64()))


def _truth_values(cells: pa.ChunkedArray) -> Any:
    lower = pc.utf8_lower(cells)
    if cells.null_count == len(cells) or not _all(pc.is_in(lower.drop_null(), pa.array(["true", "false"]))):
        return None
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
