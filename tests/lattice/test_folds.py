import numpy as np
import pytest

from gmrfdask.engine._blocks import Block
from gmrfdask.lattice._folds import Folds
from gmrfdask.lattice._groups import grouping
from gmrfdask.lattice._lattice import as_lattice


def fold_of_each_cell(shape, by, *options, **named):
    groups = grouping(as_lattice(np.zeros(shape)), by)
    folds, found = Folds(groups, *options, **named), np.full(shape, -1)
    for _, block in Block(found, (0, 0, 0), ((0, 0), (0, 0))).split(0, [0, 3, shape[0] + 3]):
        for _, part in groups.split(block):
            for fold, piece in folds.split(part):
                assert (piece.values == -1).all()
                piece.values[:] = fold
    return found


@pytest.mark.parametrize(
    ("samples", "short_first", "expected"),
    [(6, False, [0, 0, 1, 2, 2, 3]), (6, True, [0, 1, 1, 2, 3, 3]), (3, False, [0, 1, 2])],
)
def test_runs_of_samples(samples, short_first, expected):
    found = fold_of_each_cell((samples, 2, 2), None, 4, 3, short_first=short_first)
    assert found[:, 1, 1].tolist() == expected


def test_each_group_has_its_own_runs_or_bands():
    found = fold_of_each_cell((5, 5, 2), [0, 1, 0, 0, 0], 2, 2)
    assert found[[0, 2, 3, 4], 4, 0].tolist() == [0, 0, 1, 1]
    assert found[1, :, 0].tolist() == [0, 0, 1, 1, 1]


def test_bands_start_again_in_each_tile():
    found = fold_of_each_cell((1, 9, 9), "tile:6", 8, 8, bands=3)
    assert found[0, :, 7].tolist() == [0, 0, 1, 1, 2, 2, 0, 1, 2]


def test_tiles_go_with_their_sample_unless_samples_are_few():
    groups = grouping(as_lattice(np.zeros((2, 4, 4))), None)
    assert [Folds(groups, 3, 2).of_tile(1, tile, 6) for tile in range(6)] == [1] * 6
    assert [Folds(groups, 3, 3).of_tile(1, tile, 6) for tile in range(6)] == [0, 0, 1, 1, 2, 2]
