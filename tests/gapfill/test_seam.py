"""A gap on the seam of a global grid is filled as it would be anywhere else."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gmrfdask as gd
from tests.gapfill.reference import ROOK
from tests.lattice.geography import grids

FIELD = gd.FieldModel([{"variance": 4, "scale": 3}], noise=0.01)
WAVES = np.sin(np.radians(np.arange(0, 360, 7.5)) * 3 + np.arange(12)[:, None] / 4)
X = grids.lonlat(np.arange(12) * 7.5, np.arange(0, 360, 7.5), values=WAVES).copy()
X[0, 3:9, :4] = X[0, 3:9, -3:] = np.nan


def turned(x):
    return x.roll(lon=24, roll_coords=True)


@pytest.mark.parametrize("model", [FIELD, gd.GMRF(1.6 * ROOK)], ids=["field", "stencil"])
def test_the_fill_does_not_depend_on_where_the_seam_is(model):
    elsewhere = turned(gd.fill_with_uncertainty(turned(X), model, wrap=False)).compute()
    wrapped = gd.fill_with_uncertainty(X.chunk(lon=20), model).compute()
    assert_allclose(wrapped["filled"], elsewhere["filled"], atol=0.01)
    assert_allclose(wrapped["sd"], elsewhere["sd"], atol=0.01)
    apart = gd.fill_gaps(X, model, wrap=False).to_numpy()
    assert_array_equal(apart, gd.fill_gaps(X.values, model))
    assert np.abs(apart - elsewhere["filled"].values).max() > 0.1


def test_draws_join_at_the_seam():
    drawn = gd.draw_gaps(X, FIELD, draws=40, seed=0).to_numpy()[:, 0, 5:7]
    steps = np.diff(drawn[..., [-2, -1, 0, 1]]).std(axis=0).mean(axis=0)
    assert steps[1] == pytest.approx(steps[[0, 2]].mean(), rel=0.3)
    sd = gd.fill_with_uncertainty(X, FIELD)["sd"].values[0, 5:7, :2]
    assert drawn[..., :2].std(axis=0).mean() == pytest.approx(sd.mean(), rel=0.25)
