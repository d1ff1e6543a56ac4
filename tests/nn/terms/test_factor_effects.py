"""A factor that varies in space, in time or among groups is one term for each of its levels' indicators."""

import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.conventions import under_conventions
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.models.distribution.recipe import Distribution


@pytest.fixture(scope="module")
def hauls():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 100, (2, 240))
    level, year = rng.integers(0, 3, 240), np.resize(range(2015, 2021), 240)
    n = rng.poisson(np.exp(1.5 + np.array([0.6, 1, -1])[level] * (np.cos(y / 17) + np.sin(year))))
    table = pd.DataFrame({"x": x, "y": y, "year": year, "n": n, "number": np.array([1, 2, 4])[level]})
    indicators = {f"is{k}": (table["number"] == k) * 1.0 for k in (1, 2, 4)}
    return table.assign(q=pd.Categorical(table["number"].astype(str)), **indicators)


def build(table, **keys):
    keys = {"formula": "n ~ q", "family": "poisson", "time": "year", "spatial": False} | keys
    return Distribution(**keys).build(table)


@pytest.mark.parametrize("key", ["spatially_varying", "time_varying", "random_slopes"])
def test_a_factor_is_its_indicators(hauls, key):
    def fitted(names):
        keys = {key: {"year": names} if key == "random_slopes" else names}
        mesh = {"mesh": {"cutoff": 30}} if key == "spatially_varying" else {}
        return st.fit(build(hauls, **keys, **mesh), hauls, progress=False)

    factor, indicators = fitted(["q"]), fitted(["is1", "is2", "is4"])
    assert factor.nll == pytest.approx(indicators.nll, abs=1e-5)
    assert factor.n_parameters == indicators.n_parameters
    np.testing.assert_allclose(factor.predict()["link"], indicators.predict()["link"], atol=1e-3)
    with pytest.raises(InputError, match="new level 3"):
        factor.predict(hauls.assign(q=3))


def test_each_level_has_its_series_of_coefficients_under_any_baseline(hauls):
    model = build(hauls, formula="n ~ 1", time_varying=["C(number)"])
    fit = st.fit(model, hauls, progress=False)
    found = st.time_varying_coefficients(fit)
    assert found["term"].unique().tolist() == [f"time_varying(C(number))[{k}]" for k in (1, 2, 4)]
    rows = pd.DataFrame({"number": np.repeat([1, 2, 4], 6), "year": found["time"]})
    np.testing.assert_allclose(found["estimate"], fit.predict(rows)["link"], atol=1e-8)


def test_what_was_set_for_the_one_sd_holds_for_every_level(hauls):
    field = nn.Field(nn.IID("year"), by="q")
    field.sd.fix(0.4)
    nn.LatentModel("n", nn.Poisson(), {"slope": field}).setup(hauls)
    assert field.sd.value.tolist() == pytest.approx([0.4] * 3)
    assert not field.sd.free.any()


def test_labels_are_numbers_only_on_request_with_a_warning_or_in_a_saved_run(hauls):
    def weights(by, table=hauls):
        field = nn.Field(nn.IID("year"), by=by)
        nn.LatentModel("n", nn.Poisson(), {"slope": field}).setup(table)
        return field.design(table).matrix.data

    np.testing.assert_array_equal(weights("I(q)"), hauls["number"])
    with under_conventions(1):
        np.testing.assert_array_equal(weights("q"), hauls["number"])
    with pytest.warns(SpatiotorchWarning, match="labels of the factor 'q'"):
        weights("q * x")
    with pytest.warns(SpatiotorchWarning, match="numbers as text"):
        weights("q", hauls.astype({"q": str}))
