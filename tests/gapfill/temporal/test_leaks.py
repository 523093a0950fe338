"""No hidden cell may reach its own guess: through motion, the usual value, or other dates."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmrfdask as gd
from gmrfdask.engine._tiles import Window
from gmrfdask.gapfill._patches import without
from gmrfdask.gapfill._plan import interval, plan_fill
from gmrfdask.gapfill.temporal._archive import Dates, standardised
from gmrfdask.gapfill.temporal._usual import harmonics_of, sums_of

SAMPLE = 8


def refilled(x, model, hidden):
    """Fill hidden cells as validation does, under a model whose usual value has seen them."""
    plan = plan_fill(x, model, None, None, None, True, None, None)
    filling = replace(plan.filling, product=interval(0.95))
    if filling.sums is not None:
        frames, phases = standardised(x.to_numpy(), model, model.time), filling.archive.phases
        filling = replace(filling, sums=sums_of(frames, phases, harmonics_of(filling.sums)))
    spans = [(0, size) for size in x.shape[1:]]
    filling, (patch,) = filling.for_patches(
        [Window(SAMPLE, *spans, (0, 0), {"raw": x.data[SAMPLE]})]
    )
    dates = Dates.of(patch)
    dates = dates.hiding(hidden[SAMPLE + dates.places], model, model.time)
    return filling.fill_patch(without(dates.around(patch), hidden[SAMPLE]))[:, hidden[SAMPLE]]


@pytest.mark.parametrize("archive", ["moving", "seasons"])
@pytest.mark.parametrize(
    "where", [np.s_[8, 4:14, 4:14], np.s_[7:10, 4:14, 4:14], np.s_[8], np.s_[7:10]]
)
def test_the_values_of_hidden_cells_change_nothing(request, archive, where):
    x, model = request.getfixturevalue(archive)
    hidden, seen = np.zeros((2, *x.shape), bool)
    hidden[where] = seen[6] = True
    expected = refilled(x, model, hidden)
    assert_allclose(refilled(x + 100.0 * hidden, model, hidden), expected, atol=1e-4)
    assert np.abs(refilled(x + 100.0 * seen, model, hidden) - expected).max() > 0.01


def fitted_on(x, model):
    """The model with the usual value of these data."""
    sums, phases = (
        model.time._sums,
        plan_fill(x, model, *[None] * 3, True, None, None).filling.archive.phases,
    )
    own = sums_of(standardised(x.to_numpy(), model, model.time), phases, harmonics_of(sums))
    return replace(model, time=replace(model.time, _sums=sums.copy(data=own)))


def test_a_frame_is_left_out_of_its_own_usual_value_as_in_validation(seasons):
    x, model = seasons
    hidden = np.zeros(x.shape, bool)
    hidden[SAMPLE, 4:14, 4:14] = True
    found = gd.fill_with_uncertainty(x.where(~hidden), fitted_on(x.where(~hidden), model))
    layers = found[["filled", "sd", "lower", "upper"]].to_dataarray().to_numpy()
    assert_allclose(layers[:, hidden], refilled(x, model, hidden), atol=1e-3)


def test_cells_that_the_fit_lacked_do_not_upset_the_usual_value(seasons):
    x, model = seasons
    sparse = x.where(np.random.default_rng(0).random(x.shape) < 0.1)
    hidden = np.zeros(x.shape, bool)
    hidden[:12, 6:12, 6:12] = True
    filled = gd.fill_gaps(x.where(~hidden), fitted_on(sparse, model))
    assert np.abs(filled - x).max() < 2 * np.abs(x).max()
