"""The listed functions, and the value of an expression's tree on a table.

A value is a float64 array of shape (rows,), or a Series while it may still be text. Truth is 1 or 0, and NaN is
"unknown" as in R: false and unknown is false, true or unknown is true.
"""

import difflib
import re
from collections.abc import Callable
from typing import TypeAlias, final

import numpy as np
import pandas as pd

from spatiotorch.errors import InputError, SpatiotorchError
from spatiotorch.formulas.parser import Node, refuse, walk
from spatiotorch.formulas.times import TimeScale, holds_times, time_scale
from spatiotorch.messages import listing
from spatiotorch.tables.columns import (
    as_numbers,
    column,
    describe_rows,
    is_numeric,
    missing_cells,
    missing_error,
    quoted,
    source_of,
)
from spatiotorch.tables.levels import CODE, level_value

MAX_POWER = 100

# What `center` and `scale` learnt: the mean, the spread, and the scale of a column of times.
Constants = dict[Node, tuple[float, float, TimeScale | None]]
Value: TypeAlias = np.ndarray | pd.Series


def _truth(holds: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    return np.where(unknown, np.nan, holds.astype(np.float64))


def _and(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where((a == 0) | (b == 0), 0.0, np.where(np.isnan(a) | np.isnan(b), np.nan, 1.0))


def _not(a: np.ndarray) -> np.ndarray:
    return _truth(a == 0, np.isnan(a))


_OPERATORS: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
    # IEEE arithmetic has NaN^0 = 1^NaN = 1, which would hide a missing cell.
    "^": lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, np.power(a, b)),
    "negative": np.negative,
    "not": _not,
    "and": _and,
    "or": lambda a, b: _not(_and(_not(a), _not(b))),
}
_COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    "abs": np.abs,
    "ceiling": np.ceil,
    "cos": np.cos,
    "exp": np.exp,
    "expm1": np.expm1,
    "floor": np.floor,
    "I": np.positive,
    "ifelse": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no)),
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "logit": lambda p: np.log(p) - np.log1p(-p),
    "pmax": np.maximum,
    "pmin": np.minimum,
    "round": np.round,
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tan": np.tan,
    "tanh": np.tanh,
}
_STATEFUL = ("center", "scale")
_MISSING_TESTS = ("is_missing", "is.na")
_ARGUMENTS = {"ifelse": 3, "pmax": 2, "pmin": 2}
FUNCTIONS = sorted([*_ELEMENTWISE, *_STATEFUL, *_MISSING_TESTS], key=str.casefold)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d( [\d:.]+)?")


def check(tree: Node, text: str, also: tuple[str, ...] = ()) -> None:
    """Refuse all that is not listed. `also` names functions that the caller takes at the top of a tree alone."""
    for node in walk(tree):
        if node.kind == "list":
            refuse(text, "a list can only follow `in`. Write decimals with a point, as in 0.5.")
        if node.kind == "keyword":
            refuse(text, f"did not expect '{node.value} ='. To compare, write ==.")
        if node[:2] == ("operator", "^"):
            power = node.arguments[1]
            if power.kind == "number" and abs(power.value) > MAX_POWER:
                refuse(text, f"the power {power.value:g} is past the limit of {MAX_POWER}.")
        if node.kind != "call":
            continue
        if node.value in also:
            refuse(text, f"{node.value}() makes columns of its own, so it cannot stand inside another function.")
        if node.value not in FUNCTIONS:
            near = difflib.get_close_matches(node.value, [*FUNCTIONS, *also], n=1)
            hint = f" Did you mean {near[0]}?" if near else ""
            refuse(text, f"'{node.value}' is not a listed function.{hint} They are: {', '.join([*FUNCTIONS, *also])}.")
        wanted = _ARGUMENTS.get(node.value, 1)
        if len(node.arguments) != wanted:
            refuse(text, f"{node.value}() takes {wanted} argument{'s' * (wanted > 1)}, not {len(node.arguments)}.")


