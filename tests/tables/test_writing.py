import errno
import os

import numpy as np
import pandas as pd
import pytest

from spatiotorch.errors import InputError
from spatiotorch.tables import read_table, write_csv


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    table = pd.DataFrame(
        {"=name": ["=1+1", "@cod", "-x", "'=y", "-5", None], "value": [-1.5, 0.1 + 0.2, np.nan, -1e-300, 2, 3]}
    )
    write_csv(table, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        *("'=name,value", "'=1+1,-1.5", "'@cod,0.30000000000000004", "'-x,", "''=y,-1e-300", "-5,2.0", ",3.0")
    ]
    pd.testing.assert_frame_equal(read_table(tmp_path / "out.csv").reset_index(drop=True), table, check_exact=True)


def test_accents_get_the_mark_that_excel_needs(tmp_path):
    write_csv(pd.DataFrame({"name": ["Île"]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == "name\r\nÎle\r\n".encode("utf-8-sig")


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="the disk is full"):
        write_csv(pd.DataFrame({"a": [1]}), tmp_path / "out.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_numbers_are_written_as_python_writes_them(tmp_path):
    rng = np.random.default_rng(0)
    values = np.append(rng.normal(size=5000) * 10.0 ** rng.integers(-20, 20, 5000), [0, -0.0, 3, 1e-4, np.inf, np.nan])
    write_csv(pd.DataFrame({"value": values, "row": np.arange(len(values))}), tmp_path / "out.csv")
    expected = [f"{'' if np.isnan(value) else repr(value)},{row}" for row, value in enumerate(values.tolist())]
    assert (tmp_path / "out.csv").read_text().splitlines()[1:] == expected
