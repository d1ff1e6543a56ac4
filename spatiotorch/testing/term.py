"""The contract of a term."""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd
import torch
from torch.testing import assert_close

from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.nn.likelihoods.counts import Poisson
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.nn.terms.base import Term
from spatiotorch.nn.terms.field import Field
from spatiotorch.testing.model import ModelContract


class TermContract(ModelContract, ABC):
    """Subclass it and give `make`, which returns a new term with no `penalty`, and `table`."""

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """Some rows with the columns that the term reads."""

    def other_terms(self) -> dict[str, Term]:
        """New instances of any terms that yours connects to, by name."""
        return {}

    def test_rows_are_predicted_one_by_one_from_the_listed_columns(self) -> None:
        """A constant that is learnt in `design`, and not in `setup`, makes a prediction depend on the other rows."""
        laplace = self._stirred()
        laplace()
        vector, table = ParameterVector(laplace.model), laplace.table
        posterior = laplace.engine.posterior(vector, torch.zeros(len(vector), 0, dtype=torch.float64))
        some = table[list(laplace.model.columns)].iloc[::-3]
        whole, part = (posterior.predictors(rows, uncertainty="none")[0] for rows in (table, some))
        assert_close(part, whole.flip(0)[::3])

    def _model(self) -> tuple[LatentModel, pd.DataFrame]:
        table, terms = self.table(), {**self.other_terms(), "term": self.make(), "group": Field(IID("group_"))}
        counts = np.random.default_rng(0).poisson(3, len(table))
        return LatentModel("response_", Poisson(), terms), table.assign(
            response_=counts, group_=np.arange(len(table)) % 4
        )
