"""Finding a mistyped column of a config at once, before the seconds that importing torch takes.

It looks only where a name can be nothing but a column. All else is left to the config's own checks.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from spatiotorch.config.files import Files
from spatiotorch.config.sections import ConfigSettings
from spatiotorch.config.validation import validated
from spatiotorch.config.yaml_text import read_document
from spatiotorch.errors import InputError
from spatiotorch.formulas.evaluation import columns_of
from spatiotorch.formulas.parser import clean, parse, tokenize
from spatiotorch.tables import column, has_column, read_table
from spatiotorch.tables.read.files import read_bytes

_NAMES = ("response", "responses", "species", "variable", "time", "random_intercepts")
_EXPRESSIONS = ("formula", "offset", "weights", "effort", "spatially_varying", "time_varying", "random_slopes")
# Stacking a wide table makes these.
_MADE = ("response", "species", "variable", "row")


def check_columns(path: Path) -> None:
    tables = []
    with suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the fit itself gives them
        settings, files = validated(ConfigSettings, read_document(path), path.name), Files(path.parent)
        if settings.model.get("type") == "module":
            return
        wanted = [(settings.data, _model_columns(settings.model))]
        if (grid := settings.grid) is not None:
            wanted.append((grid, [("area", name) for name in _in_text(grid.area)] + [("region", grid.region)]))  # type: ignore[list-item]
        for section, names in wanted:
            file = files.resolve(section.path)
            if not {name for _, name in names if name is not None} <= _first_cells(file):
                tables.append((section is grid, read_table(file, **section.reading()), list(names)))
    for is_grid, table, names in tables:
        for key, name in names:
            # The positions of a GIS file take any name.
            if name is not None and not has_column(table, name) and "coordinates" not in table.attrs:
                try:
                    column(table, name)
                except InputError as error:
                    place = f"`{'grid' if is_grid else 'model'}.{key}` of {path.name}"
                    raise InputError(f"{error} The name is in {place}.") from None


def _first_cells(path: Path) -> set[str]:
    """Enough to see that a plain CSV file has the columns, without parsing it twice."""
    line = read_bytes(path)[:100_000].partition(b"\n")[0]
    return {cell.strip('"') for cell in line.decode(errors="replace").strip().split(",")}


def _model_columns(model: Mapping[str, Any]) -> list[tuple[str, str]]:
    found = [(key, name) for key in _NAMES for text in _texts(model.get(key)) for name in _in_name(key, text)]
    found += [(key, name) for key in _EXPRESSIONS for text in _texts(model.get(key)) for name in _in_text(text)]
    if model.get("mesh") is not None and model.get("spatial") is not False:
        found += [("coordinates", name) for name in _texts(model.get("coordinates"))]
    for label, term in _items(model.get("terms")):
        texts = _texts(term.get("inputs")) if isinstance(term, dict) else ()
        found += [(f"terms.{label}.inputs", name) for text in texts for name in _in_text(text)]
    found += [("axes", name) for name, axis in _items(model.get("axes")) if axis in ("ordered", "unordered")]
    return [pair for pair in found if "responses" not in model or pair[1].casefold() not in _MADE]


def _items(value: Any) -> list[tuple[Any, Any]]:
    return list(value.items()) if isinstance(value, dict) else []


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _texts(part)


def _in_name(key: str, text: str) -> list[str]:
    """A response may be an expression."""
    return [text] if key != "response" or text.isidentifier() else []


def _in_text(text: str | None) -> list[str]:
    """The names in a formula or an expression, other than those of functions, their options and constants."""
    names = []
    with suppress(InputError):
        tokens = tokenize(text := clean(text or ""))
        for before, token, after in zip([None, *tokens], tokens, [*tokens[1:], None], strict=False):
            is_option = any(other is not None and other[:2] == ("symbol", "=") for other in (before, after))
            is_call = after is not None and after[:2] == ("symbol", "(")
            if token.kind in ("name", "column") and not (is_option or is_call):
                with suppress(InputError):
                    names += columns_of(parse(text, [token]))
    return names
