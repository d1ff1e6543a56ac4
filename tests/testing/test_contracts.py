"""Sound modules keep the contracts, and each kind of fault breaks one."""

import numpy as np
import pytest
import torch

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.testing import LikelihoodContract, PrecisionContract, TermContract
from tests.surveys import small_mesh, small_survey
from tests.user_modules import MeanAndSpread, Membrane, Multinomial, Trend, Years


class OnSurvey:
    def table(self):
        return small_survey(rows=60)


class TestMeanAndSpread(LikelihoodContract):
    make = MeanAndSpread


class TestMultinomial(LikelihoodContract):
    outcomes, make = (0, 1, 2), Multinomial


class TestYears(OnSurvey, PrecisionContract):
    make = Years


class TestMembrane(OnSurvey, PrecisionContract):
    def make(self):
        return Membrane(small_mesh())


class TestTrend(OnSurvey, TermContract):
    def make(self):
        return Trend(Membrane(small_mesh()))


class TestCoregionalisedMembrane(OnSurvey, TermContract):
    def make(self):
        return nn.CoregionalisedField(Membrane(small_mesh()), species="vessel", correlated=True)


class Unnormalised(MeanAndSpread):
    def log_prob(self, y, eta):
        return super().log_prob(y, eta) + 0.01


class WrongLogdet(Years):
    def logdet(self):
        return self.constant.sum()


class Detached(Years):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(2.0)

    def values(self):
        return self.constant * (self.weight.value + self.weight.value.detach())


class CentredLate(nn.Term):
    columns = ("depth",)

    def design(self, table):
        return nn.Design(data={"x": torch.tensor(table["depth"].to_numpy() - table["depth"].mean())})

    def forward(self, design, reads):
        return design.data["x"]


class RandomSetup(CentredLate):
    def setup(self, table):
        self.shift = np.random.default_rng().normal()

    def forward(self, design, reads):
        return design.data["x"] * (1 + abs(self.shift))


@pytest.mark.parametrize(
    ("contract", "module", "test"),
    [
        (LikelihoodContract, Unnormalised, "test_density_sums_to_one_and_gives_the_moments"),
        (PrecisionContract, WrongLogdet, "test_methods_equal_dense_algebra"),
        (PrecisionContract, WrongLogdet, "test_likelihood_equals_dense_calculation"),
        (PrecisionContract, Detached, "test_gradient_of_likelihood_equals_finite_differences"),
        (TermContract, CentredLate, "test_rows_are_predicted_one_by_one_from_the_listed_columns"),
        (TermContract, RandomSetup, "test_fit_saves_and_loads"),
    ],
)
def test_a_fault_is_caught(contract, module, test):
    with pytest.raises((AssertionError, st.InputError)):
        getattr(type("Case", (OnSurvey, contract), {"make": module})(), test)()
