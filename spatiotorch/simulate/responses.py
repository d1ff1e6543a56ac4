"""New responses from a fit, or from a model with chosen parameters: latent values, then predictors, then the family."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.analysis.arguments import seeded, whole_number
from spatiotorch.analysis.conditioning import condition
from spatiotorch.analysis.results import joined
from spatiotorch.analysis.terms import density_columns, slots_of
from spatiotorch.analysis.total_notes import grid_notes
from spatiotorch.errors import InputError
from spatiotorch.formulas.expression import Expression
from spatiotorch.laplace.latent_layout import Layout
from spatiotorch.laplace.rows import Rows
from spatiotorch.linalg import require_memory
from spatiotorch.messages import listing
from spatiotorch.nn.likelihoods.base import as_eta
from spatiotorch.nn.likelihoods.densities import density_of
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.naming import Names, Value, entry_names, set_parameters
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.precisions.flat import Flat
from spatiotorch.nn.terms.dynamics import Dynamics
from spatiotorch.nn.terms.gaussian_process import GaussianProcess
from spatiotorch.nn.terms.offset import Offset
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import NO_AREA, Cells, require_readable
from spatiotorch.results.row_arguments import PerRow
from spatiotorch.tables import column, has_column
from spatiotorch.tables.columns import quoted

Source = Literal["mode", "posterior", "prior"]


@dataclass(frozen=True, repr=False)
class Simulation:
    """
    Attributes:
        response: shape (draws, rows).
        predictors: the true predictors, offsets included: shape (draws, rows, predictors).
        latent: the true latent values (draws, values) of each term with a precision; empty for posterior draws.
        index: with a grid, the true `index` for each `draw`, `time` and `species`, and any `note` on the grid.
    """

    response: np.ndarray
    predictors: np.ndarray
    latent: dict[str, np.ndarray]
    index: pd.DataFrame | None
    _rows: pd.DataFrame = field(kw_only=True)
    _written: Expression = field(kw_only=True)

    def table(self, draw: int = 0) -> pd.DataFrame:
        """The rows with one draw as their response, ready to fit. Draws count from 0."""
        if whole_number(draw, "draw", 0) >= len(self.response):
            raise InputError(f"There are {len(self.response)} draws, counted from 0, so no draw {draw}.")
        names, text = self._written.columns, self._written.text
        if len(names) != 1 or text not in (names[0], quoted(names[0]), f"`{names[0]}`"):
            raise InputError(f"The response '{text}' is not a column that a draw could replace. Use `.response`.")
        name = column(self._rows, names[0]).name if has_column(self._rows, names[0]) else names[0]
        return self._rows.assign(**{str(name): self.response[draw]})

    def __repr__(self) -> str:
        return f"Simulation({len(self.response):,} draws of {len(self._rows):,} rows)"


@torch.no_grad()
def simulate_responses(
    source: Fit | LatentModel,
    table: pd.DataFrame | None = None,
    *,
    draws: int = 1,
    latent: Source | None = None,
    terms: Collection[str] | None = None,
    parameters: Mapping[str, Value] | None = None,
    grid: pd.DataFrame | None = None,
    area: PerRow = NO_AREA,
    seed: int = 0,
) -> Simulation:
    """So many `draws` of responses at the rows of `table`, by default those of the fit. The table needs no response.

    Args:
        source: a fit, or a model whose every parameter is in `parameters`.
        latent: "posterior" draws the latent values given the fit's data, "mode" holds them at their estimates, and
            "prior" draws them anew. The default is "posterior" for a fit, and "prior" with a model, `terms` or
            `parameters`.
        terms: draw only these anew, and hold the others at their mode.
        parameters: values by name on the natural scale, in place of any estimates.
        grid, area: as in `abundance_index`, for each draw's true index.
    """
    n, generator = whole_number(draws, "draws", 1), seeded(seed)
    if not isinstance(source, Fit | LatentModel):
        raise InputError(f"Simulate from a fit or a LatentModel, not from a {type(source).__name__}.")
    fit = source if isinstance(source, Fit) else None
    latent = _checked_source(fit, latent, terms, parameters)
    if fit is not None:
        fit.warn_unless_converged()
    table = fit.table if table is None and fit is not None else table
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError("Give `table`, a data frame of the rows to simulate with their covariates and positions.")
    model = _prepared(source.model if isinstance(source, Fit) else source, table, parameters)

    cells, places, note = None, table, ""
    if grid is not None:
        samples = table if fit is None else fit.table
        cells = Cells.from_grid(model, samples, grid, area)
        # Each by itself first, so that an error names its own rows.
        for rows in (table, cells.table.iloc[: len(grid)]):
            require_readable(model, rows, len(rows))
        places = _together(model, table, cells.table)
        note = joined(*grid_notes(model, samples, cells))
    require_memory(48 * n * len(places), f"{n:,} draws of {len(places):,} rows", "Take fewer.", model.device)
    drawn: dict[str, Tensor] = {}
    if fit is not None and latent == "posterior":
        predictors = fit.posterior.sample_predictors(places, n, generator, offset=False)
    elif fit is not None and latent == "mode":
        predictors = fit.posterior.predictors(places, uncertainty="none", offset=False)[0].expand(n, -1, -1)
        drawn = {name: values.expand(n, -1) for name, values in fit.posterior.latent.items()}
    else:
        predictors, drawn = _from_prior(model, fit, places, terms, n, generator)

    at_rows = (predictors[:, : len(table)] + _offsets(model, table)).cpu()
    # The family is drawn on the host, where the generator is.
    likelihood = model.likelihood if model.device.type == "cpu" else copy.deepcopy(model.likelihood).cpu()
    response = likelihood.sample(as_eta(at_rows), generator, **likelihood.extras(table))
    return Simulation(
        response.numpy().copy(),
        at_rows.numpy(),
        {name: values.cpu().numpy().copy() for name, values in drawn.items()},
        None if cells is None else _true_index(model, cells, predictors[:, len(table) :], note),
        _rows=table.copy(),
        _written=model.response,
    )


def _checked_source(fit: Fit | None, latent: Source | None, terms: object, parameters: object) -> Source:
    needs_prior = fit is None or terms is not None or bool(parameters)
    if latent is None:
        return "prior" if needs_prior else "posterior"
    if latent not in ("mode", "posterior", "prior"):
        raise InputError(f"`latent` must be 'mode', 'posterior' or 'prior', not {latent!r}.")
    if needs_prior and latent != "prior":
        raise InputError(f"latent='{latent}' takes a fit as it is, with no `terms` or `parameters`. Use 'prior'.")
    return latent


def _prepared(model: LatentModel, table: pd.DataFrame, parameters: Mapping[str, Value] | None) -> LatentModel:
    """The model itself if nothing is to change, else a copy that is set up and has the chosen parameters."""
    if model.is_set_up and not parameters:
        return model
    model, is_new = copy.deepcopy(model), not model.is_set_up
    if is_new:
        _set_up_without_response(model, table)
    else:
        _hold_community_means(model)
    set_parameters(model, fixed=parameters)
    if is_new and (missing := _unchosen(model)):
        raise InputError(f"Give `parameters` a value for {listing(missing, 20)}: there is no fit to take them from.")
    return model


def _hold_community_means(model: LatentModel) -> None:
    """To ease fitting these follow B and each other, and so would leave their estimates when another is replaced."""
    for term in (slot.term for slot in model.slots if isinstance(slot.term, Dynamics)):
        productivity, offset = term.means(term.interactions())
        term.productivity_mean.start(productivity.tolist())
        term.initial_offset.start(offset.tolist())


def _set_up_without_response(model: LatentModel, table: pd.DataFrame) -> None:
    """Setting up checks a response and takes starting values from it, so it is shown one that the family could give."""
    family, generator = copy.deepcopy(model.likelihood).cpu(), seeded(0)
    family.setup(table)
    eta = torch.randn(len(table), len(family.predictors), dtype=torch.float64, generator=generator) / 2
    name, response = "simulated_response_", model.response
    model.response = Expression(name)
    with torch.enable_grad():
        model.setup(table.assign(**{name: family.sample(as_eta(eta), generator, **family.extras(table)).numpy()}))
    model.response = response


def _unchosen(model: LatentModel) -> list[str]:
    missing = []
    for named in Names(model).parameters:
        if isinstance(parameter := named.item, Parameter):
            unset = (parameter.free & ~parameter.chosen).reshape(-1).tolist()
            entries = entry_names(named.name, parameter.raw.shape, parameter.labels)
            missing += [entry for entry, is_unset in zip(entries, unset, strict=True) if is_unset]
    return missing


def _together(model: LatentModel, *tables: pd.DataFrame) -> pd.DataFrame:
    """The rows of the tables in one, so that one draw of the latent values serves them all."""
    names = density_columns(model)
    parts = [pd.DataFrame({name: column(t, name).to_numpy() for name in names}, index=range(len(t))) for t in tables]
    return pd.concat(parts, ignore_index=True).assign(row_=0)


def _offsets(model: LatentModel, table: pd.DataFrame) -> Tensor:
    offsets = torch.zeros(len(table), len(model.likelihood.predictors), dtype=torch.float64, device=model.device)
    for slot in slots_of(model, Offset):
        offsets[:, slot.predictor] += slot.term(slot.term.design(table).to(model.device), None)
    return offsets


def _from_prior(
    model: LatentModel,
    fit: Fit | None,
    places: pd.DataFrame,
    terms: Collection[str] | None,
    n: int,
    generator: torch.Generator,
) -> tuple[Tensor, dict[str, Tensor]]:
    # Coefficients that REML integrated out have a flat prior, and stay at their estimates.
    sparse = [slot.name for slot in model.slots if not isinstance(slot.term.precision, Flat | None)]
    random = sparse + [slot.name for slot in slots_of(model, GaussianProcess)]
    anew = random if terms is None else [terms] if isinstance(terms, str) else list(terms)
    for name in anew:
        if name not in random:
            raise InputError(f"'{name}' is no term with latent values to draw. Those are: {listing(random, 12)}.")
    if fit is None and (model.reml or set(anew) != set(random)):
        raise InputError("With no fit, there is no mode at which to hold the other latent values. Simulate from a fit.")
    model = model if model.covers(places) else model.extended(places)
    layout, latent = Layout(model), {}
    if fit is not None and (held := [name for name, _, _, _ in layout.blocks if name not in anew]):
        covering = fit.posterior if fit.model.covers(places) else condition(fit.model.extended(places), fit.table)
        latent = {name: covering.latent[name].expand(n, -1) for name in held}
    for name, term, precision, _ in layout.blocks:
        if name in anew:
            noise = torch.randn(precision.size, n, dtype=torch.float64, generator=generator).to(model.device)
            values, mean = precision.colour(noise).T, term.latent_mean()
            latent[name] = values if mean is None else values + mean
    vectors = torch.cat([layout.summaries.new_zeros(n, 0), *(latent[name] for name, _, _, _ in layout.blocks)], dim=1)
    rows = Rows(layout, places, offset=False)
    draws = [rows.predictors(rows.inputs(layout.with_summaries(u))).reshape(rows.n, -1) for u in vectors]
    predictors = torch.stack(draws)
    for slot in model.slots:
        if isinstance(slot.term, GaussianProcess):
            if fit is None or slot.name in anew:
                part = slot.term.prior_draws(places, n, generator)
            else:
                part = fit.posterior.predictors(places, uncertainty="none", terms=[slot.name])[0][:, slot.predictor]
            predictors[:, :, slot.predictor] += part
    return predictors, latent


def _true_index(model: LatentModel, cells: Cells, predictors: Tensor, note: str) -> pd.DataFrame:
    density = density_of(model.likelihood, as_eta(predictors), model.extras(cells.table, observed=False))
    totals = (cells.sums(cells.area) @ density.cpu().numpy().T).T
    index = pd.DataFrame({"draw": range(len(totals))}).merge(cells.groups, how="cross").assign(index=totals.ravel())
    if (huge := ~density.isfinite().all(0).cpu().numpy() & (cells.area > 0)).any():
        note = joined(f"the density overflows in {cells.describe(huge)}", note)
    return index.assign(note=note) if note else index
