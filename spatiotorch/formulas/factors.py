"""The factors of a formula: what one name or one call, such as `C(year)` or `poly(depth, 2)`, makes of a table."""

import warnings
from abc import ABC, abstractmethod
from typing import Any, final

import numpy as np
import pandas as pd
from formulaic.transforms import basis_spline, cyclic_cubic_spline, natural_cubic_spline, poly

from spatiotorch.conventions import conventions
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.formulas.evaluation import Constants, Evaluation, check, columns_of
from spatiotorch.formulas.parser import Node, clean, parse, refuse, walk
from spatiotorch.messages import listing
from spatiotorch.tables.columns import column, quoted, source_of
from spatiotorch.tables.levels import Levels, distinct_levels, level_value
from spatiotorch.tables.numbers_as_text import holds_groups, warn_of_merged_labels

_GROUPING = ("C", "factor", "as.factor")
# The options of each function, in the order in which they may follow its first argument without a name.
_OPTIONS = {
    **dict.fromkeys(_GROUPING, ("levels", "reference")),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound"),
    "cr": ("df", "knots", "lower_bound", "upper_bound"),
    "cc": ("df", "knots", "lower_bound", "upper_bound"),
}
_WHOLE_NUMBERS = {"degree": 20, "df": 200}
_ELSEWHERE = {
    "offset": "an offset is not part of the formula. Give it as the model's `offset`.",
    "s": "penalised smooths belong in a distribution model's formula, or in nn.formula_terms. Here use bs(x, df=5).",
}


class Factor(ABC):
    """Learnt from the training table as it is built. `names` has one entry for each column or level."""

    names: list[str]

    @abstractmethod
    def __call__(self, table: pd.DataFrame) -> np.ndarray:
        """Shape (rows, len(names))."""


def split_call(tree: Node, text: str) -> tuple[str | None, Node, dict[str, Any]]:
    """A factor's function (None for a plain expression), its checked argument, and its options."""
    if tree.kind == "call" and tree.value in _ELSEWHERE:
        refuse(text, _ELSEWHERE[tree.value])
    if tree.kind != "call" or tree.value not in _OPTIONS:
        check(tree, text, tuple(_OPTIONS))
        return None, tree, {}
    function, allowed = tree.value, _OPTIONS[tree.value]
    usage = f"{function}() takes a column and then the constants {', '.join(allowed)}."
    if not tree.arguments or len(tree.arguments) > len(allowed) + 1:
        refuse(text, usage)
    check(tree.arguments[0], text, tuple(_OPTIONS))
    options: dict[str, Any] = {}
    for by_position, node in zip(allowed, tree.arguments[1:], strict=False):
        name, node = (node.value, node.arguments[0]) if node.kind == "keyword" else (by_position, node)
        items = node.arguments if node.kind == "list" else (node,)
        kinds = ("number", "text") if function in _GROUPING else ("number",)
        takes_list = name in ("levels", "knots")
        if name not in allowed or name in options or any(item.kind not in kinds for item in items):
            refuse(text, usage)
        if node.kind == "list" and not takes_list:
            refuse(text, f"`{name}` of {function}() is one value, not a list.")
        options[name] = [item.value for item in items] if takes_list else node.value
        if name in _WHOLE_NUMBERS:
            if not (1 <= node.value <= _WHOLE_NUMBERS[name] and node.value.is_integer()):
                refuse(text, f"`{name}` of {function}() must be a whole number from 1 to {_WHOLE_NUMBERS[name]}.")
            options[name] = int(node.value)
    return function, tree.arguments[0], options


def learn_factor(text: str, tree: Node, table: pd.DataFrame) -> Factor:
    function, argument, options = split_call(tree, text)
    if is_grouping(tree, table):
        return Grouping(text, argument, table, **options)
    return Covariate(text, argument, table) if function is None else Basis(text, argument, table, function, options)


def is_grouping_call(tree: Node) -> bool:
    return tree.kind == "call" and tree.value in _GROUPING


def is_grouping(tree: Node, table: pd.DataFrame) -> bool:
    if tree.kind != "column" or not columns_of(tree):
        return is_grouping_call(tree)
    if column(table, tree.value).dtype.kind == "M":
        name = quoted(tree.value)
        raise InputError(
            f"Column '{tree.value}' of {source_of(table)} holds dates. If its values are groups, write C({name}); for "
            f"a slope per year, center({name})."
        )
    return holds_groups(table, tree.value)


def grouped_column(text: str) -> str | None:
    """The column in `C(column)`; None if the text is anything else."""
    tree = parse(clean(text))
    is_plain = is_grouping_call(tree) and [node.kind for node in tree.arguments] == ["column"]
    return tree.arguments[0].value if is_plain else None


