"""The distribution of standardised errors, in a form that adds over blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

BIN_WIDTH = 0.25
_BINS_A_SIDE = 40  # to 10 standard deviations, twice the default threshold of outliers


@dataclass(frozen=True)
class Scores:
    counts: np.ndarray
    squares: float

    @classmethod
    def of(cls, errors: np.ndarray) -> Scores:
        errors = errors[~np.isnan(errors)]
        bins = np.clip(np.rint(errors / BIN_WIDTH), -_BINS_A_SIDE, _BINS_A_SIDE).astype(int)
        counts = np.bincount(bins + _BINS_A_SIDE, minlength=2 * _BINS_A_SIDE + 1)
        return cls(counts, float(errors @ errors))

    def __add__(self, other: Scores) -> Scores:
        return Scores(self.counts + other.counts, self.squares + other.squares)

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    @property
    def spread(self) -> float:
        """The root mean square."""
        return (self.squares / self.count) ** 0.5

    def histogram(self) -> xr.DataArray:
        centres = BIN_WIDTH * np.arange(-_BINS_A_SIDE, _BINS_A_SIDE + 1)
        return xr.DataArray(self.counts, {"residual": centres}, "residual")
