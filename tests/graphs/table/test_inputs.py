import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from scipy import stats

import gmrfdask as gd
from gmrfdask.engine._scratch import Scratch
from gmrfdask.graphs.table._sums import normal_scores
from tests.graphs.tables import (
    assert_same,
    chain,
    draw,
    grid_precision,
    index_pairs,
    pairs,
    reduce,
    select,
    true_pairs,
)

WIDE_AND_TALL = pytest.mark.parametrize("shape", [(50, 70), (200, 20)])


@WIDE_AND_TALL
def test_units_and_offsets_change_nothing(shape):
    x = chain(*shape, 0.8)
    assert_same(select(x * np.logspace(-8, 8, shape[1])), select(x))
    assert_same(select(x + 1e6), select(x))
    assert_same(select(x * 1e-200), select(x))
    assert_same(select(x.astype(np.float32)), select(x), atol=1e-5)
    packed = (x * 5000).astype(np.int16)
    assert_same(select(packed), select(packed / 5000))


@WIDE_AND_TALL
def test_odd_columns_are_named_and_leave_the_graph_alone(shape):
    table = pd.DataFrame(chain(*shape, 0.8)).add_prefix("v")
    table["v0"] += table["v0"].to_numpy()[::-1]
    table["tied"] = table["v1"].to_numpy()[::-1]
    odd = table.assign(twin=table["v3"], flipped=5 - 1e8 * table["v4"], empty=np.nan)
    odd.insert(2, "flat", 0.1)
    with pytest.warns(gd.GmrfWarning) as caught:
        graph = select(odd)
    assert_same(graph, select(table))
    assert [str(each.message) for each in caught] == list(graph.warnings)
    text = " ".join(graph.warnings)
    assert "'twin', 'flipped' (the same as 'v3', 'v4')" in text
    assert "'flat'" in text
    assert "'empty'" in text
    status = graph.variables.set_index("name")["status"]
    assert dict(status[status != "used"]) == {
        "flat": "constant", "twin": "copy", "flipped": "copy", "empty": "missing"
    }  # fmt: skip
    assert graph.adjacency.shape == graph.precision.shape == (odd.shape[1],) * 2
    assert np.isfinite(graph.precision.data).all()
    assert (graph.precision.diagonal() > 0).all()


def test_a_total_is_named():
    table = pd.DataFrame(chain(100, 8, 0.1)).add_prefix("v")
    with pytest.warns(gd.GmrfWarning, match="linear combinations.*'v0', 'v1', 'total'"):
        graph = select(table.assign(total=table["v0"] + table["v1"]))
    with pytest.raises(gd.InputError, match="No maximum-likelihood"):
        _ = graph.precision
    assert pairs(graph) >= {("v0", "v1"), ("v0", "total"), ("v1", "total")}


@WIDE_AND_TALL
def test_missing_values_are_dropped_or_filled(shape):
    x = chain(*shape, 0.8)
    x[[3, 9], [0, 5]] = x[20] = np.nan
    with pytest.warns(gd.GmrfWarning, match="3 of the .* samples have a missing value"):
        dropped = select(x, missing="drop")
    assert_same(dropped, select(np.delete(x, [3, 9, 20], axis=0)))
    assert dropped.samples == shape[0] - 3
    with pytest.warns(gd.GmrfWarning, match="2 missing values|no value at all"):
        filled = select(x, missing="mean")
    x = np.delete(x, 20, axis=0)
    assert_same(filled, select(np.where(np.isnan(x), np.nanmean(x, axis=0), x)))


@WIDE_AND_TALL
def test_a_column_that_is_constant_once_rows_are_dropped(shape):
    x = chain(*shape)
    x[:, 2], x[0, 2:4] = 1, (5, np.nan)
    with pytest.warns(gd.GmrfWarning):
        assert select(x, missing="drop").variables["status"][2] == "constant"


def with_cell(x, value):
    x[4, 2] = value
    return x


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (chain(4, 10), "4 samples"),
        (chain(10, 1), "1 variables"),
        (np.zeros(10), "shape"),
        (np.ones((10, 3)), "3 constant"),
        (np.full((10, 3), np.nan), "3 mostly missing"),
        (np.tile(chain(10, 1), 3), "2 copies"),
        (with_cell(chain(10, 3), np.inf), "Variable 2 is infinite in sample 4"),
        (np.full((10, 3), "a"), "real numbers"),
        (1j * scipy.sparse.eye_array(10), "real numbers"),
        (pd.DataFrame({"a": [1, 2, "3x", 4, 5], "b": 1.0}), "'3x' in row 2"),
        (pd.DataFrame(), "0 samples"),
        (da.zeros((5, 1000, 1000)), "--within"),
    ],
)
def test_bad_tables_are_refused_with_the_cause(table, message):
    with pytest.raises(gd.InputError, match=message):
        select(table)


def test_a_sentinel_a_counter_and_a_time_series_are_pointed_out():
    with pytest.warns(gd.GmrfWarning, match="-9999.*--nodata"):
        select(with_cell(chain(50, 5), -9999))
    with pytest.warns(gd.GmrfWarning, match="'run' changes in equal steps"):
        select(pd.DataFrame(chain(50, 5)).assign(run=range(1950, 2000)))
    with pytest.warns(gd.GmrfWarning, match=r"\(serial dependence\).*Leave out --plain"):
        assert not select(chain(200, 5).cumsum(axis=0), plain=True).corrections
    with pytest.raises(gd.InputError, match="--missing impute"):
        select(np.where(np.eye(10), np.nan, chain(10, 10)), plain=True)


