import numpy as np
import pytest
import torch

from spatiotorch import nn
from spatiotorch.errors import InputError
from spatiotorch.nn.kernels.library import gpytorch
from spatiotorch.nn.naming import Names
from tests.joint_gp_cases import SPECIES, joint_model, small_counts, stirred, written_out

kernels = gpytorch.kernels


@pytest.mark.parametrize("kernel", ["rbf", "matern32", "linear", "quadratic"])
def test_it_is_a_gpytorch_kernel_of_inputs_and_species(kernel):
    table, term = small_counts(6), nn.GaussianProcess(["x", "depth"], kernel, species="species", correlated=True)
    stirred(joint_model({"term": term}), table)
    x = torch.tensor(np.column_stack([table[["x", "depth"]], table["species"].map(SPECIES.index)]))
    expected = written_out(term, table, table)
    assert isinstance(term.kernel, kernels.Kernel)
    np.testing.assert_allclose(term.kernel(x, x[:4]).to_dense().detach(), expected[:, :4], atol=1e-10)
    np.testing.assert_allclose(term.kernel(x, diag=True).detach(), expected.diagonal(), atol=1e-10)


def test_any_base_kernel_gets_its_parameters_for_each_species():
    table = small_counts(6)
    term = nn.GaussianProcess("x", kernels.PeriodicKernel() * kernels.RQKernel(), species="species")
    model = stirred(joint_model({"cycle": term}), table)
    names = [named.name.removeprefix("cycle.") for named in Names(model).parameters]
    assert names == ["length_scale", "period_length", "length_scale_2", "alpha", "variance"]
    x, shape = torch.tensor(table[["x"]].to_numpy()), term.kernel.shape
    for k, component in enumerate(term.kernel.components(x, x).detach()):
        own = (kernels.PeriodicKernel() * kernels.RQKernel()).double()
        first, second = own.kernels
        values = [parameter.value[k].detach() for parameter in shape.values()]
        first.lengthscale, first.period_length, second.lengthscale, second.alpha = values
        np.testing.assert_allclose(component, own(x).to_dense().detach(), atol=1e-9)


def test_prior_draws_have_the_prior_covariance():
    table = small_counts(5)
    term = nn.GaussianProcess("depth", species="species", correlated=True, only=["cod", "ling"])
    stirred(joint_model({"depth": term}), table)
    draws = term.prior_draws(table, 40_000, torch.Generator().manual_seed(0))
    np.testing.assert_allclose(np.cov(draws.T), written_out(term, table, table), atol=0.05)


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ("depth", {"kernel": "cubic"}, "no kernel 'cubic'"),
        ("depth", {"correlated": True}, "need `species`"),
        ("depth", {"species": "species", "factors": 3}, "fewer than the term's 3"),
        ("depth", {"species": "species", "only": ["sole"]}, "the species are cod, hake, ling"),
        (["x", "y"], {"kernel": "categorical"}, "takes one column"),
        ("0 * depth + 2", {}, "is 2 in every row"),
    ],
)
def test_bad_terms_are_refused(inputs, options, message):
    with pytest.raises(InputError, match=message):
        joint_model({"term": nn.GaussianProcess(inputs, **options)}).setup(small_counts(6))


def test_new_levels_are_told_apart_across_tables():
    table, term = small_counts(6), nn.GaussianProcess("bottom", "categorical")
    joint_model({"bottom": term}).setup(table)
    one, other = (table[:3].assign(bottom=levels) for levels in (["clay", "silt", "mud"], ["silt", "ooze", "rock"]))
    between = term.kernel.components(*(term.design(rows).data["inputs"] for rows in (one, other)))
    assert between[0].tolist() == [[0, 0, 0], [1, 0, 0], [0, 0, 0]]
