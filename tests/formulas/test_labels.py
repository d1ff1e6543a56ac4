"""Labels are never numbers, on either side of a match."""

import pandas as pd
import pytest

from spatiotorch.config.recipe import families_for
from spatiotorch.config.yaml_text import parse_yaml
from spatiotorch.conventions import under_conventions
from spatiotorch.errors import InputError
from spatiotorch.formulas.expression import Expression
from spatiotorch.models.community.recipe import Community
from spatiotorch.tables import Levels


def table(cells):
    return pd.DataFrame({"key": cells})


@pytest.mark.parametrize(
    ("known", "new", "codes"),
    [
        (["007", "012", "A1"], [12, 7], [1, 0]),
        ([7, 12], ["012", "007"], [1, 0]),
        ([7, 12], ["007", "07"], [-1, -1]),
        (["007", "07"], [7], [-1]),
        ([10, 200], ["01E1", "02E2"], [-1, -1]),
        (["01E1", "02E2"], [10, 200], [-1, -1]),
        (["25/12/2020", "02/01/2021"], pd.to_datetime(["2021-01-02", "2021-02-01"]), [1, -1]),
        ([2003.083, 2003.167], [2003.1667, 2003.25], [1, -1]),
        ([1.083, 1.167], [1.1667], [-1]),
    ],
)
def test_another_spelling_matches_only_beyond_doubt(known, new, codes):
    assert Levels(table(known), "key").codes(table(new), unknown="allow").tolist() == codes


def test_levels_of_a_saved_run_sort_and_match_as_they_did():
    with under_conventions(1):
        numbers, months = Levels(table([10, 200]), "key"), Levels(table(["Jan 2020", "Feb 2020"]), "key")
    assert numbers.codes(table(["02E2"])).tolist() == [1]
    assert months.labels == ["Feb 2020", "Jan 2020"]


def test_a_code_is_compared_as_text():
    rectangles = table(["01E1", "10E0"])
    assert Expression("key == '10E0'")(rectangles).tolist() == [0, 1]
    for text in ("key == 10E0", "key in [10E0]"):
        with pytest.raises(InputError, match="in quotes"):
            Expression(text)(rectangles)


def test_a_config_keeps_the_spelling_of_codes():
    text = (
        "{responses: [74E9, 1.10, 007], family: poisson, time: t, mesh: {cutoff: 1.50}, extra_times: [2020-01-05, 3]}"
    )
    recipe = Community(**parse_yaml(text, "config").content)
    assert recipe.responses == ["74E9", "1.10", "007"]
    assert (recipe.mesh.cutoff, recipe.extra_times) == (1.5, ["2020-01-05", 3])
    assert families_for(["7", "12"], {"012": "gamma", "007": "poisson"}, "species") == {"7": "poisson", "12": "gamma"}


def test_centred_dates_count_years_and_ordered_levels_count_steps():
    months = Expression("center(key)").learn(table(["Jan 2020", "Jul 2020", "Jan 2021"]))
    assert months(table(pd.to_datetime(["2022-07-01"]))) == pytest.approx([2])
    seasons = pd.Categorical(["wet", "dry"], ["wet", "cool", "dry"], ordered=True)
    assert Expression("center(key)").learn(table(seasons))(table(["cool", "dry"])).tolist() == [0, 1]
    with pytest.raises(InputError, match=r"center\(key\)"):
        Expression("key - 2000")(table(seasons))
