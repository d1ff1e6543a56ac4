"""What happens to a model before the first step: its set-up, the user's settings, and the checks of its inputs."""

import copy
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.nn.counted_rows import counted_rows
from spatiotorch.nn.identification import estimable_rows, require_identified
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.naming import Value, set_parameters
from spatiotorch.nn.parameter import Prior
from spatiotorch.nn.torch_layers import set_evaluation_mode
from spatiotorch.tables import column, describe_rows, has_column, warn_of_missing_codes
from spatiotorch.training.checks.all_zero_groups import Degenerate, announce, find_degenerate, hold_idle_parameters

LARGEST = 1e150  # beyond it a sum of squares overflows


def usable_rows(model: LatentModel, table: pd.DataFrame) -> pd.DataFrame:
    """The table to fit. Rows of weight zero stay in it, to be predicted, unless the model cannot read them."""
    counted = counted_rows(model, table)
    if counted.all():
        return table
    if not counted.any():
        assert model.weights is not None
        raise InputError(f"The weights '{model.weights.text}' are zero in every row, which leaves nothing to fit.")
    if (fault := _fault(model, table)) is None:
        return estimable_rows(model, table)
    if (in_counted := _fault(model, table[counted])) is not None:
        raise in_counted
    warnings.warn(
        f"{describe_rows(table, ~counted)} have weight zero, and the fit's table and predictions leave them out "
        f"because the model cannot read them all. The estimates are not affected. With a weight above zero the error "
        f'would be: "{fault}"',
        SpatiotorchWarning,
        stacklevel=3,
    )
    return table[counted]


def prepared(
    model: LatentModel,
    table: pd.DataFrame,
    reml: bool | None,
    start: Mapping[str, Value] | None,
    fixed: Mapping[str, Value] | None,
    priors: Mapping[str, Prior] | None,
) -> tuple[LatentModel, list[Degenerate]]:
    """A copy of the model that is ready to fit, and the groups of rows that have only zeros or none."""
    model = copy.deepcopy(model)
    counted = counted_rows(model, table)
    warn_of_missing_codes(table if counted.all() else table[counted], model.columns)
    _refuse_overflow(model, table)
    if not model.is_set_up:
        model.setup(table, reml=bool(reml))
    elif reml is not None and reml != model.reml:
        raise InputError(f"The model was set up with reml={model.reml}. Build it again to fit with reml={reml}.")
    set_evaluation_mode(model)
    set_parameters(model, start, fixed, priors)
    require_identified(model, table)
    groups = find_degenerate(model, table)
    announce(model, groups)
    hold_idle_parameters(model, groups)
    return model if model.covers(table) else model.extended(table), groups


def _fault(model: LatentModel, table: pd.DataFrame) -> InputError | None:
    """What the model has against these rows, if anything."""
    trial = copy.deepcopy(model)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the fit itself gives them
            _refuse_overflow(trial, table)
            if not trial.is_set_up:
                trial.setup(table)
                return None
            trial.observe(table)
            trial = trial if trial.covers(table) else trial.extended(table)
            for slot in trial.slots:
                slot.term.design(table)
    except InputError as error:
        return error
    return None


def _refuse_overflow(model: LatentModel, table: pd.DataFrame) -> None:
    for name in model.columns:
        if has_column(table, name) and (cells := column(table, name)).dtype.kind == "f":
            values = cells.to_numpy(dtype=float, na_value=np.nan)
            if (huge := np.isfinite(values) & (np.abs(values) > LARGEST)).any():
                raise InputError(
                    f"Column '{cells.name}' holds {values[huge][0]:.3g} in {describe_rows(table, huge)}, which is too "
                    "large to compute with. If it is a code for a missing value, leave those rows out."
                )
