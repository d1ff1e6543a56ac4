import numpy as np
import pytest

from spatiotorch.errors import InputError
from spatiotorch.simulate.survey import simulate_survey


def test_the_true_index_is_what_a_huge_random_survey_finds():
    survey = simulate_survey(years=2, hauls_a_year=100_000, cell_km=10.0, seed=3)
    assert " ".join(survey.hauls) == "year x_km y_km depth_m swept_km2 catch_kg"
    assert (" ".join(survey.grid), " ".join(survey.index)) == ("x_km y_km depth_m area_km2 region", "time index")
    density = survey.hauls.eval("catch_kg / swept_km2").groupby(survey.hauls["year"])
    area = survey.grid["area_km2"].sum()
    assert (abs(area * density.mean() - survey.index.set_index("time")["index"]) < 4 * area * density.sem()).all()
    assert (density.sem() / density.mean() < 0.01).all()


def test_the_seed_decides_the_survey():
    a, b, c = (simulate_survey(years=2, cell_km=20.0, seed=seed).hauls for seed in (1, 1, 2))
    assert a.equals(b)
    assert not np.array_equal(a["catch_kg"], c["catch_kg"])


@pytest.mark.parametrize("bad", [{"years": 0}, {"hauls_a_year": 2.5}, {"cell_km": 0.1}, {"seed": -1}])
def test_a_bad_argument_is_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        simulate_survey(**bad)
