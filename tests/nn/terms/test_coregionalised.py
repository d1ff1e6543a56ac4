import numpy as np
import pandas as pd
import pytest
import torch

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.errors import InputError
from spatiotorch.nn.precisions.basis import FLOOR
from tests.joint_gp_cases import joint_model, small_counts, stirred, written_out
from tests.surveys import small_mesh


def precision_of(term):
    return term.precision.pattern.to_dense(term.precision.values()).detach()


@pytest.mark.parametrize(
    ("inputs", "kernel", "size", "error"),
    [
        ("depth", "rbf", 40, 3e-4),
        ("depth", "matern32", 150, 2e-3),
        (["x", "y"], "rbf", 16, 2e-2),
        (["x", "depth"], "quadratic", 2, 1e-12),
        ("bottom", "categorical", 2, 1e-12),
    ],
)
def test_a_basis_has_the_covariance_of_its_kernel(inputs, kernel, size, error):
    table, boundary = small_counts(), 4 if inputs == "depth" else 2.2
    options = {"species": "species", "correlated": True, "only": ["cod", "ling"]}
    term = nn.BasisProcess(inputs, kernel, size=size, boundary=boundary, **options)
    stirred(joint_model({"term": term}), table)
    matrix = torch.tensor(term.design(table).matrix.toarray())
    covariance = matrix @ torch.linalg.solve(precision_of(term), matrix.T)
    np.testing.assert_allclose(covariance, written_out(term, table, table), atol=error)


@pytest.mark.parametrize(("kernel", "size", "error"), [("rbf", 20, 1e-6), ("matern32", 1500, 1e-2)])
@pytest.mark.parametrize("scale", [1.0, 3.0, 8.0, 30.0, 300.0])
def test_level_and_slope_have_the_kernels_variances_at_any_length_scale(kernel, size, error, scale):
    term = nn.BasisProcess("depth", kernel, size=size, variance=1)
    joint_model({"depth": term}).setup(small_counts())
    term.precision.length_scale.start(scale)
    depths = (term.inputs.lower + term.inputs.upper) / 2 + np.array([0, -1e-5, 1e-5])
    middle, left, right = term.design(pd.DataFrame({"depth": depths})).matrix.toarray()
    variances = 1 / term.precision.values().detach().numpy()
    variances[:size] -= FLOOR * np.ptp([term.inputs.lower, term.inputs.upper])
    assert middle**2 @ variances == pytest.approx(1, rel=error)
    assert ((right - left) / 2e-5) ** 2 @ variances == pytest.approx(
        (1 if kernel == "rbf" else 3) / scale**2, rel=error
    )


def test_a_field_mixes_materns_of_their_own_ranges():
    table = small_counts()
    term = nn.CoregionalisedField(nn.Matern(small_mesh()), species="species", correlated=True)
    stirred(joint_model({"space": term}), table)
    expected = 0
    for column, distance in zip(term.species.loadings().detach().T, term.precision.range.value.tolist(), strict=True):
        own = np.linalg.inv(nn.Matern(small_mesh(), range=distance).to_scipy().toarray())
        expected = expected + np.kron(np.outer(column, column), own)
    precision, dense = term.precision, precision_of(term)
    identity = torch.eye(len(dense), dtype=torch.float64)
    np.testing.assert_allclose(torch.linalg.inv(dense), expected, atol=1e-9)
    np.testing.assert_allclose(precision.solve(identity), expected, atol=1e-9)
    np.testing.assert_allclose(precision.colour(identity) @ precision.colour(identity).T, expected, atol=1e-9)
    assert precision.logdet().item() == pytest.approx(torch.logdet(dense).item())


@pytest.mark.parametrize("options", [{}, {"species": "species"}, {"species": "species", "factors": 2}])
def test_a_fine_basis_has_the_likelihood_and_gradient_of_the_exact_process(options):
    table, results = small_counts(), []
    for term in (nn.GaussianProcess("depth", **options), nn.BasisProcess("depth", size=45, boundary=4, **options)):
        model = joint_model({"depth": term, "fixed": nn.Fixed("1"), "effort": nn.Offset("log(effort)")}).setup(table)
        scale = (term.kernel.shape if isinstance(term, nn.GaussianProcess) else term.precision).length_scale
        scale.start(torch.linspace(0.6, 1.2, scale.raw.numel()).reshape(scale.raw.shape))
        value = st.Laplace(model, table)()
        value.backward()
        results.append([value.item(), *scale.raw.grad.ravel(), *next(term.species.parameters()).grad.ravel()])
    np.testing.assert_allclose(*results, atol=1e-5)


@pytest.mark.parametrize("kernel", ["rbf", "matern32"])
def test_a_length_scale_beyond_the_interval_has_nearly_the_likelihood_of_the_exact_process(kernel):
    table, values = small_counts(40), []
    for kind in (nn.GaussianProcess, nn.BasisProcess):
        term = kind("scale(depth)", kernel, species="species", variance=1)
        intercept = kind([], "constant", species="species", variance=10)
        model = joint_model({"depth": term, "intercept": intercept, "effort": nn.Offset("log(effort)")}).setup(table)
        (term.kernel.shape if kind is nn.GaussianProcess else term.precision).length_scale.start(12.0)
        values.append(st.Laplace(model, table)().item())
    # The sines alone are off by 88 for rbf and by 27 for matern32.
    assert values[1] == pytest.approx(values[0], abs=1)


def test_a_basis_says_where_it_does_not_hold():
    table, term = small_counts(), nn.BasisProcess("depth", size=6)
    joint_model({"depth": term}).setup(table)
    assert not term.precision.concerns()
    term.precision.length_scale.start(0.1)
    assert "too short for 6 basis functions" in term.precision.concerns()[0]
    with pytest.raises(InputError, match="larger `boundary`"):
        term.design(table.assign(depth=9.0))
    plane = nn.BasisProcess(["x", "y"], size=10)
    joint_model({"plane": plane}).setup(table)
    assert not plane.precision.concerns()
    plane.precision.length_scale.start([1.0, 9.0])
    assert "of 'y' is too long" in plane.precision.concerns()[0]
