import numpy as np
import pytest
from scipy import stats

import spatiotorch as st
from spatiotorch import nn
from tests.analysis.dense import (
    count_fit,
    delta_fit,
    estimate,
    exact_fit,
    kriged,
    prior_covariance,
    weighted_gaussian_fit,
)
from tests.surveys import quiet_fit, small_survey


@pytest.mark.parametrize(("make", "tolerance"), [(weighted_gaussian_fit, 1e-8), (exact_fit, 1e-4)])
def test_normal_observations_against_kriging_without_each_row(make, tolerance):
    fit = make()
    y, weight = fit.table["size"].to_numpy(), np.asarray(fit.table.get("weight", np.ones(len(fit.table))))
    error = 0 if make is exact_fit else estimate(fit, "dispersion") ** 2
    prior, noise = prior_covariance(fit), error / weight.clip(1e-9)
    held_out = [kriged(*prior, y, noise, np.setdiff1d(np.flatnonzero(weight), i), [i]) for i in range(len(y))]
    mean, variance = np.array(held_out)[..., 0].T
    expected = stats.norm.logpdf(y, mean, np.sqrt(variance + error))
    np.testing.assert_allclose(st.leave_one_out(fit).rows["log_density"], expected, atol=tolerance)


@pytest.mark.parametrize("make", [count_fit, delta_fit])
def test_against_finding_the_latent_values_again_without_each_row(make):
    fit, n = make(), 12
    labels = np.minimum(np.arange(len(fit.table)), n)
    refitted, approximate = st.cross_validate(fit, labels, refit=False).rows[:n], st.leave_one_out(fit).rows[:n]
    np.testing.assert_allclose(approximate["log_density"], refitted["log_density"], atol=0.02)
    links = fit.predict().filter(like="link")[:n]
    error = np.abs(approximate[links.columns] - refitted[links.columns]).to_numpy().mean()
    assert error < 0.05 * np.abs(links - refitted[links.columns]).to_numpy().mean()


def test_a_row_with_a_flat_coefficient_of_its_own_is_not_scored():
    table = small_survey(rows=60)
    table.loc[7, "vessel"] = "Solo"
    fit = quiet_fit(nn.LatentModel("size", nn.Gaussian(), {"fixed": nn.Fixed("0 + C(vessel)")}), table, reml=True)
    with pytest.warns(st.SpatiotorchWarning, match="cannot score 1 row"):
        scores = st.leave_one_out(fit)
    assert scores.rows.index[~scores.rows["scored"]].tolist() == [7]
    assert np.isfinite(scores.log_density)
