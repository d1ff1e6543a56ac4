"""The mean and variance of new counts, E y = E E(y | f) and var y = E var(y | f) + var E(y | f), at the estimates.

A scenario adds supposed counts to the observations and finds the latent values again. That is conditioning, not
intervention: it says what else one would expect where such counts were seen, not what bringing them about would do.
"""

import pandas as pd
import torch

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.conditioning import condition
from spatiotorch.analysis.predictive import predictive_moments
from spatiotorch.analysis.terms import slots_of
from spatiotorch.errors import InputError
from spatiotorch.laplace.posterior import Posterior
from spatiotorch.nn.likelihoods.densities import density_of
from spatiotorch.nn.terms.offset import Offset
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import repeated
from spatiotorch.results.intervals import normal_quantile
from spatiotorch.tables import Levels, column, has_column
from spatiotorch.tables.stacking import stack_responses


@torch.no_grad()
def predict_counts(
    fit: Fit, table: pd.DataFrame | None = None, *, given: pd.DataFrame | None = None, level: float = 0.95
) -> pd.DataFrame:
    """A row for each row of `table`, or of the observations; a table without species is repeated for each.

    `link` and `link_se` describe the predictor without effort. `estimate`, `lower` and `upper` are the median and
    interval of the density per unit of effort, or of the probability. `mean` and `variance` are those of a new count at
    the row's effort. The parameters are held at their estimates.

    Args:
        given: a scenario: supposed observations, in a long table or a wide one with a column for each of its species.
    """
    require_fit(fit)
    fit.warn_unless_converged()
    model, reach = fit.model, normal_quantile(level)
    if len(model.likelihood.predictors) > 1:
        raise InputError("predict_counts takes no two-part family. Use fit.predict.")
    for name, frame in (("table", table), ("given", given)):
        if frame is not None and (not isinstance(frame, pd.DataFrame) or frame.empty):
            raise InputError(f"`{name}` must be a data frame with at least one row. Use spatiotorch.read_table.")
    rows = fit.table if table is None else table
    if model.species is not None and not has_column(rows, model.species):
        rows = repeated(rows, model.species, Levels(fit.table, model.species).values)
    offsets = [slot.name for slot in slots_of(model, Offset)]
    if absent := [name for term in offsets for name in model[term].columns if not has_column(rows, name)]:
        raise InputError(f"A count depends on the effort, but the table has no column '{absent[0]}'. Add it.")
    extras = model.extras(rows)

    posterior = fit.posterior if given is None else _supposing(fit, given)
    link, covariance = posterior.predictors(rows, uncertainty="latent", offset=False)
    assert covariance is not None
    effort = posterior.predictors(rows, uncertainty="none", terms=offsets)[0] if offsets else 0
    mean, variance = predictive_moments(model.likelihood, link + effort, covariance, extras)
    link, se = link[:, 0], covariance[:, 0, 0].clamp_min(0).sqrt()
    lower, estimate, upper = (density_of(model.likelihood, link + side * reach * se, extras) for side in (-1, 0, 1))
    values = {"link": link, "link_se": se, "estimate": estimate, "lower": lower, "upper": upper}
    values |= {"mean": mean, "variance": variance}
    labels = {} if model.species is None else {"species": column(rows, model.species).array}
    return pd.DataFrame(labels | {name: value.cpu().numpy() for name, value in values.items()}, index=rows.index)


def _supposing(fit: Fit, given: pd.DataFrame) -> Posterior:
    model = fit.model
    if model.species is not None and not has_column(given, model.species):
        species = Levels(fit.table, model.species).labels
        if not (present := [name for name in species if has_column(given, name)]):
            raise InputError(f"`given` needs the column '{model.species}', or one of {', '.join(species)}.")
        # An empty column is the species to be predicted, as in Hmsc.
        if not (present := [name for name in present if column(given, name).notna().any()]):
            raise InputError("`given` has no count of any species. Give at least one, or leave `given` out.")
        given = stack_responses(given, present, model.species, model.response.text)
    elif model.response.columns and all(has_column(given, name) for name in model.response.columns):
        # In a long table it is a row without a count.
        given = given[pd.concat([column(given, name) for name in model.response.columns], axis=1).notna().any(axis=1)]
        if given.empty:
            raise InputError("`given` has no count of any species. Give at least one, or leave `given` out.")
    model = model if model.covers(given) else model.extended(given)
    # Checked by itself first, so that an error names its own rows.
    model.observe(given)
    for slot in model.slots:
        slot.term.design(given)
    parts = [
        pd.DataFrame({name: column(table, name).to_numpy() for name in model.columns if has_column(table, name)})
        for table in (fit.table, given)
    ]
    return condition(model, pd.concat(parts, ignore_index=True))
