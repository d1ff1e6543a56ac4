"""Checks on what either engine's posterior is asked for."""

import pandas as pd

from spatiotorch.errors import InputError


def require_rows(table: pd.DataFrame) -> None:
    if table.empty:
        raise InputError(f"{table.attrs.get('source', 'The table')} has no rows to predict.")


def require_budget(memory_mb: float) -> None:
    if not memory_mb > 0:
        raise InputError(f"The memory budget must be a positive number of megabytes, not {memory_mb}.")


def require_draws(n: int) -> None:
    if n < 1:
        raise InputError(f"The number of draws must be at least 1, not {n}.")
