import math

import mpmath
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from torch.testing import assert_close

from spatiotorch.errors import InputError
from spatiotorch.nn.likelihoods.families import FAMILIES, family
from tests.nn.likelihoods.contract import FamilyContract, seeded, started, tensor


def continuous(distribution, y):
    return distribution.logpdf(y), distribution.cdf(y)


def discrete(distribution, y):
    return distribution.logpmf(y), distribution.cdf(y)


def two_part(p, amount, y):
    log_density = np.where(y > 0, np.log(p) + amount.logpdf(np.where(y > 0, y, 1)), np.log1p(-p))
    return log_density, 1 - p + p * amount.cdf(y)


def gamma(mean):
    return stats.gamma(1.7, scale=mean / 1.7)


def lognormal(mean):
    return stats.lognorm(0.8, scale=mean * np.exp(-0.32))


class Named(FamilyContract):
    def make(self):
        return started(family(self.name), **self.values)


class TestTweedie(Named):
    name, values = "tweedie", {"dispersion": 1.6, "power": 1.4}

    def oracle(self, y, eta):
        count, j = stats.poisson(np.exp(0.6 * eta) / (1.6 * 0.6)), np.arange(1, 90)[:, None]
        total = stats.gamma(1.5 * j, scale=1.6 * 0.4 * np.exp(0.4 * eta))
        density = np.where(y > 0, (count.pmf(j) * total.pdf(y)).sum(0), count.pmf(0))
        return np.log(density), count.pmf(0) + (count.pmf(j) * total.cdf(y)).sum(0)


class TestGaussian(Named):
    name, values = "gaussian", {"dispersion": 0.7}

    def oracle(self, y, eta):
        return continuous(stats.norm(eta, 0.7), y)


class TestStudentT(Named):
    name, values = "student_t", {"dispersion": 0.7}

    def oracle(self, y, eta):
        return continuous(stats.t(3, eta, 0.7), y)


class TestStudentTWithEstimatedDf(FamilyContract):
    def make(self):
        return started(family("student_t", df=None), dispersion=0.7, df=40.0)

    def oracle(self, y, eta):
        return continuous(stats.t(40, eta, 0.7), y)


class TestPoisson(Named):
    name, values = "poisson", {}

    def oracle(self, y, eta):
        return discrete(stats.poisson(np.exp(eta)), y)


class TestBinomial(Named):
    name, values, trials = "binomial", {}, 7.0

    def oracle(self, y, eta):
        return discrete(stats.binom(7, special.expit(eta)), y)


class TestNegativeBinomial1(Named):
    name, values = "nbinom1", {"dispersion": 0.2}

    def oracle(self, y, eta):
        return discrete(stats.nbinom(np.exp(eta) / 0.2, 1 / 1.2), y)


class TestNegativeBinomial2(Named):
    name, values = "nbinom2", {"dispersion": 1.3}

    def oracle(self, y, eta):
        return discrete(stats.nbinom(1.3, 1.3 / (1.3 + np.exp(eta))), y)


class TestGamma(Named):
    name, values = "gamma", {"dispersion": 1.7}

    def oracle(self, y, eta):
        return continuous(gamma(np.exp(eta)), y)


class TestLognormal(Named):
    name, values = "lognormal", {"dispersion": 0.8}

    def oracle(self, y, eta):
        return continuous(lognormal(np.exp(eta)), y)


class TestBeta(Named):
    name, values = "beta", {"dispersion": 9.0}

    def oracle(self, y, eta):
        return continuous(stats.beta(9 * special.expit(eta), 9 * special.expit(-eta)), y)


class TestDeltaGamma(Named):
    name, values, amount = "delta_gamma", {"dispersion": 1.7}, staticmethod(gamma)

    def oracle(self, y, eta):
        return two_part(special.expit(eta[:, 0]), self.amount(np.exp(eta[:, 1])), y)


class TestDeltaLognormal(TestDeltaGamma):
    name, values, amount = "delta_lognormal", {"dispersion": 0.8}, staticmethod(lognormal)


class TestPoissonLinkGamma(Named):
    name, values, amount = "poisson_link_gamma", {"dispersion": 1.7}, staticmethod(gamma)

    def oracle(self, y, eta):
        p = 1 - np.exp(-np.exp(eta[:, 0]))
        return two_part(p, self.amount(np.exp(eta.sum(1)) / p), y)


