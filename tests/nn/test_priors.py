import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from spatiotorch.errors import InputError
from spatiotorch.nn import priors

VALUES = np.array([-2.0, -0.3, 0.01, 0.7, 1.9, 25.0])

CASES = [
    ({"normal": {"mean": -1, "sd": 2}}, stats.norm(-1, 2).logpdf),
    ({"lognormal": {"meanlog": -1, "sdlog": 0.6}}, stats.lognorm(0.6, scale=math.exp(-1)).logpdf),
    ({"half_normal": {"sd": 3}}, stats.halfnorm(scale=3).logpdf),
    (
        {"half_student_t": {"df": 4, "scale": 2}},
        lambda x: np.where(x < 0, -np.inf, np.log(2 * stats.t.pdf(x, 4, 0, 2))),
    ),
    ({"gamma": {"shape": 2.5, "rate": "1e-1"}}, stats.gamma(2.5, scale=10).logpdf),
    ({"exponential": {"rate": 4}}, stats.expon(scale=0.25).logpdf),
    ({"beta": {"a": 2, "b": 0.5}}, stats.beta(2, 0.5).logpdf),
    ({"beta": {"a": 2, "b": 3, "lower": -1, "upper": 2}}, stats.beta(2, 3, -1, 3).logpdf),
    ({"reciprocal": {"gamma": {"shape": 3, "rate": 2}}}, stats.invgamma(3, scale=2).logpdf),
    ({"pc_range": {"below": 2, "probability": 0.05}}, stats.invgamma(1, scale=2 * math.log(20)).logpdf),
    ({"pc_sd": {"above": 2, "probability": 0.05}}, stats.expon(scale=2 / math.log(20)).logpdf),
]


@pytest.mark.parametrize(("entry", "oracle"), CASES)
def test_density_and_gradient_equal_scipy(entry, oracle):
    prior = pickle.loads(pickle.dumps(priors.prior_from(entry)))
    value = torch.tensor(VALUES, requires_grad=True)
    density, expected = prior(value), oracle(VALUES)
    np.testing.assert_allclose(density.detach(), expected, rtol=1e-12)
    inside = np.isfinite(expected)
    density[inside].sum().backward()
    slope = (oracle(VALUES[inside] + 1e-7) - oracle(VALUES[inside] - 1e-7)) / 2e-7
    np.testing.assert_allclose(value.grad[inside], slope, rtol=1e-6, atol=1e-7)
    assert not value.grad[~inside].any()
    assert not prior(torch.zeros((), dtype=torch.float64)).isnan()
    assert prior(torch.empty(2, 3, dtype=torch.float64, device="meta")).shape == (2, 3)


@given(limit=st.floats(1e-3, 1e4), probability=st.floats(0.001, 0.999))
def test_penalised_complexity_priors_keep_their_promise(limit, probability):
    log_value = torch.linspace(-30, 0, 20_001, dtype=torch.float64) + math.log(limit)

    def mass_below(prior):
        return integrate.simpson((prior(log_value.exp()) + log_value).exp().numpy(), x=log_value.numpy())

    assert mass_below(priors.PCRange(limit, probability)) == pytest.approx(probability, rel=1e-7)
    assert mass_below(priors.PCSd(limit, probability)) == pytest.approx(1 - probability, rel=1e-7)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("normal", "one name with its arguments"),
        ({"mean": 0, "sd": 1}, "one name with its arguments"),
        ({"halfnormal": {"sd": 1}}, "Did you mean 'half_normal'"),
        ({"normal": [0, 1]}, "arguments by name"),
        ({"normal": {"mean": 0, "sigma": 1}}, "no argument 'sigma'"),
        ({"normal": {"mean": 0}}, "lacks 'sd'"),
        ({"normal": {"mean": 0, "sd": 0}}, "`sd` of a Normal prior must be a number above zero"),
        ({"normal": {"mean": "zero", "sd": 1}}, "`mean`.*finite number, but is 'zero'"),
        ({"normal": {"mean": math.nan, "sd": 1}}, "finite number"),
        ({"pc_sd": {"above": 1, "probability": 5}}, "between 0 and 1"),
        ({"beta": {"a": 1, "b": 1, "lower": 2}}, "below `upper`"),
        ({"reciprocal": 3}, "one name with its arguments"),
    ],
)
def test_bad_entries(entry, message):
    with pytest.raises(InputError, match=message):
        priors.prior_from(entry)