def factor_of(text: str, table: pd.DataFrame) -> str | None:
    """The column whose levels a varying coefficient follows, or None if `text` gives a number that multiplies it."""
    tree = parse(clean(text))
    if conventions() == 1 or is_grouping_call(tree):
        return grouped_column(text)
    if tree.kind != "column":
        operands = [node for parent in walk(tree) if parent[:2] == ("operator", "*") for node in parent.arguments]
        for name in (name for node in operands if node.kind == "column" for name in columns_of(node)):
            if isinstance(column(table, name).dtype, pd.CategoricalDtype):
                _warn_of_labels_as_numbers(f"'{text}' multiplies by the labels of the factor '{name}'", name)
        return None
    is_text = columns_of(tree) and pd.api.types.infer_dtype(column(table, tree.value)) == "string"
    if is_text and not any(isinstance(value, str) for value in distinct_levels(table, tree.value)[1]):
        _warn_of_labels_as_numbers(f"Column '{tree.value}' holds numbers as text, and gets one slope", tree.value)
        return None
    return tree.value if is_grouping(tree, table) else None


def _warn_of_labels_as_numbers(what: str, name: str) -> None:
    warnings.warn(
        f"{what}. For one effect at each level of a factor, write C({quoted(name)}) alone; if the labels are amounts, "
        f"write I({quoted(name)}).",
        SpatiotorchWarning,
        stacklevel=4,
    )


@final
class Covariate(Factor):
    def __init__(self, text: str, tree: Node, table: pd.DataFrame) -> None:
        self.text, self.tree, self.names = text, tree, [text]
        self.constants: Constants = {}
        Evaluation(table, text, self.constants, learning=True).finite(tree)

    def __call__(self, table: pd.DataFrame) -> np.ndarray:
        return Evaluation(table, self.text, self.constants).finite(self.tree)[:, None]


@final
class Grouping(Factor):
    """One indicator for each level. The first level is the reference wherever one has to go."""

    def __init__(
        self, text: str, tree: Node, table: pd.DataFrame, levels: list[Any] | None = None, reference: Any = None
    ) -> None:
        self.text = text
        self.computed = None if tree.kind == "column" else Covariate(text, tree, table)
        name = tree.value if self.computed is None else text
        table = self._with_column(table)
        warn_of_merged_labels(table, name)
        self.levels = Levels(table, name, levels, by_date=False)
        if reference is not None:
            first = str(level_value(reference))
            if first not in self.levels.labels:
                raise InputError(f"The reference of {text} is none of its levels: {listing(self.levels.labels, 12)}.")
            self.levels = Levels(table, name, sorted(self.levels.labels, key=lambda label: label != first))
        self.names = [f"{text}[{label}]" for label in self.levels.labels]
        self.contrast_names = [f"{text}[T.{label}]" for label in self.levels.labels[1:]]

    def _with_column(self, table: pd.DataFrame) -> pd.DataFrame:
        return table if self.computed is None else table.iloc[:, :0].assign(**{self.text: self.computed(table)[:, 0]})

    def codes(self, table: pd.DataFrame) -> np.ndarray:
        return self.levels.codes(self._with_column(table))

    def __call__(self, table: pd.DataFrame) -> np.ndarray:
        return self.codes(table)[:, None] == np.arange(len(self.levels))


@final
class Basis(Factor):
    """Orthogonal polynomials or splines, with the recurrence or the knots of the training data."""

    def __init__(self, text: str, tree: Node, table: pd.DataFrame, function: str, options: dict[str, Any]) -> None:
        self.input = Covariate(text, tree, table)
        self.function, self.options = function, options
        self.state: dict[str, Any] = {}
        values = self.input(table)[:, 0]
        distinct = len(np.unique(values))
        if distinct <= options.get("df", options.get("degree", 1)):
            raise InputError(
                f"{text} needs more distinct values than the {distinct} in {source_of(table)}. Lower its degree or df."
            )
        self.names = [f"{text}[{i + 1}]" for i in range(self._basis(values).shape[1])]

    def _basis(self, values: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                if self.function == "poly":
                    return np.asarray(poly(values, **self.options, _state=self.state))
                if self.function == "bs":
                    columns = basis_spline(values, **self.options, extrapolation="extend", _state=self.state)
                else:
                    # Uncentred, these bases sum to one, and would be collinear with any intercept.
                    spline = natural_cubic_spline if self.function == "cr" else cyclic_cubic_spline
                    columns = spline(values, **self.options, constraints="center", _state=self.state)
        except (ValueError, IndexError) as error:
            raise InputError(f"Cannot compute {self.input.text}: {error}") from error
        if self.function == "bs":
            # The first B-spline is left out, as in R: with it the basis would sum to one.
            return np.column_stack([columns[key] for key in columns if key != 0])
        return np.column_stack(list(columns.values()))

    def __call__(self, table: pd.DataFrame) -> np.ndarray:
        values = self.input(table)[:, 0]
        return self._basis(values) if len(values) else np.empty((0, len(self.names)))