def columns_of(tree: Node) -> list[str]:
    """The names of the columns used. `pi` is the number, unless the table has a column of exactly that name."""
    return list(dict.fromkeys(node.value for node in walk(tree) if node.kind == "column" and node.value != "pi"))


def is_stateful(tree: Node) -> bool:
    return any(node.kind == "call" and node.value in _STATEFUL for node in walk(tree))


def _labels(value: Value) -> np.ndarray:
    """Cells as level labels, so that 2003 equals "2003"; "" where missing."""
    codes, distinct = pd.factorize(pd.Series(value))
    return np.array([str(level_value(cell)) for cell in distinct.tolist()] + [""], dtype=object)[codes]


@final
class Evaluation:
    """One pass over one table. With `learning`, the constants of center and scale are written to `constants`."""

    def __init__(self, table: pd.DataFrame, text: str, constants: Constants, learning: bool = False) -> None:
        self.table = table
        self.text = text
        self.constants = constants
        self.learning = learning

    def finite(self, tree: Node, allow_missing: bool = False) -> np.ndarray:
        """The tree's value, every entry finite or, if allowed, NaN in a row that has a missing cell."""
        with np.errstate(all="ignore"):
            values = self.numbers(tree)
        bad = ~np.isfinite(values)
        if not bad.any():
            return values
        names = columns_of(tree)
        for name in names:
            cells = column(self.table, name)
            missing = np.isnan(values) & missing_cells(cells)
            if missing.any() and not allow_missing:
                raise missing_error(
                    self.table, cells.name, missing, "" if self.text == name else f"Cannot compute '{self.text}'. "
                )
            bad &= ~missing
        if bad.any():
            first = int(np.argmax(bad))
            cause = listing([f"column '{name}' is {column(self.table, name).iloc[first]}" for name in names])
            takes_log = any(node.kind == "call" and node.value in ("log", "log2", "log10") for node in walk(tree))
            raise InputError(
                f"'{self.text}' is not finite in {describe_rows(self.table, bad)}: it is {values[first]}"
                f"{f' where {cause}' if names else ''}. {'A logarithm needs values above zero. ' * takes_log}"
                "Correct those cells, change the expression, or leave the rows out with a query."
            )
        return values

    def numbers(self, node: Node) -> np.ndarray:
        if node.kind == "text":
            raise InputError(
                f"'{self.text}' uses the text {node.value!r} as a number. Quotes make text; backticks name a column."
            )
        value = self.value(node)
        if isinstance(value, pd.Series) and holds_times(value):
            name = quoted(str(value.name))
            raise InputError(
                f"'{self.text}' uses column '{value.name}' as a number, but it holds dates or ordered levels. For a "
                f"trend through them write center({name}), which counts years or levels; for groups, C({name})."
            )
        return value if isinstance(value, np.ndarray) else as_numbers(self.table, value)

    def value(self, node: Node) -> Value:
        rows = len(self.table)
        if node.kind == "number":
            return np.full(rows, node.value)
        if node.kind == "text":
            return pd.Series(np.full(rows, node.value, dtype=object), name=node.value)
        if node.kind == "column":
            if node.value == "pi" and "pi" not in self.table.columns:
                return np.full(rows, np.pi)
            cells = column(self.table, node.value)
            return as_numbers(self.table, cells) if is_numeric(cells) else cells
        if node.kind == "comparison":
            operands = [self.value(argument) for argument in node.arguments]
            result = np.ones(rows)
            for symbol, left, right in zip(node.value, operands, operands[1:], strict=False):
                result = _and(result, self.compare(symbol, left, right))
            return result
        if node.kind == "in":
            return self.among(self.value(node.arguments[0]), node.value)
        if node.value in _MISSING_TESTS:
            return missing_cells(pd.Series(self.value(node.arguments[0]))).astype(np.float64)
        if node.value in _STATEFUL:
            return self.standardise(node)
        function = _OPERATORS[node.value] if node.kind == "operator" else _ELEMENTWISE[node.value]
        return function(*map(self.numbers, node.arguments))

    def compare(self, symbol: str, left: Value, right: Value) -> np.ndarray:
        if isinstance(left, pd.Series) or isinstance(right, pd.Series):
            a, b = _labels(left), _labels(right)
            # Text has no order that all would agree on, except dates written from the year down.
            both_text = isinstance(left, pd.Series) and isinstance(right, pd.Series)
            if both_text and (symbol in ("==", "!=") or all(_ISO_DATE.fullmatch(x) for x in {*a, *b} - {""})):
                return _truth(_COMPARISONS[symbol](a, b), (a == "") | (b == ""))
        x, y = (side if isinstance(side, np.ndarray) else self.text_as_numbers(side) for side in (left, right))
        return _truth(_COMPARISONS[symbol](x, y), np.isnan(x) | np.isnan(y))

    def text_as_numbers(self, cells: pd.Series) -> np.ndarray:
        if code := next((cell for cell in cells.unique() if isinstance(cell, str) and CODE.fullmatch(cell)), None):
            fix = f"Put the codes that it is compared with in quotes, as in '{code}'."
            if cells.name not in self.table.columns:
                fix = "The column holds numbers: if they were such codes, read the file again with read_table."
            raise InputError(f"'{self.text}' compares the code {code} with a number. {fix}")
        try:
            return as_numbers(self.table, cells)
        except InputError as error:
            detail = str(error) if cells.name in self.table.columns else f"{cells.name!r} is not a number."
            raise InputError(
                f"'{self.text}' compares text as if it were numbers. {detail} Text can be tested with ==, != and `in` "
                "against quoted text, and put in order only as dates like '2003-06-30'."
            ) from None

    def among(self, value: Value, options: tuple[float | str, ...]) -> np.ndarray:
        if isinstance(value, pd.Series) and not any(isinstance(option, str) for option in options):
            value = self.text_as_numbers(value)
        if isinstance(value, np.ndarray):
            # As with ==: a file's station 007 was read as 7, and is still what '007' means.
            numbers = [self.text_as_numbers(pd.Series([x], name=x))[0] if isinstance(x, str) else x for x in options]
            return _truth(np.isin(value, numbers), np.isnan(value))
        labels = pd.Series(_labels(value), dtype=object)
        return _truth(labels.isin([str(level_value(x)) for x in options]).to_numpy(), (labels == "").to_numpy())

    def standardise(self, node: Node) -> np.ndarray:
        argument = node.arguments[0]
        if not self.learning:
            if node not in self.constants:
                raise SpatiotorchError(f"'{self.text}' needs its training constants: call learn(table) first.")
            mean, spread, scale = self.constants[node]
            return ((self.numbers(argument) if scale is None else self.times(argument, scale)) - mean) / spread
        scale = None
        if argument.kind == "column" and columns_of(argument) and holds_times(column(self.table, argument.value)):
            scale = time_scale(self.table[~missing_cells(column(self.table, argument.value))], argument.value)
        values = self.finite(argument, allow_missing=True) if scale is None else self.times(argument, scale)
        known = values[~np.isnan(values)]
        if not len(known) or (node.value == "scale" and known.min() == known.max()):
            raise InputError(
                f"Cannot compute '{self.text}': what it would {node.value} "
                f"{'does not vary' if len(known) else 'has no values'} in {source_of(self.table)}. Leave it out."
            )
        mean, spread = float(known.mean()), float(known.std(ddof=1)) if node.value == "scale" else 1.0
        self.constants[node] = mean, spread, scale
        return (values - mean) / spread

    def times(self, node: Node, scale: TimeScale) -> np.ndarray:
        present, values = ~missing_cells(column(self.table, node.value)), np.full(len(self.table), np.nan)
        values[present] = scale.amounts(self.table[present], node.value)
        return values
