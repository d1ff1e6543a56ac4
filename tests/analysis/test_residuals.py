import numpy as np
import pytest
from scipy import stats

import spatiotorch as st
from spatiotorch import nn
from tests.analysis.dense import count_fit, delta_fit, exact_fit, species_fit
from tests.surveys import quiet_fit, small_model, small_survey

TRUTH = {"fixed.coefficients": [0.5, 0.4], "range": 2.0, "spatial.sd": 0.6, "spatiotemporal.sd": 0.8}


@pytest.mark.parametrize(
    ("family", "own"),
    [(nn.Poisson, {}), (nn.Tweedie, {"dispersion": 1.0, "power": 1.4}), (nn.Gaussian, {"dispersion": 0.3})],
)
def test_residuals_of_the_true_model_are_standard_normal(family, own):
    # With a latent value for every four rows, residuals at the mode would have a variance near 0.8.
    model, rows = small_model(family()), small_survey(rows=3000, years=range(40))
    table = st.simulate_responses(model, rows, parameters=TRUTH | own).table()
    values = st.residuals(quiet_fit(model, table, fixed=TRUTH | own))["residual"]
    assert stats.kstest(values, "norm").pvalue > 0.01
    assert values.var() == pytest.approx(1, abs=3 * np.sqrt(2 / len(values)))


def test_a_wrong_family_shows():
    model = small_model(nn.NegativeBinomial2())
    table = st.simulate_responses(model, small_survey(rows=600), parameters=TRUTH | {"dispersion": 0.5}).table()
    assert st.residuals(quiet_fit(small_model(), table, fixed=TRUTH))["residual"].var() > 1.3


def test_the_seed_decides():
    first, again, other = (st.residuals(count_fit(), seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert (first["residual"] != other["residual"]).all()
    np.testing.assert_allclose(first["expected"], count_fit().predict()["estimate"])
    with pytest.raises(st.InputError, match="seed"):
        st.residuals(count_fit(), seed=0.5)


@pytest.mark.parametrize("make", [delta_fit, species_fit, exact_fit])
def test_other_kinds_of_model(make):
    values = st.residuals(make())["residual"]
    assert abs(values.mean()) < 0.25
    assert 0.8 < values.std() < 1.4
