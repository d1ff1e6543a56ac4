"""Keeps an error or a warning short, however many things or however long a text it names."""

from collections.abc import Sequence


def listing(items: Sequence[object], most: int = 5, *, clauses: bool = False) -> str:
    """The first few items, as in "a, b and 7 more". `clauses` have commas of their own, and are never cut."""
    shown = "; ".join(map(str, items[:most])) if clauses else ", ".join(shorten(str(item)) for item in items[:most])
    return shown if len(items) <= most else f"{shown}{';' * clauses} and {len(items) - most:,} more"


def shorten(text: str, most: int = 80) -> str:
    return text if len(text) <= most else text[: most - 3] + "..."