def test_a_data_frame_keeps_its_names_and_reports_its_labels():
    plain = pd.DataFrame(chain(100, 4, 0.8).round(3), columns=list("abcd"))
    table = plain.astype({"a": "Float64", "b": str}).assign(
        site="north", day=pd.date_range("2020", periods=100), extra=plain["a"] ** 2
    )
    graph = select(table.assign(Date=43831 + np.arange(100) ** 2), drop="extra")
    assert_same(graph, select(plain))
    assert graph.label_columns == ("site", "day", "Date")
    assert "site, day" in repr(graph)
    with pytest.raises(gd.InputError, match="no column 'z'"):
        select(table, drop=["z"])


def test_transforms():
    x = chain(100, 10)
    assert_same(select(np.exp(x), transform="log"), select(x))
    assert_same(select(x**3, transform="rank"), select(x, transform="rank"))
    with pytest.raises(gd.InputError, match="needs values above 0"):
        select(x, transform="log")
    tied = with_cell(x.round(), np.nan)
    ranks = stats.rankdata(tied, axis=0, nan_policy="omit")
    expected = stats.norm.ppf(ranks / (np.isfinite(tied).sum(axis=0) + 1))
    np.testing.assert_allclose(normal_scores(tied), expected)


@pytest.mark.filterwarnings("ignore:.*missing value")
@pytest.mark.parametrize("chunks", [(37, 5), (1000, 1), (100, 12)])
@pytest.mark.parametrize("missing", ["drop", "mean"])
def test_a_tall_table_is_reduced_in_blocks_under_any_chunking(chunks, missing):
    x = with_cell(np.exp(chain(1000, 12)), np.nan)
    whole = select(x, transform="log", missing=missing)
    with dask.config.set({"gmrfdask.block-cells": 1500}):
        blocks = select(da.from_array(x, chunks), transform="log", missing=missing)
    assert_same(blocks, whole)
    pd.testing.assert_frame_equal(blocks.variables, whole.variables)


@pytest.mark.parametrize("dims", [("sample", "gene"), ("gene", "sample")])
def test_a_zarr_table_keeps_its_names(tmp_path, dims):
    table = pd.DataFrame(chain(100, 6), columns=list("abcdef"))
    array = xr.DataArray(table.to_numpy(), {"gene": list("abcdef")}, ("sample", "gene"), "level")
    array.transpose(*dims).to_zarr(tmp_path / "t.zarr", zarr_format=2)
    assert_same(select(tmp_path / "t.zarr", drop="f"), select(table.iloc[:, :5]))
    assert_same(select(array, drop="f"), select(table.iloc[:, :5]))


def test_pixels_are_variables_and_within_limits_their_candidates():
    precision = grid_precision(6, 9)
    precision[0, 53] = precision[53, 0] = -0.25
    stack = draw(precision, 1500).reshape(-1, 6, 9)
    free, near = (select(stack, criterion="ebic", gamma=1, within=reach) for reach in (None, 2.5))
    assert index_pairs(free) == true_pairs(precision)
    assert index_pairs(near) == true_pairs(precision) - {(0, 53)}
    assert ("y0_x0", "y5_x8") in pairs(free)
    assert free.variables.loc[11, ["y", "x"]].tolist() == [1, 2]
    time_last = xr.DataArray(stack, dims=("time", "lat", "lon")).transpose("lat", "lon", "time")
    assert pairs(select(time_last, criterion="ebic", gamma=1, dims=("lat", "lon"))) == pairs(free)


@pytest.mark.parametrize(("frame", "within"), [((7, 10), 1.5), ((9, 3), 3), ((1, 30), 2)])
def test_banded_regressions_equal_dense_ones_on_a_masked_stack(frame, within):
    stack = chain(40, frame[0] * frame[1]).reshape(-1, *frame) + 100
    stack[:, 0, 1], stack[5] = np.nan, np.nan
    with dask.config.set({"gmrfdask.block-cells": 400}):
        reduced = reduce(da.from_array(stack, (7, 4, 4)), Scratch(), within=within)
    design, used = reduced.design, reduced.used
    correlations = np.corrcoef(np.delete(stack, 5, axis=0).reshape(39, -1)[:, used].T)
    y, x = np.divmod(used, frame[1])
    assert sorted(np.concatenate(design.batches())) == list(range(len(used)))
    for nodes in design.batches():
        regressions = design.regressions(nodes)
        for node, row in zip(nodes, regressions.correlations, strict=True):
            allowed, distance = np.isfinite(row), np.hypot(y - y[node], x - x[node])
            near = regressions.labels[allowed]
            assert near.tolist() == np.flatnonzero((distance > 0) & (distance <= within)).tolist()
            assert design.candidates[node] == len(near)
            np.testing.assert_allclose(row[allowed], correlations[node, near], atol=1e-12)
            np.testing.assert_allclose(
                regressions.matrix[np.ix_(allowed, allowed)],
                correlations[np.ix_(near, near)],
                atol=1e-12,
            )


@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
@pytest.mark.parametrize("criterion", ["mirror", "fdr"])
def test_a_short_stack_with_repeated_and_lonely_pixels(criterion):
    stack = chain(12, 144, 0.9).reshape(-1, 12, 12)
    stack[:, 5, 6] = stack[:, 5, 5]
    stack[:, :4, 1:4] = stack[:, 1:4, 0] = np.nan
    graph = select(stack, within=3, criterion=criterion)
    assert graph.variables["status"][66] == "copy"
    assert graph.variables["status"][1] == "missing"
    assert "missing" not in " ".join(graph.warnings)
    assert graph.variables["degree"][0] == 0
    assert sum(j == i + 1 for i, j in index_pairs(graph)) > 50


def test_a_band_too_large_is_refused_before_reading():
    with pytest.raises(gd.InputError, match="Lower within"):
        select(da.zeros((10, 3000, 3000)), within=3)
