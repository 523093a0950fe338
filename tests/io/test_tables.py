import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmrfdask as gd
from gmrfdask.io.tables import _spool

VALUES = [[1.5, 2.0], [-3.25, 4.0], [5.0, 6.5]]


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    return gd.open_table(tmp_path / "t.csv", **options)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("a,b\n1.5,2\n-3.25,4\n5,6.5\n", ()),
        ("\ufeffTitle\r\n\r\na;b\r\n1,5;2\r\n-3,25;4\r\n5;6,5\r\n\r\n", ()),
        (",a,b\n0,1.5,2\n1,-3.25,4\n2,5,6.5\n", ("(unnamed)",)),
        ('"a" "b"\n"1" 1.5 2\n"2" -3.25 4\n"3" 5 6.5\n', ("(unnamed)",)),
        ("ID\ta\tb\n17\t1.5\t2\n4\t-3.25\t4\n9\t5\t6.5\n", ("ID",)),
        ("a,day,b,site\n1.5,2020-01-01,2,x\n-3.25,2020-01-02,4,7\n5,,6.5,y\n", ("day", "site")),
    ],
)
def test_label_columns_become_the_index(tmp_path, text, labels):
    table = read(tmp_path, text)
    assert table.to_numpy().tolist() == VALUES
    assert table.columns.tolist() == ["a", "b"]
    assert table.attrs["labels"] == labels


def test_a_year_stays_a_column_and_a_bare_series_has_no_header(tmp_path):
    assert read(tmp_path, "year,n\n1851,4\n1852,5\n")["year"].tolist() == [1851, 1852]
    assert read(tmp_path, "1.5\n2\n3e1\n")[0].tolist() == [1.5, 2, 30]


def test_missing_values_and_nodata(tmp_path):
    table = read(tmp_path, "a,b\n1.5,NA\n,-99\n5,6\n", nodata=-99)
    np.testing.assert_array_equal(table, [[1.5, np.nan], [np.nan, np.nan], [5, 6]])


def test_transposing_takes_names_from_the_first_label(tmp_path):
    text = "gene,note,s1,s2,bad,s3\na,x y,1.5,-3.25,0,5\nb,z,2,4,0,6.5\nc,z,1,1,0,2\n"
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(text.encode()))
    table = gd.open_table(tmp_path / "t.csv.gz", transpose=True, drop=["bad", "c"])
    assert table.to_numpy().tolist() == VALUES
    assert (table.index.tolist(), table.columns.tolist()) == (["s1", "s2", "s3"], ["a", "b"])


def test_repeated_names_are_numbered(tmp_path):
    with pytest.warns(gd.GmrfWarning, match="share a name"):
        table = read(tmp_path, "a,a,a (2)\n1,2,3\n4,5,6\n")
    assert table.columns.tolist() == ["a", "a (3)", "a (2)"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b\n1,2\n3,4x\n5,6\n", {}, "line 3, column 'b': '4x'"),
        ("a,b,c\n1,2%,1\n3,4%,2\n5,6%,3\n", {}, "'2%' is not a number"),
        ("id,a,b\nx,1,2\ny,3,4\nTotal,4,6\n", {}, "line 4: the row 'Total'"),
        ("a,b\nx,y\nz,w\n", {}, "no column of numbers"),
        ("a,b\n1,2\n", {"drop": "c"}, "no column 'c'.*'a', 'b'"),
        ("a,b\n1,2\n", {"var": "a"}, "var does not apply"),
        ("", {}, "empty"),
    ],
)
def test_bad_tables_are_refused_with_the_cause(tmp_path, text, options, message):
    with pytest.raises(gd.InputError, match=message):
        read(tmp_path, text, **options)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("day,nitrate\n2020-01-01,<0.5\n2020-01-02,0.7\n2020-01-03,0.9\n", 2),
        ("day,nitrate\n2020-01-01,n.d.\n2020-01-02,0.7\n2020-01-03,0.9\n", 2),
        ("site,nitrate\nweir,< 0.5\nmill,0.7\nford,0.9\n", 2),
        ("site,nitrate\nweir,<0.5\nmill,<0.5\nford,0.9\n", 2),
        ("nitrate\n<0.5\n0.7\n0.9\n", 2),
        ("<0.5\n0.7\n0.9\n", 1),
        ("2020-01-01,>9\n2020-01-02,0.7\n2020-01-03,0.9\n", 1),
    ],
)
def test_a_first_value_below_a_limit_of_detection_is_neither_a_unit_nor_a_name(
    tmp_path, text, line
):
    with pytest.raises(gd.InputError, match=f"line {line}, column .* is not a number"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "day,index\n-,-\n2020-01-01,1.5\n2020-01-02,2\n",
        "day,index\nyyyy-mm-dd,-\n2020-01-01,1.5\n2020-01-02,2\n",
        "year,index\n,[-]\n2001,1.5\n2002,2\n",
        "year,index\n-,-\n2001,1.5\n2002,2\n",
        "nao\n-\n1.5\n2\n",
    ],
)
def test_a_row_of_dashes_for_units_is_skipped(tmp_path, text):
    with pytest.warns(gd.GmrfWarning, match="Line 2 .* units"):
        assert read(tmp_path, text).iloc[:, -1].tolist() == [1.5, 2]


