"""The study's other methods must be fair ones."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose


@pytest.fixture(scope="module")
def baselines():
    return runpy.run_path(str(Path(__file__).parents[3] / "pipelines/studies/time_baselines.py"))


def test_linear_in_time_is_numpys(baselines):
    rng = np.random.default_rng(0)
    days, gappy = np.cumsum(rng.uniform(1, 3, 12)), rng.normal(size=(12, 1, 1))
    gappy[[0, 3, 4, 8, 11]] = np.nan
    seen = ~np.isnan(gappy.ravel())
    expected = np.interp(days, days[seen], gappy.ravel()[seen])
    assert_allclose(baselines["linear_in_time"](gappy, days).ravel(), expected)


def test_dineof_recovers_a_low_rank(baselines):
    rng = np.random.default_rng(0)
    truth = np.tensordot(rng.normal(size=(30, 2)), rng.normal(size=(2, 10, 10)), 1)
    filled = baselines["dineof"](np.where(rng.random(truth.shape) < 0.2, np.nan, truth), rng)
    assert np.std(filled - truth) < 0.02
