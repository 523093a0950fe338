"""The search for changes in a batch of series: its settings, its checks and its three steps."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.changepoints._haar import balance_weights
from gmrfdask.changepoints._refine import evidence_cutoff
from gmrfdask.changepoints._rows import Changes, locate_changes, residual_curves
from gmrfdask.changepoints._size import Freedom, criterion_curves, most_changes

USUAL_LARGEST = 64
_LARGEST_COUNT = 1e9  # beyond it the deviance of a long series drowns in rounding error
_LARGEST_SPAN = 1e12  # in standard deviations
_SERIOUS_AUTOCORRELATION = 0.2
_SERIOUS_DISPERSION = 1.5


@dataclass(frozen=True)
class Settings:
    """The options of ``change_points``, checked."""

    noise: str
    criterion: str
    balance: float
    sigma: float | None
    refine: bool
    level: float
    max_changes: int | None
    replicates: int | None
    transform: str | None
    seed: int

    @property
    def noise_model(self) -> tuple[bool, float]:
        """Whether the noise is Poisson, and its standard deviation or NaN, as kernels take them."""
        return self.noise == "poisson", np.nan if self.sigma is None else self.sigma

    def replicates_for(self, length: int) -> int:
        return self.replicates or int(np.clip(4_000_000 // length, 8, 100))


class Findings(NamedTuple):
    """The changes in a batch and, for each series, how the search went."""

    changes: Changes
    observed: np.ndarray
    residuals: np.ndarray
    size: np.ndarray
    crowded: np.ndarray
    dependent: np.ndarray
    overdispersed: np.ndarray


def check_noise(rows: np.ndarray, settings: Settings) -> None:
    """Refuse values that the stated noise cannot have produced."""
    if settings.noise == "poisson":
        _require_counts(rows)
    elif settings.sigma is not None:
        span = np.fmax.reduce(np.fmax.reduce(rows, -1) - np.fmin.reduce(rows, -1), axis=None)
        if span > _LARGEST_SPAN * settings.sigma:
            raise InputError(
                f"sigma is {settings.sigma:g}, which is lost in rounding beside values that span "
                f"{span:g}. Leave it out, or check the data for a code that means missing."
            )


def _require_counts(values: np.ndarray) -> None:
    odd = values[(values < 0) | (values > _LARGEST_COUNT) | (values > np.floor(values))]
    if odd.size:
        raise InputError(
            f"Poisson noise needs counts (whole numbers from 0 to {_LARGEST_COUNT:g}), but the "
            f"data hold {odd[0]:.10g}. Use --noise gaussian (noise=), perhaps with --transform "
            "sqrt; or, if that value means missing, say so with --nodata (nodata=)."
        )


def search(rows: np.ndarray, settings: Settings, freedom: Freedom) -> Findings:
    """Find the changes in each row of a C-ordered float64 array. NaN is a missing value."""
    observed = np.count_nonzero(~np.isnan(rows), axis=1)
    weights, largest = balance_weights(rows.shape[1], settings.balance), freedom.mean.shape[1] - 1
    residuals = residual_curves(rows, weights, *settings.noise_model, largest)
    size = criterion_curves(settings.criterion, residuals, freedom.at(observed), observed).argmin(1)
    cutoffs = np.zeros((len(rows), 2))
    for length in np.unique(observed[size > 0]).tolist() if settings.refine else ():
        cutoffs[observed == length] = [evidence_cutoff(length, settings.level, k) for k in (1, 2)]
    changes = locate_changes(rows, weights, *settings.noise_model, size, cutoffs)

    # A wrong noise model matters only where it may have produced changes.
    changed, chance = np.bincount(changes.row, minlength=len(rows)) > 0, 3 / np.sqrt(observed + 1)
    dispersion = changes.spread**2 if settings.noise == "poisson" else 0
    return Findings(
        changes,
        observed,
        residuals,
        size,
        crowded=(size > 0.9 * largest) & (largest < most_changes(observed)),
        dependent=changed
        & (changes.autocorrelation > np.maximum(_SERIOUS_AUTOCORRELATION, chance)),
        overdispersed=changed & (dispersion > np.maximum(_SERIOUS_DISPERSION, 1 + 2 * chance)),
    )


CROWDED = "so there may be more changes. Raise --max-changes (max_changes=)."
DEPENDENT = (
    "so some changes may be mere slow noise, trend or season. Remove the season, average over "
    "longer steps, or give the noise's long-run standard deviation with --sigma (sigma=)."
)
OVERDISPERSED = (
    "so some changes may be false. Use --noise gaussian --transform sqrt (noise=, transform=)."
)
