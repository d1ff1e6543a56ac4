import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from spatiotorch import joint_gp, nn


def test_the_species_to_predict_may_stand_empty_in_a_scenario():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(1 + rng.normal(0, 0.8, (30, 1)) + rng.normal(0, 0.3, (30, 2))))
    long = pd.DataFrame(counts, columns=["a", "b"]).reset_index(names="site").melt("site", None, "species", "count")
    terms = {
        "fixed": nn.Fixed("0 + species"),
        "site": nn.GaussianProcess("site", "categorical", species="species", correlated=True),
    }
    fit = st.fit(nn.LatentModel("count", nn.Poisson(), terms, species="species"), long, progress=False)
    new = pd.DataFrame({"site": [101, 102]})
    expected = joint_gp.predict_counts(fit, new, given=new.assign(a=[0, 40]))
    wide = new.assign(a=[0, 40], b=np.nan)
    for given in (wide, wide.melt("site", None, "species", "count")):
        pd.testing.assert_frame_equal(joint_gp.predict_counts(fit, new, given=given), expected)
    with pytest.raises(st.InputError, match="`given` has no count"):
        joint_gp.predict_counts(fit, new, given=new.assign(b=np.nan))
