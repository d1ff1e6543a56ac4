"""Collinear columns are refused unless enough of their coefficients are known from elsewhere."""

import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.errors import InputError
from spatiotorch.models.distribution.recipe import Distribution

YEAR = np.resize(range(2020, 2024), 120)
HAULS = pd.DataFrame({"year": YEAR, "old": (YEAR < 2022) * 1.0, "n": np.random.default_rng(0).poisson(5, 120)})
HAULS["depth"] = np.cos(np.arange(120))
FORMULA = "0 + C(year) + old"


@pytest.mark.parametrize(
    "known", [{"fixed": {"fixed.old": 0.3}}, {"priors": {"fixed.old": nn.priors.Normal(0.3, 0.1)}}]
)
def test_a_calibration_separates_a_gear_from_its_years(known):
    fit = st.fit(nn.LatentModel("n", nn.Poisson(), {"fixed": nn.Fixed(FORMULA)}), HAULS, progress=False, **known)
    right = np.log(HAULS.groupby("year")["n"].mean()) - [0.3, 0.3, 0, 0]
    np.testing.assert_allclose(fit.parameters["estimate"][:4], right, atol=1e-4)


@pytest.mark.parametrize("known", [{}, {"fixed": {"fixed.C(year)[2023]": 1.0}}, {"start": {"fixed.old": 0.3}}])
def test_what_leaves_them_collinear_is_refused(known):
    with pytest.raises(InputError, match=r"old is determined by.*fix it or give it a prior"):
        st.fit(nn.LatentModel("n", nn.Poisson(), {"fixed": nn.Fixed(FORMULA)}), HAULS, progress=False, **known)


def test_a_recipe_leaves_the_judgement_to_the_fit():
    recipe = Distribution(
        formula=f"n ~ {FORMULA}", family="poisson", time="year", spatial=False, time_varying=["depth"]
    )
    assert "depth" in recipe.build(HAULS).setup(HAULS)["fixed"].formula.names
