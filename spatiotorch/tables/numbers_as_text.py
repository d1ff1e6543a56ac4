"""Telling a column of labels from one of numbers that were written as text, such as (1.5), 3°W, 12% or <0.1."""

import re
import warnings

import numpy as np
import pandas as pd

from spatiotorch.conventions import conventions
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.messages import listing
from spatiotorch.tables.columns import LOOKS_NUMERIC, column, describe_rows, is_numeric, quoted, source_of

# The key in a table's `attrs` of the columns of whole numbers that its file marked as text.
QUOTED_COLUMNS = "quoted_columns"
# And that of two spellings of one number, such as 1.1 and 1.10, by the name of the column that had both.
MERGED_SPELLINGS = "merged_spellings"

_NUMBER = r"(?:\d+(?:[.,'’\s·]\d+)*\.?|[.,]\d+)(?:[eEdD][-+−]\d+|\s?[x×*]\s?10\^?[-−⁻]?[\d⁰¹²³⁴-⁹]+)?"
_BEFORE = r"(?:[-+−–—<>≤≥=~≈±$€£¥(\['\"\s]|ca?\.|ca |approx\.? ?|about )*"
# Without a space, only known units count: 4a, 3M and 5Z are fishing areas.
_UNIT = r"(?:[nµμumcdk]?[mg]|ml|ha|t|lbs?|oz|ft|in|fm|nmi|kn|kts?|h|hrs?|min|sec|yrs?|psu|PSU|pp[mt]|deg[CF]?|dbar)"
_AFTER = rf"(?:[-−%‰*?†$€£)\]'\"′″\s]|{_UNIT}(?:\^?-?[23²³])?(?:[/.·]\S+)?(?![^\W_]))*(?:(?<=\s)[^\d\s].{{0,19}})?"
_AMOUNT = re.compile(
    "|".join(
        [
            rf"{_BEFORE}{_NUMBER}{_AFTER}",
            rf"{_BEFORE}{_NUMBER}{_AFTER}(?:±|\+/?-|\()\s*{_NUMBER}{_AFTER}",
            rf"[NSEW]?{_BEFORE}{_NUMBER}\s*[°º˚].{{0,20}}",
            # With decimals, a letter is a hemisphere or a unit, and no part of a name such as W1 or 4W.
            r"[NSEW]\s?(?:\d+[ :])*\d+[.,]\d+|[-+−]?(?:\d+[ :d])*\d+[.,]\d+(?![a-f]\d?$)[^\W\d_]\S{0,9}",
            r"[-+−]?\d*[.,]\d+[eEdD]\d+|\d+[eE]\d+|(?:\d+ )?\d+/\d{1,2}|\d*[½¼¾]",
        ]
    )
)
_RECTANGLE = re.compile(r"\d\d[Ee]\d")
_CLASS = re.compile(r"[(\[]?-?[\d.]+\s*(?:-|–|to)\s*[\d.]+\D*|[(\[]-?[\d.e+Inf]+,\s?-?[\d.e+Inf]+(?:\]|(?<=.)\))")
_PADDED = re.compile(r"0\d+")
_FEW_LEVELS = 10


def written_as_numbers(labels: list[str]) -> np.ndarray:
    """Which of a column's distinct labels are numbers, with or without signs, brackets, units or hemispheres."""
    if any(all(re.fullmatch(rf"\d+[{pair}]", label) for label in labels) for pair in ("NS", "EW")):
        return np.full(len(labels), len(labels) > 4)
    if any(map(_RECTANGLE.fullmatch, labels)) and all(len(label) == 4 and label.isalnum() for label in labels):
        return np.zeros(len(labels), dtype=bool)
    plain = [bool(re.fullmatch(LOOKS_NUMERIC, label)) for label in labels]
    # "(0,50]" is what R's cut() writes, whereas "(1,5)" is a negative number with a decimal comma.
    classes = [bool(_CLASS.fullmatch(label)) and not re.fullmatch(r"\(\d+,\d+\)", label) for label in labels]
    if any(classes) and not any(plain):
        # Beside classes such as 10-20, "<10" is a class too.
        return np.zeros(len(labels), dtype=bool)
    return np.array(plain, dtype=bool) | [len(label) <= 40 and bool(_AMOUNT.fullmatch(label)) for label in labels]


