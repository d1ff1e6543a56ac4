"""What a run adds for a density-dependent response: its field, the abundance series, and projections on the grid."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from spatiotorch.analysis.terms import slots_of
from spatiotorch.models.density_dependence import plots, response
from spatiotorch.models.density_dependence.projection import area_abundance, project
from spatiotorch.nn.terms.density_dependence import DensityResponse
from spatiotorch.results.fit import Fit
from spatiotorch.runs.inputs import RunInputs
from spatiotorch.runs.output import Output, predicts_density

_TITLE = "Density dependence"


def outputs(fit: Fit, inputs: RunInputs) -> Iterator[Output]:
    if not slots_of(fit.model, DensityResponse):
        return
    caption = (
        "Where the response is positive, density rises faster than elsewhere as the population grows. The series is "
        "the abundance that it responds to, with a 95% interval unless it is taken as known."
    )
    if no_response := response.why_no_response(fit):
        caption = f"The map shows no pattern, because {no_response}. The series is the centred log abundance."
    yield Output("response_field", _TITLE, caption, partial(plots.plot_response_field, fit))
    if response.spatial_terms(fit):
        caption = "The correlation of the response with the spatial field. Below zero, growth means spreading out."
        if reason := response.why_no_correlation(fit):
            caption = f"The correlation of the response with the spatial field is empty, because {reason}."
        yield Output("response_correlation", _TITLE, caption, partial(_correlation, fit, inputs))
    caption = "The response in each cell of the grid, or else at each observation."
    yield Output("response_field", _TITLE, caption, partial(response.response_field, fit, inputs.grid), False)
    caption = "The centred log abundance at each sampled time."
    yield Output("abundance_series", _TITLE, caption, partial(response.abundance_series, fit), False)
    if inputs.grid is None or not predicts_density(fit):
        return
    projected = "Density at the lowest, middle and highest abundance, with other yearly changes averaged out."
    curve = "The area occupied from the lowest abundance to the highest. Under a log link, only the response moves it."
    if no_response:
        curve = f"The area occupied from the lowest abundance to the highest. Note that {no_response}."
    for name, caption, table, figure in (
        ("projection", projected, project, plots.plot_projection),
        ("area_abundance", curve, area_abundance, plots.plot_area_abundance),
    ):
        yield Output(name, _TITLE, caption, partial(figure, fit, inputs.grid, area=inputs.area))
        yield Output(name, _TITLE, caption, partial(table, fit, inputs.grid, area=inputs.area), in_report=False)


def _correlation(fit: Fit, inputs: RunInputs) -> pd.DataFrame:
    over = "observations" if inputs.grid is None else "the grid"
    if reason := response.why_no_correlation(fit):
        return pd.DataFrame({"over": [over], "estimate": [float("nan")], "note": [reason]})
    return pd.DataFrame(
        {"over": [over], "estimate": [response.response_correlation(fit, inputs.grid, area=inputs.area)]}
    )
