"""Other ways to fill an archive, for the study in time_filling.py.

Each takes (time, y, x) values with NaN in gaps, and fills those for which it has an answer.
"""

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial import KDTree

import gmrfdask as gd


def nearest_observations(gappy):
    """For each cell, the last frame up to its own that observes it, and the first from it on."""
    numbers, count = np.arange(len(gappy))[:, None, None], len(gappy)
    before = np.maximum.accumulate(np.where(np.isnan(gappy), -1, numbers))
    after = np.minimum.accumulate(np.where(np.isnan(gappy), count, numbers)[::-1])[::-1]
    before, after = np.where(before < 0, after, before), np.where(after == count, before, after)
    return before.clip(0, count - 1), after.clip(0, count - 1)


def linear_in_time(gappy, days):
    """Each pixel between its nearest observations, and level beyond its first and last."""
    before, after = nearest_observations(gappy)
    span = days[after] - days[before]
    share = (days[:, None, None] - days[before]) / np.where(span > 0, span, np.inf)
    first, last = (np.take_along_axis(gappy, each, 0) for each in (before, after))
    return first + share * (last - first)


def mean_or_nan(values, axis):
    count = np.count_nonzero(~np.isnan(values), axis=axis, keepdims=True)
    return np.nansum(values, axis, keepdims=True) / np.where(count, count, np.nan)


def usual_plus_anomaly(gappy, days, months):
    """The pixel's mean, by calendar month in a record of years, plus an anomaly: the pixel's own,
    linear in time, or else the mean of its frame's. Both are returned."""
    usual = np.repeat(mean_or_nan(gappy, 0), len(gappy), axis=0)
    for month in np.unique(months) if days[-1] - days[0] > 730 else ():
        monthly = mean_or_nan(gappy[months == month], 0)
        usual[months == month] = np.where(np.isnan(monthly), usual[months == month], monthly)
    anomalies = gappy - usual
    of_frames = np.nan_to_num(linear_in_time(mean_or_nan(anomalies, (1, 2)), days))
    return usual + linear_in_time(anomalies, days), usual + of_frames


def dineof(gappy, rng, most_rank=30, patience=3):
    """Beckers and Rixen (2003): gaps take the values of a truncated SVD until they settle, at
    rising ranks. The rank is chosen on cells under the gaps of other frames."""
    frames, pixels = ~np.isnan(gappy).all(axis=(1, 2)), ~np.isnan(gappy).all(axis=0)
    mean = np.nanmean(gappy)
    table = (gappy[frames][:, pixels] - mean).astype(np.float32)
    missing = np.isnan(table)
    held = missing[rng.permutation(len(table))] & (rng.random((len(table), 1)) < 0.3)
    held = (held | (rng.random(table.shape) < 0.01)) & ~missing

    def settle(values, unknown, rank):
        for _ in range(100):
            modes = np.linalg.eigh(values @ values.T)[1][:, -rank:]
            fitted = (modes @ (modes.T @ values))[unknown]
            change = np.sqrt(np.mean((fitted - values[unknown]) ** 2)) if fitted.size else 0
            values[unknown] = fitted
            if change < 1e-3 * np.nanstd(table[:, ::7]):
                break

    values, errors = np.where(missing | held, 0, table), []
    for rank in range(1, min(most_rank, len(table) - 1) + 1):
        settle(values, missing | held, rank)
        errors.append(np.mean((values - table)[held] ** 2))
        if len(errors) - np.argmin(errors) > patience:
            break
    values = np.where(missing, 0, table)
    for rank in range(1, int(np.argmin(errors)) + 2):
        settle(values, missing, rank)
    filled = np.full(gappy.shape, np.nan)
    filled[frames[:, None, None] & pixels] = values.ravel() + mean
    return filled


def tracked_features(first, second):
    """Corners of the first frame, as (x, y), and their moves to the second."""
    import cv2

    def as_bytes(frame):
        decibels = 10 * np.log10(np.fmax(frame, 0.1))
        wet = ndimage.binary_opening(decibels > -10)
        scaled = np.where(wet, decibels + 10, 0)
        return (255 * scaled / max(scaled.max(), 1e-9)).astype(np.uint8)

    clear = ~ndimage.maximum_filter(np.isnan(first), 5)
    images = as_bytes(first), as_bytes(second)
    corners = cv2.goodFeaturesToTrack(images[0], 1000, 0.01, 10, mask=np.uint8(clear), blockSize=5)
    if corners is None:
        return np.empty((2, 0, 2))
    settings = {"winSize": (50, 50), "maxLevel": 3, "criteria": (3, 10, 0)}
    ends, found, _ = cv2.calcOpticalFlowPyrLK(*images, corners, None, **settings)
    return corners[found == 1], (ends - corners)[found == 1]


def lucas_kanade(frames, steps):
    """(dy, dx) for each cell, a step, by the steps and settings of pysteps' dense_lucaskanade:
    tracked corners, less outliers, as medians in squares of 20, weighted by inverse distance."""
    tracks = list(map(tracked_features, frames[:-1], frames[1:]))
    places = np.concatenate([track[0] for track in tracks])
    moves = np.concatenate([t[1] / dt for t, dt in zip(tracks, np.diff(steps), strict=True)])
    if not len(places):
        return np.zeros((2, *frames.shape[1:]))
    if len(places) > 3:
        near = moves[KDTree(places).query(places, min(31, len(places)))[1][:, 1:]]
        usual = (np.abs(moves - near.mean(axis=1)) <= 3 * near.std(axis=1) + 1e-6).all(axis=1)
        places, moves = places[usual], moves[usual]
    medians = pd.DataFrame(np.hstack([places, moves])).groupby(list((places // 20).T)).median()
    places, moves = np.hsplit(medians.to_numpy(), 2)
    cells = np.indices(frames.shape[1:])[::-1].reshape(2, -1).T
    distance, near = KDTree(places).query(cells, range(1, min(20, len(places)) + 1))
    weights = (distance + 0.5) ** -0.5
    field = np.einsum("nk,nkc->cn", weights, moves[near]) / weights.sum(axis=1)
    return field[::-1].reshape(2, *frames.shape[1:])


def moved_frames(gappy, days, wanted):
    """Linear in time between the two frames on each side, moved along the motion among them."""
    steps, filled = days / np.median(np.diff(days)), gappy.copy()
    present, cells = np.flatnonzero(~np.isnan(gappy).all(axis=(1, 2))), np.indices(gappy.shape[1:])
    for t in np.flatnonzero(wanted.any(axis=(1, 2))):
        near = np.array([*present[present < t][-2:], t, *present[present > t][:2]])
        seen = near[np.isin(near, present)]
        motion = lucas_kanade(gappy[seen], steps[seen])
        moved = [
            ndimage.map_coordinates(
                gappy[u], cells + (steps[u] - steps[t]) * motion, order=1, cval=np.nan
            )
            for u in near
        ]
        filled[t] = linear_in_time(np.array(moved), days[near])[list(near).index(t)]
    return filled


def stencil_fill(gappy, wanted):
    """Each frame alone, under the GMRF that select_neighbourhood chooses, of order 6 at most."""
    stats = gd.lattice_stats(gappy)
    model = gd.fit_gmrf(stats, min(gd.select_neighbourhood(stats).order, 6))
    return gd.fill_gaps(gappy, model, domain=wanted).to_numpy()
