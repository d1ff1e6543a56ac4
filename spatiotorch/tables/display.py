"""Tables as text and as HTML, for the terminal, the report and notebooks."""

import dataclasses
import html
from typing import Any

import numpy as np
import pandas as pd

MOST_DECIMALS = 5
MOST_ROWS = 60  # of a table in a notebook
# Labels keep all their digits, and likelihoods the decimals in which models differ.
_LABELS = ("time", "quantile", "fold")
_LIKELIHOODS = ("nll", "aic", "conditional_aic")
# These are read against `estimate`, and so take its decimals.
_BESIDE_ESTIMATE = ("bias_corrected", "lower", "upper")
_HUGE = 1e12


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Each cell as a reader wants it: one number of decimals in a column, and nothing where a value is missing.

    A number that is too small or too large for its column's decimals gets an exponent, so that none passes for zero.
    """
    numbers = {name: _floats(cells) for name, cells in table.items()}
    columns = []
    for name, cells in table.items():
        own = _floats(cells)
        follows = name in _BESIDE_ESTIMATE and np.isfinite(numbers.get("estimate", np.nan)).any()
        leader, values = ("estimate", numbers["estimate"]) if follows else (name, own)
        decimals = _decimals(leader, values, numbers.get("se") if leader == "estimate" else None)
        grouped = name not in (*_LABELS, *_LIKELIHOODS) and bool((np.abs(values) >= 1e4).any())
        # The end of an interval may lie next to zero by chance, which is no reason for an exponent.
        lost = (np.abs(values) < 0.5 * 10.0**-decimals) & (own != 0) & (name not in _LIKELIHOODS)
        styles = np.where(lost | (np.abs(own) >= _HUGE), f".{decimals}e", f"z{',' * grouped}.{decimals}f")
        columns.append(
            ["" if absent else _cell(*pair) for absent, *pair in zip(cells.isna(), cells.tolist(), styles, strict=True)]
        )
    return pd.DataFrame(list(zip(*columns, strict=True)), columns=[str(name) for name in table.columns], dtype=object)


def printed(table: pd.DataFrame) -> str:
    """The table in aligned columns, without the empty ones. Numbers stand to the right, and text to the left."""
    table, note = common_note(table) if len(table) > 1 else (table, "")
    text, numeric = shown_columns(table)
    columns = []
    for (name, cells), right in zip(text.items(), numeric, strict=True):
        width = max(map(len, [str(name), *cells]))
        columns.append([cell.rjust(width) if right else cell.ljust(width) for cell in [str(name), *cells]])
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    return "\n".join(lines + [f"Note on every row: {note}."] * bool(note))


def common_note(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The table without what the `note` of every row says, and that text, which need be shown only once."""
    if "note" not in table or table.empty:
        return table, ""
    notes = [[part for part in str(note).split("; ") if part] for note in table["note"].fillna("")]
    common = [part for part in notes[0] if all(part in parts for parts in notes)]
    rest = ["; ".join(part for part in parts if part not in common) for parts in notes]
    return table.assign(note=rest), "; ".join(common)


def shown_columns(table: pd.DataFrame) -> tuple[pd.DataFrame, list[bool]]:
    """The columns of `as_text` that are not empty, and whether each holds numbers."""
    text = as_text(table)
    kept = (text != "").any().to_numpy() | text.empty
    return text.loc[:, kept], [dtype.kind in "iuf" for dtype in table.dtypes[kept]]


def html_table(table: pd.DataFrame, most: int = MOST_ROWS) -> str:
    """The first `most` rows for a notebook, with all text escaped."""
    text, numeric = shown_columns(table.head(most))

    def row(tag: str, cells: Any) -> str:
        parts = (
            f'<{tag} style="text-align: {"right" if right else "left"}">{html.escape(cell)}</{tag}>'
            for cell, right in zip(cells, numeric, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"

    body = "".join(row("td", cells) for cells in text.to_numpy())
    more = f"<p>The first {most} of {len(table):,} rows are shown.</p>" if len(table) > most else ""
    style = "margin-left: 0; table-layout: auto; font-variant-numeric: tabular-nums"
    return f'<table style="{style}"><thead>{row("th", text.columns)}</thead><tbody>{body}</tbody></table>{more}'


def html_block(*parts: str) -> str:
    """Markup for a notebook, which would otherwise typeset whatever stands between two dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class ShowsTables:
    """For a dataclass of results: a notebook shows each of its tables and sentences under its name."""

    def _repr_html_(self) -> str:
        parts = []
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value, name = getattr(self, field.name), f"<code>{field.name}</code>"
            if isinstance(value, pd.DataFrame):
                named = [level for level in value.index.names if level is not None and level not in value]
                parts.append(f"<p>{name}</p>{html_table(value.reset_index(named), 20)}" if len(value) else "")
            elif isinstance(value, str | int | float):
                parts.append(f"<p>{name}: {html.escape(str(value))}</p>")
        return html_block(*parts)


def _floats(cells: pd.Series) -> np.ndarray:
    return np.array([cell if isinstance(cell, float) else np.nan for cell in cells.tolist()], dtype=float)


def _decimals(name: object, values: np.ndarray, se: np.ndarray | None) -> int:
    """Enough for four digits of the largest value, three of a middling one, and two of the smallest or of an error."""
    if name in _LIKELIHOODS:
        return 2
    sizes = np.abs(values[np.abs(values) < _HUGE])
    exact = next((d for d in range(10) if np.allclose(sizes.round(d), sizes, rtol=1e-10, atol=0)), 10)
    if name in _LABELS:
        return min(exact, 6)
    if len(sizes) and not exact and name != "estimate":
        return 0
    # What is smaller than this needs an exponent anyway.
    least = 10.0 ** (1 - MOST_DECIMALS)
    sizes = sizes[sizes >= max(least, 1e-6 * sizes.max(initial=0))]
    if len(sizes) <= (np.abs(values) >= _HUGE).sum():
        return 3
    wanted = [(4, sizes.max()), (3, np.median(sizes)), (2, sizes.min())]
    if se is not None and (se >= least).any():
        wanted.append((2, np.median(se[se >= least])))
    return int(np.clip(max(digits - 1 - np.floor(np.log10(size)) for digits, size in wanted), 0, MOST_DECIMALS))


def _cell(value: Any, style: str) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, pd.Timestamp):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    return format(value, style) if isinstance(value, float) else str(value)