class TestPoissonLinkLognormal(TestPoissonLinkGamma):
    name, values, amount = "poisson_link_lognormal", {"dispersion": 0.8}, staticmethod(lognormal)


class TestEncounterLognormal(Named):
    name, values = "encounter_lognormal", {"dispersion": 0.8, "encounter": 0.4}

    def oracle(self, y, eta):
        q = 1 - np.exp(-0.4 * np.exp(eta))
        return two_part(q, stats.lognorm(0.8, scale=np.exp(eta) / q), y)

    def test_density_is_the_exponential_of_the_predictor(self):
        assert self.make().density(tensor([2.0])).item() == pytest.approx(math.exp(2))

    def test_encounter_is_fixed_only_while_there_are_no_zeros(self):
        likelihood, y = family(self.name), tensor([0.5, 2.0, 9.0])
        eta = likelihood.start(y)
        assert not likelihood.encounter.free
        assert likelihood.encounter.value.item() == pytest.approx(math.exp(20))
        expected = stats.lognorm(likelihood.dispersion.value.item(), scale=eta.exp()).logpdf(y)
        assert_close(likelihood.log_prob(y, eta), tensor(expected))
        likelihood.start(tensor([0.0, 2.0, 9.0]))
        assert likelihood.encounter.free
        assert likelihood.encounter.value < 10

    def test_an_encounter_that_the_user_fixed_stays(self):
        likelihood = family(self.name)
        likelihood.encounter.fix(3.0)
        likelihood.start(tensor([0.5, 2.0]))
        assert likelihood.encounter.value.item() == pytest.approx(3.0)


def test_every_family_is_under_the_contract():
    tested = {value.name for key, value in globals().items() if key.startswith("Test") and issubclass(value, Named)}
    assert tested == set(FAMILIES)


@pytest.mark.parametrize("name", ["nbinom1", "nbinom2"])
@pytest.mark.parametrize("excess", [0.3, 1e-2, 1e-5, 1e-9])
def test_negative_binomials_stay_exact_towards_the_poisson_limit(name, excess):
    likelihood = started(family(name), dispersion=excess if name == "nbinom1" else 1 / excess)
    dispersion = likelihood.dispersion.value
    (by_raw,) = torch.autograd.grad(dispersion.log(), likelihood.dispersion.raw)

    def exact(count, log_dispersion):
        r = 6 / mpmath.exp(log_dispersion) if name == "nbinom1" else mpmath.exp(log_dispersion)
        return mpmath.log(mpmath.binomial(count + r - 1, count) * (r / (r + 6)) ** r * (6 / (r + 6)) ** count)

    eta, at = tensor([math.log(6)]), math.log(dispersion.item())
    with mpmath.workdps(50):
        for count in (0, 3, 40):
            value = likelihood.log_prob(tensor([count]), eta).sum()
            slope = torch.autograd.grad(value, likelihood.dispersion.raw)[0] / by_raw
            assert value.item() == pytest.approx(float(exact(count, at)), abs=1e-12)
            assert slope.item() == pytest.approx(float(mpmath.diff(lambda t, k=count: exact(k, t), at)), abs=1e-12)
        cdf = sum(mpmath.exp(exact(count, at)) for count in range(4))
    assert likelihood.cdf(tensor([3]), eta).item() == pytest.approx(float(cdf), rel=1e-11)


def test_poisson_link_is_exact_on_both_sides_of_its_series():
    likelihood = started(family("poisson_link_gamma"), dispersion=1.7)

    def exact(x):
        p = -mpmath.expm1(-mpmath.exp(x))
        rate = 1.7 * p / mpmath.exp(x)
        return -mpmath.log(p * rate**1.7 * 2**0.7 * mpmath.exp(-2 * rate) / mpmath.gamma(1.7))

    with mpmath.workdps(40):
        for x in (-800.0, -30.0, -3.001, -3.0, -2.999, 0.0, 3.0, 6.0, 30.0):
            y, eta = tensor([2.0]), tensor([[x, 0.0]])
            gradient, curvature = likelihood.derivatives(y, eta)
            ours = [-likelihood.log_prob(y, eta).item(), gradient[0, 0].item(), curvature[0, 0, 0].item()]
            assert ours == pytest.approx([float(d) for d in mpmath.diffs(exact, x, 2)], rel=1e-12, abs=1e-13)


