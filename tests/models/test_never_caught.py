"""A species with only zeros leaves the estimates of the others as they are without it."""

import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from tests.communities import community
from tests.surveys import small_survey


def assert_same_estimates(alone, beside):
    assert alone.converged
    assert beside.converged, beside.failures
    assert beside.nll == pytest.approx(alone.nll, abs=2e-3)
    both = alone.parameters[alone.parameters["se"] > 0]
    assert (np.abs(beside.parameters.loc[both.index, "estimate"] - both["estimate"]) < 0.05 * both["se"]).all()


@pytest.mark.parametrize("interactions", ["diagonal", {"rank": 1}])
def test_in_a_community(interactions, tmp_path):
    data = community()
    absent = data.counts[data.counts["species"] == data.counts["species"].iloc[0]].assign(species="ghost", count=0)
    keys = {"response": "count", "species": "species", "time": "year", "family": "poisson", "mesh": data.mesh}
    keys |= {"interactions": interactions, "fixed": {"range": 0.5}, "progress": False}
    keys |= {"process_covariance": "diagonal"}
    with pytest.warns(st.SpatiotorchWarning, match="ghost"):
        beside = st.community.fit(pd.concat([data.counts, absent], ignore_index=True), **keys)
    assert_same_estimates(st.community.fit(data.counts, **keys), beside)
    beside.save(tmp_path / "run")
    assert st.load(tmp_path / "run").predict(absent)["estimate"].max() < 1e-4


@pytest.mark.parametrize("family", ["poisson", "nbinom2"])
def test_in_a_graphical_model(family):
    table = small_survey(years=tuple(range(2001, 2021))).assign(other=small_survey(1)["count"], ghost=0)
    keys = {"family": family, "axes": {"year": "ordered"}, "fixed": {"path": 0.3}, "paths": {"ar": {"year": "lag"}}}
    with pytest.warns(st.SpatiotorchWarning, match="ghost"):
        beside = st.graphical.fit(table, responses=["count", "other", "ghost"], progress=False, **keys)
    assert_same_estimates(st.graphical.fit(table, responses=["count", "other"], progress=False, **keys), beside)
