import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.errors import InputError, TooLargeError
from spatiotorch.laplace.parameter_vector import ParameterVector
from tests.joint_gp_cases import joint_model, small_counts, stirred, written_out
from tests.stand_in import StandIn
from tests.surveys import quiet_fit, small_mesh


def terms(kind=nn.GaussianProcess, **options):
    return {
        "effort": nn.Offset("log(effort)"),
        "intercept": kind([], "constant", species="species", variance=10),
        "depth": kind("depth", species="species", **options),
        "space": kind(["x", "y"], "matern32", species="species", only=["ling", "cod"]),
    }


def singular(kind):
    """K has a rank of at most 12, and the basis is exact."""
    return {
        "effort": nn.Offset("log(effort)"),
        "fixed": nn.Fixed("1 + x"),
        "depth": kind("depth", "quadratic", species="species", correlated=True),
        "bottom": kind("bottom", "categorical", species="species", only=["hake", "ling"]),
    }


MODELS = {
    "correlated": lambda: joint_model(terms(correlated=True), nn.NegativeBinomial2()),
    "independent": lambda: joint_model(terms()),
    "factors": lambda: joint_model(terms(factors=2), nn.Binomial("effort"), "hits"),
    "singular": lambda: joint_model(singular(nn.GaussianProcess), weights="x > 1"),
    "gaussian": lambda: joint_model({"depth": nn.GaussianProcess("depth")}, nn.Gaussian(), "size"),
    "student": lambda: joint_model({"depth": nn.GaussianProcess("depth", species="species")}, nn.StudentT(), "size"),
}


def prior_of(model, left, right):
    return sum(written_out(term, left, right) for term in model.terms if isinstance(term, nn.GaussianProcess))


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_value_gradient_and_predictions_agree_with_plain_algebra(name, shared):
    table = small_counts(shared=shared)
    model = stirred(MODELS[name](), table)
    if name == "student":
        model.likelihood.dispersion.start(0.15)
    laplace, vector = st.Laplace(model, table), ParameterVector(model)
    gradient = vector.gradient(laplace())
    assert laplace.engine.joint.blocks.by_species == (name in ("independent", "student"))
    posterior = laplace.engine.posterior(vector, torch.zeros(len(vector), 0, dtype=torch.float64))

    data, prior = model.observe(table), prior_of(model, table, table)
    process = sum(posterior.latent.values()).numpy()
    predictor = posterior.predictors(table, uncertainty="none")[0][:, 0].requires_grad_()
    cost = -model.likelihood.log_prob(data.y, predictor, **data.extras) * (1 if data.weights is None else data.weights)
    (slope,) = torch.autograd.grad(cost.sum(), predictor, create_graph=True)
    curvature, weights = torch.autograd.grad(slope.sum(), predictor)[0].numpy(), -slope.detach().numpy()
    assert (curvature < 0).any() == (name == "student")
    np.testing.assert_allclose(prior @ weights, process, atol=1e-5)
    inner = np.eye(len(table)) + curvature[:, None] * prior
    nll = cost.sum().item() + weights @ process / 2 + np.linalg.slogdet(inner)[1] / 2
    assert laplace.nll.item() == pytest.approx(nll, abs=1e-6)

    new = small_counts(30, seed=1).replace({"bottom": {"mud": "clay"}})
    cross, names = prior_of(model, new, table), list(posterior.latent)
    mean, variance = posterior.predictors(new, uncertainty="latent", terms=names, memory_mb=1e-3)
    covariance = prior_of(model, new, new) - cross @ np.linalg.solve(inner, curvature[:, None] * cross.T)
    np.testing.assert_allclose(mean[:, 0], cross @ weights, atol=1e-5)
    np.testing.assert_allclose(variance[:, 0, 0], covariance.diagonal(), atol=1e-7)

    theta, direction = vector.get(), torch.tensor(np.random.default_rng(1).normal(size=len(vector)))
    ends = []
    with torch.no_grad():
        for sign in (1, -1):
            vector.set(theta + sign * 1e-4 * direction)
            ends.append(laplace().item())
    assert (gradient @ direction).item() == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=1e-4, abs=1e-4)