def holds_groups(table: pd.DataFrame, name: str) -> bool:
    """Whether a column that a formula names bare is a grouping, as opposed to a covariate with one slope.

    Numbers written as text are an error: one slip among depths must not give each depth its own coefficient.
    """
    cells = column(table, name)
    is_factor = isinstance(cells.dtype, pd.CategoricalDtype)
    numeric = not is_factor and (is_numeric(cells) or is_numeric(cells.infer_objects()))
    if conventions() == 1:
        return not numeric
    where, as_groups = f"Column '{name}' of {source_of(table)}", f"If its values are groups, write C({quoted(name)})"
    either = f"{as_groups}; if amounts, I({quoted(name)})."
    if numeric:
        if cells.name in table.attrs.get(QUOTED_COLUMNS, ()):
            _warn(f"{where} gets one slope, but the file has its numbers as text, as R writes a factor. {either}")
        return False
    if cells.dtype.kind in "mM":
        raise InputError(f"{where} holds dates. {as_groups}; else make it a number.")
    codes, distinct = pd.factorize(cells)
    labels = [str(cell).strip() for cell in distinct.tolist()]
    if not labels:
        return True
    amounts, counts = written_as_numbers(labels), np.bincount(codes[codes >= 0], minlength=len(labels))
    # Most rows may say "not detected", and the rest still be measurements.
    if 2 * counts[amounts].sum() <= counts.sum() and (amounts.sum() < _FEW_LEVELS or amounts.mean() <= 0.75):
        return True
    shown = listing([repr(label) for label in labels], 3)
    if is_factor:
        if len(labels) >= _FEW_LEVELS and not all(re.fullmatch(r"-?\d+(\.0)?|\d+\+", label) for label in labels):
            _warn(
                f"{where} is a factor whose {len(labels):,} levels look like numbers ({shown}), and each gets its own "
                f"coefficient. {as_groups}; else make the column numeric."
            )
        return True
    if all(label.isdecimal() for label in labels) and any(map(_PADDED.fullmatch, labels)):
        _warn(f"{where} gets one slope, but its numbers are padded with zeros, as labels are ({shown}). {either}")
        return False
    words = np.array([not re.fullmatch(LOOKS_NUMERIC, label) for label in labels])
    if not words.any():
        raise InputError(f"{where} holds numbers as text. {either}")
    fix = "Correct those cells or list them under `missing`."
    if amounts[words].all():
        fix = "Write them as plain numbers, with a minus sign in front and no unit, or list them under `missing`."
    raise InputError(
        f"Column '{name}' is mostly numbers, but has {listing([repr(labels[i]) for i in np.flatnonzero(words)])} in "
        f"{describe_rows(table, np.append(words, False)[codes])}. {fix} {as_groups}."
    )


def warn_of_merged_labels(table: pd.DataFrame, name: str) -> None:
    """For a column that is used as a grouping: whether, as numbers, different labels may have become one."""
    cells = column(table, name)
    if cells.dtype.kind != "f" or conventions() == 1:
        return
    where = f"Column '{name}' of {source_of(table)}"
    if spellings := table.attrs.get(MERGED_SPELLINGS, {}).get(cells.name):
        _warn(
            f"{where} has both {' and '.join(spellings)}, which were read as one number and so make one level. If they "
            "are different labels, put a letter in front of each."
        )
    elif (largest := cells.abs().max()) >= (2**24 if cells.dtype == np.float32 else 2**53) and np.isfinite(largest):
        _warn(
            f"{where} has labels such as {largest:.17g}, too long for a decimal number to hold exactly, so that "
            "different ones may have become one level. Keep that column as text from its source on."
        )


def _warn(message: str) -> None:
    warnings.warn(message, SpatiotorchWarning, stacklevel=3)
