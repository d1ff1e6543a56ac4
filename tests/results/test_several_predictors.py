"""Intervals, totals and scores of a user's likelihood with several predictors, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spatiotorch as st
from modules.occupancy import Occupancy
from spatiotorch import nn
from tests.surveys import quiet_fit
from tests.user_modules import MeanAndSpread, Multinomial

Z = stats.norm.ppf(0.975)


def fitted(family, y, formula="1", **columns):
    terms = {name: {"fixed": nn.Fixed(formula)} for name in family.predictors}
    return quiet_fit(nn.LatentModel("y", family, terms), pd.DataFrame({"y": y, **columns}))


def test_a_mean_near_zero_has_the_interval_of_a_normal_mean():
    y = np.random.default_rng(0).normal(size=100)
    fit, se = fitted(MeanAndSpread(), y), y.std() / 10
    expected = [y.mean(), y.mean() - Z * se, y.mean() + Z * se]
    np.testing.assert_allclose(fit.predict(se=True).iloc[0][["estimate", "lower", "upper"]], expected, atol=1e-4)
    index = st.abundance_index(fit, pd.DataFrame({"area": [1.0, 2.0]}), area="area")
    np.testing.assert_allclose(index[["bias_corrected", "lower", "upper"]].iloc[0] / 3, expected, atol=1e-4)
    assert index["lower"].item() < 0 < index["estimate"].item()


def test_no_more_than_the_whole_area_is_occupied():
    detections = np.random.default_rng(0).binomial(4, 0.8, 30) * (np.arange(30) > 0)
    fit = fitted(Occupancy(), detections, visits=4)
    assert st.abundance_index(fit, pd.DataFrame({"area": [5.0]}), area="area")["upper"].item() == 5


@pytest.fixture(scope="module")
def classes():
    return fitted(Multinomial(), np.repeat([0, 1, 2, 0, 1, 2], [10, 30, 60, 50, 30, 20]), "z", z=np.repeat([0, 1], 100))


def test_a_vector_mean_gives_the_share_of_each_class(classes):
    shares = np.array([0.1, 0.3, 0.6])
    se, first = np.sqrt(shares * (1 - shares) / 100), classes.predict(se=True).iloc[0]
    for column, expected in {"estimate": shares, "se": se}.items():
        np.testing.assert_allclose(first[[f"{column}_{name}" for name in "abc"]], expected, rtol=1e-3)
    index = st.abundance_index(classes, pd.DataFrame({"z": [0, 0]}), area=2)
    assert index["component"].tolist() == ["a", "b", "c"]
    np.testing.assert_allclose(index[["estimate", "se"]], 4 * np.column_stack([shares, se]), rtol=1e-3)
    effects = st.covariate_effects(classes, "z").set_index(["component", "z"])["estimate"]
    assert effects["c"].tolist() == pytest.approx([0.6, 0.2], rel=1e-3)
    centres = st.centre_of_gravity(classes, pd.DataFrame({"z": [0, 1]}), along="z", area=1)
    np.testing.assert_allclose(centres["estimate"], [5 / 6, 0.5, 0.25], rtol=1e-3)


def test_a_vector_mean_is_scored_by_its_density_alone(classes):
    scores = st.leave_one_out(classes)
    assert scores.log_density == pytest.approx(-classes.nll / 200)
    assert np.isnan(scores.rmse)


def test_what_needs_one_number_says_so(classes):
    with pytest.raises(st.InputError, match="mean of Multinomial has 3"):
        st.plots.prediction_map(classes, pd.DataFrame({"x": [0, 1, 0], "y": [0, 0, 1], "z": 0}), coordinates=["x", "y"])