def test_the_sparse_engine_gives_the_same_fit_where_its_basis_is_exact():
    table, grid = small_counts(), small_counts(25, seed=1).replace({"bottom": {"mud": "clay"}})
    models = [joint_model(singular(kind), nn.NegativeBinomial2()) for kind in (nn.GaussianProcess, nn.BasisProcess)]
    dense, sparse = (quiet_fit(model, table) for model in models)
    assert dense.objective == pytest.approx(sparse.objective, abs=1e-6)
    for result in (
        lambda fit: fit.parameters.sort_index(),
        lambda fit: fit.predict(grid, se=True, memory_mb=1e-3),
        lambda fit: fit.predict(grid, se=True, terms=["fixed"]),
        lambda fit: st.abundance_index(fit, grid),
    ):
        pd.testing.assert_frame_equal(result(dense), result(sparse), rtol=3e-3, atol=1e-4)

    part = dense.predict(se=True, terms=["depth"])
    np.testing.assert_allclose(dense.derive(lambda latent: latent["depth"][:5]).se, part["link_se"][:5], rtol=1e-4)
    np.testing.assert_allclose(dense.posterior.latent_se("depth"), part["link_se"], rtol=1e-6)
    draws = dense.posterior.sample_predictors(grid[:9], 20_000, torch.Generator().manual_seed(0), parameters=True)
    np.testing.assert_allclose(draws[..., 0].std(0), dense.predict(grid[:9], se=True)["link_se"], rtol=0.03)


def test_uncertainty_of_the_parameters_is_that_of_moving_them():
    table, new = small_counts(), small_counts(5, seed=1)
    model = stirred(MODELS["correlated"](), table)
    laplace, vector = st.Laplace(model, table), ParameterVector(model)
    root, theta = torch.tensor(np.random.default_rng(0).normal(size=(len(vector), 1))), vector.get()
    posterior = laplace.engine.posterior(vector, root)
    added = posterior.predictors(new)[1] - posterior.predictors(new, uncertainty="latent")[1]
    ends = []
    for sign in (1, -1):
        vector.set(theta + sign * 1e-3 * root[:, 0])
        ends.append(laplace.engine.posterior(vector, root).predictors(new, uncertainty="none")[0])
    np.testing.assert_allclose(added[:, 0].sqrt(), (ends[0] - ends[1]).abs() / 2e-3, rtol=1e-3, atol=1e-4)


def test_leave_one_out_agrees_with_finding_the_latent_values_again():
    table = small_counts(8)
    fit = quiet_fit(joint_model(terms(correlated=True)), table, standard_errors=False)
    quick, slow = st.leave_one_out(fit), st.cross_validate(fit, np.arange(len(table)), refit=False)
    np.testing.assert_allclose(quick.rows["log_density"], slow.rows["log_density"], atol=0.06)
    assert quick.log_density == pytest.approx(slow.log_density, abs=0.01)


@pytest.mark.parametrize("scalable", [False, True])
def test_models_survive_copying_and_fit_on_another_device(scalable):
    table, kind = small_counts(8), nn.BasisProcess if scalable else nn.GaussianProcess
    chosen = {"fixed": nn.Fixed("1"), "depth": kind("depth", species="species", correlated=True, only=["cod", "hake"])}
    if scalable:
        chosen["space"] = nn.CoregionalisedField(nn.Matern(small_mesh()), species="species", only=["ling"])
    fit = quiet_fit(joint_model(chosen), table)
    with StandIn() as stand_in:
        model = pickle.loads(pickle.dumps(copy.deepcopy(fit.model)))
        predicted = st.fit(model, table, device=stand_in.device, progress=False).predict(se=True)
    pd.testing.assert_frame_equal(predicted, fit.predict(se=True), rtol=1e-3, atol=1e-4)


def test_independent_blocks_work_on_another_device():
    table = small_counts(6)
    model = stirred(MODELS["independent"](), table)
    expected = st.Laplace(model, table)().item()
    with StandIn() as stand_in:
        assert st.Laplace(model.to(stand_in.device), table)().item() == pytest.approx(expected)


def test_what_the_dense_engine_cannot_do_is_refused_with_a_way_out():
    table = small_counts()
    with pytest.raises(InputError, match=r"'field' has sparse latent values.*BasisProcess"):
        st.Laplace(joint_model(terms() | {"field": nn.Field(nn.IID("bottom"))}), table)()
    with pytest.raises(InputError, match="not fitted by REML"):
        st.Laplace(joint_model(terms() | {"fixed": nn.Fixed("x")}).setup(table, reml=True), table)()
    many = table.sample(200_000, replace=True, random_state=0)
    with pytest.raises(TooLargeError, match=r"200,000 rows needs about .* `scalable: true`"):
        st.Laplace(joint_model({"depth": nn.GaussianProcess("depth")}), many)()
