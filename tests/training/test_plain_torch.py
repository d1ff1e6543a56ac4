"""Fits beside plain torch and Python: bare parameters, closures and pickles."""

import pickle

import numpy as np
import pytest
import torch

import spatiotorch as st
from spatiotorch import nn
from tests.surveys import quiet_fit, small_grid, small_model, small_survey


class Level(nn.Term):
    """An intercept whose part of the predictor is a view of its parameter."""

    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.zeros(1, dtype=torch.float64))

    def design(self, table):
        return nn.Design(data={"rows": torch.zeros(len(table), dtype=torch.float64)})

    def forward(self, design, reads):
        return self.level.expand(len(design.data["rows"]))


@pytest.mark.parametrize("other", [lambda: nn.GaussianProcess("x"), lambda: small_model()["spatial"]])
def test_a_view_of_a_parameter_has_the_error_of_an_ordinary_intercept(other):
    table = small_survey(rows=90)
    bare, usual = (
        quiet_fit(nn.LatentModel("count", nn.Poisson(), {"mean": mean, "other": other()}), table)
        for mean in (Level(), nn.Fixed("1"))
    )
    assert bare.derive(lambda _: bare.model["mean"].level).se.item() == pytest.approx(
        usual.parameters["se"].iloc[0], rel=1e-3
    )
    for terms in (None, ["mean"]):
        errors = [fit.predict(small_grid(), se=True, terms=terms)["link_se"] for fit in (bare, usual)]
        np.testing.assert_allclose(*errors, rtol=1e-3)


def test_a_closure_that_changes_the_objective_gets_no_hessian():
    laplace = st.Laplace(small_model(), small_survey())
    optimizer = st.InformationNewton(laplace)

    def penalised():
        optimizer.zero_grad()
        value = laplace() + laplace.model["fixed"].coefficients.value.square().sum()
        value.backward()
        return value

    optimizer.step(penalised)
    with pytest.raises(st.InputError, match="as a prior"):
        [optimizer.step(penalised) for _ in range(100)]


def test_a_pickled_fit_holds_its_factor_once_and_predicts_alike():
    fit = quiet_fit(small_model(), small_survey(years=range(2000, 2030)), standard_errors=False)
    factor = fit.posterior.mode.covariance._factor
    assert len(pickle.dumps(factor)) - len(pickle.dumps(factor._plan)) < 1.2 * factor._factor.nbytes
    again = pickle.loads(pickle.dumps(fit))
    errors = [one.posterior.predictors(fit.table, uncertainty="latent")[1] for one in (fit, again)]
    torch.testing.assert_close(*errors)
