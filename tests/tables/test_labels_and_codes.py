"""Cells that look like something which they are not."""

import gzip

import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.tables.read import limits
from tests.surveys import quiet_fit


def read(tmp_path, text, **settings):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return st.read_table(tmp_path / "table.csv", **settings)


def regression(table):
    return quiet_fit(nn.LatentModel("y", nn.Gaussian(), {"fixed": nn.Fixed("z")}), table)


def line(rows=60):
    rng = np.random.default_rng(0)
    z = rng.uniform(5, 9, rows).round(2)
    return pd.DataFrame({"z": z, "y": rng.normal(z / 2, 0.1)})


@pytest.mark.parametrize("codes", [["01E1", "10E0", "02E1"], ["007", "070", "700"]])
def test_codes_stay_text(codes, tmp_path):
    assert read(tmp_path, "code,n\n" + "".join(f"{code},1\n" for code in codes))["code"].tolist() == codes


def test_powers_of_ten_stay_numbers(tmp_path):
    assert read(tmp_path, "size,n\n1.5E3,1\n2e-2,1\n1E+05,2\n")["size"].tolist() == [1500, 0.02, 1e5]


@pytest.mark.parametrize("form", ["({})", "{}-", "{} m", "{}°N", "<{}", "{}%", "{}kg"])
def test_numbers_in_text_never_become_a_factor(form):
    with pytest.raises(st.InputError, match="Column 'z'"):
        regression(line().assign(z=lambda table: table["z"].map(form.format)))


@pytest.mark.parametrize("labels", [["4a", "4b", "3M"], ["(0,50]", "(50,100]", "(100,Inf]"], ["<10", "10-20", ">20"]])
def test_labels_with_digits_are_a_factor(labels):
    assert regression(line().assign(z=np.resize(labels, 60))).n_parameters == 4


@pytest.mark.parametrize("code", [-9, -99, 999, 9999, -3.4e38, -32768])
def test_a_repeated_code_for_missing_is_named(code):
    table = line()
    table.loc[::10, "z"] = code
    with pytest.warns(st.SpatiotorchWarning) as said:
        regression(table)
    assert any("in column 'z'" in str(warning.message) and "`missing`" in str(warning.message) for warning in said)


def test_minus_nine_among_its_neighbours_is_a_value():
    assert regression(line().assign(z=np.resize(np.arange(-12, 8), 60))).converged


@pytest.mark.parametrize(("order", "expected"), [("dmy", "2020-04-03"), ("mdy", "2020-03-04")])
def test_the_order_of_day_and_month_is_a_setting(order, expected, tmp_path):
    assert read(tmp_path, "day,n\n03/04/2020,1\n05/06/2020,2\n", date_order=order)["day"].iloc[0] == expected


def test_a_date_that_the_order_cannot_read_is_named(tmp_path):
    with pytest.raises(st.InputError, match="25/04/2020"):
        read(tmp_path, "day,n\n03/04/2020,1\n25/04/2020,2\n", date_order="mdy")


def test_one_trait_with_species_as_row_names(tmp_path):
    table = read(tmp_path, '"","mass"\n"Canis lupus",35\n"Felis catus",4\n"Mus musculus",0.02\n')
    assert table.to_dict("list") == {"row_names": ["Canis lupus", "Felis catus", "Mus musculus"], "mass": [35, 4, 0.02]}


def test_a_table_that_is_too_wide_or_too_large_is_refused_before_it_is_built(tmp_path, monkeypatch):
    with pytest.raises(st.InputError, match="200,000 columns"):
        read(tmp_path, ",".join(f"c{i}" for i in range(200_000)) + "\n" + ",".join("1" * 200_000))
    monkeypatch.setattr(limits, "free_memory", lambda: 2**27)
    (tmp_path / "big.csv.gz").write_bytes(gzip.compress(b"a,b\n" + b"1,2\n" * 2**23, 1))
    with pytest.raises(st.InputError, match="MiB of memory"):
        st.read_table(tmp_path / "big.csv.gz")
