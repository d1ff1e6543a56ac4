import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from spatiotorch.errors import NumericalError
from spatiotorch.nn.likelihoods.tweedie import Tweedie
from spatiotorch.nn.likelihoods.tweedie_series import TweedieSeries
from tests.nn.likelihoods.contract import seeded, started, tensor


def compound_log_density(y, mean, dispersion, power):
    """Poisson masses times gamma densities, summed outwards from the largest at the working precision."""
    y, mean, dispersion, power = map(mpmath.mpf, (y, mean, dispersion, power))
    clumps, shape = mean ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    x = y / (dispersion * (power - 1) * mean ** (power - 1))
    rate = mpmath.log(clumps) + shape * mpmath.log(x)

    def term(j):
        return j * rate - mpmath.loggamma(j + 1) - mpmath.loggamma(j * shape)

    centre = max(1, int(y ** (2 - power) / (dispersion * (2 - power))))
    # Every term up to a standard deviation of 6; beyond that, a stride whose error is below exp(-170).
    stride = max(1, int(mpmath.sqrt(centre / (1 + shape)) / 3))
    peak, total = term(centre), 0
    for j, step in ((centre, stride), (centre - stride, -stride)):
        while j >= 1 and (value := term(j) - peak) > -50:
            total, j = total + mpmath.exp(value), j + step
    return peak + mpmath.log(stride * total / y) - clumps - x


@pytest.mark.parametrize("power", [1.01, 1.1, 1.5, 1.9, 1.99])
@pytest.mark.parametrize("dispersion", [0.05, 17.8])
def test_density_is_exact_from_tiny_to_very_large_catches(power, dispersion):
    likelihood = started(Tweedie(), dispersion=dispersion, power=power)
    parameters = likelihood.dispersion.value.item(), likelihood.power.value.item()
    y = tensor(10.0 ** np.arange(-8, 9))
    eta = y.log() + 1e-4
    with mpmath.workdps(40):
        # With a billion clumps the last bit of log y shows, so the mean is given relative to y as it was rounded.
        pairs = zip(y.tolist(), (eta - y.log()).tolist(), strict=True)
        expected = [float(compound_log_density(kg, kg * mpmath.exp(gap), *parameters)) for kg, gap in pairs]
    assert_close(likelihood.log_prob(y, eta), tensor(expected), rtol=1e-11, atol=2e-11)


@given(log_clumps=st.floats(-3, 8), power=st.floats(1.01, 1.99))
def test_density_is_exact_for_any_number_of_clumps(log_clumps, power):
    dispersion = 3 ** (2 - power) / (math.exp(log_clumps) * (2 - power))
    with mpmath.workdps(30):
        expected = float(compound_log_density(3, 3, dispersion, power))
    # A much larger neighbour widens no window but its own.
    value = TweedieSeries()(tensor([3.0, 0.0, 3e4]), tensor(dispersion), tensor(power))
    assert value[:2].tolist() == pytest.approx([expected, 0], rel=1e-11, abs=5e-11)


@pytest.mark.parametrize("power", [1.02, 1.5, 1.97])
@pytest.mark.parametrize("clumps", [0.01, 3.0, 149.0, 151.0, 1e6])
def test_parameter_derivatives_equal_high_precision_differences(power, clumps):
    dispersion = 5 ** (2 - power) / (clumps * (2 - power))
    point = tensor([math.log(dispersion), power])

    def ours(at):
        return TweedieSeries()(tensor([5.0]), at[0].exp(), at[1]).sum()

    with mpmath.workdps(45):
        h, (a, p) = mpmath.mpf("1e-8"), point.tolist()
        f = {
            (i, j): compound_log_density(5, 5, mpmath.exp(a + i * h), p + j * h)
            for i, j in [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)]
        }
        gradient = [float((f[i, j] - f[-i, -j]) / (2 * h)) for i, j in [(1, 0), (0, 1)]]
        aa, pp, both = (float((f[i, j] + f[-i, -j] - 2 * f[0, 0]) / h**2) for i, j in [(1, 0), (0, 1), (1, 1)])
    cross = (both - aa - pp) / 2
    assert_close(torch.autograd.functional.jacobian(ours, point), tensor(gradient), rtol=1e-8, atol=1e-9)
    assert_close(
        torch.autograd.functional.hessian(ours, point), tensor([[aa, cross], [cross, pp]]), rtol=1e-5, atol=1e-5
    )


def test_rows_do_not_depend_on_their_neighbours_or_on_chunks():
    y = torch.exp(4 * torch.randn(40_000, dtype=torch.float64, generator=seeded()) + 5)
    together = TweedieSeries()(y, tensor(0.5), tensor(1.5))
    alone = torch.cat([TweedieSeries()(one[None], tensor(0.5), tensor(1.5)) for one in y[::1000]])
    assert_close(together[::1000], alone, rtol=1e-12, atol=1e-12)


def test_remembered_sums_follow_changes_to_the_data_and_the_parameters():
    series, y, dispersion, power = TweedieSeries(), tensor([0, 4, 1]), tensor(2.0), tensor(1.5)
    for change in (lambda: None, lambda: y.add_(1), lambda: dispersion.mul_(2), lambda: power.add_(0.1), lambda: None):
        change()
        assert torch.equal(series(y, dispersion, power), TweedieSeries()(y, dispersion, power))


def test_a_call_in_inference_mode_does_not_spoil_later_gradients():
    likelihood, y = Tweedie(), tensor([0, 4, 1])
    with torch.inference_mode():
        likelihood.normaliser(y)
    likelihood.normaliser(y).sum().backward()
    assert likelihood.power.raw.grad != 0


@pytest.mark.parametrize(
    ("dispersion", "power"), [(1e-200, 1.5), (0.0, 1.5), (math.inf, 1.5), (math.nan, 1.5), (1.0, 1.0), (1.0, 2.0)]
)
def test_absurd_parameters_are_a_numerical_error(dispersion, power):
    with pytest.raises(NumericalError, match="Tweedie density cannot be evaluated"):
        TweedieSeries()(tensor([0, 4, 1e6]), tensor(dispersion), tensor(power))


@pytest.mark.parametrize("clumps", [1e-9, 140.0, 160.0, 9e3, 2e4, 1e7])
def test_cdf_equals_the_noncentral_chi_square_at_power_one_and_a_half(clumps):
    # With exponential clumps, P(Y <= y) is the chance that a Poisson(y / scale) count is at least their number.
    likelihood = started(Tweedie(), dispersion=2 / clumps, power=1.5)
    y = (1 + tensor([-2, 0, 1]) * math.sqrt(2 / clumps)).clamp_min(0)
    expected = stats.ncx2.sf(2 * clumps, 2, 2 * clumps * y.numpy())
    assert_close(likelihood.cdf(y, torch.zeros_like(y)), tensor(expected), rtol=0, atol=1e-9)
