"""A likelihood for each group of rows: log p(y_i | eta_i) = log p_g(y_i | eta_i), where g is the group of row i.

The extras are "group", each row's position in `members`, and every member's own extras under the prefix
"member<position>_", padded with zeros to all rows. So any subset of rows may be taken from them.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast, final

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.messages import listing
from spatiotorch.nn.likelihoods.base import Likelihood
from spatiotorch.tables import Levels, describe_rows
from spatiotorch.tables import column as cells_of

_Part = tuple[Likelihood, Tensor, dict[str, Tensor]]


@final
class ByGroup(Likelihood):
    """A different family, or separate parameters, for each species, gear or survey.

    Args:
        column: the column that names each row's group.
        likelihoods: a likelihood for each of its levels. All need the same number of predictors.
    """

    def __init__(self, column: str, likelihoods: Mapping[Any, Likelihood]) -> None:
        super().__init__()
        if not isinstance(likelihoods, Mapping) or not likelihoods:
            raise InputError(f"ByGroup needs a mapping from each level of {column!r} to its likelihood.")
        for label, member in likelihoods.items():
            if not isinstance(member, Likelihood):
                raise InputError(f"{label!r} needs a likelihood, such as nn.Poisson(), but got {member!r}.")
        (first_label, first), *others = likelihoods.items()
        for label, member in others:
            pair = f"{type(first).__name__} (for {first_label!r}) and {type(member).__name__} (for {label!r})"
            if len(member.predictors) != len(first.predictors):
                raise InputError(f"{pair} have different numbers of predictors. Use two-part families for all or none.")
            if member.offset_predictor != first.offset_predictor:
                raise InputError(f"{pair} put an offset in different predictors. Use one kind of two-part family.")
        self.column = column
        self._levels = Levels(pd.DataFrame({column: list(likelihoods)}, dtype=object), column, order=list(likelihoods))
        self.labels = self._levels.labels
        self.members = torch.nn.ModuleList(likelihoods.values())
        self.predictors, self.offset_predictor = first.predictors, first.offset_predictor
        self.separable = all(member.separable for member in likelihoods.values())
        self._row_axis = -1 if len(self.predictors) == 1 else -2

    @property
    def _members(self) -> list[Likelihood]:
        return cast(list[Likelihood], list(self.members))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([self.column, *(name for member in self._members for name in member.columns)]))

    def _codes(self, table: pd.DataFrame) -> np.ndarray:
        codes = self._levels.codes(table, unknown="allow")
        if (unknown := codes < 0).any():
            found = listing([repr(str(cell)) for cell in cells_of(table, self.column)[unknown].unique()])
            raise InputError(
                f"Column {self.column!r} holds {found} in {describe_rows(table, unknown)}, but there are families only "
                f"for {', '.join(self.labels)}. Give a family for every level, or leave those rows out."
            )
        return codes

    def setup(self, table: pd.DataFrame) -> None:
        codes = self._codes(table)
        for code, label in enumerate(self.labels):
            if code not in codes:
                raise InputError(
                    f"There is a family for {label!r}, but column {self.column!r} has no such rows. "
                    "Check the spelling, or remove that family."
                )
        for member, positions in self._sharing().items():
            member.setup(table[np.isin(codes, positions)])

    def _sharing(self) -> dict[Likelihood, list[int]]:
        """Groups that were given the very same likelihood share its parameters, and are handled as one."""
        positions: dict[Likelihood, list[int]] = {}
        for code, member in enumerate(self._members):
            positions.setdefault(member, []).append(code)
        return positions

    def extras(self, table: pd.DataFrame, *, observed: bool = True) -> dict[str, Tensor]:
        codes = self._codes(table)
        extras = {"group": torch.tensor(codes)}
        for member, positions in self._sharing().items():
            if (rows := np.isin(codes, positions)).any():
                for name, values in member.extras(table[rows], observed=observed).items():
                    padded = values.new_zeros(len(table), *values.shape[1:])
                    padded[torch.from_numpy(rows)] = values
                    extras[f"member{positions[0]}_{name}"] = padded
        return extras

    def _split(self, extra: Mapping[str, Tensor]) -> Iterator[_Part]:
        """Each member that has rows, with their positions and its own extras."""
        if "group" not in extra:
            raise InputError("ByGroup needs each row's group: pass `**likelihood.extras(table)`.")
        group, covered = extra["group"], 0
        for member, (first, *others) in self._sharing().items():
            mask = group == first
            for code in others:
                mask |= group == code
            rows, prefix = mask.nonzero()[:, 0], f"member{first}_"
            covered += len(rows)
            if len(rows) or not len(group):
                yield member, rows, {k.removeprefix(prefix): v[rows] for k, v in extra.items() if k.startswith(prefix)}
        if covered != len(group):
            raise InputError("These extras hold groups that this ByGroup lacks: take them from its own `extras`.")

    def _each(
        self, method: str, extra: Mapping[str, Tensor], y: Tensor | None, eta: Tensor | None, *more: Any
    ) -> tuple[list[Any], Callable[[Sequence[Tensor], int], Tensor]]:
        """Each member's result of `method` on its rows, and a function that puts such results back in row order."""
        results, order = [], []
        given = [(values, axis) for values, axis in ((y, -1), (eta, self._row_axis)) if values is not None]
        for member, rows, own in self._split(extra):
            if wrong := [values.shape[axis] for values, axis in given if values.shape[axis] != len(extra["group"])]:
                raise InputError(f"Got {wrong[0]} rows of values, but extras for {len(extra['group'])} rows.")
            arguments = [values.index_select(axis, rows) for values, axis in given]
            results.append(getattr(member, method)(*arguments, *more, **own))
            order.append(rows)

        def merge(parts: Sequence[Tensor], axis: int) -> Tensor:
            joined = torch.cat(list(parts), axis)
            return torch.empty_like(joined).index_copy(axis, torch.cat(order), joined)

        return results, merge

    def _by_row(self, method: str, extra: Mapping[str, Tensor], y: Tensor | None, eta: Tensor | None) -> Tensor:
        results, merge = self._each(method, extra, y, eta)
        return merge(results, -1)

    def check(self, table: pd.DataFrame, name: str, y: np.ndarray, extras: Mapping[str, Tensor]) -> None:
        for member, rows, own in self._split(extras):
            positions = rows.cpu().numpy()
            try:
                member.check(table.iloc[positions], name, np.asarray(y)[positions], own)
            except InputError as error:
                labels = " or ".join(repr(self.labels[code]) for code in self._sharing()[member])
                raise InputError(f"Where {self.column!r} is {labels}: {error}") from error

    def degenerate(self, y: Tensor, **extra: Tensor) -> str | None:
        # An intercept that several groups share is held in place unless they all pull it the same way.
        reasons = set(self._each("degenerate", extra, y, None)[0])
        return reasons.pop() if len(reasons) == 1 else None

    def start(self, y: Tensor, **extra: Tensor) -> Tensor:
        results, merge = self._each("start", extra, y, None)
        return merge(results, 0)

    def predictor_scale(self, y: Tensor, **extra: Tensor) -> float:
        scales = self._each("predictor_scale", extra, y, None)[0]
        return math.exp(sum(map(math.log, scales)) / len(scales))

    def scales(self, y: Tensor, **extra: Tensor) -> Tensor:
        """The `predictor_scale` of each row's group."""
        scales = torch.ones_like(y)
        for member, rows, own in self._split(extra):
            scales[rows] = member.predictor_scale(y[rows], **own)
        return scales

    def log_prob(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        return self._by_row("log_prob", extra, y, eta)

    def kernel(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        return self._by_row("kernel", extra, y, eta)

    def normaliser(self, y: Tensor, **extra: Tensor) -> Tensor:
        return self._by_row("normaliser", extra, y, None)

    def derivatives(self, y: Tensor, eta: Tensor, **extra: Tensor) -> tuple[Tensor, Tensor]:
        results, merge = self._each("derivatives", extra, y, eta)
        gradients, curvatures = zip(*results, strict=True)
        axis = eta.dim() + self._row_axis
        return merge(gradients, axis), merge(curvatures, axis)

    def mean(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return self._by_row("mean", extra, None, eta)

    def density(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return self._by_row("density", extra, None, eta)

    @property
    def _has_log_interval(self) -> bool:
        return any(member._has_log_interval for member in self._members)

    def variance(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return self._by_row("variance", extra, None, eta)

    def cdf(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        return self._by_row("cdf", extra, y, eta)

    def cdf_below(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        return self._by_row("cdf_below", extra, y, eta)

    def sample(self, eta: Tensor, generator: torch.Generator, **extra: Tensor) -> Tensor:
        results, merge = self._each("sample", extra, None, eta, generator)
        return merge(results, -1)
