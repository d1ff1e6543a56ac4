"""Dates, ordered factors and decimal years give the steps that numbering them would."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

from spatiotorch import nn
from spatiotorch.conventions import under_conventions
from spatiotorch.domains.axis import Axis
from spatiotorch.errors import InputError, SpatiotorchWarning, TooLargeError
from spatiotorch.linalg import memory

STEPS = np.arange(30)
MONTHS = pd.date_range("2019-10-01", periods=30, freq="MS")
WEEKS = pd.date_range("2020-12-07", periods=30, freq="7D")
FORMS = {
    "weeks": WEEKS,
    "python dates": WEEKS.date,
    "summer time": WEEKS.tz_localize("Europe/Oslo"),
    "hours": pd.date_range("2021-03-27", periods=30, freq="6h", tz="Europe/Oslo"),
    "day first": WEEKS.strftime("%d/%m/%Y"),
    "month first": WEEKS.strftime("%m/%d/%Y"),
    "named month": WEEKS.strftime("%d-%b-%Y"),
    "numbered weeks": WEEKS.strftime("%G-W%V"),
    "run together": WEEKS.strftime("%Y%m%d").astype(int),
    "months": MONTHS,
    "ends of months": pd.date_range("2019-10-31", periods=30, freq="ME"),
    "periods": MONTHS.to_period("M"),
    "yearmon": MONTHS.strftime("%b %Y"),
    "year and month": MONTHS.strftime("%Y%m").astype(int),
    "quarters": [f"{2000 + i // 4} Q{1 + i % 4}" for i in STEPS],
    "quarter first": [f"Q{1 + i % 4}-{2000 + i // 4}" for i in STEPS],
    "years": pd.date_range("1990-07-01", periods=30, freq="YS-JUL"),
    "seasons": [f"{1990 + i}/{(91 + i) % 100:02}" for i in STEPS],
    "two decimals": np.round(2003 + STEPS / 12, 2),
    "three decimals": np.round(2003 + (STEPS + 1) / 12, 3),
    "middles": np.round(2003 + (STEPS + 0.5) / 12, 4),
    "decimal quarters": 2003 + STEPS / 4,
    "words": pd.Categorical(words := [f"cruise {i}" for i in STEPS], words, ordered=True),
    "winter months": pd.Categorical(months := np.roll(STEPS, 3), months, ordered=True),
}


def table(times):
    return pd.DataFrame({"t": times})


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(some.sets(some.integers(4, 23), max_size=8), some.randoms())
def test_gaps_and_later_steps_are_labelled_as_the_user_would(form, unsampled, random):
    every = table(FORMS[form])
    steps = [step for step in range(25) if step not in unsampled]
    random.shuffle(steps)
    axis = Axis.from_table(every.iloc[steps], "t")
    assert axis.positions(every.iloc[steps]).tolist() == steps
    longer = axis.covering(every)
    assert longer.positions(every).tolist() == STEPS.tolist()
    assert longer.entries()["t"].astype(str).tolist() == every["t"].astype(str).tolist()
    assert list(map(str, axis.after(every.iloc[steps], 5))) == list(map(str, every["t"][25:]))


@pytest.mark.parametrize("step", [1, 1 / 12, 0.0833, 0.083])
@pytest.mark.parametrize(
    "times",
    [
        np.floor((2003 + STEPS / 12) * 1000) / 1000,
        (2003 + STEPS / 12).astype(np.float32),
        MONTHS.year + (MONTHS.day_of_year - 1) / (365 + MONTHS.is_leap_year),
    ],
)
def test_decimal_months_may_be_cut_short_or_follow_the_calendar(times, step):
    assert Axis.from_table(table(times), "t", step=step).positions(table(times)).tolist() == STEPS.tolist()


def test_new_rows_and_extra_times_may_be_written_another_way():
    axis = Axis.from_table(table(FORMS["day first"][:20]), "t", extra=[WEEKS[-1]])
    for form in ("weeks", "month first", "named month"):
        assert axis.positions(table(FORMS[form])).tolist() == STEPS.tolist()
    groups = nn.IID("t")
    groups.setup(table(np.round(2003 + STEPS / 12, 3)))
    assert groups.project(table(np.round(2003 + STEPS / 12, 4))).indices.tolist() == STEPS.tolist()


def test_a_step_counts_days_or_months():
    assert Axis.from_table(table(WEEKS[::2]), "t", step=7).size == 29
    assert Axis.from_table(table(MONTHS[::6]), "t", step=3).size == 9
    assert Axis.from_table(table(MONTHS[::24]), "t").size == 3


def test_irregular_dates_say_what_a_step_is():
    with pytest.warns(SpatiotorchWarning, match="steps of 1 year"):
        assert Axis.from_table(table(["2015-06-10", "2016-06-28", "2018-05-30", "2019-06-02"]), "t").size == 5
    with pytest.warns(SpatiotorchWarning, match="steps of 1 day"):
        assert Axis.from_table(table(["2015-01-01", "2015-02-20", "2015-06-13"]), "t").size == 164


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2020", "01/03/2020", "01/04/2020"], "1 February or 2 January.*`date_order`"),
        (["spring", "summer", "autumn"], "order of its labels is not known"),
        (["2019-1", "2019-2", "2020-1"], "order of its labels is not known"),
        ([*FORMS["day first"], "31/02/2021"], "mostly dates.*'31/02/2021' in 1 row"),
        (["2001", "2002", "2oo3"], "'2oo3'"),
        ([2001, 2002, 2003, 2003.5, 2004], "steps of 1 from 2001, but it is 2003.5"),
        ([2001.1, 2001.2, 2001.3, 2001.4, 2002.1, 2002.2], "must fall on steps"),
    ],
)
def test_what_is_no_axis_is_named(times, message):
    with pytest.raises(InputError, match=message):
        Axis.from_table(table(times), "t")


@pytest.mark.parametrize("strays", [[20017], [217], [17, 20017], [2017000]])
def test_a_mistyped_year_is_refused_by_name(strays):
    years = table([*np.resize(range(2013, 2018), 100), *strays])
    with pytest.raises(TooLargeError, match=rf"is {strays[-1]} in 1 row.*typing slip"):
        Axis.from_table(years, "t")


def test_a_far_time_is_noticed_unless_it_is_listed_or_was_saved():
    years = table([*np.resize(range(2013, 2018), 100), 2107])
    with pytest.warns(SpatiotorchWarning, match="is 2107 in 1 row"):
        Axis.from_table(years, "t")
    assert Axis.from_table(years, "t", extra=[2107]).size == 95
    with under_conventions(1):
        assert Axis.from_table(years.replace(2107, 20017), "t").size == 18005
        assert Axis.from_table(table([201711, 201712, 201801]), "t").size == 91
        assert Axis.from_table(table(FORMS["winter months"]), "t").values.tolist() == STEPS.tolist()


def test_a_product_too_large_for_memory_names_its_longest_axis(monkeypatch):
    product = nn.Kronecker(nn.AR1("t"), nn.IID("site"))
    product.setup(table([2015, 2016, 2017] * 100).assign(site=range(300)))
    monkeypatch.setattr(memory, "available_memory", lambda device: 10**9)
    with pytest.raises(TooLargeError, match=r"from 2015 to 20017.*3 have samples"):
        product.extend(table([20017]).assign(site=0))
