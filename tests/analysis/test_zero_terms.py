"""Nothing is read from the pattern of a term that has no variance."""

import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from spatiotorch import nn
from tests.surveys import quiet_fit, small_grid, small_mesh

pytestmark = pytest.mark.filterwarnings("ignore::spatiotorch.errors.SpatiotorchWarning")


@pytest.fixture(scope="module")
def unchanging():
    """Every year has the same counts at the same places, times its own abundance."""
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"x": rng.uniform(0, 4, 60), "y": rng.uniform(0, 3, 60)})
    counts = rng.poisson(np.exp(1.5 + np.sin(1.2 * sites["x"])))
    return pd.concat([sites.assign(year=2000 + i, count=k * counts) for i, k in enumerate([1, 3, 2, 1])])


def model(**more):
    matern = nn.Matern(small_mesh())
    terms = {"fixed": nn.Fixed("0 + C(year)"), "spatial": nn.Field(matern)}
    terms |= {name: nn.Field(matern, by=by) for name, by in more.items()}
    return nn.LatentModel("count", nn.Poisson(), terms, time="year")


def test_a_response_of_zero_has_no_correlation(unchanging):
    fit = quiet_fit(st.density_dependence.with_response(model(), unchanging, "temporal_effect"), unchanging)
    with pytest.warns(st.SpatiotorchWarning, match="estimated as zero"):
        assert np.isnan(st.density_dependence.response_correlation(fit, small_grid()))


def test_a_trend_of_zero_has_no_clusters(unchanging):
    fit = quiet_fit(model(trend="year - 2001.5"), unchanging)
    summary = st.local_trends.summarise_trends(fit, small_grid(), area="area")
    assert summary.cells["cluster"].isna().all()
    assert summary.clusters["note"].str.contains("estimated as zero").all()


def test_a_species_without_a_response_has_no_correlation():
    depth = np.linspace(-2, 2, 30)
    counts = np.exp(2 + np.sin(2 * depth)).round()
    table = pd.DataFrame({"depth": depth, "a": counts, "b": counts[::-1], "flat": 5})
    terms = {"depth": {"inputs": ["depth"], "correlated": True}}
    keys = {"responses": ["a", "b", "flat"], "family": "poisson", "terms": terms, "starts": 1}
    fit = st.joint_gp.fit(table, progress=False, fixed={"depth.variance[flat]": 1e-12}, **keys)
    pairs = st.joint_gp.correlations(fit)
    assert (pairs["estimate"].isna() == pairs.isin(["flat"]).any(axis=1)).all()
    assert pairs["estimate"].notna().any()
