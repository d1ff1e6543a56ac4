"""The work of the commands that start from a saved run."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatiotorch.analysis.cross_validation import cross_validate
from spatiotorch.analysis.scores import Scores
from spatiotorch.cli.options import NOT_CONVERGED, Folding, Loading, Selection
from spatiotorch.cli.printing import remark
from spatiotorch.config.files import Files
from spatiotorch.config.sections import TableSettings
from spatiotorch.config.validation import validated
from spatiotorch.config.yaml_text import Document, parse_yaml
from spatiotorch.errors import ConvergenceWarning, InputError
from spatiotorch.formulas.expression import Expression
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import Cells
from spatiotorch.runs.file_names import flat
from spatiotorch.runs.inputs import RunInputs
from spatiotorch.runs.loading import load
from spatiotorch.tables import has_column, write_csv
from spatiotorch.tables.columns import same_name


def write(table: pd.DataFrame, path: Path | None) -> None:
    if path is not None:
        write_csv(flat(table), path)
        remark(f"Wrote {len(table):,} rows to {path}.")


def load_for_verdict(run: Path, loading: Loading) -> tuple[Fit, RunInputs]:
    """For a command that ends with `verdict`, which says once, and last, that the fit did not converge."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    fit = load(run, **vars(loading))
    return fit, RunInputs.of(fit)


def verdict(fit: Fit) -> int:
    if fit.converged:
        return 0
    remark("Warning: these numbers come from a fit that did NOT converge. See its report.")
    return NOT_CONVERGED


def _new_table(path: Path, inputs: RunInputs, reading: Sequence[str] | None) -> pd.DataFrame:
    """Codes for missing values carry over from the config; the form of its files does not."""
    given: dict[str, Any] = {}
    for setting in reading or []:
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--read takes KEY=VALUE, as in sheet=Grid, not '{setting}'.")
        if (key := key.strip()) in ("path", "query"):
            raise InputError(f"--read takes no `{key}`. Name the table after the run, and select rows with --query.")
        if key in given:
            raise InputError(f"--read gives `{key}` twice. Give it once; several codes are 'missing=[-999, nd]'.")
        given[key] = parse_yaml(value, "--read").content if value.startswith("[") else value
    kept = {} if inputs.settings is None else {"missing": inputs.settings.data.missing}
    section = kept | {"path": str(path)} | given
    settings = validated(TableSettings, Document(section, {}), "--read")
    table, rows = settings.read(Files())
    if rows["used"] < rows["read"]:
        remark(f"Using {rows['used']:,} of the {rows['read']:,} rows of {path}.")
    return table


def chosen_rows(
    fit: Fit, inputs: RunInputs, path: Path | None, default: pd.DataFrame | None, selection: Selection
) -> pd.DataFrame:
    """The rows that pass, of the table at `path` or else of `default`, which is the run's grid or its observations."""
    if path is None and selection.read:
        raise InputError("--read says how to read a table, but none was given.")
    table = default if path is None else _new_table(path, inputs, selection.read)
    if table is None:
        raise InputError("This run has no `grid` of its own, so there are no cells to use. Give a table of them.")
    if selection.query is None:
        return table
    test = Expression(selection.query)
    if any(same_name(name, lacking) for name in test.columns for lacking in _lacking(fit, table)):
        table = _repeated(fit, table)
    chosen = test.select(table)
    remark(f"--query keeps {len(chosen):,} of {len(table):,} rows.")
    return chosen


def rows_for(fit: Fit, inputs: RunInputs, path: Path | None, on_grid: bool, selection: Selection) -> pd.DataFrame:
    """The chosen rows, repeated for each time and species if they name none."""
    if path is not None and on_grid:
        raise InputError("Give a table or --on-grid, not both.")
    return _repeated(fit, chosen_rows(fit, inputs, path, inputs.grid if on_grid else fit.table, selection))


def _lacking(fit: Fit, table: pd.DataFrame) -> list[str]:
    return [name for name in (fit.model.time, fit.model.species) if name and not has_column(table, name)]


def _repeated(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    if not (lacking := _lacking(fit, table)):
        return table
    remark(f"The table has no {' or '.join(lacking)}, so its rows are repeated for each.")
    return Cells.from_grid(fit.model, fit.table, table).table


def beside(table: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """The table's own columns and then the results. A column with a result's name becomes input_NAME."""
    names: dict[Any, str] = {}
    for name in table.columns.intersection(results.columns):
        names[name] = f"input_{name}"
        while names[name] in table.columns:
            names[name] = f"input_{names[name]}"
    parts = table.rename(columns=names).reset_index(drop=True), results.reset_index(drop=True)
    return pd.concat(parts, axis=1)


def draw_table(rows: pd.DataFrame, responses: np.ndarray) -> pd.DataFrame:
    draw, row = np.indices(responses.shape).reshape(2, -1)
    return beside(rows.iloc[row], pd.DataFrame({"draw": draw + 1, "simulated": responses.ravel()}))


def loaded_for_folds(run: Path, loading: Loading, folding: Folding) -> Fit:
    """With a scheduler the device is the workers', and this machine need not have it."""
    return load(run, allow_code=loading.allow_code, device=loading.device if folding.scheduler is None else "cpu")


def scored(fit: Fit, folds: str, folding: Folding, device: str) -> Scores:
    if (coordinates := folding.coordinates) is not None:
        split = ([text] if has_column(fit.table, text) else text.split(",") for text in coordinates)
        coordinates = [name.strip() for names in split for name in names]
    options: dict[str, Any] = vars(folding) | {"coordinates": coordinates, "progress": sys.stderr.isatty()}
    return cross_validate(fit, int(folds) if folds.isdecimal() else folds, device=device, **options)


def fold_table(scores: Scores) -> pd.DataFrame:
    """Each fold, then all folds for each of several species, and then all together."""
    totals = [part.assign(fold="all") for part in (scores.by_species, scores.overall) if len(part)]
    table = pd.concat([scores.by_fold.astype({"fold": object, "converged": object}), *totals], ignore_index=True)
    return table[sorted(table.columns, key=lambda name: name not in ("fold", "species"))]


def named(runs: Sequence[Path]) -> dict[str, Path]:
    """By each folder's name, or by the paths as given if two have the same."""
    if len({path.resolve() for path in runs}) < len(runs):
        raise InputError("A run is listed twice.")
    by_name = {path.resolve().name: path for path in runs}
    return by_name if len(by_name) == len(runs) else {str(path): path for path in runs}
