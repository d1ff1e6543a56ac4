import pytest
import torch
from torch.testing import assert_close

from spatiotorch.errors import InputError
from spatiotorch.nn.likelihoods.base import Likelihood
from spatiotorch.nn.likelihoods.derivatives import row_derivatives
from tests.nn.likelihoods.contract import seeded, tensor


class UnitNormal(Likelihood):
    def log_prob(self, y, eta):
        return -0.5 * (y - eta) ** 2


class LocationAndLogScale(Likelihood):
    predictors = ("mean", "log_sd")

    def log_prob(self, y, eta):
        return -0.5 * ((y - eta[..., 0]) / eta[..., 1].exp()) ** 2 - eta[..., 1]


def test_log_prob_is_enough_to_fit():
    likelihood, y = UnitNormal(), tensor([1e6, 3e6])
    assert_close(likelihood.start(y), tensor([2e6, 2e6]))
    with torch.no_grad():
        assert_close(likelihood.derivatives(y, y + 2), (tensor([2, 2]), tensor([1, 1])))
    assert_close(likelihood.kernel(y, y + 2) + likelihood.normaliser(y), tensor([-2, -2]))


def test_the_default_start_handles_two_predictors():
    y = tensor([90, 110])
    assert_close(LocationAndLogScale().start(y), tensor([[100, 2.302585]] * 2), rtol=0, atol=0.01)


@pytest.mark.parametrize("method", ["mean", "variance", "cdf", "cdf_below", "sample"])
def test_a_missing_method_is_named(method):
    one = tensor([1.0])
    arguments = {"cdf": (one, one), "cdf_below": (one, one), "sample": (one, seeded())}.get(method, (one,))
    with pytest.raises(InputError, match=rf"UnitNormal lacks. Add `def {method}\("):
        getattr(UnitNormal(), method)(*arguments)


def test_row_derivatives_keep_the_graph_only_when_grad_is_enabled():
    v, weight = tensor([[1, 2], [3, 4]]).requires_grad_(), tensor(2.0).requires_grad_()

    def function(v):
        return weight * v[:, 0] ** 2 * v[:, 1]

    gradient, curvature = row_derivatives(function, v)
    assert gradient.tolist() == [[8, 2], [48, 18]]
    assert curvature.tolist() == [[[8, 4], [4, 0]], [[16, 12], [12, 0]]]
    assert_close(torch.autograd.grad(curvature.sum(), [v, weight]), (tensor([[8, 4], [8, 4]]), tensor(28)))
    with torch.no_grad():
        plain = row_derivatives(function, v)
    assert_close(plain, (gradient, curvature))
    assert not any(part.requires_grad for part in plain)


@pytest.mark.parametrize("learned", [False, True])
def test_row_derivatives_of_linear_and_constant_functions(learned):
    v, weight = tensor([[1, 2]]), tensor([3, 4]).requires_grad_(learned)
    assert_close(row_derivatives(lambda v: v @ weight, v), (tensor([[3, 4]]), tensor([[[0, 0], [0, 0]]])))
    assert not any(part.any() for part in row_derivatives(lambda v: weight[:1], v))
