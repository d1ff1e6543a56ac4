"""What a change does to the rest of the system, on the scale of the predictor.

For a change e in the exogenous variation, x changes by (I - P)⁻¹ e = e + P e + P² e + ... The direct effect is P e, the
total effect is all but e itself, and the indirect effect is their difference. These are causal only if the graph is.
"""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.analysis.arguments import whole_number
from spatiotorch.errors import InputError
from spatiotorch.linalg.structure import take
from spatiotorch.linalg.unsymmetric import components
from spatiotorch.models.graphical.system import Source, System, Vertices

EFFECTS = ("direct", "indirect", "total")


def path_effects(
    source: Source,
    at: Mapping[str, object] | None = None,
    *,
    max_lag: int = 10,
    term: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The direct, indirect and total `effect` of a change of 1 in each `source` variable on each `target`.

    There is a row for each lag and distance that a chain of paths reaches. With several ordered axes the lags are
    `lag_age`, `lag_year` and so on. An effect at a `distance` is the mean over the `places` that lie so far away.

    Args:
        at: where the change is made, by column. By default at the start of each ordered axis and the middle of a grid.
    """
    system, max_lag = System(source, term), whole_number(max_lag, "max_lag", 0)
    origin, variables = system.origin(at), system.variables
    starts = {name: np.array([origin.get(name, 0)]) for name in system.axes}
    if variables is not None and variables.name not in origin:
        starts[variables.name] = np.arange(variables.size)
    sources = np.ravel_multi_index(tuple(starts.values()), system.shape)
    reached = [system.reached(cell) for cell in sources[:, None]]
    cells, columns = np.concatenate(reached), np.repeat(np.arange(len(sources)), list(map(len, reached)))
    keys = _keys(system, origin, cells, sources[columns])
    lags = keys[[name for name in keys if name == "lag" or name.removeprefix("lag_") in system.ordered]]
    wanted = (lags <= max_lag).all(axis=1).to_numpy() & ((cells != sources[columns]) | _loops(system, sources)[columns])
    groups = keys[wanted].assign(_all=0).groupby([*keys, "_all"], observed=True)
    table = groups.size().reset_index(name="places").drop(columns="_all")
    if "distance" in table:
        # Places that no path reaches count too, with an effect of zero.
        table["places"] = table["distance"].map(pd.Series(_distances(system, origin)).value_counts())
    group, counts = system.tensor(groups.ngroup().to_numpy()), system.tensor(table["places"].to_numpy(dtype=float))
    picked = system.tensor((cells * len(sources) + columns)[wanted])
    impulse = np.zeros((system.precision.size, len(sources)))
    impulse[sources, np.arange(len(sources))] = 1
    change = system.tensor(impulse)

    def effects() -> Tensor:
        structure, values = system.precision.system()
        rows, cols = system.tensor(structure.rows), system.tensor(structure.cols)
        direct = change.index_add(0, rows, -values[:, None] * change.index_select(0, cols))
        total = system.precision.propagate(change) - change
        each = take(torch.stack([direct, total - direct, total]).flatten(1), picked)
        return (each.new_zeros(len(EFFECTS), len(table)).index_add(1, group, each) / counts).T.reshape(-1)

    table = table if "distance" in table else table.drop(columns="places")
    table = table.astype({name: str for name in ("source", "target") if name in table})
    return table.merge(pd.DataFrame({"effect": EFFECTS}), how="cross").join(system.estimate(effects, level))


def pulse(
    source: Source,
    at: Mapping[str, object] | None = None,
    *,
    size: float = 1.0,
    term: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The change in every latent value after `size` is added once to the exogenous variation `at` some values.

    `at` gives values by column. An ordered axis that it leaves out takes its first step, and a grid or a mesh with
    movement its middle. Any other mesh, a tree or an unordered axis without paths takes the change all along.
    """
    system = System(source, term)
    change = _change(system, system.origin(at), size)
    return system.precision.entries().join(system.estimate(lambda: system.precision.propagate(change), level))


def press(
    source: Source,
    at: Mapping[str, object] | None = None,
    *,
    size: float = 1.0,
    time: str | None = None,
    term: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """As `pulse`, but `size` is added again at every later step of the ordered axis `time`."""
    system = System(source, term)
    if time is None:
        time = system.ordered[0] if len(system.ordered) == 1 else None if system.fit is None else system.fit.model.time
    if time not in system.ordered:
        fix = f"Give `time`, one of: {', '.join(system.ordered)}." if system.ordered else "This has none. Use pulse."
        raise InputError(f"A press lasts along an ordered axis. {fix}")
    change = _change(system, system.origin(at), size, time)
    return system.precision.entries().join(system.estimate(lambda: system.precision.propagate(change), level))


def mean_squared_displacement(
    source: Source, at: Mapping[str, object] | None = None, *, term: str | None = None, level: float = 0.95
) -> pd.DataFrame:
    """How far a pulse D has spread at each time: Σ D distance² / Σ D over places, with Σ D as `total`.

    It grows in proportion to time under diffusion, and stays level under separable dynamics.
    """
    system = System(source, term)
    if not system.places:
        raise InputError("Displacement needs distances, but the paths run on no grid, graph or mesh.")
    origin = system.origin(at)
    # Along an axis without paths every level spreads alike.
    origin = {name: 0 for name, axis in system.axes.items() if axis is not system.variables} | origin
    change = _change(system, origin, 1.0)
    cells = system.reached(np.flatnonzero(change.cpu().numpy()))
    positions = system.positions(cells)
    squares = _distances(system, origin)[_place(system, positions)] ** 2
    others = {name: along for name, along in positions.items() if name not in system.places}
    slices = np.ravel_multi_index([np.zeros_like(cells), *others.values()], [1, *(system.axes[n].size for n in others)])
    _, first, group = np.unique(slices, return_index=True, return_inverse=True)
    areas = np.ones(len(cells))
    for name, place in system.places.items():
        # Vertices stand for unequal areas, here in units of that of the pulse's own.
        areas *= place.areas[positions[name]] / place.areas[origin[name]] if isinstance(place, Vertices) else 1
    cells_at, group_of, weights = (system.tensor(a) for a in (cells, group, np.stack([areas, areas * squares])))

    def moments() -> Tensor:
        spread = system.precision.propagate(change).index_select(0, cells_at)
        return spread.new_zeros(2, len(first)).index_add(1, group_of, weights * spread)

    table = system.labelled({name: along[first] for name, along in others.items()}).reindex(range(len(first)))
    table["total"] = moments()[0].cpu().numpy()
    table = table.join(system.estimate(lambda: torch.div(*moments().flip(0)), level))
    return table.assign(total=table["total"].mask(table["note"] != "")) if "note" in table else table


def _change(system: System, origin: dict[str, int], size: float, lasting: str | None = None) -> Tensor:
    if not math.isfinite(size):
        raise InputError(f"The size of the change must be a finite number, not {size}.")
    if (variables := system.variables) is not None and variables.name not in origin:
        raise InputError(f"Say which variable changes, as in at={variables.entries().iloc[0].to_dict()}.")
    change = np.zeros(system.shape)
    where = {name: slice(at, None if name == lasting else at + 1) for name, at in origin.items()}
    change[tuple(where.get(name, slice(None)) for name in system.axes)] = size
    return system.tensor(change.ravel())


def _loops(system: System, sources: np.ndarray) -> np.ndarray:
    """Whether a chain of paths leads from each of these values back to it."""
    block = components(system.precision.system()[0])
    return np.bincount(block)[block[sources]] > 1


def _distances(system: System, origin: dict[str, int]) -> np.ndarray:
    """To each combination of places. Rounded, so that equal distances on a grid group together."""
    squares = np.zeros(1)
    for name, graph in system.places.items():
        squares = np.add.outer(squares, graph.distances(origin[name]) ** 2).ravel()
    return np.array([float(f"{distance:.12g}") for distance in np.sqrt(squares)])


def _place(system: System, positions: dict[str, np.ndarray]) -> np.ndarray:
    return np.ravel_multi_index([positions[name] for name in system.places], [g.size for g in system.places.values()])


def _keys(system: System, origin: dict[str, int], cells: np.ndarray, sources: np.ndarray) -> pd.DataFrame:
    """How each of `cells` stands to its source."""
    positions, keys = system.positions(cells), pd.DataFrame(index=range(len(cells)))
    if (variables := system.variables) is not None:
        for name, along in (("source", system.positions(sources)), ("target", positions)):
            keys[name] = pd.Categorical.from_codes(along[variables.name], variables.levels.labels)
    for name, axis in system.axes.items():
        if name in system.ordered:
            keys["lag" if len(system.ordered) == 1 else f"lag_{name}"] = positions[name] - origin[name]
        elif name in system.travelled and name not in system.places and axis is not variables:
            keys = keys.join(system.labelled({name: positions[name]}))
    if system.places:
        keys["distance"] = _distances(system, origin)[_place(system, positions)]
    return keys
