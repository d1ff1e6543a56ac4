"""Every table and figure that a fit has, in the order of its report. Only a figure imports matplotlib."""

import importlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec

import pandas as pd

from spatiotorch.analysis.index import abundance_index
from spatiotorch.config.model_types import MODEL_TYPES
from spatiotorch.errors import SpatiotorchError
from spatiotorch.off_screen import off_screen
from spatiotorch.parallel.task import describe
from spatiotorch.results.fit import Fit
from spatiotorch.runs.file_names import flat
from spatiotorch.runs.inputs import RunInputs
from spatiotorch.runs.output import Output

DOTS_PER_INCH = 130
REPORTED = "bias_corrected"

_PARAMETERS = "Estimates on their natural scale, with 95% intervals. An estimate on a boundary has no standard error."
_INDEX = (
    f"Density times area, summed over the grid. Report {REPORTED}: estimate is the total at the mode of the latent "
    "values, which is too low. The 95% interval is around the corrected value."
)


def core_outputs(fit: Fit, inputs: RunInputs) -> tuple[list[Output], Iterator[Output]]:
    """The tables that a run is for, the index and the parameters; and the figures of those that were then made."""
    wanted = [("index", "Abundance index", _INDEX, ())] * (inputs.grid is not None)
    if inputs.region is not None:
        wanted.append(("index_by_region", "Index by region", "The same within each region of the grid.", inputs.region))  # type: ignore[arg-type]
    makers = [cache(partial(abundance_index, fit, inputs.grid, area=inputs.area, by=by)) for *_, by in wanted]
    indices = [Output(*words[:3], make) for words, make in zip(wanted, makers, strict=True)]

    def figures() -> Iterator[Output]:
        from spatiotorch.plots import index_series

        for index, make in zip(indices, makers, strict=True):
            # A table that could not be made has had its say.
            if make.cache_info().currsize:
                yield replace(index, make=lambda make=make: index_series(make()))  # type: ignore[misc]

    return [*indices, Output("parameters", "Parameters", _PARAMETERS, lambda: fit.parameters)], figures()


def further_outputs(fit: Fit, inputs: RunInputs, fail: Callable[[str, str, Exception], None]) -> Iterator[Output]:
    """Those of the model's own type; for a model of the user's, whatever applies to it of every type's."""
    kinds = list(MODEL_TYPES) if inputs.kind == "module" else [inputs.kind]
    for source in ("common", *kinds):
        module = "spatiotorch.runs.common_outputs" if source == "common" else f"spatiotorch.models.{source}.outputs"
        try:
            yield from importlib.import_module(module).outputs(fit, inputs) if find_spec(module) else ()
        except Exception as error:
            fail(source, f"Further {source} outputs", error)


def content_of(output: Output, fit: Fit, inputs: RunInputs) -> pd.DataFrame | bytes:
    """The table, or the figure as PNG."""
    with off_screen():
        made = output.make()
    if isinstance(made, pd.DataFrame):
        return flat(made)
    from spatiotorch.plots import add_land
    from spatiotorch.plots.figure import Plot, png
    from spatiotorch.plots.model_maps import barrier_land

    if isinstance(made, Plot) and made.maps and not (made.has_land and inputs.land is None):
        land = barrier_land(fit.model) if inputs.land is None else inputs.land
        made = made if land is None else add_land(made, land)
    return png(made, DOTS_PER_INCH)


def reason_for(error: Exception) -> str:
    return str(error) if isinstance(error, SpatiotorchError) else describe(error)
