"""Keeps an error or a warning short, however many things or however long a text it names."""

from collections.abc import Sequence


def listing(items: Sequence[object], most: int = 5, *, separator: str | None = None) -> str:
    """The first few items, as in "a, b and 7 more". With a `separator` they are clauses or sentences, never cut."""
    shown = (separator or ", ").join(str(item) if separator else shorten(str(item)) for item in items[:most])
    return shown if len(items) <= most else f"{shown}{separator or ' '}and {len(items) - most:,} more"


def shorten(text: str, most: int = 80) -> str:
    return text if len(text) <= most else text[: most - 3] + "..."
