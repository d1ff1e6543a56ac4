import gzip
import shutil
import subprocess
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spatiotorch.errors import InputError, SpatiotorchWarning, TooLargeError
from spatiotorch.formulas.expression import Expression
from spatiotorch.tables import column, numeric_column, read_table, read_text, write_csv
from spatiotorch.tables.read import limits
from tests.shared import DATA, needs_shared
from tests.tables.read.forms import FORMS

HAULS = pd.DataFrame(
    {
        "year": [2003, 2003, 2004, 2005],
        "station": ["Île Verte", "Åland; north", None, 'The "Gut", east'],
        "depth": [201.5, np.nan, -1e-7, 1234.125],
        "catch": [0.0, 1.25, 3e20, 7.0],
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "hauls.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "hauls.csv", **options)

    return read


def cells(series):
    return [None if pd.isna(cell) else cell for cell in series]


def assert_same(table, expected):
    assert table.shape == expected.shape
    for name in expected:
        assert cells(column(table, name)) == cells(expected[name])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(form, tmp_path):
    path = FORMS[form](HAULS, tmp_path)
    table = read_table(path, encoding="cp1252" if form == "cp1252" else None)
    assert_same(table, HAULS)
    assert table.attrs["source"] == path.name


@needs_shared
@pytest.mark.parametrize("form", FORMS)
def test_pcod_reads_the_same_in_every_form(form, tmp_path):
    hauls = pd.read_csv(DATA / "pcod" / "hauls.csv")
    table = read_table(FORMS[form](hauls, tmp_path))
    assert table.shape == hauls.shape
    for name in hauls:
        np.testing.assert_array_equal(numeric_column(table, name), hauls[name])


@needs_shared
def test_pantheria_codes():
    path = DATA / "mammals" / "pantheria_sample.txt"
    with pytest.warns(SpatiotorchWarning, match=r"-999 stands in .*set `missing` to \[-999\]"):
        read_table(path)
    table = read_table(path, missing=[-999])
    expected = pd.read_csv(path, sep="\t", na_values=["-999", "-999.00"])
    assert_same(table, expected)
    assert Expression("log(`5-1_AdultBodyMass_g`)")(table, allow_missing=True)[0] == np.log(492714.47)


@pytest.mark.filterwarnings("ignore:.*was read as a value")
@settings(max_examples=25)
@given(
    rows=st.lists(
        st.tuples(
            st.integers(0, 10**17),
            st.floats(allow_infinity=True).filter(lambda x: x not in (-999, -9999, -99999)),
            st.text("ab é,;\t|\"'\n=#", max_size=6).map(lambda text: f"s{text}z"),
        ),
        min_size=1,
        max_size=8,
    ),
    style=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("|", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    ending=st.sampled_from(["\n", "\r\n"]),
)
def test_any_table_round_trips_exactly(rows, style, encoding, ending):
    table = pd.DataFrame([(1, 0.5, "sz"), *rows], columns=["tag", "value", "name"])
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Lines .* were read as one row")
        path = Path(folder) / "table.csv"
        table.to_csv(path, index=False, sep=style[0], decimal=style[1], encoding=encoding, lineterminator=ending)
        assert_same(read_table(path), table)
        write_csv(table, path)
        assert_same(read_table(path), table)


@settings(max_examples=80)
@given(st.one_of(st.binary(max_size=40), st.text('ab1.,;" \n\t#-', max_size=40).map(str.encode)))
def test_any_bytes_give_a_table_or_an_input_error(data):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", SpatiotorchWarning)
        (Path(folder) / "x.csv").write_bytes(data)
        try:
            outcome = read_table(Path(folder) / "x.csv").attrs["source"]
        except InputError as error:
            outcome = str(error)
    assert "x.csv" in outcome


def test_errors_name_the_users_lines_after_a_query(read):
    table = read('Survey\n\nyear,note,depth\n2003,"two\nlines",5\n\n2004,b,deep\n2003,c,NA\n2004,d,7\n')
    assert table.index.tolist() == [4, 7, 8, 9]
    with pytest.raises(InputError, match=r"'deep' in 1 row of hauls.csv \(line 7\)"):
        numeric_column(Expression("year == 2004").select(table), "depth")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a;b\n1.234,5;x\n2;y", [1234.5, 2]),
        ('a,b\n"1,234.5",x\n−2,y', [1234.5, -2]),
        ("a;b\n1\u202f234,5;x\n+2;y", [1234.5, 2]),
        ("a;b\n1,234;0,5\n2;1", [1.234, 2]),
        ("a,b\n1.234,1\n2,1", [1.234, 2]),
        ("a,b\n1,x\n.,x\n#DIV/0!,x\nn/a,x\nNone,x", [1, None, None, None, None]),
        ("a,b\nNone,1\n-,2\nNA,3", ["None", "-", None]),
        ("a,b\nTRUE,1\nfalse,2\n,3", [True, False, None]),
        ("a,b\n900118001234567891,1\n,2", ["900118001234567891", None]),
        ("a\nGadus morhua\nGadus ogac", ["Gadus morhua", "Gadus ogac"]),
        ("  a   b\n 1.5  2\n10.5  3\n", [1.5, 10.5]),
        ('b , a\n1 , "x, y" \n', ["x, y"]),
        ("# a,b\n1,2\n# checked\n3,4", [1, 3]),
        ("a,2003,2004\ncod,1,2\nhake,3,4", ["cod", "hake"]),
        ("b,a\nTotal,1\nx,2\nTotal,3", [1, 2, 3]),
        ("a,b\nNA,-\n1,2\n3,4", [None, 1, 3]),
        ("Notes\na,b\nx,y\nz,w", ["x", "z"]),
        ("a,b,c,d\n1,,,\n2,,,\n3,4,5,6", [1, 2, 3]),
        ("Vessel,Ship,Gear\n\nb,a,c,d\n1,2,3,4\n5,6,7,8", [2, 6]),
    ],
)
def test_cells_and_layouts(read, text, expected):
    assert cells(read(text)["a"]) == expected


@pytest.mark.parametrize(
    ("text", "message", "setting", "expected"),
    [
        ("a;b\n1.234;1\n", "'1.234' .*line 2.*`decimal`", {"decimal": ","}, [1234]),
        ("a\tb\n1,234\t1\n", "could mean 1234 or 1.234", {"decimal": ","}, [1.234]),
        ("a\n1,5\n1,25\n", "Line 2 .* has 2 cells.*`delimiter`", {"delimiter": ";"}, [1.5, 1.25]),
        ("x,y\n1,2\na,b,c,d,e\n1,2,3,4,5\n", "`header_row`", {"header_row": 3}, [1]),
        ("a,b\nŤ,1\n".encode("cp1250"), "line 2.*`encoding`", {"encoding": "cp1250"}, ["Ť"]),
    ],
)
def test_ambiguity_names_the_setting_that_decides(read, text, message, setting, expected):
    with pytest.raises(InputError, match=message):
        read(text)
    assert cells(read(text, **setting)["a"]) == expected


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        ("a,b\nÎle,1\n".encode("cp1252"), "line 2 has 'Île'.*`encoding`", ["Île"]),
        ("a;b\n1.234;0,5\n", "read as 1234.*`decimal`", [1234]),
        ("a\tb\n1\t5\t6\n2\t7\t8\n", "one name short", [5, 7]),
        ("a,b\n(m),kg\n1,2\n3,4\n", "Line 2 .* looks like units", [1, 3]),
        ("a,b,c\nm,-,\n1,2,x\n3,4,y\n", "Line 2 .* looks like units", [1, 3]),
        ("b,a\nx,1\ny,2\nTotal,3\n", "Line 4 .* looks like totals", [1, 2]),
        ("a,b\nÎle,1\n".encode() + b"\xe9t,2", "line 3 has 'ét'", ["Île", "ét"]),
        ("b,c,a\n1,2,3\n4,5", "line 3 had fewer cells", [3, None]),
        ('a,b\n1,"\n2,x\n3,"\n4,y\n', "Lines 2 to 4 .* one row", [1, 4]),
        ("a,b\n-999.00,1\n2,1", r"-999 stands in 1 row of hauls.csv \(line 2\), in column 'a'", [-999, 2]),
    ],
)
def test_guesses_are_announced(read, text, message, expected):
    with pytest.warns(SpatiotorchWarning, match=message):
        assert cells(read(text)["a"]) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "no column names"),
        ('a,b\n1,"x\n2,y\n', "line 2 .* not closed"),
        ("a,b,c\n2003,1,5,2\n2003,2,5,3\n", "Line 2 .* 4 cells"),
        (gzip.compress(b"a,b\n1,2\n" * 50, mtime=0)[:-12], "damaged"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"PAR1\x15 cut short", "as Parquet"),
        (b"RDX3\nX\n\x00", "as R data"),
        (b"\xd0\xcf\x11\xe0", r"\.xlsx"),
        (b"<!DOCTYPE html>\n<p>Sign in</p>", "web page"),
    ],
)
def test_unusable_files(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_declared_codes(read):
    table = read("a,b,c\n-999.00,nd,-999\n2,3,x\n", missing=[-999, "nd"])
    assert [cells(table[name]) for name in "abc"] == [[None, 2], [None, 3], [None, "x"]]
    assert read("id\n" + "\n".join(map(str, range(-1005, -990))))["id"].notna().all()


@pytest.mark.parametrize("levels", [["3", "-999"], ["3", "-999.00"], [3, -999]])
def test_declared_codes_among_the_levels_of_a_factor(levels):
    table = read_table(pd.DataFrame({"gear": pd.Categorical(levels)}), missing=[-999.0])
    assert table["gear"].isna().tolist() == [False, True]


def test_a_repeated_name_is_never_used_by_accident(read):
    table = read("depth,x,depth\n1,2,3\n")
    with pytest.raises(InputError, match=r"Did you mean 'depth \(column 1\)' or 'depth \(column 3\)'"):
        column(table, "depth")


def test_a_data_frame_is_tidied_but_not_changed():
    frame = pd.DataFrame({" year ": ["2003 ", "NA"], "depth": [-999, 3]}, index=[7, 7])
    before = frame.copy()
    table = read_table(frame, missing=-999)
    assert (cells(table["year"]), cells(table["depth"])) == (["2003", None], [None, 3])
    pd.testing.assert_frame_equal(frame, before)


def test_workbooks(tmp_path):
    path = tmp_path / "survey.xlsx"
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"a": [1.234, 2], "b": ["0,5", "1,5"]}).to_excel(writer, sheet_name="2003", index=False)
        HAULS.to_excel(writer, sheet_name="Hauls", index=False, startrow=3)
    with pytest.raises(InputError, match=r"2003, Hauls\. Name one with `sheet`"):
        read_table(path)
    assert read_table(path, sheet=2003).to_numpy().tolist() == [[1.234, 0.5], [2, 1.5]]
    with pytest.raises(InputError, match=r"survey.xlsx \(row 6\)"):
        numeric_column(read_table(path, sheet="hauls"), "depth")


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_files_that_r_itself_wrote(tmp_path):
    script = """d <- data.frame(f=factor(c("b","a",NA), levels=c("b","a")), n=c(1L,NA,3L), i=1:3,
        day=as.Date(c("2003-01-02",NA,"2004-01-01")), row.names=c("p","q","r"));
        e <- d[2:3,]; saveRDS(d, "d.rds"); save(d, e, file="both.rda"); write.table(d, "d.txt");
        saveRDS(list(i=1:2e9), "huge.rds")"""
    subprocess.run(["Rscript", "-e", script.replace("\n", " ")], cwd=tmp_path, check=True)
    for name in ("d.rds", "d.txt"):
        table = read_table(tmp_path / name)
        assert cells(table["row_names"]) == ["p", "q", "r"]
        assert (cells(table["f"]), cells(table["n"]), cells(table["i"])) == (["b", "a", None], [1, None, 3], [1, 2, 3])
        assert cells(Expression("day > '2003-06-01'")(table, allow_missing=True)) == [0, None, 1]
    assert read_table(tmp_path / "d.rds")["f"].cat.categories.tolist() == ["b", "a"]
    with pytest.raises(InputError, match=r"d, e\. Name one with `sheet`"):
        read_table(tmp_path / "both.rda")
    assert len(read_table(tmp_path / "both.rda", sheet="e")) == 2
    with pytest.raises(TooLargeError):
        read_table(tmp_path / "huge.rds")


def test_size_limits(tmp_path, monkeypatch):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    for reader in (read_table, read_text):
        with pytest.raises(TooLargeError, match="limit is 1,024 MiB"):
            reader(tmp_path / "big.csv")
    (tmp_path / "big.csv").unlink()
    zeros = pd.DataFrame({"a": np.zeros(1000), "b": 0.0})
    monkeypatch.setattr(limits, "MAX_EXPANDED_BYTES", 5000)
    for form in ("gzip", "bzip2", "xz", "zip", "excel", "parquet", "rds"):
        with pytest.raises(TooLargeError, match="expands to more than"):
            read_table(FORMS[form](zeros, tmp_path))


def test_paths_that_hold_no_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("a.csv", "a\n1")
        archive.writestr("b.csv", "b\n1")
    for name, message in [("none.csv", "does not exist"), (".", "folder"), ("two.zip", "archive of 2 files")]:
        with pytest.raises(InputError, match=message):
            read_table(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_configs_saved_on_windows(tmp_path, encoding):
    (tmp_path / "a.yaml").write_bytes("name: Île\r\nx: 1\r\n".encode(encoding))
    assert read_text(tmp_path / "a.yaml") == "name: Île\nx: 1\n"