@pytest.mark.parametrize("name", ["tweedie", "gamma", "lognormal", "delta_gamma", "encounter_lognormal", "gaussian"])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_starts_do_not_depend_on_the_units(name, unit):
    plain, scaled = family(name), family(name)
    y = plain.sample(torch.zeros(50, len(plain.predictors), dtype=torch.float64).squeeze(-1), seeded())
    expected = plain.log_prob(y, plain.start(y)) - (y != 0).double() * math.log(unit)
    assert_close(scaled.log_prob(y * unit, scaled.start(y * unit)), expected)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("tweedie", -999, "zero or more.*-999 in 1 row.*codes for a missing value"),
        ("gamma", 0, "above zero.*holds 0 in 1 row.*tweedie"),
        ("poisson", 2.0000001, r"whole numbers.*2\.0000001.*offset"),
        ("binomial", 3, "number of trials.*holds 3 in 1 row.*`trials`"),
        ("beta", 1, "strictly between.*binomial"),
        ("beta", 45, "percentages"),
        ("gaussian", np.inf, "finite.*inf"),
    ],
)
def test_a_response_outside_the_support_is_refused_with_a_fix(name, value, message):
    table, likelihood = pd.DataFrame({"catch": [0.5 if name == "beta" else 1, value]}), family(name)
    with pytest.raises(InputError, match=f"'catch'.*{message}"):
        likelihood.check(table, "catch", table["catch"].to_numpy(), likelihood.extras(table))


def test_trials_come_from_an_expression_that_a_grid_does_not_need():
    table, likelihood = pd.DataFrame({"hooks": [5, 9], "lost": [1, 0]}), family("binomial", trials="hooks - lost")
    likelihood.setup(table)
    assert set(likelihood.columns) == {"hooks", "lost"}
    assert likelihood.mean(tensor([0, 0]), **likelihood.extras(table)).tolist() == [2, 4.5]
    assert likelihood.density(tensor([0, 0]), **likelihood.extras(table)).tolist() == [0.5, 0.5]
    assert likelihood.extras(pd.DataFrame({"x": [1]}), observed=False) == {}
    assert family("binomial", trials=12).extras(table)["trials"].tolist() == [12, 12]
    with pytest.raises(InputError, match=r"hooks - lost.*4\.5 in 1 row"):
        likelihood.extras(table.assign(lost=[0.5, 0]))


@pytest.mark.parametrize(
    ("name", "y", "reason"),
    [
        ("tweedie", [0, 0], "only zeros"),
        ("tweedie", [1, 2], None),
        ("nbinom2", [0, 0], "only zeros"),
        ("gaussian", [0, 0], None),
        ("binomial", [0, 0], "only zeros"),
        ("binomial", [1, 1], "no zeros"),
        ("binomial", [0, 1], None),
        ("delta_gamma", [0, 0], "only zeros"),
        ("delta_gamma", [0, 2], None),
        ("delta_gamma", [], None),
        ("poisson_link_gamma", [1, 2], "no zeros"),
        ("encounter_lognormal", [1, 2], None),
    ],
)
def test_degenerate_groups(name, y, reason):
    assert family(name).degenerate(tensor(y)) == reason


def test_successes_short_of_the_trials_are_not_degenerate():
    assert family("binomial").degenerate(tensor([1, 2]), trials=tensor([2, 2])) is None


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("Tweedy", {}, "Did you mean 'tweedie'"),
        ("poisson", {"trials": "n"}, "no option 'trials'. It takes none"),
        ("student_t", {"nu": 3}, "It takes df"),
        ("student_t", {"df": -1}, "positive number"),
        ("binomial", {"trials": 2.5}, "whole number"),
    ],
)
def test_bad_names_and_options(name, options, message):
    with pytest.raises(InputError, match=message):
        family(name, **options)


def test_gamma_cdf_keeps_its_lower_tail_at_a_large_shape():
    likelihood = started(family("gamma"), dispersion=1e7)
    y = 1 + tensor([-8, -4.6, -3.9, 0, 5]) / math.sqrt(1e7)
    with mpmath.workdps(30):
        a, sd = mpmath.mpf(10**7), mpmath.sqrt(1e7)
        constant = mpmath.loggamma(a)
        expected = [
            mpmath.quad(lambda x: mpmath.exp((a - 1) * mpmath.log(x) - x - constant), [a - 14 * sd, a * top])
            for top in y.tolist()
        ]
    assert likelihood.cdf(y, torch.zeros_like(y)).tolist() == pytest.approx(list(map(float, expected)), rel=1e-9, abs=0)
