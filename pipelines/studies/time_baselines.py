"""Other ways to fill an archive, for the study in time_filling.py.

Each takes (time, y, x) values with NaN in gaps, and fills those for which it has an answer.
"""

import numpy as np
from scipy import ndimage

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


def lucas_kanade(frames, steps):
    """(dy, dx) a step for each cell, by pysteps on decibels, from the closest frames."""
    from pysteps.motion.lucaskanade import dense_lucaskanade

    decibels = np.ma.masked_invalid(10 * np.log10(np.maximum(frames, 0.1)))
    spans = np.diff(steps)
    pairs = np.flatnonzero(spans < 1.5 * spans.min())
    fields = [dense_lucaskanade(decibels[i : i + 2]) / spans[i] for i in pairs]
    found = [field for field in fields if field.any()] or fields  # 0 where nothing was tracked
    return np.mean(found, axis=0)[::-1]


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
