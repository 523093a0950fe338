"""Undeclared codes, known by the shape of their cells."""

import warnings

import dask.array as da
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import gmrfdask as gd
from gmrfdask.lattice._extremes import find_extremes_in_frames, merge_extremes, suspect_sentinels

SHAPE = (2, 90, 135)
_rng = np.random.default_rng(0)
SMOOTH = 10 * gaussian_filter(_rng.normal(size=SHAPE), (0, 3, 3))
RAIN = np.maximum(5 * SMOOTH, 0)
_y, _x = np.indices(SHAPE[1:])
REGIONS = {"side": _x < 45, "top": _y < 30, "beyond range": np.hypot(_y - 45, _x - 67) > 54}


def suspects(values, rows=90):
    blocks = [values[:, top : top + rows] for top in range(0, values.shape[1], rows)]
    return suspect_sentinels(merge_extremes(map(find_extremes_in_frames, blocks)), values.size)


@pytest.mark.parametrize("region", REGIONS.values(), ids=REGIONS)
@pytest.mark.parametrize(
    ("field", "codes"),
    [
        (RAIN, (-3, -1, 255, 250)),
        (100 + 15 * SMOOTH, (-3, 0, 255)),
        (_rng.integers(1, 254, SHAPE).astype(float), (0, 255)),
    ],
    ids=["rain", "image", "noise"],
)
def test_a_code_in_a_region_is_found_in_any_blocks(region, field, codes):
    for code in codes:
        for rows in 90, 25:
            assert suspects(np.where(region, code, field), rows) == {code: region.mean()}


@pytest.mark.parametrize(
    "field",
    [
        RAIN,
        np.round(RAIN / 4),
        np.where(RAIN > 1, RAIN, 0),
        np.where(RAIN > 0.1, 25 + 10 * np.log10(RAIN + 1e-9), -32),
        np.maximum(100 - np.hypot(_y - 30, _x - 45) ** 2 / 4, 0)[None],
        np.maximum(_rng.normal(size=SHAPE), 0),
        np.concatenate([np.zeros(SHAPE), _rng.gamma(2, size=SHAPE)]),
        np.maximum(5 * SMOOTH, -1.8),
        np.clip(50 + 100 * SMOOTH, 0, 100),
        np.digitize(SMOOTH, [-0.5, 0.5]) - 1.0,
        REGIONS["side"][None] * 255.0 - 7,
    ],
    ids="rain drizzle threshold dBZ storm scattered dry-frames sea-ice cover classes mask".split(),  # noqa: SIM905
)
def test_the_real_end_of_a_range_is_no_code(field):
    assert suspects(field) == suspects(field, 25) == {}


def test_inspect_and_analyses_warn_and_the_remedy_works(tmp_path):
    values = np.where(REGIONS["side"], -3, RAIN)
    np.save(path := tmp_path / "a.npy", values)
    words = r"-3 fills 33\.3% of the cells .* --nodata -3"
    with pytest.warns(gd.GmrfWarning, match=words):
        assert gd.inspect_lattice(path).sentinels == (-3,)
    with pytest.warns(gd.GmrfWarning, match=words):
        gd.variogram(da.from_array(values, (1, 25, 135)), max_lag=2)
    with warnings.catch_warnings(action="error"):
        assert gd.inspect_lattice(path, nodata=-3).share_missing == pytest.approx(1 / 3)
