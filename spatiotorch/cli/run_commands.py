"""The commands that start from a saved run."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import spatiotorch as st
from spatiotorch.cli import options as shared
from spatiotorch.cli.printing import print_outcome, print_table, remark
from spatiotorch.cli.writable import require_writable_tables
from spatiotorch.errors import InputError

Table = Annotated[
    Path | None, Argument(metavar="TABLE", help="The rows to use; by default the observations.", show_default=False)
]
_FOLDS = "The number of random folds, or a column with a fold for each of its levels."


class Latent(StrEnum):
    posterior = "posterior"
    mode = "mode"
    prior = "prior"


def predict(
    *,
    run: shared.Run,
    out: shared.OutFile,
    table: Table = None,
    on_grid: Annotated[bool, Option("--on-grid", help="Predict on the config's grid, without offsets.")] = False,
    se: Annotated[bool, Option(help="Give standard errors and intervals.")] = True,
    offset: Annotated[
        bool | None, Option(help="--no-offset gives the density per unit of effort.", show_default=False)
    ] = None,
    term: Annotated[list[str] | None, Option(metavar="NAME", help="Add up only these terms. Repeatable.")] = None,
    level: shared.Level = 0.95,
    selection: shared.Selection,
    overwrite: shared.Replace = False,
    loading: shared.Loading,
) -> None:
    """Predict at the rows of a table.

    Each row keeps its columns and gains `link` and `estimate`, with `se`, `lower` and `upper`. A table with no time or
    species column is repeated for each time or species.
    """
    require_writable_tables(overwrite, out)
    from spatiotorch.cli import run_command_helpers as helpers

    fit, inputs = helpers.load_for_verdict(run, loading)
    rows = helpers.rows_for(fit, inputs, table, on_grid, selection)
    predicted = fit.predict(rows, se=se, offset=not on_grid if offset is None else offset, terms=term, level=level)
    helpers.write(helpers.beside(rows, predicted), out)
    raise Exit(helpers.verdict(fit))


def index(
    *,
    run: shared.Run,
    grid: Annotated[
        Path | None, Argument(metavar="GRID", help="A table of cells; by default the config's.", show_default=False)
    ] = None,
    out: shared.MaybeOutFile = None,
    area: Annotated[
        str | None, Option(metavar="EXPRESSION", help="A cell's area: a column or a number; by default the config's.")
    ] = None,
    by: Annotated[list[str] | None, Option(metavar="COLUMN", help="Divide the grid into regions. Repeatable.")] = None,
    bias_correct: Annotated[bool, Option(help="Give the bias-corrected index too.")] = True,
    level: shared.Level = 0.95,
    refine_mesh: Annotated[
        bool, Option("--refine-mesh", help="Fit again with every edge of the mesh halved, and compare the two indices.")
    ] = False,
    selection: shared.Selection,
    overwrite: shared.Replace = False,
    loading: shared.Loading,
) -> None:
    """Compute the abundance index on a grid.

    The index is density times area, summed over the cells, for each time. Report `bias_corrected`.
    """
    require_writable_tables(overwrite, out)
    from spatiotorch.cli import run_command_helpers as helpers
    from spatiotorch.runs.inputs import warn_of_no_area

    fit, inputs = helpers.load_for_verdict(run, loading)
    cells = helpers.chosen_rows(fit, inputs, grid, inputs.grid, selection)
    if area is None and inputs.grid is None:
        raise InputError("Give --area: the column with each cell's area, or one number for all.")
    if area is None and inputs.counts_cells:
        warn_of_no_area()
    elif area is None and grid is not None:
        remark(f"Each cell's area is '{inputs.area}', as in the config. If this grid's cells differ, give --area.")
    areas = inputs.area if area is None else area
    if refine_mesh:
        refined = st.refine_mesh(fit, cells, area=areas, by=by or (), progress=sys.stderr.isatty())
        assert refined.index is not None
        table, fit = refined.index, refined.fit if fit.converged else fit
        remark(refined.summary())
    else:
        table = st.abundance_index(fit, cells, area=areas, by=by or (), bias_correct=bias_correct, level=level)
    print_table(table)
    helpers.write(table, out)
    raise Exit(helpers.verdict(fit))


def cv(
    *,
    run: shared.Run,
    out: shared.MaybeOutFile = None,
    rows_out: Annotated[
        Path | None, Option(metavar="FILE", help="Write each held-out row's prediction and score.")
    ] = None,
    folds: Annotated[str, Option(metavar="N|COLUMN", help=_FOLDS)] = "10",
    folding: shared.Folding,
    overwrite: shared.Replace = False,
    loading: shared.Loading,
) -> None:
    """Cross-validate a run.

    Each fold is predicted by the model fitted without it. A higher `log_density` and a lower `rmse` are better.
    """
    require_writable_tables(overwrite, out, rows_out)
    from spatiotorch.cli import run_command_helpers as helpers

    scores = helpers.scored(helpers.loaded_for_folds(run, loading, folding), folds, folding, loading.device)
    table = helpers.fold_table(scores)
    print_table(table)
    helpers.write(table, out)
    helpers.write(scores.rows, rows_out)
    raise Exit(0 if scores.complete else shared.NOT_CONVERGED)


def compare(
    *,
    runs: Annotated[list[Path], Argument(metavar="RUN", help="Runs that were fitted to the same observations.")],
    out: shared.MaybeOutFile = None,
    conditional: Annotated[bool, Option(help="Give the conditional AIC too.")] = True,
    folds: Annotated[str | None, Option(metavar="N|COLUMN", help=f"Cross-validate too. {_FOLDS}")] = None,
    folding: shared.Folding,
    overwrite: shared.Replace = False,
    loading: shared.Loading,
) -> None:
    """Rank runs by AIC and cross-validation.

    Runs of other rows or responses, and REML fits with other fixed effects, are refused.
    """
    require_writable_tables(overwrite, out)
    if folds is None and (
        folding.group or folding.coordinates or not folding.refit or {folding.block, folding.ahead} != {None}
    ):
        raise InputError("Those options are for cross-validation. Give --folds too.")
    from spatiotorch.cli import run_command_helpers as helpers

    paths = helpers.named(shared.expanded(runs))
    fits = {name: helpers.loaded_for_folds(path, loading, folding) for name, path in paths.items()}
    table, complete = st.compare(fits, conditional=conditional), True
    if folds is not None:
        scores = {name: helpers.scored(fit, folds, folding, loading.device) for name, fit in fits.items()}
        table = st.compare(fits, conditional=conditional, scores=scores)
        complete = all(score.complete for score in scores.values())
    print_table(table)
    helpers.write(table, out)
    raise Exit(0 if complete and table["converged"].all() else shared.NOT_CONVERGED)


def simulate(
    *,
    run: shared.Run,
    out: shared.OutFile,
    table: Table = None,
    draws: Annotated[int, Option(min=1, metavar="N", help="The number of sets of responses.")] = 1,
    latent: Annotated[
        Latent, Option(help="Draw the latent values given the data, hold them at their mode, or draw them anew.")
    ] = Latent.posterior,
    index_out: Annotated[Path | None, Option(metavar="FILE", help="Write each draw's true index on the grid.")] = None,
    seed: shared.Seed = 0,
    selection: shared.Selection,
    overwrite: shared.Replace = False,
    loading: shared.Loading,
) -> None:
    """Simulate new responses from a run.

    The table is written once for each `draw`, counted from 1, with the new response as `simulated`.
    """
    require_writable_tables(overwrite, out, index_out)
    from spatiotorch.cli import run_command_helpers as helpers
    from spatiotorch.runs.inputs import warn_of_no_area

    fit, inputs = helpers.load_for_verdict(run, loading)
    rows = helpers.rows_for(fit, inputs, table, False, selection)
    grid = None if index_out is None else helpers.chosen_rows(fit, inputs, None, inputs.grid, shared.Selection())
    made = st.simulate_responses(fit, rows, draws=draws, latent=latent.value, grid=grid, area=inputs.area, seed=seed)
    helpers.write(helpers.draw_table(rows, made.response), out)
    if made.index is not None:
        if inputs.counts_cells:
            warn_of_no_area()
        helpers.write(made.index.assign(draw=made.index["draw"] + 1), index_out)
    raise Exit(helpers.verdict(fit))


def report(
    *,
    run: shared.Run,
    grid: Annotated[Path | None, Option(metavar="FILE", help="A table of cells, for a fit that has none.")] = None,
    area: Annotated[str | None, Option(metavar="EXPRESSION", help="The area of each of those cells.")] = None,
    land: Annotated[Path | None, Option(metavar="FILE", help="Polygons to draw on the maps.")] = None,
    loading: shared.Loading,
) -> None:
    """Make a run's tables, figures and report again.

    Only the saved fit is needed, which may be one that Python saved. Use it after --no-figures, or when something was
    not made.
    """
    from spatiotorch.cli import run_command_helpers as helpers
    from spatiotorch.runs.fit_run import derive_again

    fit, inputs = helpers.load_for_verdict(run, loading)
    if inputs.grid is not None and (grid is not None or area is not None):
        raise InputError("This run has a grid of its own, which its tables must keep. For another, use `index`.")
    cells = None if grid is None else helpers.chosen_rows(fit, inputs, grid, None, shared.Selection())
    folder, summary = derive_again(run, fit, inputs.given(fit, cells, area, None, land))
    print_outcome(summary, folder)
    raise Exit(shared.exit_code(summary))
