"""The columns that the tables of results have in common: an estimate with its interval, and a note."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatiotorch.errors import InputError
from spatiotorch.results.fit import Fit
from spatiotorch.tables import Levels, has_column


def wald(estimate: np.ndarray, se: np.ndarray | None, reach: float) -> dict[str, np.ndarray]:
    """`estimate`, `se` and the interval of `reach` standard errors each side. Without an `se`, the three are empty."""
    se = np.full_like(estimate, np.nan) if se is None else se
    return {"estimate": estimate, "se": se, "lower": estimate - reach * se, "upper": estimate + reach * se}


def beside(groups: pd.DataFrame, columns: Mapping[str, object]) -> pd.DataFrame:
    """Results after the columns that name their groups, which they must not replace."""
    if taken := [name for name in groups if name in columns]:
        raise InputError(f"The result has a column '{taken[0]}' of its own. Rename that column of the grid.")
    return groups.assign(**columns)


def joined(*notes: str) -> str:
    return "; ".join(dict.fromkeys(part for note in notes if note for part in note.split("; ")))


def convergence_note(fit: Fit) -> str:
    return "" if fit.converged else "fit not converged"


def caveats(fit: Fit, species: str | None = None) -> list[str]:
    """What the checks say of derived results: those of one species, or else of all."""
    given = [entry for check in fit.checks for entry in check.caveats.items()]
    if species is None:
        return [f"{text} ({name})" if name else text for name, text in given]
    return [text for name, text in given if name in ("", species)]


def group_notes(fit: Fit, groups: pd.DataFrame, time: str | None = None) -> list[str]:
    """What a reader must know about each group's value: no samples, only zeros or none, or what the checks found.

    `time` is the column that stands for time in a model that names none.
    """
    model = fit.model
    keys = {"time": model.time or time or "", "species": model.species or ""}
    keys = {key: name for key, name in keys.items() if name and has_column(fit.table, name)}
    named = groups[list(keys)].rename(columns=keys)
    levels = {name: Levels(fit.table, name) for name in keys.values()}
    codes = {name: level.codes(named, unknown="allow") for name, level in levels.items()}
    counted = fit.table if model.weights is None else fit.table[model.weights(fit.table) > 0]
    general = [convergence_note(fit)]
    if re.search(r"\b(log\w*|sqrt|exp)\s*\(|\^|\*\*", model.response.text):
        general.append(f"a total of {model.response.text}, not back-transformed")
    sampled = set(zip(*(level.codes(counted) for level in levels.values()), strict=True))
    notes = []
    for row in range(len(groups)):
        own = {name: levels[name].labels[code[row]] if code[row] >= 0 else None for name, code in codes.items()}
        found = [group["reason"] for group in fit.record.degenerate if group["levels"].items() <= own.items()]
        if keys and tuple(code[row] for code in codes.values()) not in sampled:
            found.append("not sampled")
        label = own[keys["species"]] or "" if "species" in keys else None
        notes.append(joined(*found, *general, *caveats(fit, label)))
    return notes
