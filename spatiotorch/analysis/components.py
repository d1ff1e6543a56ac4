"""An analysis of the density, once for each entry of a family's vector mean."""

import functools
from collections.abc import Callable
from typing import ParamSpec

import pandas as pd

from spatiotorch.nn.likelihoods.densities import component_labels, for_component
from spatiotorch.results.fit import Fit

Arguments = ParamSpec("Arguments")


def components_of(fit: Fit) -> list[str]:
    model = fit.model
    return component_labels(model.likelihood, model.extras(fit.table.iloc[:1], observed=False), model.device)


def by_component(analysis: Callable[Arguments, pd.DataFrame]) -> Callable[Arguments, pd.DataFrame]:
    """For a function whose first argument is `fit`. Its tables are stacked, with `component` before `estimate`."""

    @functools.wraps(analysis)
    def each(*args: Arguments.args, **kwargs: Arguments.kwargs) -> pd.DataFrame:
        fit = args[0] if args else kwargs.get("fit")
        if not isinstance(fit, Fit) or not (labels := components_of(fit)):
            return analysis(*args, **kwargs)
        tables = []
        for position, label in enumerate(labels):
            with for_component(position):
                tables.append(table := analysis(*args, **kwargs))
            values = [name for name in table if name == "estimate" or name.startswith("link")]
            table.insert(list(table).index(values[0]), "component", label)
        return pd.concat(tables, ignore_index=True)

    return each
