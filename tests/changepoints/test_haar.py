"""The transform, its pilots and the null, against dense algebra and plain simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gmrfdask.changepoints import _haar, _pilot
from gmrfdask.changepoints._knapsack import pruned_size
from gmrfdask.changepoints._refine import evidence_cutoff
from gmrfdask.changepoints._rows import Scored
from gmrfdask.changepoints._size import length_ladder, simulate_freedom
from gmrfdask.changepoints._subtrees import best_subtrees


def grow_batch(series, balance=2.0):
    return _haar.haar_trees(series[None], _haar.balance_weights(series.size, balance), False)


def grow(series, balance=2.0):
    return _haar.HaarTrees(*(each[0] for each in grow_batch(series, balance)))


def basis(tree):
    rows = np.zeros((tree.detail.size, tree.detail.size + 1))
    for row, start, split, stop in zip(rows, tree.start, tree.split, tree.stop, strict=True):
        row[start:split], row[split:stop] = -1 / (split - start), 1 / (stop - split)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def parents_of(tree):
    parents = np.full(tree.detail.size, -1)
    for children in (tree.left, tree.right):
        parents[children[children >= 0]] = np.flatnonzero(children >= 0)
    return parents


@given(st.integers(4, 40), st.sampled_from([0.0, 1.0, 2.0, 3.5]), st.integers(0, 99))
def test_each_split_maximises_the_contrast_and_the_basis_is_orthonormal(length, balance, seed):
    series = np.random.default_rng(seed).normal(size=length)
    tree = grow(series, balance)
    for start, split, stop in zip(tree.start, tree.split, tree.stop, strict=True):
        contrasts = [
            abs(series[t:stop].mean() - series[start:t].mean())
            / (1 / (t - start) + 1 / (stop - t)) ** (balance / 2)
            for t in range(start + 1, stop)
        ]
        assert split == start + 1 + np.argmax(contrasts)
    matrix = basis(tree)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(length - 1), atol=1e-12)
    np.testing.assert_allclose(tree.detail, matrix @ series, atol=1e-12)
    (rebuilt,) = _haar.reconstruct(grow_batch(series, balance), tree.detail[None])
    np.testing.assert_allclose(rebuilt, series, atol=1e-12)


@pytest.mark.parametrize("balance", [1.0, 2.0])
@pytest.mark.parametrize("period", [[0.1], [0.0, 1.0], [0.0, 0.3, 1.0]])
def test_periodic_and_constant_series_cost_no_quadratic_work(period, balance):
    tree = grow(np.resize(period, 20_001), balance)
    assert (tree.stop - tree.start).sum() < 20_001 * (_haar.FREE_DEPTH + 60)


def soft(scores, threshold):
    return np.sign(scores) * np.maximum(np.abs(scores) - threshold, 0)


def test_poisson_pilot_equals_the_dense_formula():
    counts = np.random.default_rng(1).poisson(np.repeat([0.4, 9, 3], 20)).astype(float)
    tree = grow(counts)
    matrix = basis(tree)
    spread = np.sqrt(matrix**2 @ counts)
    scores = np.divide(tree.detail, spread, out=np.zeros(spread.size), where=spread > 0)
    threshold = min(
        np.abs(scores),
        key=lambda t: np.sum((scores - soft(scores, t)) ** 2) + 2 * np.sum(np.abs(scores) > t),
    )
    intensity = counts.mean() + (soft(scores, threshold) * spread) @ matrix
    means = [counts[start:stop].mean() for start, stop in zip(tree.start, tree.stop, strict=True)]
    expected = np.maximum(matrix**2 @ np.maximum(intensity, 0), means)
    padded = _haar.haar_trees(np.r_[np.nan, counts, np.nan][None], np.ones(63), False)
    (found,) = _pilot.poisson_scores(padded)
    np.testing.assert_allclose(found[:-2] * np.sqrt(expected), tree.detail, atol=1e-12)


def test_gaussian_pilot_finds_the_variance_beside_large_steps():
    series = np.random.default_rng(2).normal(np.repeat([0, 50, -20, 5], 1000), 3)
    squares = grow(series).detail[None] ** 2
    assert _pilot.gaussian_variances(squares, np.array([3999])) == pytest.approx(9, rel=0.1)


@given(st.integers(3, 40), st.integers(0, 5), st.integers(0, 1000))
def test_gaussian_pilot_is_the_soft_threshold_fit_of_least_gcv(count, padding, seed):
    details = np.random.default_rng(seed).standard_t(2, count)
    thresholds = np.sort(np.abs(details))[::-1][: (count + 3) // 4 + 1]
    errors = np.array([np.sum(np.minimum(np.abs(details), each) ** 2) for each in thresholds])
    left = count - np.arange(thresholds.size)
    found = _pilot.gaussian_variances(np.pad(details**2, (0, padding))[None], np.array([count]))
    assert found == pytest.approx((errors / left)[np.argmin(errors / left**2)])


def test_residual_curves_and_pruning_agree_with_the_general_forest():
    series = np.random.default_rng(3).normal(size=200)
    tree = grow(series)
    best = best_subtrees(parents_of(tree), tree.detail).mass
    scored = Scored.of(series[None], _haar.balance_weights(200, 2.0), False, 1.0)
    np.testing.assert_allclose(scored.residual_curves(30)[0], 200 * series.var() - best[:31])
    pruned = pruned_size(scored.shape, tree.detail[None] ** 2, 2.0)
    assert pruned == np.argmax(best - 2 * np.arange(200))


def test_degrees_of_freedom_of_one_split_match_a_plain_simulation():
    noise = np.random.default_rng(4).normal(size=(20_000, 50))
    cusum, t = (noise - noise.mean(1, keepdims=True)).cumsum(1)[:, :-1], np.arange(1, 50)
    freedom = simulate_freedom((50,), 49, 1.0, 500, 0)
    expected = (cusum**2 * 50 / (t * (50 - t))).max(1).mean()
    assert abs(freedom.mean[0, 1] - expected) < 3 * freedom.error[0, 1] < 0.5
    assert abs(freedom.mean[0, 49] - 49) < 3 * freedom.error[0, 49]


def test_degrees_of_freedom_between_rungs_are_close_to_their_own_simulation():
    ladder = length_ladder(200)
    assert (ladder[0], ladder[-1]) == (4, 200)
    between = (ladder[-2] + ladder[-3]) // 2
    own = simulate_freedom((between,), 20, 2.0, 300, 0).mean[0]
    interpolated = simulate_freedom(ladder, 20, 2.0, 300, 0).at(np.array([between]))[0]
    np.testing.assert_allclose(interpolated, own, rtol=0.03, atol=0.4)


@pytest.mark.parametrize("length", [5, 60])
def test_cutoffs_are_exceeded_at_their_level(length):
    noise = np.random.default_rng(5).normal(size=(10_000, length))
    sums = np.pad((noise - noise.mean(1, keepdims=True)).cumsum(1), ((0, 0), (1, 0)))
    stretches = [
        (sums[:, u:] - sums[:, :-u]) ** 2 * length / (u * (length - u)) for u in range(1, length)
    ]
    steps = np.max([each[:, 0] for each in stretches], axis=0)
    bumps = np.hstack(stretches).max(1)
    assert 0.04 < np.mean(steps > evidence_cutoff(length, 0.05, 1)) < 0.06
    assert 0.04 < np.mean(bumps > evidence_cutoff(length, 0.05, 2)) < 0.06
