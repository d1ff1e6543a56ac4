"""Checks against peers' values, on the dense engine, and on a second device."""

import numpy as np
import pytest

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.analysis.comparison import conditional_aic
from tests.analysis.dense import estimate, kriged
from tests.shared import REFERENCE, needs_shared, reference
from tests.stand_in import StandIn
from tests.surveys import quiet_fit, small_grid, small_model, small_survey


@needs_shared
def test_rex_sole_conditional_aic_and_cross_validation():
    peer = reference("rex_sole_year_cohort")
    fit = st.read_config(REFERENCE / "rex_sole_year_cohort.yaml").fit(progress=False, standard_errors=False)
    assert conditional_aic(fit)[0] == pytest.approx(peer["published"]["conditional_aic"], abs=0.05)
    assert st.cross_validate(fit, "fold").rmse == pytest.approx(peer["cross_validation"]["rmse"], abs=2e-5)


def test_a_second_device_gives_the_same_numbers():
    def numbers(device):
        known = {"range": 2.0, "spatial.sd": 0.6, "spatiotemporal.sd": 0.3, "Intercept": 0.8}
        fit = st.fit(small_model(), small_survey(rows=40), fixed=known, device=device, progress=False)
        return [
            *conditional_aic(fit),
            st.leave_one_out(fit).log_density,
            st.cross_validate(fit, 2, refit=False).log_density,
            st.residuals(fit)["residual"].sum(),
            st.simulate_responses(fit, latent="prior", grid=small_grid()).index["index"].sum(),
        ]

    with StandIn() as stand_in:
        moved = numbers(stand_in.device)
    assert moved == pytest.approx(numbers("cpu"), rel=1e-6)


def test_a_gaussian_process_is_scored_and_simulated_like_any_model():
    table, terms = small_survey(rows=40), {"fixed": nn.Fixed("1"), "curve": nn.GaussianProcess("depth")}
    fit = quiet_fit(nn.LatentModel("size", nn.Gaussian(), terms), table, fixed={"length_scale": 1.5, "variance": 0.5})
    depth, y = table["depth"].to_numpy(), table["size"].to_numpy()
    covariance = 0.5 * np.exp(-(((depth[:, None] - depth) / 1.5) ** 2) / 2)
    rest, noise = np.full(40, estimate(fit, "fixed.Intercept")), np.full(40, estimate(fit, "dispersion") ** 2)
    mean, variance = kriged(covariance, rest, y, noise, np.arange(1, 40), [0])
    for scores in (st.leave_one_out(fit), st.cross_validate(fit, np.arange(40) > 0, refit=False)):
        assert scores.rows.loc[0, ["link", "link_se"]].tolist() == pytest.approx([mean[0], variance[0] ** 0.5])
    edf = np.trace(np.linalg.solve(covariance + np.diag(noise), covariance))
    assert conditional_aic(fit)[1] == pytest.approx(edf)
    draws = st.simulate_responses(fit, draws=2000, latent="prior").predictors[..., 0]
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.06)
