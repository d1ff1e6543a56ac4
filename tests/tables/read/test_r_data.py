"""Objects that R itself saved, by tests/fixtures/r_objects.R."""

from pathlib import Path

import pytest

import spatiotorch as st

FILE = Path(__file__).parents[2] / "fixtures" / "r_objects.rda"
EXPECTED = {
    "scaled": {"depth": [1, 2, 3], "z": [-1, 0, 1]},
    "paired": {"id": [1, 2], "trials.yes": [3, 4], "trials.no": [5, 6]},
    "one_trait": {"row_names": ["Canis lupus", "Felis catus"], "mass": [35, 4]},
    "station_names": {"row_names": [101, 205], "n": [1, 2]},
    "named": {"row_names": ["cod", "hake"], "named": [0.5, 2]},
    "neighbours": {"row_names": ["a", "b"], "a": [0, 1], "b": [1, 0]},
    "survey$hauls": {"catch": [0, 2.5]},
    "points": {"catch": [1, 2], "x": [3, 4], "y": [55, 56]},
}


@pytest.mark.parametrize("name", EXPECTED)
def test_every_row_and_column_is_read(name):
    assert st.read_table(FILE, sheet=name).to_dict("list") == EXPECTED[name]


def test_an_sf_object_keeps_its_crs():
    assert st.read_table(FILE, sheet="points").attrs["crs"] == "EPSG:4326"


def test_a_column_of_lists_is_left_out_with_a_word():
    with pytest.warns(st.SpatiotorchWarning, match="left out: 'lengths'"):
        assert st.read_table(FILE, sheet="nested").to_dict("list") == {"id": [1, 2]}
