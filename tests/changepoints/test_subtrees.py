import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gmrfdask as gd


@st.composite
def forests(draw):
    """Up to 12 nodes in any order, with several roots, ties and negative values."""
    size = draw(st.integers(1, 12))
    order = np.array(draw(st.permutations(range(size))))
    parents = np.empty(size, int)
    for i in range(size):
        parent = draw(st.integers(-1, i - 1))
        parents[order[i]] = -1 if parent < 0 else order[parent]
    return parents, np.array(draw(st.lists(st.integers(-9, 9), min_size=size, max_size=size)))


def brute_force(parents, masses):
    subsets = (np.arange(2**parents.size)[:, None] >> np.arange(parents.size) & 1).astype(bool)
    subsets = subsets[(~subsets | subsets[:, parents] | (parents < 0)).all(1)]
    return [(subsets[subsets.sum(1) == k] @ masses).max() for k in range(parents.size + 1)]


@settings(max_examples=150)
@given(forests(), st.sampled_from([np.square, np.abs, None]), st.none() | st.integers(1, 14))
def test_every_size_equals_brute_force(forest, mass, max_size):
    parents, values = forest
    masses = values if mass is None else mass(values)
    found = gd.best_subtrees(parents, values, mass=mass, max_size=max_size)
    assert found.mass.tolist() == brute_force(parents, masses)[: 1 + (max_size or 12)]
    for size, best in enumerate(found.mass):
        nodes = found.nodes(size)
        assert len(set(nodes)) == size
        assert masses[nodes].sum() == best
        assert set(parents[nodes]) <= {-1, *nodes}


def test_best_subtrees_need_not_be_nested():
    found = gd.best_subtrees([-1, 0, 0, 2], [1, 3, 0, 9])
    assert found.nodes(2).tolist() == [0, 1]
    assert found.nodes(3).tolist() == [0, 2, 3]


def test_a_mass_may_depend_on_the_node():
    found = gd.best_subtrees([-1, -1], [2, 3], mass=lambda x: np.array([10, 1]) * np.abs(x))
    assert found.mass.tolist() == [0, 20, 23]


def test_a_path_far_deeper_than_the_recursion_limit():
    values = np.random.default_rng(0).normal(size=200_000)
    found = gd.best_subtrees(np.arange(values.size) - 1, values, max_size=50)
    np.testing.assert_allclose(found.mass[1:], np.cumsum(values[:50] ** 2))
    assert gd.best_subtrees(np.arange(5000) - 1, values[:5000]).nodes(4999)[-1] == 4998


def test_without_hierarchy_the_largest_values_win():
    values = np.random.default_rng(0).normal(size=3000)
    found = gd.best_subtrees(np.full(values.size, -1), values)
    np.testing.assert_allclose(found.mass[1:], np.cumsum(np.sort(values**2)[::-1]))


def test_small_integers_do_not_wrap_when_squared():
    assert gd.best_subtrees([-1], np.array([200], np.uint8)).mass[1] == 40_000


def test_a_saved_result_still_gives_nodes(tmp_path):
    gd.best_subtrees([-1, 0, 0, 2], [1, 3, 0, 9]).save(tmp_path / "trees.zarr")
    loaded = gd.load(tmp_path / "trees.zarr")
    assert loaded.nodes(3).tolist() == [0, 2, 3]
    assert "up to 4 of 4 nodes" in repr(loaded)
    assert loaded.plot().axes[0].lines[0].get_ydata()[-1] == 91
    with pytest.raises(gd.InputError, match="from 0 to 4"):
        loaded.nodes(5)


@pytest.mark.parametrize(
    ("parents", "values", "message"),
    [
        ([0, 0], [1, 1], "No node is a root"),
        ([-1, 2, 1], [1, 1, 1], "node 1 form a cycle"),
        ([-1, 2], [1, 1], "Node 1 has the parent 2"),
        ([-1.0, 0.5], [1, 1], "whole number"),
        ([], [], "whole number"),
        ([-1, 0], [1], "one for each of 2"),
        ([-1, 0], [1, np.nan], "Node 1 has the mass nan"),
        ([-1], ["a"], "real numbers"),
    ],
)
def test_bad_forests_are_named(parents, values, message):
    with pytest.raises(gd.InputError, match=message):
        gd.best_subtrees(parents, values)


def test_too_many_choices_are_refused_before_allocating():
    comb = np.maximum(np.arange(100_000) - 1, 0) // 2 * 2
    comb[0] = -1
    with pytest.raises(gd.InputError, match="smaller max_size"):
        gd.best_subtrees(comb, np.ones(comb.size))
