import pickle

import numpy as np
import pytest

from gmrfdask.fields._discs import discs_within
from gmrfdask.selection._moments import add_moments
from gmrfdask.selection.sums._block import block_moments
from tests.selection.reference import assert_moments, disc_pairs


def test_orders_count_discs():
    discs = discs_within(6.4)
    assert (2 * discs.pairs[:5]).tolist() == [0, 4, 8, 12, 20]
    dimensions = discs.dimensions(isotropic=True)
    # Verzelen, section 6.1; order 13 brings both (5, 0) and (4, 3).
    assert (dimensions[10], dimensions[20], dimensions[13] - dimensions[12]) == (10, 21, 2)
    for order in range(discs.largest + 1):
        assert set(map(tuple, discs.terms(order, False).offsets.tolist())) == set(disc_pairs(order))


def test_discs_sent_to_a_worker_find_the_tables_cached_there():
    for radius in 0, 5**0.5, 6, 12:
        assert pickle.loads(pickle.dumps(discs_within(radius))) is discs_within(radius)


def test_moments_move_to_any_shift_as_they_add():
    discs, rng = discs_within(2.3), np.random.default_rng(0)
    parts = [level + rng.standard_normal((2, 20, 20)) for level in (1e3, 1003, 990)]
    parts[0][0, 9, 9] = np.nan
    vectors = [block_moments(part, discs, 2) for part in [*parts, parts[0] * np.nan]]
    total = add_moments(vectors, discs, shift=999.0)
    assert_moments(total, np.vstack(parts), discs)
    assert add_moments(vectors, discs)[0] == pytest.approx(
        np.nanmean(np.array(parts)[..., 2:-2, 2:-2])
    )
