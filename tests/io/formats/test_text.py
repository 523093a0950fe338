"""Lattices in text: matrices and long tables."""

import pickle

import numpy as np
import pandas as pd
import pytest

import gmrfdask as gd

MATRIX = np.array([[1.5, 2.25, 3.5, 0.5], [4.5, np.nan, 6.5, 9.25], [7.5, 8.5, 0.25, 1.75]])


def opened(tmp_path, text, **options):
    (path := tmp_path / "lattice.csv").write_text(text)
    return gd.open_lattice(path, **options)


@pytest.mark.parametrize(
    "text",
    [
        pd.DataFrame(MATRIX).to_csv(),
        pd.DataFrame(MATRIX).add_prefix("V").to_csv().replace("\n", "\n-,-,-,-,-\n", 1),
        pd.DataFrame(MATRIX).to_csv(index=False),
        pd.DataFrame(MATRIX).to_csv(index=False, header=False),
        pd.DataFrame(MATRIX).to_csv(index=False, header=False, sep=";", decimal=","),
        pd.DataFrame(MATRIX).to_csv(index=False, header=False, sep=" ", na_rep="NA"),
        pd.DataFrame(MATRIX, list("abc"), ["V1", "V2", "V3", "V4"]).to_csv(),
        pd.DataFrame(MATRIX).add_prefix("V").to_csv(lineterminator=",\n"),
        "Title,,,\n,,,\n" + pd.DataFrame(MATRIX).to_csv(index=False, header=False, na_rep="NA"),
        pd.DataFrame(MATRIX).to_csv(index=False, header=False, na_rep="NA") + ",,,\n,,,\n",
    ],
)
def test_a_matrix_with_or_without_labels(tmp_path, text):
    np.testing.assert_array_equal(opened(tmp_path, text), [MATRIX])


def test_a_matrix_keeps_its_empty_rows_and_its_coordinates(tmp_path):
    values = MATRIX.copy()
    values[:2] = np.nan
    values[2, 1] = np.nan
    text = pd.DataFrame(values).to_csv(index=False, header=False)
    np.testing.assert_array_equal(opened(tmp_path, text), [values])
    x = opened(tmp_path, pd.DataFrame(MATRIX, [52, 51, 50], [4, 4.5, 5, 5.5]).to_csv())
    assert (x.y.values.tolist(), x.x.values.tolist()) == ([52, 51, 50], [4, 4.5, 5, 5.5])


def test_a_long_table_keeps_absent_rows_as_gaps(tmp_path):
    x = opened(tmp_path, "Col,Row,v\n2,4,6\n1,1,1\n2,1,2\n1,2,3\n")
    assert x.dims == ("sample", "Row", "Col")
    np.testing.assert_array_equal(x[0], [[1, 2], [3, np.nan], [np.nan] * 2, [np.nan, 6]])


@pytest.mark.parametrize(
    "dates", [("2020-01-13", "2020-01-02"), ("13/01/2020", "02/01/2020"), ("1/13/2020", "1/2/2020")]
)
def test_a_long_table_with_dates(tmp_path, dates):
    rows = [f"{d},{y},0,{10 * i + y},ok" for i, d in enumerate(dates) for y in (0, 1)]
    x = opened(tmp_path, "\n".join(["date,lat,lon,rain,note", *rows]))
    assert x.date.dt.day.values.tolist() == [2, 13]
    assert x.values[:, :, 0].tolist() == [[10, 11], [0, 1]]


def test_dates_with_two_readings_stay_text(tmp_path):
    with pytest.warns(gd.GmrfWarning, match="two ways"):
        x = opened(tmp_path, "date,y,x,v\n03/01/2020,0,0,1\n01/02/2020,0,0,2\n")
    assert x.date.values.tolist() == ["03/01/2020", "01/02/2020"]


def test_dims_name_the_columns_and_a_stray_day_is_no_axis(tmp_path):
    x = opened(tmp_path, "a,b,v\n1,1,1\n1,2,2\n2,1,3\n2,2,4\n", dims=("b", "a"))
    assert x.values.tolist() == [[[1, 3], [2, 4]]]
    x = opened(tmp_path, "day,row,col,v\n5,1,1,1\n6,1,2,2\n7,2,1,3\n8,2,2,4\n")
    assert x.values.tolist() == [[[1, 2], [3, 4]]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("row,col,u,v\n1,1,2,3\n", "'u', 'v'"),
        ("row,col,v\n1,1,2\n1,2,3\n1,1,4\n", "lines 2 and 4"),
        ("row,col,v\n1,1,2\nNA,2,3\n", "line 3, has no 'row'"),
        ("x,y,v\n0,0,1\n1,0,1\n2.6,0,1\n3.7,0,1\n", "not evenly spaced"),
        ("plot,bed,yield\n1,1,2\n1,2,3\n", "--dims"),
        ("".join(f"{i},{j},{i * j}.5\n" for i in range(3) for j in range(4)), "long table"),
        (",V1,V2\na,1,2\nb,3,4\nTotal,4,6\n", "'Total'"),
        ("V2,V1,\n5,6,1\n7,8,2\n", "has the columns"),
        ("1.5,oops,3.5\n1.5,2.5,3.5\n", "line 1, column 2: 'oops'"),
    ],
)
def test_what_is_no_lattice_is_refused(tmp_path, text, message):
    with pytest.raises(gd.InputError, match=message):
        opened(tmp_path, text)


def test_a_huge_lattice_is_refused_before_it_is_allocated(tmp_path):
    with pytest.raises(gd.InputError, match="100,000,000 cells"):
        opened(
            tmp_path,
            "row,col,v\n" + "".join(f"{20 * i},{20 * i},1\n" for i in range(999)) + "1,1,1",
        )


def test_a_folder_of_matrices_is_not_kept_in_memory(tmp_path):
    values = np.random.default_rng(0).normal(size=(3, 40, 50))
    for number, frame in enumerate(values):
        np.savetxt(tmp_path / f"{number}.csv", frame, delimiter=",")
    x = gd.open_lattice(tmp_path)
    assert len(pickle.dumps(x)) < values[0].nbytes
    np.testing.assert_array_equal(x, values)
