"""Which rows each fold of a cross-validation is fitted to, and which it predicts."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from torch import Tensor

from spatiotorch.analysis.arguments import whole_number
from spatiotorch.analysis.positions import holds_longitudes
from spatiotorch.analysis.terms import model_mesh
from spatiotorch.domains.longitudes import unwrapped
from spatiotorch.errors import InputError
from spatiotorch.messages import listing
from spatiotorch.nn.likelihoods.by_group import ByGroup
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.precisions.flat import Flat
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.results.row_arguments import Grouping, is_vector, own_name, per_row, row_values, with_grouping
from spatiotorch.tables import Levels, describe_rows, numeric_column

FoldSetting: TypeAlias = int | str | Sequence[Any] | np.ndarray | pd.Series | Tensor


@dataclass(frozen=True)
class Fold:
    """`train` and `test` are positions in the table."""

    label: Any
    train: np.ndarray
    test: np.ndarray


def make_folds(
    model: LatentModel,
    table: pd.DataFrame,
    folds: FoldSetting,
    *,
    group: Grouping | None = None,
    block: float | None = None,
    coordinates: Sequence[str] | None = None,
    ahead: int | None = None,
    seed: int = 0,
) -> list[Fold]:
    """The arguments are those of `cross_validate`."""
    given = [name for name, value in (("group", group), ("block", block), ("ahead", ahead)) if value is not None]
    if len(given) > 1:
        raise InputError(f"`{given[0]}` and `{given[1]}` are different ways to make folds. Give one of them.")
    if coordinates is not None and block is None:
        raise InputError("`coordinates` place the spatial blocks. Give their size too, as `block`.")
    if isinstance(folds, str) or np.ndim(folds):
        if given:
            raise InputError(f"With `{given[0]}`, `folds` must be the number of folds.")
        return _labelled(table, folds)
    if ahead is not None:
        return _future(model, table, whole_number(folds, "folds", 1), whole_number(ahead, "ahead", 1))
    count = whole_number(folds, "folds", 2)
    if group is not None:
        labelled, names = with_grouping(group, table, "group")
        if not names:
            raise InputError("`group` must name at least one column.")
        keys, what = (
            np.column_stack([Levels(labelled, name).codes(labelled) for name in names.values()]),
            f"groups of {listing([name.strip('`') for name in names.values()])}",
        )
    elif block is not None:
        keys, what = _blocks(model, table, block, coordinates), f"blocks of side {block:g} with samples"
    else:
        keys, what = np.arange(len(table))[:, None], "rows"
    units = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    if (n_units := units.max() + 1) < count:
        raise InputError(f"There are only {n_units} {what}, too few for {count} folds. Ask for fewer folds.")
    dealt = np.random.default_rng(whole_number(seed, "seed", 0)).permutation(n_units) % count
    return _partition(range(1, count + 1), dealt[units])


def require_predictable(model: LatentModel, table: pd.DataFrame, folds: Sequence[Fold]) -> None:
    """Refuse a fold whose rows depend on a parameter that the rows it is fitted to say nothing about."""
    weights = model.observe(table).weights
    counted = np.ones(len(table), dtype=bool) if weights is None else weights.cpu().numpy() > 0
    grouping = model.likelihood.column if isinstance(model.likelihood, ByGroup) else None
    codes = None if grouping is None else Levels(table, grouping).codes(table)
    designs = _unpenalised_designs(model, table)
    for fold in folds:
        train = fold.train[counted[fold.train]]
        if not len(train):
            raise InputError(f"Fold {fold.label} leaves no rows with a weight to fit. Choose other folds.")
        lost = np.zeros(len(table), dtype=bool)
        if codes is not None:
            lost[fold.test] = ~np.isin(codes[fold.test], codes[train])
            if lost.any():
                raise InputError(
                    f"Fold {fold.label} holds out every row of a level of '{grouping}', which has a family of its own: "
                    f"{describe_rows(table, lost)}. Choose folds that split each level."
                )
        for names, matrix in designs:
            unknown = _null_space(matrix[train])
            loads = matrix[fold.test] @ unknown
            lost[fold.test] = np.abs(loads).max(axis=1, initial=0) > 1e-6
            if lost.any():
                involved = np.abs(unknown @ loads.T).max(axis=1) > 1e-6
                raise InputError(
                    f"Fold {fold.label} cannot be predicted: {describe_rows(table, lost)} need the fixed effect "
                    f"{listing([name for name, chosen in zip(names, involved, strict=True) if chosen])}, which the "
                    "rows left for fitting cannot estimate. Make that factor a random or time-varying effect, merge "
                    "rare levels, or choose folds that split each level."
                )


def _unpenalised_designs(model: LatentModel, table: pd.DataFrame) -> list[tuple[list[str], np.ndarray]]:
    """For each predictor, the names and scaled columns of the coefficients that only the data can determine."""
    columns: dict[int, list[tuple[str, np.ndarray]]] = {}
    for slot in model.slots:
        if isinstance(term := slot.term, Fixed):
            coefficients = term.coefficients
            free = coefficients.free.cpu().numpy() | isinstance(term.precision, Flat)
            for entry, (name, values) in enumerate(zip(term.formula.names, term.formula(table).T, strict=True)):
                if free[entry] and not {None, entry} & coefficients.priors.keys() and values.any():
                    columns.setdefault(slot.predictor, []).append((name, values / np.abs(values).max()))
    return [([name for name, _ in own], np.column_stack([values for _, values in own])) for own in columns.values()]


def _null_space(matrix: np.ndarray) -> np.ndarray:
    _, values, axes = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    return axes[np.count_nonzero(values > 1e-11 * values[0]) :].T


def _partition(labels: Sequence[Any], codes: np.ndarray) -> list[Fold]:
    return [Fold(label, np.flatnonzero(codes != i), np.flatnonzero(codes == i)) for i, label in enumerate(labels)]


def _labelled(table: pd.DataFrame, folds: Any) -> list[Fold]:
    if not isinstance(folds, str):
        table, folds = table.iloc[:, :0].assign(folds=row_values(folds, table, "folds").array), "folds"
    levels = Levels(table, folds)
    if len(levels) < 2:
        raise InputError(f"'{folds}' has only the value {levels.labels[0]}, but there must be at least two folds.")
    return _partition(levels.values, levels.codes(table))


def _blocks(model: LatentModel, table: pd.DataFrame, side: float, coordinates: Sequence[str] | None) -> np.ndarray:
    if not (isinstance(side, Real) and 0 < side < np.inf):
        raise InputError(f"`block` is the side of a square block, and must be a positive distance, not {side!r}.")
    mesh = model_mesh(model)
    if coordinates is None and mesh is None:
        raise InputError("This model has no mesh to place the blocks. Give `coordinates`, such as ['x', 'y'].")
    if coordinates is None and mesh is not None and mesh.crs is not None:
        points = mesh.points(table)
    else:
        given = _positions(table, getattr(mesh, "coordinates", ()) if coordinates is None else coordinates)
        points = np.column_stack([unwrapped(v) if holds_longitudes(model, name, v) else v for name, v in given.items()])
    return np.floor((points - points.min(axis=0)) / side)


def _positions(table: pd.DataFrame, coordinates: Any) -> dict[str, np.ndarray]:
    """From the names of columns, or from an array or data frame with a row for each of the table's."""
    if isinstance(coordinates, pd.DataFrame):
        return {str(name): per_row(values, table, "coordinates") for name, values in coordinates.items()}
    if np.ndim(coordinates) == 2:
        columns = (coordinates if isinstance(coordinates, Tensor) else np.asarray(coordinates)).T
        return {str(i): per_row(values, table, "coordinates") for i, values in enumerate(columns)}
    if is_vector(coordinates, table):
        return {own_name(coordinates, ""): per_row(coordinates, table, "coordinates")}
    return {
        name: numeric_column(table, name) for name in ([coordinates] if isinstance(coordinates, str) else coordinates)
    }


def _future(model: LatentModel, table: pd.DataFrame, count: int, ahead: int) -> list[Fold]:
    if model.time is None:
        raise InputError("Leaving the future out needs a model with a time column. Set `time`.")
    levels = Levels(table, model.time)
    codes, n = levels.codes(table), len(levels)
    if count + ahead > n:
        raise InputError(
            f"Predicting the last {count} times from {ahead} back needs at least {count + ahead} sampled times, "
            f"but '{model.time}' has {n}. Ask for fewer folds."
        )
    return [
        Fold(levels.values[i], np.flatnonzero(codes <= i - ahead), np.flatnonzero(codes == i))
        for i in range(n - count, n)
    ]
