"""Tables as people save them, and the expressions and formulas that turn their columns into numbers."""

from spatiotorch.formulas.expression import Expression
from spatiotorch.formulas.formula import Formula, split_formula
from spatiotorch.tables.columns import column, describe_rows, drop_missing, has_column, numeric_column
from spatiotorch.tables.levels import Levels
from spatiotorch.tables.read.files import read_text
from spatiotorch.tables.read.reading import read_table
from spatiotorch.tables.stacking import own_rows, stack_responses
from spatiotorch.tables.writing import write_csv

__all__ = [
    "Expression",
    "Formula",
    "Levels",
    "column",
    "describe_rows",
    "drop_missing",
    "has_column",
    "numeric_column",
    "own_rows",
    "read_table",
    "read_text",
    "split_formula",
    "stack_responses",
    "write_csv",
]
