"""The tables and figures of community dynamics: the interactions, their axes, measures, and maps by species."""

from collections.abc import Iterator
from functools import cache, partial

from spatiotorch.analysis.results import joined
from spatiotorch.analysis.zero_terms import caption_unless_zero, zero_productivity
from spatiotorch.models.community import plots
from spatiotorch.models.community.matrix import eigenanalysis, interactions, zero_process
from spatiotorch.models.community.stability import stability
from spatiotorch.models.community.term import fitted_dynamics, interaction_owners
from spatiotorch.nn.paths.precision import PathPrecision
from spatiotorch.nn.terms.dynamics import Dynamics
from spatiotorch.results.fit import Fit
from spatiotorch.runs.inputs import RunInputs
from spatiotorch.runs.output import Output


def outputs(fit: Fit, inputs: RunInputs) -> Iterator[Output]:
    owners = list(interaction_owners(fit.model).values())
    # A path model has outputs of its own.
    if len(owners) != 1 or isinstance(owners[0], PathPrecision):
        return
    title = "Interactions"
    caption = "The effect of the log density of `source` on the growth of `target`, with the Wald test that it is zero."
    yield Output("interactions", title, caption, partial(interactions, fit))
    caption = "The interaction matrix B, with standard errors in brackets. A star marks p < 0.05."
    yield Output("interactions", title, caption, partial(plots.plot_interactions, fit))

    title, axes = "Regulated and unregulated axes", cache(partial(eigenanalysis, fit))
    caption = "The eigenvalues of B. `modulus` is the share of a disturbance along the axis that is left after a step."
    yield Output("eigenvalues", title, caption, lambda: axes().eigenvalues)
    caption = "The eigenvectors of B."
    yield Output("eigenvectors", title, caption, lambda: axes().eigenvectors, in_report=False)
    caption = "How the species move together along each axis. One with an eigenvalue of 1 follows a random walk."
    if "note" in (vectors := axes().eigenvectors):
        reason = joined(*vectors["note"])
        caption = f"{caption} Some are empty" if vectors["loading"].notna().any() else "The eigenvectors are empty"
        caption += f", because {reason}."
    yield Output("eigenvectors", title, caption, partial(plots.plot_eigenvectors, fit))

    measures = stability(fit)
    yield Output("stability", "Stability", measures.statement, lambda: measures.table)
    if not isinstance(owners[0], Dynamics):
        return

    caption = "The change that the interactions do not explain, and how it is shared among the species."
    caption = caption_unless_zero(caption, "The covariance of the process errors.", zero_process(fit))
    yield Output("process_covariance", "Process errors", caption, partial(plots.plot_covariance, fit))
    caption = "Each species' log density at evenly spaced times, without covariates, on a colour scale of its own."
    yield Output("log_density", "Density by species", caption, partial(plots.plot_density, fit))
    caption = "Where each species grows faster or slower than on average, at the same densities."
    caption = caption_unless_zero(caption, "Productivity less its mean.", zero_productivity(fit, fitted_dynamics(fit)))
    yield Output("productivity", "Productivity", caption, partial(plots.plot_productivity, fit))
