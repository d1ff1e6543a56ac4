"""Noticing numbers that stand for "no value", such as -9 in an ICES export or a raster's -3.4e38."""

import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from spatiotorch.errors import SpatiotorchWarning
from spatiotorch.messages import listing
from spatiotorch.tables.columns import LINE_INDEX, ROW_INDEX, column, describe_rows, has_column

# Seldom real values, so that one cell is enough. The last three are the ends of integer types.
_SURE_CODES = (-999, -9999, -99999, -999999, -999.9, -9999.9, -32767, -32768, -2147483647, -2147483648)
# Real values in many columns, so that they must be repeated and stand apart from the rest.
_NEGATIVE_CODES = (-9998, -8888, -7777, -998, -888, -777, -99.99, -99.9, -99, -88, -9.99, -9.9, -9, -1)
_POSITIVE_CODES = (2147483647, 999999, 99999, 65535, 32767, 9999.9, 9999, 999.9, 999, 255, 99.99, 99.9, 99)
# Rasters use the largest single-precision number, NetCDF 9.97e36 and climate models 1e20.
_HUGE = 9.9e19
_FILLS = (1e20, 1e30, 1e36, 9.969e36, 1e38, 3.4e38, 1.797e308)
_TEXT_CODE = re.compile(r"-9+(\.0+)?")


def warn_of_missing_codes(table: pd.DataFrame, columns: Iterable[str]) -> None:
    """Warn of codes for "no value" in the columns that a model reads. Names that the table lacks are passed over."""
    names = dict.fromkeys(str(column(table, name).name) for name in columns if has_column(table, name))
    if table.attrs.get("stacked") or table.index.name in (LINE_INDEX, ROW_INDEX):
        # A value is not repeated just because its row was.
        table = table[~table.index.duplicated()]
    announce_codes(table, [column(table, name) for name in names], (*_NEGATIVE_CODES, *_POSITIVE_CODES), text=True)


def announce_codes(
    table: pd.DataFrame, columns: Iterable[pd.Series], doubtful: Iterable[float] = (), text: bool = False
) -> None:
    """One warning for each code: the sure ones, those of `doubtful` that stand apart, and with `text` a level "-9"."""
    doubtful = np.array(list(doubtful))
    suspects: dict[str, tuple[list[str], np.ndarray]] = {}
    for cells in columns:
        if cells.dtype.kind in "iuf":
            found = _among_numbers(cells, doubtful)
        else:
            found = _among_labels(cells) if text and cells.dtype.kind == "O" else {}
        for code, where in found.items():
            names, rows = suspects.get(code, ([], where))
            names.append(f"'{cells.name}'")
            suspects[code] = names, rows | where
    for code, (names, rows) in suspects.items():
        warnings.warn(
            f"{code} stands in {describe_rows(table, rows)}, in column{'s' * (len(names) > 1)} {listing(names)}, and "
            f"was read as a value. If it means that there is no value, set `missing` to [{code}].",
            SpatiotorchWarning,
            stacklevel=4,
        )


def equals_code(values: np.ndarray, code: float) -> np.ndarray:
    """Also where the code went through single precision, or is a huge one that was printed with fewer digits."""
    if abs(code) >= _HUGE:
        return np.isclose(values, code, rtol=1e-3, atol=0) if np.isfinite(code) else values == code
    return (values == code) | (values == float(np.float32(code))) if code % 1 else values == code


def _among_labels(cells: pd.Series) -> dict[str, np.ndarray]:
    labels = cells.astype(str)
    negative = [label for label in labels.dropna().unique() if re.match(r"-[0-9]", label)]
    if not all(map(_TEXT_CODE.fullmatch, negative)):
        return {}
    found = {label: (labels == label).to_numpy(dtype=bool, na_value=False) for label in negative}
    return {label: where for label, where in found.items() if where.sum() > 1}


