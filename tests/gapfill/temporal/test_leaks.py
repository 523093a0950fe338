"""No hidden cell may reach its own guess: through motion, the usual value, or other dates."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gmrfdask.engine._tiles import Window
from gmrfdask.gapfill._fill import interval, plan_fill
from gmrfdask.gapfill._patches import without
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
