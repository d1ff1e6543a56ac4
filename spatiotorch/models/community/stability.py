"""The long run of x[t + 1] = a + C x[t] + e, with C = I + B and e ~ N(0, Σ), at a site of mean productivity.

    equilibrium = -B⁻¹ a,    V = C V Cᵀ + Σ,    resilience = -log max |eigenvalue of C|,    reactivity = -tr Σ / tr V.

These exist only if every eigenvalue of C lies inside the unit circle, which needs full rank. The reactivity is that of
Ives and others (2003): near -1 a disturbed community comes straight back, and near 0 it barely does.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.analysis.zero_terms import INTERVAL, emptied
from spatiotorch.models.community.matrix import decomposition, on_bound, zero_process
from spatiotorch.models.community.term import Community, estimated
from spatiotorch.results.fit import Fit

NEUTRAL = 1e-8  # a modulus this close to 1 is 1


@dataclass(frozen=True)
class Stability:
    """
    Attributes:
        is_stable: whether the community has an equilibrium and a stationary distribution.
        statement: what exists and what does not, in words.
        table: a row for each `quantity` and `species`, with `estimate`, `se`, `lower`, `upper` and a `note`. What does
            not exist has an empty estimate and the note "does not exist".
        covariance: the stationary covariance V among the species' log densities, or None.
    """

    is_stable: bool
    statement: str
    table: pd.DataFrame
    covariance: pd.DataFrame | None


def stability(fit: Fit, *, level: float = 0.95) -> Stability:
    """The equilibrium, stationary variance, resilience and reactivity, where they exist.

    Where some axes are unregulated it gives instead the `regulated_resilience`, of the other axes alone, and each
    species' `drift`: the change of log density per step that is left when those have settled.
    """
    term = Community(fit)
    species, rank = term.species, term.rank
    values, vectors = decomposition(term)
    regulated = slice(len(values) - rank, None)
    settles = bool((np.abs(1 + values[regulated]) < 1 - NEUTRAL).all())
    is_stable, long_run = settles and rank == len(values), _LongRun(term, values[regulated], vectors, regulated)
    lacking = dict.fromkeys(["equilibrium", "drift"] * (not term.has_productivity), "productivity")
    lacking |= dict.fromkeys(["stationary_variance", "reactivity"] * (not term.has_process), "process covariance")

    def rows(quantity: str, function: Callable[[], Tensor], exists: bool, each: bool, log: bool) -> pd.DataFrame:
        keys = pd.DataFrame({"quantity": quantity, "species": pd.Series(species if each else [None], dtype=object)})
        if exists and quantity not in lacking:
            return keys.join(estimated(fit, function, level, log=log))
        note = f"'{term.term}' gives no {lacking[quantity]}" if exists else "does not exist"
        return keys.assign(estimate=np.nan, se=np.nan, lower=np.nan, upper=np.nan, note=note)

    parts = [
        rows("equilibrium", long_run.equilibrium, is_stable, True, False),
        rows("stationary_variance", lambda: long_run.covariance().diagonal(), is_stable, True, True),
        rows("resilience", long_run.resilience, is_stable, False, False),
        rows("reactivity", long_run.reactivity, is_stable, False, False),
    ]
    if settles and not is_stable:
        parts += [rows("regulated_resilience", long_run.resilience, True, False, False)] if rank else []
        parts.append(rows("drift", long_run.drift, True, True, False))
    table, no_noise = pd.concat(parts, ignore_index=True), zero_process(fit).reason() if is_stable else ""
    of_noise = table["quantity"].isin(["stationary_variance", "reactivity"])
    table = emptied(table, np.where(of_noise, no_noise, ""), ["estimate", *INTERVAL])
    covariance = None
    if is_stable and term.has_process and not no_noise:
        covariance = pd.DataFrame(long_run.covariance().tolist(), index=species, columns=species)
    statement = _statement(len(values), rank, settles, bool(on_bound(term, values[regulated]).any()), fit.converged)
    if no_noise:
        statement += f" The stationary variance and the reactivity are empty, because {no_noise}."
    return Stability(is_stable, f"{statement} {term.caveat}".strip(), table, covariance)


class _LongRun:
    """Functions of the term's present parameters. The arrays are its eigenanalysis at the estimate."""

    def __init__(self, term: Community, values: np.ndarray, vectors: np.ndarray, regulated: slice) -> None:
        self._term, self._values = term, values
        self._right, self._left = vectors[:, regulated], np.linalg.pinv(vectors)[regulated]
        self._fitted = term.interactions().detach()

    def equilibrium(self) -> Tensor:
        matrix = self._term.interactions()
        return -torch.linalg.solve(matrix, self._term.productivity())

    def covariance(self) -> Tensor:
        matrix, covariance = self._term.interactions(), self._term.process()
        carried = matrix + torch.diag(torch.ones_like(matrix[0]))
        # Each round doubles the number of terms of Σ + C Σ Cᵀ + C² Σ C²ᵀ + ...
        for _ in range(40):
            covariance, carried = covariance + carried @ covariance @ carried.T, carried @ carried
        return covariance

    def resilience(self) -> Tensor:
        slowest = np.abs(1 + self._values).argmax()
        kept = 1 + self._values[slowest]
        slope = self._fitted.new_tensor((np.outer(self._left[slowest], self._right[:, slowest]) / kept).real)
        return -np.log(abs(kept)) - (slope * (self._term.interactions() - self._fitted)).sum()

    def reactivity(self) -> Tensor:
        return -self._term.process().diagonal().sum() / self.covariance().diagonal().sum()

    def drift(self) -> Tensor:
        """The part of the productivity that lies in the null space of B, along its columns."""
        matrix, rank = self._term.interactions(), len(self._values)
        productivity = self._term.productivity()
        columns, _, rows = (part.to(matrix.device) for part in torch.linalg.svd(self._fitted.cpu()))
        # These span B's columns and rows, at the estimate and near it.
        right, left = matrix @ rows[:rank].T, columns[:, :rank].T @ matrix
        return productivity - right @ torch.linalg.solve(left @ right, left @ productivity)


def _statement(size: int, rank: int, settles: bool, is_bounded: bool, converged: bool) -> str:
    missing = "has no equilibrium, stationary variance, resilience or reactivity."
    if not settles:
        text = f"A disturbance along one of the regulated axes does not die away, so the community {missing}"
    elif rank < size:
        text = f"{size - rank} of the {size} axes {'follows' if size - rank == 1 else 'follow'} a random walk, so the "
        text += f"community {missing}"
    else:
        text = "Every axis is regulated, so the community has an equilibrium and a stationary distribution."
    if is_bounded and settles:
        text += " An eigenvalue lies on its bound, so the bound rather than the data sets these values."
    return text if converged else f"{text} The fit did not converge: do not rely on these numbers."
