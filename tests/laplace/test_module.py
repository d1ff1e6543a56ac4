import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as some
from scipy import stats

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.laplace.parameter_vector import ParameterVector
from tests.laplace.cases import MODELS, make_case
from tests.laplace.oracle import dense_laplace, dense_precision
from tests.surveys import small_model, small_survey


def jiggled(model, seed):
    vector = ParameterVector(model)
    vector.set(vector.get() + 0.2 * torch.randn(len(vector), generator=torch.Generator().manual_seed(seed)).double())
    return vector


def assert_gradient_matches_differences(laplace, vector):
    gradient, theta = vector.gradient(laplace()), vector.get()
    differences = []
    with torch.no_grad():
        for step in 1e-5 * torch.eye(len(vector), dtype=torch.float64):
            vector.set(theta + step)
            above = laplace()
            vector.set(theta - step)
            differences.append(float(above - laplace()) / 2e-5)
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=2e-6)


@pytest.mark.parametrize("name", MODELS)
def test_value_and_mode_match_dense_algebra(name):
    case = make_case(name)
    jiggled(case.model, 1)
    laplace = st.Laplace(case.model, case.table)
    value = laplace().item()
    mode = torch.cat(list(laplace.engine.latent().values()))
    nll, dense_mode, _ = dense_laplace(case.joint, mode + 0.01)
    assert value == pytest.approx(nll, abs=1e-8)
    np.testing.assert_allclose(mode, dense_mode, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=2)
@given(seed=some.integers(0, 1000))
def test_gradient_matches_finite_differences(name, seed):
    case = make_case(name, seed)
    assert_gradient_matches_differences(st.Laplace(case.model, case.table), jiggled(case.model, seed))


def test_exact_observations_have_the_normal_density():
    table = pd.DataFrame({"year": [1, 2, 4, 7, 8], "y": [0.3, 1.1, -0.4, 0.9, 2.0], "z": [1.0, 2.0, 1.5, 0.5, 3.0]})
    field = nn.Field(nn.AR1("year"), by="z")
    laplace = st.Laplace(nn.LatentModel("y", nn.Exact(), {"fixed": nn.Fixed("1"), "series": field}), table)
    vector = jiggled(laplace.model, 2)
    seen, z = table["year"].to_numpy() - 1, table["z"].to_numpy()
    covariance = torch.linalg.inv(dense_precision(field)).detach().numpy()[np.ix_(seen, seen)] * np.outer(z, z)
    mean = np.full(5, laplace.model["fixed"].coefficients.value.item())
    assert laplace().item() == pytest.approx(-stats.multivariate_normal(mean, covariance).logpdf(table["y"]), abs=1e-10)
    assert_gradient_matches_differences(laplace, vector)


def test_exact_observations_cannot_repeat():
    table = pd.DataFrame({"year": [1, 2, 2], "y": [0.3, 1.1, -0.4]})
    with pytest.raises(st.InputError, match="more than once"):
        st.Laplace(nn.LatentModel("y", nn.Exact(), {"series": nn.Field(nn.AR1("year"))}), table)()


def test_a_loose_mode_still_gives_an_accurate_value():
    case = make_case("tweedie")
    loose, tight = st.Laplace(case.model, case.table), st.Laplace(case.model, case.table)
    loose.tolerance = 1e-4
    assert loose().item() == pytest.approx(tight().item(), abs=1e-4)


def test_priors_join_the_objective_with_their_jacobian():
    model = small_model().setup(table := small_survey())
    laplace = st.Laplace(model, table)
    plain = laplace().item()
    model["spatial"].sd.priors[None] = nn.priors.HalfNormal(2.0)
    sd = model["spatial"].sd.value.item()
    assert laplace().item() == pytest.approx(plain - stats.halfnorm(scale=2).logpdf(sd) - np.log(sd), abs=1e-8)
    assert laplace.nll.item() == pytest.approx(plain, abs=1e-8)


def test_second_derivatives_are_refused_rather_than_wrong():
    laplace = st.Laplace(small_model(), small_survey())
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(laplace(), list(laplace.parameters()), create_graph=True)


def test_lower_precision_is_refused():
    with pytest.raises(st.InputError, match="float64"):
        st.Laplace(small_model(), small_survey()).float()()