@pytest.mark.parametrize(
    "text", ["day,v\n2020-01-01,-\n2020-01-02,2\n2020-01-03,3\n", "v\n-\n2\n-\n"]
)
def test_a_dash_among_the_data_stays_a_missing_value(tmp_path, text):
    np.testing.assert_array_equal(read(tmp_path, text)["v"][:2], [np.nan, 2])


def test_large_integers_above_small_decimals_are_names(tmp_path):
    body = "0.5,-1.25,2.5,0.1\n1.5,0.25,0.75,3.2\n"
    assert list(read(tmp_path, "7157,672,2,1956\n" + body)) == ["7157", "672", "2", "1956"]
    assert list(read(tmp_path, "day,<5,>65\nmon,1,2\ntue,3,4\n")) == ["<5", ">65"]
    assert len(read(tmp_path, "3,1,2,0\n" + body)) == 3
    assert len(read(tmp_path, "7157,672,1956\n1,2,3\n4,5,6\n")) == 3


def test_serial_dates_become_dates(tmp_path):
    with pytest.warns(gd.GmrfWarning, match="43831 is 2020-01-01"):
        table = read(tmp_path, "Date,flow\n43831,1.5\n43832,2\n43891,3\n")
    assert table.index.tolist() == ["2020-01-01", "2020-01-02", "2020-03-01"]
    assert (list(table), table.attrs["labels"]) == (["flow"], ("Date",))
    assert list(read(tmp_path, "day,flow\n1,43831\n2,43832\n")) == ["day", "flow"]


def test_a_dropped_column_is_not_parsed(tmp_path):
    assert read(tmp_path, "a,b\n1,2\n3,4x\n5,6\n", drop="b")["a"].tolist() == [1, 3, 5]


def test_a_large_table_is_kept_in_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(_spool, "_IN_MEMORY_BYTES", 1000)
    expected = pd.DataFrame(np.random.default_rng(0).random((200, 3)), columns=list("abc"))
    table = read(tmp_path, expected.to_csv(index=False))
    pd.testing.assert_frame_equal(table, expected, check_exact=True)
    base = table.to_numpy()
    while not isinstance(base, np.memmap):
        base = base.base
    assert base.size == 600


def test_arrays_open_lazily(tmp_path):
    array = xr.DataArray(VALUES, {"lat": [10, 20]}, ("time", "lat"), "v")
    array.to_netcdf(tmp_path / "t.nc")
    table = gd.open_table(tmp_path / "t.nc")
    assert table.chunks
    assert table.to_numpy().tolist() == VALUES
    assert gd.open_table(tmp_path / "t.nc", drop=10).to_numpy().tolist() == [[2], [4], [6.5]]
    np.save(tmp_path / "t.npy", np.transpose(VALUES))
    assert gd.open_table(tmp_path / "t.npy", transpose=True).to_numpy().tolist() == VALUES
    np.save(tmp_path / "stack.npy", np.ones((2, 3, 4)))
    assert gd.open_table(tmp_path / "stack.npy").shape == (2, 3, 4)
    with pytest.raises(gd.InputError, match="stack of lattices"):
        gd.open_table(tmp_path / "stack.npy", transpose=True)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tables/sachs.2005.continuous.txt", {"sep": "\t"}),
        ("series/nile.csv", {}),
        ("series/well_log.txt", {"header": None}),
    ],
)
def test_real_tables_equal_pandas(real_data, name, options):
    expected = pd.read_csv(real_data / name, **options).astype(float)
    pd.testing.assert_frame_equal(gd.open_table(real_data / name), expected)


def test_a_row_that_equals_a_header_of_numbers_is_data(tmp_path):
    table = read(tmp_path, "1,2,3\n4,0,6\n1,2,3\n7,8,9\n", header=True)
    assert table.to_numpy().tolist() == [[4, 0, 6], [1, 2, 3], [7, 8, 9]]
