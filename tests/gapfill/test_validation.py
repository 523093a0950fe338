import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import griddata

import gmrfdask as gd
from gmrfdask.gapfill._validation import linear_fill
from tests.gapfill.reference import MEMBRANE, ROOK, field, gappy, krige

MODEL = gd.GMRF(0.98 * MEMBRANE)


def test_scores_are_those_of_dense_kriging_on_the_masked_cells():
    truth, model = field(ROOK, (20, 22)), gd.GMRF(ROOK)
    truth[4, 4:9] = np.nan
    mask = np.isnan(gappy(truth.shape, 0.2))
    hidden, x = mask & ~np.isnan(truth), np.where(mask, np.nan, truth)
    filled, covariance = krige(x, model)
    errors, sd = (filled - truth)[hidden], np.diag(covariance)[hidden[np.isnan(x)]] ** 0.5
    score = gd.validate_fill(truth, model, hide=mask, confidence=0.6827).scores.loc["mask"]
    assert score["cells"] == hidden.sum()
    assert score["rmse"] == pytest.approx((errors**2).mean() ** 0.5)
    assert score["bias"] == pytest.approx(errors.mean())
    assert score["coverage"] == pytest.approx((np.abs(errors) < sd).mean())


def test_linear_interpolation_from_the_rims_equals_that_from_all_cells():
    # On a paraboloid, all the ways to break Delaunay's ties give one interpolant.
    rows, columns = np.indices((25, 25))
    x = rows**2 + columns**2 + 0 * gappy((25, 25), 0.1)
    x[5:15, 8:16] = np.nan
    gap = np.isnan(x)
    expected = griddata(np.argwhere(~gap), x[~gap], np.argwhere(gap))
    np.testing.assert_allclose(linear_fill(x, gap), expected)


def test_the_true_model_covers_and_beats_linear_interpolation(tmp_path):
    x = field(MODEL.stencil.values, (200, 300))
    found = gd.validate_fill(x, MODEL, share=0.1, seed=1)
    assert list(found.scores.index) == ["scattered", "3 x 3", "12 x 12"]
    np.testing.assert_allclose(found.scores["cells"], 6000, rtol=0.1)
    np.testing.assert_allclose(found.scores["coverage"], 0.95, atol=0.02)
    assert (found.scores["ratio"] < 0.92).all()
    found.save(tmp_path / "score.zarr")
    loaded = gd.load(tmp_path / "score.zarr")
    assert loaded.to_dict() == found.to_dict()
    assert "times that of linear interpolation" in repr(loaded)
    assert loaded.plot().axes[1].get_title() == "Filled"


def test_reads_a_bounded_part_whatever_the_chunking():
    x, reads = np.stack([field(ROOK, (24, 24), seed % 3) for seed in range(60)]), []
    lazy = da.from_array(x, (1, 24, 24))
    lazy = lazy.map_blocks(lambda block: reads.append(1) or block, meta=np.empty((0, 0, 0)))
    options = {"holes": 3, "cells": 16_000, "seed": 2}
    found = gd.validate_fill(lazy, gd.GMRF(ROOK), **options)
    assert len(reads) == 2
    pd.testing.assert_frame_equal(
        found.scores, gd.validate_fill(x, gd.GMRF(ROOK), **options).scores
    )


def test_a_poor_model_and_holes_too_large_are_doubted():
    x = field(MODEL.stencil.values, (30, 30))
    with pytest.warns(gd.GmrfWarning) as caught:
        found = gd.validate_fill(x, gd.GMRF([[0.0]]), holes=(1, 40), seed=0)
    assert [str(each.message) for each in caught] == list(found.warnings)
    assert "holes of 40 x 40" in found.warnings[0]
    assert "Linear interpolation did better" in found.warnings[1]


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.full((9, 9), np.nan), {}, "No observed cell could be hidden"),
        (np.ones((9, 9)), {"mask": np.ones((9, 9))}, "No observed cell could be hidden"),
        (np.ones((9, 9)), {"holes": 0}, "holes"),
        (np.ones((9, 9)), {"holes": ()}, "holes is empty"),
        (np.ones((9, 9)), {"share": 5}, "share"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.validate_fill(x, MODEL, **options)
