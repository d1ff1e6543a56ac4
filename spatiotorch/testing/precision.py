"""The contract of a precision. Each method is checked against the dense matrix of its `values`."""

from abc import ABC, abstractmethod

import pandas as pd
import torch
from torch import Tensor
from torch.testing import assert_close

from spatiotorch.nn.likelihoods.gaussian_student import Gaussian
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.terms.field import Field
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.testing.model import ModelContract, normal


class PrecisionContract(ModelContract, ABC):
    """Subclass it and give `make`, which returns a new precision of up to a few hundred values, and `table`."""

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """Some rows with the columns that the precision reads."""

    def test_values_make_a_positive_definite_matrix(self) -> None:
        precision, dense = self._dense()
        assert precision.values().shape == (precision.pattern.nnz,), "`values` must follow the pattern."
        assert precision.values().dtype == torch.float64, "`values` must be float64."
        assert torch.linalg.eigvalsh(dense)[0] > 0, "The matrix is not positive definite."

    def test_methods_equal_dense_algebra(self) -> None:
        precision, dense = self._dense()
        x, identity = normal(precision.size, 2), torch.eye(precision.size, dtype=torch.float64)
        assert_close(precision.logdet().detach(), torch.logdet(dense), rtol=1e-8, atol=1e-8)
        assert_close(precision.multiply(x).detach(), dense @ x)
        assert_close(dense @ precision.solve(x).detach(), x, rtol=1e-6, atol=1e-6)
        root = precision.colour(identity).detach()
        assert_close(root.T @ dense @ root, identity, rtol=1e-6, atol=1e-6)

    def test_rows_are_projected_one_by_one_from_the_listed_columns(self) -> None:
        precision, table = self._dense()[0], self.table()
        whole = precision.project(table).toarray()
        assert whole.shape == (len(table), precision.size), "`project` must give rows by values."
        assert len(precision.entries()) == precision.size, "`entries` must have a row for each value."
        assert precision.covers(table), "`covers` must hold for the rows of the set-up."
        some = table[list(dict.fromkeys(precision.columns))].iloc[::-2]
        assert_close(precision.project(some).toarray(), whole[::-2].copy())

    def _dense(self) -> tuple[Precision, Tensor]:
        precision: Precision = self._stirred().model["field"].precision.base  # type: ignore[assignment, union-attr]
        return precision, precision.pattern.to_dense(precision.values()).detach()

    def _model(self) -> tuple[LatentModel, pd.DataFrame]:
        table, terms = self.table(), {"fixed": Fixed("1"), "field": Field(self.make())}
        return LatentModel("response_", Gaussian(), terms), table.assign(response_=normal(len(table)).numpy())
