"""Predictions as a table."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.laplace.posterior import Posterior
from spatiotorch.results.intervals import normal_quantile
from spatiotorch.results.row_arguments import PerRow, per_row


@torch.no_grad()
def prediction_table(
    posterior: Posterior,
    table: pd.DataFrame,
    se: bool,
    offset: bool | PerRow,
    terms: Collection[str] | None,
    level: float,
    memory_mb: float,
) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"Predictions need a data frame, not a {type(table).__name__}. Use spatiotorch.read_table.")
    likelihood, reach = posterior.model.likelihood, normal_quantile(level)
    terms = [terms] if isinstance(terms, str) else terms
    is_switch = offset is None or (isinstance(offset, int | float | np.bool_ | np.integer) and offset in (0, 1))
    link, covariance = posterior.predictors(
        table, uncertainty="full" if se else "none", offset=is_switch and bool(offset), terms=terms, memory_mb=memory_mb
    )
    if not is_switch:
        link = link.clone()
        link[:, likelihood.offset_predictor] += link.new_tensor(per_row(offset, table, "offset"))
    extras = posterior.model.extras(table, observed=False)

    def density(predictors: Tensor) -> Tensor:
        return likelihood.density(predictors[:, 0] if link.shape[1] == 1 else predictors, **extras)

    columns = {}
    for i, name in enumerate(["link"] if link.shape[1] == 1 else [f"link_{name}" for name in likelihood.predictors]):
        columns[name] = link[:, i]
        if covariance is not None:
            columns[f"{name}_se"] = covariance[:, i, i].clamp_min(0).sqrt()
    columns["estimate"] = estimate = density(link)
    if covariance is not None:
        with torch.enable_grad():
            leaf = link.clone().requires_grad_()
            (slope,) = torch.autograd.grad(density(leaf).sum(), leaf)
        columns["se"] = error = (slope[:, :, None] * covariance * slope[:, None]).sum((1, 2)).clamp_min(0).sqrt()
        if link.shape[1] == 1:
            ends = [density(link + sign * reach * columns["link_se"][:, None]) for sign in (-1, 1)]
        else:
            # Several predictors have no common link, so the interval is symmetric in the log of the density.
            ends = [estimate * torch.exp(sign * reach * error / estimate) for sign in (-1, 1)]
        columns["lower"], columns["upper"] = torch.minimum(*ends), torch.maximum(*ends)
    return pd.DataFrame({name: values.cpu().numpy() for name, values in columns.items()}, index=table.index)