def _among_numbers(cells: pd.Series, doubtful: np.ndarray) -> dict[str, np.ndarray]:
    values = cells.to_numpy(np.float64, na_value=np.nan)
    finite = values[np.isfinite(values)]
    if not len(finite) or (finite.min() > -1 and finite.max() < doubtful[doubtful > 0].min(initial=_HUGE)):
        return {}
    distinct, counts = np.unique(finite, return_counts=True)
    huge = np.abs(distinct) >= _HUGE
    # A column that runs up to such sizes, or has many of them, holds real numbers.
    is_apart = huge.sum() <= 2 and not (np.abs(distinct[~huge]) > 1e15).any()
    codes = (
        [float(f"{value:.7g}") for value in distinct[huge & ((counts > 1) | _is_fill(distinct))]] if is_apart else []
    )
    candidates = np.concatenate([_SURE_CODES, doubtful])
    if len(doubtful) and distinct[0] not in candidates and _is_lone_negative(distinct[~huge], counts[~huge]):
        codes.append(float(distinct[~huge][0]))
    ends = np.searchsorted(distinct, candidates - 1e-3), np.searchsorted(distinct, candidates + 1e-3)
    real = ~huge
    for code in candidates[ends[0] < ends[1]].tolist():
        own = equals_code(distinct, code)
        others = real & ~own
        test = _lacks_neighbours if code in _SURE_CODES else _stands_apart
        if own.any() and test(code, int(counts[own].sum()), distinct[others], counts[others]):
            codes.append(code)
            real = others
    return {_spelled(code): equals_code(values, code) for code in codes}


def _is_fill(values: np.ndarray) -> np.ndarray:
    return (np.abs(np.abs(values)[:, None] / _FILLS - 1) < 2e-3).any(axis=1)


def _is_lone_negative(distinct: np.ndarray, counts: np.ndarray) -> bool:
    """A code of the survey's own, such as -7: whole, repeated, and further from the other values than they spread."""
    if len(distinct) <= 10 or counts[0] < 3 or distinct[0] % 1 or not distinct[0] < -1 < 0 <= distinct[1]:
        return False
    return bool(distinct[1] - distinct[0] > distinct[-1] - distinct[1])


def _spelled(code: float) -> str:
    """As YAML reads a number, which needs a point before an exponent."""
    return np.format_float_scientific(code, trim="0") if abs(code) >= _HUGE else f"{code:.12g}"


def _lacks_neighbours(code: float, count: int, others: np.ndarray, counts: np.ndarray) -> bool:
    """In a run of haul numbers or of whole-metre elevations, -999 is a value like its neighbours."""
    near = np.abs(others - code) <= 0.02 * abs(code)
    if code in _SURE_CODES[:3]:
        near &= others == np.round(others)
    elif near.any() or (len(others) and others[0] < code and others[-1] > code):
        return count > max(4, 2 * counts.max())
    return near.sum() < 3 or count > 2 * counts[near].max()


def _stands_apart(code: float, count: int, others: np.ndarray, counts: np.ndarray) -> bool:
    """Whether a repeated value is beyond the end of the others, or is far commoner than any of them."""
    if count < 2 or not len(others):
        return False
    steps, span = np.diff(others), others[-1] - others[0]
    gap = others[0] - code if code < 0 else code - others[-1]
    if code == -1:
        # -1, 0 and 1 is a usual coding, and anomalies and logarithms reach -1.
        return count > 2 and others[0] >= 0 and len(others) >= 10 and gap > 3 * np.median(steps) and others[-1] > 5
    if code < 0 <= others[0]:
        # The only negative value, unless it continues a regular sequence such as a grid's.
        return not (len(steps) and np.allclose(steps[:3], gap))
    if len(others) > 2 and gap > 2 * steps.max():
        beyond = count > 2 and len(others) >= 8 and gap > span / (4 if code < 0 else 2)
        if beyond or gap > 3 * span:
            return True
    commonest = counts[others != 0].max(initial=1)
    return abs(code) in (9, 99, 999, 9999) and len(others) >= 30 and count >= 10 and count > 5 * commonest
