import copy

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.conventions import under_conventions
from spatiotorch.nn.kernels.library import gpytorch

kernels, constraints, priors = gpytorch.kernels, gpytorch.constraints, gpytorch.priors
RNG = np.random.default_rng(0)
PLANE = pd.DataFrame(RNG.normal(size=(30, 2)), columns=["a", "b"])
PLANE["y"] = PLANE["a"] + PLANE["b"] + 0.1 * RNG.normal(size=30)


def model(kernel):
    return nn.LatentModel("y", nn.Gaussian(), {"gp": nn.GaussianProcess(["a", "b"], kernel)})


def length_scales(bounds):
    kernel = kernels.RBFKernel(ard_num_dims=2, lengthscale_constraint=bounds)
    with pytest.warns(st.ConvergenceWarning):
        return st.fit(model(kernel), PLANE, max_steps=8, progress=False).parameters.filter(like="length", axis=0)


def test_a_length_scale_stays_under_its_bound():
    assert length_scales(constraints.LessThan(0.5))["estimate"].between(0.45, 0.5).all()
    apart = constraints.Interval(torch.tensor([0.1, 1.0]), torch.tensor([0.5, 2.0]))
    a, b = length_scales(apart)["estimate"]
    assert 0.45 < a < 0.5
    assert 1.5 < b < 2


def test_a_run_of_the_first_format_keeps_its_unbounded_scale():
    with under_conventions(1):
        old = model(kernels.RBFKernel(lengthscale_constraint=constraints.LessThan(1.5))).setup(PLANE)
    assert isinstance(old["gp"].kernel.shape["length_scale"].constraint, nn.constraints.Real)


def test_a_prior_in_a_kernel_is_the_same_as_one_given_by_name():
    own = st.fit(model(kernels.RBFKernel(2, lengthscale_prior=priors.GammaPrior(3.0, 6.0))), PLANE, progress=False)
    named = st.fit(model(kernels.RBFKernel(2)), PLANE, priors={"length_scale": nn.priors.Gamma(3, 6)}, progress=False)
    assert own.objective == pytest.approx(named.objective, abs=1e-8)
    assert abs(own.objective - st.fit(model(kernels.RBFKernel(2)), PLANE, progress=False).objective) > 1


def test_a_prior_of_a_function_of_a_parameter_replaces_the_default():
    kernel = kernels.RBFKernel()
    kernel.lengthscale = 1.0
    kernel.register_prior("square", priors.NormalPrior(2.0, 0.5), lambda module: module.lengthscale**2)
    built = copy.deepcopy(model(kernel).setup(PLANE))
    built["gp"].species.variance.fix(1.0)
    built["gp"].kernel.shape["length_scale"].start(1.5)
    assert built.total_log_prior().item() == pytest.approx(stats.norm.logpdf(2.25, 2, 0.5))


class Deep(kernels.Kernel):
    def __init__(self):
        super().__init__()
        self.layer, self.base = torch.nn.Linear(2, 1, bias=False), kernels.RBFKernel()
        self.layer.weight.data = torch.tensor([[0.5, 0.25]])
        self.base.raw_lengthscale.requires_grad_(False)

    def forward(self, x1, x2, diag=False, **params):
        return self.base.forward(self.layer(x1), self.layer(x2), diag=diag)


def test_a_kernel_with_a_layer_is_a_dense_normal_and_learns_the_direction(tmp_path):
    rng = np.random.default_rng(1)
    rows = PLANE.assign(y=np.sin(2 * PLANE["a"] - PLANE["b"]) + 0.05 * rng.normal(size=30))
    start = {"variance": 2.0, "dispersion": 0.3}
    with pytest.warns(st.ConvergenceWarning):
        unfitted = st.fit(model(Deep()), rows, start=start, max_steps=0, standard_errors=False, progress=False)
    feature = (0.5 * rows["a"] + 0.25 * rows["b"]).to_numpy() / np.log(2)
    covariance = 2 * np.exp(-(np.subtract.outer(feature, feature) ** 2) / 2) + 0.09 * np.eye(30)
    assert unfitted.nll == pytest.approx(-stats.multivariate_normal.logpdf(rows["y"], cov=covariance))

    kernel = Deep()
    kernel.layer.weight.data = torch.tensor([[0.7, -0.2]])
    fit = st.fit(model(kernel), rows, progress=False)
    a, b = fit.parameters.filter(like="layer.weight", axis=0)["estimate"]
    assert a / b == pytest.approx(-2, abs=0.1)
    fit.save(tmp_path / "run")
    assert st.load(tmp_path / "run", model(Deep())).predict(rows)["estimate"].to_numpy() == pytest.approx(
        fit.predict(rows)["estimate"].to_numpy()
    )
