"""The report of a fit, from Python."""

import os
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.disk import write_whole
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.results.fit import Fit
from spatiotorch.results.row_arguments import PerRow
from spatiotorch.runs.inputs import RunInputs, warn_of_no_area
from spatiotorch.runs.listing import content_of, core_outputs, further_outputs, reason_for
from spatiotorch.runs.noting import noting_warnings
from spatiotorch.runs.report_page import Exhibit, render_report, summary_of


def report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    grid: pd.DataFrame | None = None,
    area: PerRow | None = None,
    by: str | None = None,
    land: Any = None,
) -> Path:
    """Write one HTML page with a fit's verdict, index, parameters, maps, effects and residuals.

    Args:
        fit: any fitted model.
        path: the file to write, whose name ends in .html. An earlier one is replaced.
        grid: the cells for the index and the maps; by default those of the fit's config, if it had any.
        area: each cell's area: a column, an expression, a number or a vector.
        by: a column of the grid that divides it into regions.
        land: polygons to draw on the maps, as for `spatiotorch.plots.add_land`.

    Returns:
        The path of the page.
    """
    require_fit(fit)
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError('A report needs the name of an HTML file, as in report(fit, "report.html", grid=grid).')
    if by is not None and not isinstance(by, str):
        raise InputError(f"`by` of a report names one column of the grid, and cannot be a {type(by).__name__}.")
    inputs, exhibits = RunInputs.of(fit).given(fit, grid, area, by, land), []
    with noting_warnings() as noted, fit.posterior.keeping_design():
        summary: dict[str, Any] = summary_of(fit, inputs) | {"warnings": noted}

        def fail(name: str, title: str, error: Exception) -> None:
            summary["outputs"].append({"name": name, "title": title, "file": None, "error": reason_for(error)})

        if inputs.counts_cells:
            warn_of_no_area()
        for outputs in (*core_outputs(fit, inputs), further_outputs(fit, inputs, fail)):
            for output in (output for output in outputs if output.in_report):
                try:
                    exhibits.append(Exhibit(output.title, output.caption, None, content_of(output, fit, inputs)))
                except Exception as error:
                    fail(output.name, output.title, error)
    for failure in summary["outputs"]:
        warnings.warn(f"The report lacks: {failure['title']}. {failure['error']}", SpatiotorchWarning, stacklevel=2)
    write_whole(page := Path(path).expanduser(), render_report(summary, exhibits, inputs.config).encode())
    fit.warn_unless_converged()
    return page
