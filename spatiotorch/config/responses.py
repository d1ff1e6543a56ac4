"""One config for several responses, each of which takes the place of the config's own."""

import fnmatch
import re
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import pandas as pd

from spatiotorch.config.yaml_text import Document
from spatiotorch.errors import InputError
from spatiotorch.formulas.expression import Expression
from spatiotorch.formulas.formula import split_formula
from spatiotorch.messages import listing
from spatiotorch.tables.columns import column, has_column, quoted, same_name, source_of


def matching_columns(table: pd.DataFrame, patterns: Sequence[str]) -> list[str]:
    """The columns that go by these names, in which * stands for any text."""
    found: list[str] = []
    for pattern in patterns:
        if "*" not in pattern or has_column(table, pattern):
            found.append(str(column(table, pattern).name))
            continue
        matches = [name for name in table.columns if fnmatch.fnmatchcase(name.casefold(), pattern.casefold())]
        if not matches:
            columns = listing(list(table.columns), 25)
            raise InputError(f"No column of {source_of(table)} matches '{pattern}'. Its columns are: {columns}.")
        found += matches
    return list(dict.fromkeys(found))


def with_response(document: Document, response: str) -> Document:
    """The column is replaced in the formula, weights, offset, query and `drop_missing`."""
    content = deepcopy(document.content)
    model = content["model"]
    text = split_formula(model["formula"])[0] if isinstance(model.get("formula"), str) else model.get("response")
    if not isinstance(text, str) or len(columns := Expression(text).columns) != 1:
        raise InputError("--response needs a model whose `formula` or `response` has one column as its response.")
    old = columns[0]
    # Quoted text and other quoted names are matched only so as to be passed over.
    token = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|[\w.]+""")

    def renamed(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return token.sub(lambda m: quoted(response) if same_name(m[0].strip("`"), old) else m[0], value)

    for key in {"formula", "response", "weights", "offset"} & model.keys():
        model[key] = renamed(model[key])
    if isinstance(data := content["data"], dict):
        if "query" in data:
            data["query"] = renamed(data["query"])
        if names := data.get("drop_missing"):
            names = [names] if isinstance(names, str) else names
            data["drop_missing"] = [response if same_name(name, old) else name for name in names]
    return Document(content, document.lines)
