"""Totals over lost frames vary in the draws as much as their real errors do."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gmrfdask as gd
from gmrfdask.fields.multiscale._time import TimeModel
from gmrfdask.gapfill.field._ties import SMOOTH, frame_coherence, tied
from gmrfdask.gapfill.temporal._coherence import CoherentFields
from gmrfdask.gapfill.temporal._neighbours import REACH
from gmrfdask.gapfill.temporal._spread import _SHARED_IN_A_PAIR
from tests.gapfill.temporal.conftest import QUICK
from tests.gapfill.temporal.weather import drifting, smooth


def fields(memory, coherence):
    persistence = np.tile([memory, 0, 0, 1], (6, 1))
    return CoherentFields.of(TimeModel("order", 1, 0, 1, persistence, coherence=coherence), None)


def correlations(free, lost, observed):
    """Of the draws at one cell."""
    weights = []
    for time in lost:
        sides = (min([REACH, *(d for d in side * (observed - time) if d > 0)]) for side in (-1, 1))
        weights.append(free.shared(time, *map(np.array, sides)))
    shared = [[sum(a[k] * b[k] for k in a.keys() & b.keys()) for a in weights] for b in weights]
    return free.coherence * np.array(shared) + (1 - free.coherence) * np.eye(len(lost))


@given(st.floats(-50, 50), st.floats(0, REACH), st.floats(0, REACH), st.floats(0.3, 300))
def test_a_draw_keeps_its_variance_in_any_gap(time, before, after, memory):
    weights = fields(memory, 0.5).shared(time, np.array([before, 1]), np.array([after, 1]))
    assert sum(each**2 for each in weights.values()) == pytest.approx(1)


def test_frames_share_nothing_across_an_observed_one():
    found = correlations(fields(9, 1.0), [1, 2, 4], np.array([0, 3, 5]))
    assert found[0, 1] == pytest.approx(_SHARED_IN_A_PAIR, abs=0.005)
    assert found[1, 2] == 0


@pytest.mark.parametrize("memory", [3, 20])
@pytest.mark.parametrize("frames", [2, 3, 5, 12, 40, 120])
def test_a_total_over_an_outage_varies_as_in_an_autoregression(memory, frames):
    def errors(count):
        times = np.arange(count + 2)
        precision = np.linalg.inv(np.exp(-np.abs(times[:, None] - times) / memory))
        return np.linalg.inv(precision[1:-1, 1:-1])

    pair, true = errors(2), errors(frames)
    free = fields(memory, pair[0, 1] / pair[0, 0] / _SHARED_IN_A_PAIR)
    drawn = correlations(free, range(1, frames + 1), np.array([0, frames + 1]))
    sd = np.sqrt(np.diag(true))
    assert 0.9 < np.sqrt(sd @ drawn @ sd / true.sum()) < 1.2


@pytest.mark.parametrize("share", [0.0, 0.3])
def test_the_smooth_share_of_errors_is_recovered(share):
    model = gd.FieldModel([{"variance": 1, "scale": 1}])
    own, wide = (
        gd.simulate(each, shape=(512, 512), seed=seed).to_numpy().squeeze()
        for seed, each in enumerate([model, SMOOTH])
    )
    errors = 3 * tied(own, wide, share)
    errors[:100, :200] = np.nan
    assert frame_coherence(model, [errors]) == pytest.approx(share, abs=0.05)


def spread_over_error(x, model, root=False):
    """For the totals of squares over runs of three lost frames."""
    lost = np.isin(np.arange(len(x)) % 5, (1, 2, 3))
    gappy = x.where(~lost[:, None, None])
    drawn = gd.draw_gaps(gappy, model, draws=2, seed=0)
    frames = np.array([gd.fill_gaps(gappy, model), x, *drawn])[:, lost]
    totals = frames.reshape(4, -1, 3, 8, 16, 8, 16).sum(axis=(2, 4, 6))
    filled, true, *drawn = np.sqrt(totals) if root else totals
    return np.sqrt(np.mean((drawn - filled) ** 2) / np.mean((true - filled) ** 2))


def test_a_total_over_lost_frames_of_new_weather_has_an_honest_spread(moving):
    assert 0.8 < spread_over_error(drifting(5, 128, seed=3), moving[1]) < 1.25


def test_so_has_that_of_showers_which_grow_and_fade_together():
    def rain(frames, side, seed):
        rng = np.random.default_rng(seed)
        x = drifting(frames, side, motion=(0, 0), seed=seed)
        wide = np.cumsum([smooth(rng, (side, side), 8) for _ in range(frames + 3)], axis=0)
        return np.maximum(x + 0.15 * (wide[3:] - wide[:-3]), 0) ** 2

    model = gd.fit_field(rain(8, 48, 0), marginal="rain", time=True, **QUICK)
    assert 0.8 < spread_over_error(rain(5, 128, 1), model, root=True) < 1.25
