import numpy as np
import pandas as pd
import pytest

from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.tables import Levels, column, describe_rows, drop_missing, has_column, numeric_column


def frame(cells):
    return pd.DataFrame({"g": cells})


def test_names_are_matched_loosely_unless_ambiguous():
    table = pd.DataFrame([[1, 2, 3, 4]], columns=[" Depth ", "x", "X ", "anne\u0301e"])
    assert [column(table, name).iloc[0] for name in ("depth", "x", "X", "année")] == [1, 2, 3, 4]
    assert has_column(table, "DEPTH")
    assert not has_column(table, "dept")
    assert has_column(pd.DataFrame(columns=["Depth m"]), "depth_m")
    with pytest.raises(InputError, match="Did you mean ' Depth '"):
        column(table, "dept")
    with pytest.raises(InputError, match="any of 2 columns"):
        column(pd.DataFrame(columns=["Depth", "DEPTH"]), "depth")


def test_numeric_column_is_a_writable_copy():
    table = frame([1.0, 2.0])
    numeric_column(table, "g")[0] = 9
    assert numeric_column(table, "g").tolist() == [1, 2]
    assert numeric_column(frame(pd.Categorical(["20", "10"])), "g").tolist() == [20, 10]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([1, np.nan], "missing values"),
        (pd.array([1, None], dtype="Int64"), "missing values"),
        ([1, -np.inf], r"infinite \(-inf\)"),
        (["1,5", "<0,1"], "has '<0,1' in"),
        (["1.5", "1,5"], "has '1,5' in"),
    ],
)
def test_numeric_column_names_the_bad_row(cells, message):
    with pytest.raises(InputError, match=message + r".*1 row of the table \(index 1\)"):
        numeric_column(frame(cells), "g")


def test_describe_rows():
    table = frame(range(8))
    assert describe_rows(table, table.g > 0) == "7 rows of the table (index 1, 2, 3, 4, 5 and 2 more)"
    repeated = table.set_axis([4, 4, 9, 9] * 2)
    assert describe_rows(repeated, repeated.g == 2) == "1 row of the table (position 2, counting from 0)"
    stacked = repeated.rename_axis("line in file")
    stacked.attrs["source"] = "hauls.csv"
    assert describe_rows(stacked, stacked.g < 3) == "2 rows of hauls.csv (lines 4, 9)"


def test_drop_missing_counts():
    table = pd.DataFrame({"a": [1, np.nan, 3, 4], "b": ["x", "y", " ", "z"], "c": np.nan}, index=[0, 0, 1, 1])
    kept, dropped = drop_missing(table, ["a", "B"])
    assert (kept["a"].tolist(), dropped) == ([1, 4], 2)


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        ([10.0, 9.0, 2003.0, 0.5], ["0.5", "9", "10", "2003"]),
        (["10", "9", "2003.0", "2003"], ["9", "10", "2003"]),
        (["hake", "Cod ", "Cod", "bass"], ["bass", "Cod", "hake"]),
        (["1.10", "1.1", "01", "1"], ["01", "1", "1.1", "1.10"]),
        ([2**60 + 1, 2**60], [str(2**60), str(2**60 + 1)]),
        (pd.Categorical(["low", "high"], ["low", "mid", "high"]), ["low", "high"]),
    ],
)
def test_level_order(cells, labels):
    assert Levels(frame(cells), "g").labels == labels


@pytest.mark.parametrize("kind", [int, float, np.float32, str, object, "category", "Int64"])
def test_levels_ignore_the_columns_type(kind):
    levels = Levels(frame([2005, 2003, 2004]), "g")
    assert levels.codes(frame([2005, 2003, 2005]).astype(kind)).tolist() == [2, 0, 2]


def test_new_and_missing_levels():
    levels = Levels(frame(["007", "012"]), "g")
    assert levels.codes(frame([12, 8]), unknown="allow").tolist() == [1, -1]
    with pytest.raises(InputError, match=r"new level 8 in 1 row .*known levels are 007, 012"):
        levels.codes(frame([12, 8]))
    with pytest.raises(InputError, match="missing values"):
        levels.codes(frame([12, None]), unknown="allow")


def test_levels_that_differ_only_in_case_draw_a_warning():
    with pytest.warns(SpatiotorchWarning, match="'cod', 'Cod'"):
        assert len(Levels(frame(["cod", "Cod", "hake"]), "g")) == 3


def test_a_given_order():
    assert Levels(frame([1, 3]), "g", order=["3", 2, 1.0]).codes(frame([1, 2])).tolist() == [2, 1]
    with pytest.raises(InputError, match="Add them to the order"):
        Levels(frame([1, 3]), "g", order=[1])
