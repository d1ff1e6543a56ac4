import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.errors import SpatiotorchWarning
from spatiotorch.training.checks.overdispersion import variance_parts
from tests.joint_gp_cases import joint_model


def counts(noise, sites=150):
    """Only cod and ling have `noise` from site to site, and the ling's family takes it up."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"site": range(sites), "depth": rng.uniform(-2, 2, sites)})
    curve = np.sin(1.5 * table["depth"])
    table["cod"] = rng.binomial(60, 1 / (1 + np.exp(-curve - noise * rng.normal(size=sites))))
    table["hake"] = rng.poisson(np.exp(2 + curve))
    table["ling"] = rng.poisson(np.exp(2 + curve + 0.5 * rng.normal(size=sites)))
    return table.melt(["site", "depth"], var_name="species", value_name="count")


def fitted(table, **more):
    families = nn.ByGroup("species", {"cod": nn.Binomial(60), "hake": nn.Poisson(), "ling": nn.NegativeBinomial2()})
    terms = {"fixed": nn.Fixed("0 + species"), "depth": nn.BasisProcess("depth", species="species")} | more
    return st.fit(joint_model(terms, families), table, standard_errors=False, progress=False)


def test_counts_that_follow_their_family_pass():
    fit = fitted(counts(0.0))
    mode, spread = fit.posterior.predictors(fit.table, uncertainty="latent")
    parts = variance_parts(fit.model.likelihood, fit.model.observe(fit.table), mode[:, 0], spread[:, 0, 0]).detach()
    sums = pd.DataFrame(parts.T.numpy()).groupby(fit.table["species"].to_numpy()).sum()
    ratios = (sums[0] / sums[1])[["cod", "hake"]].to_dict()
    assert "overdispersion" not in [check.name for check in fit.checks]
    assert ratios == pytest.approx({"cod": 1, "hake": 1}, abs=0.3)


def test_variation_from_site_to_site_is_reported_and_the_remedy_works():
    table = counts(0.7)
    with pytest.warns(SpatiotorchWarning, match=r"counts of cod \([\d.]+ times\) vary more"):
        narrow = fitted(table)
    assert narrow.converged
    assert "`categorical` term" in narrow.summary()
    mended = fitted(table, site=nn.BasisProcess("site", "categorical", species="species", only=["cod"]))
    assert mended.parameters.loc["site.variance[cod]", "estimate"] == pytest.approx(0.7**2, rel=0.35)
