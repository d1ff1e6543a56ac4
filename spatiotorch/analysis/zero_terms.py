"""Which terms, or which species' parts of them, are estimated as zero, and the emptying of what is derived from them.

A standard deviation of zero is held at a tiny floor, so the term's latent values still have a pattern. Anything that
ignores their size, such as a correlation or a cluster, would report that pattern as if the data had shown it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from spatiotorch.analysis.results import joined
from spatiotorch.messages import listing
from spatiotorch.nn.constraints import Scale
from spatiotorch.nn.interactions.base import host
from spatiotorch.nn.kernels.species import SpeciesCovariance
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.precisions.variables import Variables
from spatiotorch.nn.terms.base import Term
from spatiotorch.nn.terms.dynamics import Dynamics
from spatiotorch.results.fit import Fit

# The share of its typical size below which a standard deviation may be zero: twice the highest floor in use.
NEGLIGIBLE = 2e-3
INTERVAL = ("se", "lower", "upper")


@dataclass(frozen=True)
class ZeroParts:
    """
    Attributes:
        name: what a reader calls the term.
        whole: whether all of it is estimated as zero.
        labels: the species, variables or coefficients whose parts of it are.
    """

    name: str
    whole: bool
    labels: tuple[str, ...]

    def reason(self, *labels: object) -> str:
        """Why something derived from the term, or from these species' parts, is empty; "" if it need not be."""
        if self.whole:
            return f"{self.name} is estimated as zero"
        own = [label for label in dict.fromkeys(map(str, labels)) if label in self.labels]
        return f"{self.name} is estimated as zero for {listing(own)}" if own else ""


def zero_parts(fit: Fit, term: str) -> ZeroParts:
    """The parts of a term that have no variance. For community dynamics, those of the process errors."""
    found = [(labels, _is_zero(fit, sd, typical)) for labels, sd, typical in _deviations(fit, fit.model[term])]
    whole = bool(found) and all(zero.all() for _, zero in found)
    labels = [label for names, zero in found for label, is_zero in zip(names, zero, strict=False) if is_zero]
    return ZeroParts("the process error" if isinstance(fit.model[term], Dynamics) else f"'{term}'", whole, (*labels,))


def zero_productivity(fit: Fit, term: Dynamics) -> ZeroParts:
    """The species whose productivity is the same everywhere."""
    zero = _is_zero(fit, lambda: term.productivity_sd.value, _predictor_scale(fit))
    labels = [label for label, is_zero in zip(term.levels.labels, zero, strict=True) if is_zero]
    return ZeroParts("the variation of productivity", bool(zero.all()), (*labels,))


def emptied(table: pd.DataFrame, reasons: str | ArrayLike, columns: Sequence[str]) -> pd.DataFrame:
    """The table without these columns' values in the rows that have a reason, which goes in the column `note`."""
    texts = np.broadcast_to(np.asarray(reasons, dtype=object), len(table))
    if not (empty := texts != "").any():
        return table
    notes = table["note"] if "note" in table else [""] * len(table)
    blanked = {name: table[name].mask(empty) for name in columns}
    return table.assign(**blanked, note=[joined(*both) for both in zip(texts, notes, strict=True)])


def caption_unless_zero(caption: str, plain: str, zero: ZeroParts) -> str:
    """A caption that interprets a term, or a `plain` one with the reason if there is nothing to interpret."""
    if zero.whole:
        return f"{plain} There is no pattern to read, because {zero.reason()}."
    return f"{caption} Note that {zero.reason(*zero.labels)}." if zero.labels else caption


def _deviations(fit: Fit, term: Term) -> Iterator[tuple[Sequence[str], Callable[[], Tensor], np.ndarray | float]]:
    """Each set of the term's standard deviations: their labels, a function that gives them, and their typical size."""
    if isinstance(term, Dynamics):
        yield term.levels.labels, lambda: term.process().diagonal().sqrt(), _predictor_scale(fit)
        return
    counted: set[torch.nn.Module] = set()
    for module in term.modules():
        if module in counted:
            continue
        if isinstance(module, SpeciesCovariance):
            if module.factors is None and not module.variance.free.any():
                yield (), lambda: torch.ones(1), 1.0
            else:
                typical = _predictor_scale(fit) / getattr(getattr(term, "inputs", None), "magnitude", 1.0)
                yield module.labels or (), lambda m=module: m.loadings().norm(dim=1), typical  # type: ignore[misc]
        elif isinstance(module, Variables):
            yield module.levels.labels, lambda m=module: m._root().norm(dim=1), _starts_of(module)  # type: ignore[misc]
        elif isinstance(module, Parameter) and isinstance(scale := module.constraint, Scale) and scale.power == 1:
            labels = module.labels[0] if module.labels is not None and len(module.labels) == 1 else ()
            yield labels, module, _start(module)
        else:
            continue
        counted.update(module.modules())


def _start(sd: Parameter) -> np.ndarray:
    """The size that the data suggested, or that the user fixed."""
    assert isinstance(sd.constraint, Scale)
    return np.broadcast_to(10 * host(sd.constraint.unit), sd.raw.shape).ravel()


def _starts_of(variables: Variables) -> np.ndarray | float:
    if variables.sd is None or variables.sd.labels is None:
        return 0.0
    starts = dict(zip(variables.sd.labels[0], _start(variables.sd), strict=True))
    return np.array([starts[link.name] for link in variables.links if link.first == link.second])


def _predictor_scale(fit: Fit) -> float:
    observed = fit.model.observe(fit.table)
    return fit.model.likelihood.predictor_scale(observed.y, **observed.extras)


@torch.no_grad()
def _is_zero(fit: Fit, deviations: Callable[[], Tensor], typical: np.ndarray | float) -> np.ndarray:
    """Negligible, and not a small value that the data determine."""
    sd = host(deviations()).ravel().copy()
    if not (small := sd < NEGLIGIBLE * typical).any():
        return small
    # Steps of a whole standard error, because a standard deviation has no slope at zero.
    vector, squares = fit.posterior.vector, np.zeros_like(sd)
    with vector.restored() as values:
        for step in fit.posterior.root.T:
            vector.set(values + step)
            squares += (host(deviations()).ravel() - sd) ** 2
    spread = np.sqrt(squares)
    return small & ~((spread > 1e-3 * sd) & (spread < sd / 2))
