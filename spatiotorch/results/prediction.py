"""Predictions as a table."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.laplace.posterior import Posterior
from spatiotorch.nn.likelihoods.base import Likelihood, as_eta
from spatiotorch.nn.likelihoods.densities import Extras, component_labels, density_of, for_component
from spatiotorch.results.intervals import normal_quantile
from spatiotorch.results.row_arguments import PerRow, per_row

# The points within the interval matter only to a density that turns there.
_SHARES = (-1.0, -0.5, 0.0, 0.5, 1.0)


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

    columns = {}
    for i, name in enumerate(["link"] if link.shape[1] == 1 else [f"link_{name}" for name in likelihood.predictors]):
        columns[name] = link[:, i]
        if covariance is not None:
            columns[f"{name}_se"] = covariance[:, i, i].clamp_min(0).sqrt()
    first = {name: values[:1] for name, values in extras.items()}
    for position, label in enumerate(labels := component_labels(likelihood, first, link.device)):
        with for_component(position):
            own = _densities(likelihood, link, covariance, extras, reach)
        columns |= {f"{name}_{label}": values for name, values in own.items()}
    columns |= {} if labels else _densities(likelihood, link, covariance, extras, reach)
    return pd.DataFrame({name: values.cpu().numpy() for name, values in columns.items()}, index=table.index)


def _densities(
    likelihood: Likelihood, link: Tensor, covariance: Tensor | None, extras: Extras, reach: float
) -> dict[str, Tensor]:
    """The interval is the density's range as the predictors move, by `reach` standard errors, the way that it rises."""

    def density(predictors: Tensor) -> Tensor:
        return density_of(likelihood, as_eta(predictors), extras)

    estimate = density(link)
    if covariance is None:
        return {"estimate": estimate}
    with torch.enable_grad():
        leaf = link.clone().requires_grad_()
        total = density(leaf).sum()
        slope = torch.autograd.grad(total, leaf)[0] if total.requires_grad else torch.zeros_like(link)
    error = (slope[:, :, None] * covariance * slope[:, None]).sum((1, 2)).clamp_min(0).sqrt()
    if likelihood._has_log_interval:
        ends = [estimate * torch.exp(sign * reach * error / estimate) for sign in (-1, 1)]
    else:
        # Scaled, so that a slope that underflows still has a direction.
        size = slope.abs().amax(1, keepdim=True)
        direction = torch.where((size > 0) & size.isfinite(), slope / size, 1.0)
        moved = (covariance * direction[:, None]).sum(2)
        step = reach * moved / (moved * direction).sum(1, keepdim=True).clamp_min(1e-300).sqrt()
        ends = [density(link + share * step) for share in _SHARES]
    return {"estimate": estimate, "se": error, "lower": torch.stack(ends).amin(0), "upper": torch.stack(ends).amax(0)}
