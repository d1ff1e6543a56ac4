"""A term whose likelihood has several optima, and which looks for starts near each before the fit begins."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from spatiotorch.nn.terms.base import Design, Term


@dataclass(frozen=True)
class WorkingResponse:
    """For each row: the term's part of the predictor at the mode, and there the slope and curvature of -log p(y)."""

    value: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


class MultiStartTerm(Term, ABC):
    """A fit tries each of `starts` briefly and goes on from the best. A fitted model does not search again."""

    has_searched: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("has_searched", torch.tensor(False))

    @abstractmethod
    def starts(self, design: Design, working: WorkingResponse) -> list[dict[str, Tensor]]:
        """Values for the term's `load_state_dict`, the most promising first; none to keep the present ones."""
