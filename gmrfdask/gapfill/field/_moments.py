"""What a FieldModel takes from plain moments of its sample: the mean, and the data's variogram."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from gmrfdask.engine._tiles import Window
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._scales import DIRECTIONS
from gmrfdask.gapfill.field._terms import mean_and_anomalies

_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256])


def with_moments(model: FieldModel, patches: list[Window]) -> FieldModel:
    """Complete a model whose mean is 0 at the centres of its terms."""
    frames = [mean_and_anomalies(model, patch)[1] for patch in patches]
    counts = np.array([np.count_nonzero(~np.isnan(frame)) for frame in frames])
    means = np.array([np.nanmean(frame) for frame in frames])
    mean = float(np.average(means, weights=counts))
    between = np.average((means - mean) ** 2, weights=counts) * len(means) / max(1, len(means) - 1)
    # The GMRFs make the patches' means differ too: by less than the data's do, or by more.
    expected = model._field.variance_of_mean(frames[0].shape)
    several = len({patch.sample for patch in patches}) > 1
    return replace(
        model,
        mean=mean,
        offset_variance=max(0.0, between - expected) * several,
        centring=max(0.0, 1 - several * (between / expected) ** 0.5),
        variogram=_variogram(frames),
    )


def _variogram(frames: list[np.ndarray]) -> xr.DataArray:
    lags = _LAGS[max(1, max(max(frame.shape) for frame in frames) / 2) >= _LAGS]
    sums, counts = np.zeros((2, len(DIRECTIONS), len(lags)))
    for frame in frames:
        for i, (down, across) in enumerate(DIRECTIONS.values()):
            turned = frame[:, ::-1] if across < 0 else frame
            for j, lag in enumerate(lags.tolist()):
                later = turned[lag * down :, lag * abs(across) :]
                steps = later - turned[: later.shape[0], : later.shape[1]]
                steps = steps[~np.isnan(steps)]
                sums[i, j] += steps @ steps / 2
                counts[i, j] += steps.size
    values = sums / np.where(counts > 0, counts, np.nan)
    return xr.DataArray(values, {"direction": list(DIRECTIONS), "lag": lags}, ("direction", "lag"))
