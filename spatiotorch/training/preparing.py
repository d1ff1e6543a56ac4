"""What happens to a model before the first step: its set-up, the user's settings, and the checks of its inputs."""

import copy
from collections.abc import Mapping

import pandas as pd

from spatiotorch.errors import InputError
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.naming import Value, set_parameters
from spatiotorch.nn.parameter import LogDensity
from spatiotorch.training.checks.all_zero_groups import Degenerate, announce, find_degenerate
from spatiotorch.training.checks.separation import require_informed_coefficients


def prepared(
    model: LatentModel,
    table: pd.DataFrame,
    reml: bool | None,
    start: Mapping[str, Value] | None,
    fixed: Mapping[str, Value] | None,
    priors: Mapping[str, LogDensity] | None,
) -> tuple[LatentModel, list[Degenerate]]:
    """A copy of the model that is ready to fit, and the groups of rows that have only zeros or none."""
    model = copy.deepcopy(model)
    if not model.is_set_up:
        model.setup(table, reml=bool(reml))
    elif reml is not None and reml != model.reml:
        raise InputError(f"The model was set up with reml={model.reml}. Build it again to fit with reml={reml}.")
    set_parameters(model, start, fixed, priors)
    require_informed_coefficients(model, table)
    groups = find_degenerate(model, table)
    announce(model, groups)
    return model if model.covers(table) else model.extended(table), groups
