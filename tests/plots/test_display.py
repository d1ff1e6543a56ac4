import copy
import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest

from spatiotorch.tables.display import as_text, html_table
from tests.analysis.dense import count_fit, delta_fit, species_fit


def test_numbers_read_well():
    table = pd.DataFrame({"time": [2010.25, 2011.0], "a": [1234567.8, np.nan], "b": [0.0123456, 8.48678]})
    expected = [["2010.25", "1,234,568", "0.012", "yes"], ["2011.00", "", "8.487", "no"]]
    assert as_text(table.assign(c=[True, False])).to_numpy().tolist() == expected


def test_an_interval_has_the_decimals_of_its_estimate_and_those_show_its_error():
    table = pd.DataFrame({"estimate": [52.1234, 52.2], "se": 0.012, "lower": [-1e-7, 52.18]})
    assert as_text(table).to_numpy().tolist() == [["52.123", "0.01200", "0.000"], ["52.200", "0.01200", "52.180"]]


@pytest.mark.parametrize("seed", range(20))
def test_a_column_has_one_number_of_decimals_and_nothing_passes_for_zero(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=12) * 10.0 ** rng.normal(rng.uniform(-8, 12), rng.uniform(0, 4), 12)
    cells = as_text(pd.DataFrame({"estimate": values}))["estimate"].tolist()
    assert len({len(re.search(r"(\.\d+)?(e.*)?$", cell)[1] or "") for cell in cells}) == 1
    read = np.array([float(cell.replace(",", "")) for cell in cells])
    assert (np.sign(read) == np.sign(values)).all()
    assert abs(read - values)[abs(values).argmax()] <= 0.1 * abs(values).max()


def test_markup_in_a_table_stays_text():
    assert "<b>" not in html_table(pd.DataFrame({"<b>": ["<b>cod</b>"]}))


def test_a_summary_is_text_that_leads_with_the_model_and_the_verdict():
    summary = count_fit().summary()
    line, verdict = summary.splitlines()[:2]
    assert re.fullmatch(r"Poisson model of count ~ .*offset\(log\(effort\)\).* \+ spatial \+ spatiotemporal \(.*", line)
    assert verdict == "The fit converged."
    assert json.loads(json.dumps(summary)) == repr(summary) == summary
    for twin in (pickle.loads(pickle.dumps(summary)), copy.deepcopy(summary)):
        assert (twin, twin._repr_html_()) == (summary, count_fit()._repr_html_())
    assert "hake" in species_fit().summary().splitlines()[0]
    assert " model of catch ~ " in delta_fit().summary().splitlines()[0]
