import datetime
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as some

from spatiotorch.errors import SpatiotorchWarning
from spatiotorch.results.saving_tables import pack_table, unpack_table


def through_files(table):
    arrays = {}
    text = json.dumps(pack_table(table, arrays), allow_nan=False)
    return unpack_table(json.loads(text), safetensors.numpy.load(safetensors.numpy.save(arrays)))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([4, 4, 9], name="line in file"),
        pd.Index(["b", "a", "c"]),
        pd.MultiIndex.from_arrays([[1, 1, 2], ["x", "y", "x"]], names=["year", None]),
    ],
)
def test_a_table_keeps_its_types_index_and_attributes(index):
    table = pd.DataFrame(
        {
            "float": [0.1, np.nan, -np.inf],
            "single": np.float32([1, 2, 3]),
            "large": [2**62 + 1, 0, -1],
            "flag": [True, False, True],
            "text": ["Björk", None, "=1+1"],
            "factor": pd.Categorical(["b", None, "a"], categories=["c", "b", "a"], ordered=True),
            "years": pd.Categorical([2001, 2003, 2001]),
            "nullable": pd.array([1, None, 3], dtype="Int64"),
            "mixed": [1, "one", np.inf],
            "when": pd.to_datetime(["2020-01-01 12:30", None, "1890-05-05 00:00"]),
            "zoned": pd.to_datetime(["2020-01-01", "2020-07-01", None]).tz_localize("Europe/Oslo"),
            "day": [datetime.date(2020, 1, 2)] * 3,
            "lasted": pd.to_timedelta([1, 2, 3], unit="min"),
            "exact": [Decimal("1.10")] * 3,
            2010: np.arange(6.0)[::-2],
        },
        copy=False,
    ).set_axis(index)
    table.attrs = {"source": "hauls.csv", "stacked": True}
    again = through_files(table)
    pd.testing.assert_frame_equal(again, table, check_exact=True)
    assert again.attrs == table.attrs


def test_other_objects_are_saved_as_text_with_a_warning():
    with pytest.warns(SpatiotorchWarning, match="'track' holds objects"):
        again = through_files(pd.DataFrame({"track": [[1, 2], None]}))
    assert again["track"].dropna().tolist() == ["[1, 2]"]


@given(some.lists(some.tuples(some.floats(), some.text(), some.integers(-(2**63), 2**63 - 1)), min_size=1, max_size=5))
def test_any_numbers_and_text_come_back(rows):
    table = pd.DataFrame(rows, columns=["a", "b", "c"])
    pd.testing.assert_frame_equal(through_files(table), table, check_exact=True)
