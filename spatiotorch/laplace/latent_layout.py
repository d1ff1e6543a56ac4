"""Where each term's values lie in the latent vector.

The vector has the `size` latent values proper, term by term, and then the terms' summaries, `summaries @ u`. Carrying
the summaries along keeps every design matrix sparse.
"""

import numpy as np
import torch
from torch import Tensor

from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.terms.base import Summaries, Term


class Layout:
    def __init__(self, model: LatentModel) -> None:
        self.model = model
        self.blocks: list[tuple[str, Term, Precision, slice]] = []
        self._places: list[tuple[Term | Summaries, slice]] = []
        end = 0
        for slot in model.slots:
            if (precision := slot.term.precision) is not None:
                place = slice(end, end := end + precision.size)
                self.blocks.append((slot.name, slot.term, precision, place))
                self._places.append((slot.term, place))
        self.size = end
        weights = [np.zeros((0, self.size))]
        for summaries in (summaries for slot in model.slots for summaries in slot.term.summaries()):
            self._places.append((summaries, slice(end, end := end + len(summaries.weights))))
            weights.append(np.zeros((len(summaries.weights), self.size)))
            weights[-1][:, self.place(summaries.term)] = summaries.weights
        self.full_size = end
        self.summaries = torch.as_tensor(np.concatenate(weights), device=model.device)

    def place(self, source: Term | Summaries) -> slice:
        for known, place in self._places:
            if known is source:
                return place
        raise LookupError(f"A design uses the latent values of a {type(source).__name__} that has none in this model.")

    def with_summaries(self, u: Tensor) -> Tensor:
        """The full vector, or full columns, from the latent values proper."""
        return u if self.full_size == self.size else torch.cat([u, self.summaries @ u])

    def split(self, u: Tensor) -> dict[str, Tensor]:
        """Each term's latent values, by the term's name."""
        return {name: u[place] for name, _, _, place in self.blocks}

    def mean(self) -> Tensor | None:
        """The prior mean of the full vector; None if it is zero."""
        means = [term.latent_mean() for _, term, _, _ in self.blocks]
        if all(mean is None for mean in means):
            return None
        sizes = [precision.size for _, _, precision, _ in self.blocks]
        parts = [self.summaries.new_zeros(n) if mean is None else mean for mean, n in zip(means, sizes, strict=True)]
        return self.with_summaries(torch.cat(parts))
