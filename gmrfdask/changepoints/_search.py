"""The search for changes in a batch of series: its settings, its checks and its three steps."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.changepoints._haar import balance_weights
from gmrfdask.changepoints._refine import evidence_cutoffs
from gmrfdask.changepoints._rows import Scored
from gmrfdask.changepoints._size import Freedom, criterion_curves, most_changes

# Room for a few dozen changes, at a cost that is still below that of growing the tree.
USUAL_LARGEST = 64
_LARGEST_COUNT = 1e9  # beyond it the deviance of a long series drowns in rounding error
_LARGEST_SPAN = 1e12  # in standard deviations; float64 then keeps about four digits of the noise
# 100 replicates fix the degrees of freedom to a few per cent. Long series get fewer, to save time.
_SIMULATED_VALUES, _FEWEST_REPLICATES, _MOST_REPLICATES = 4_000_000, 8, 100
_PANEL_CELLS = 2**17  # the trees of so many values stay in the processor's cache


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
    plain: bool
    season: str | float | None
    segments: str
    confidence: float
    fdr: float | None

    @property
    def poisson(self) -> bool:
        return self.noise == "poisson"

    @property
    def noise_model(self) -> tuple[bool, float]:
        """Whether the noise is Poisson, and its standard deviation or NaN, as kernels take them."""
        return self.poisson, np.nan if self.sigma is None else self.sigma

    @property
    def checked(self) -> bool:
        """Whether the noise is checked. A given sigma states what the noise is."""
        return self.refine and not self.plain and self.sigma is None and self.criterion != "soft"

    def replicates_for(self, length: int) -> int:
        affordable = int(_SIMULATED_VALUES // length)
        return self.replicates or min(max(affordable, _FEWEST_REPLICATES), _MOST_REPLICATES)


class Findings(NamedTuple):
    """The row, position and evidence of each change; then, for each row, how the search went."""

    row: np.ndarray
    position: np.ndarray
    evidence: np.ndarray
    observed: np.ndarray
    residuals: np.ndarray
    size: np.ndarray
    crowded: np.ndarray


def check_noise(rows: np.ndarray, settings: Settings) -> None:
    """Refuse values that the stated noise cannot have produced."""
    if settings.poisson:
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


def score(rows: np.ndarray, settings: Settings) -> Scored:
    """Grow a tree for each row of a C-ordered float64 array. NaN is a missing value."""
    return Scored.of(rows, balance_weights(rows.shape[1], settings.balance), *settings.noise_model)


def search(rows: np.ndarray, settings: Settings, freedom: Freedom) -> Findings:
    """Find the changes in each row."""
    size, parts = max(1, _PANEL_CELLS // rows.shape[1]), []
    for start in range(0, len(rows), size):
        panel = rows[start : start + size]
        found = search_trees(panel, score(panel, settings), settings, freedom)
        parts.append(found._replace(row=found.row + start))
    return Findings(*map(np.concatenate, zip(*parts, strict=True)))


def search_trees(
    rows: np.ndarray, scored: Scored, settings: Settings, freedom: Freedom
) -> Findings:
    """Choose a subtree of each row's tree, and refine it."""
    present, largest = ~np.isnan(rows), freedom.mean.shape[1] - 1
    observed, residuals = present.sum(1), scored.residual_curves(largest)
    size = criterion_curves(settings.criterion, residuals, freedom.at(observed), observed).argmin(1)
    cutoffs = np.zeros((len(rows), 2))
    if settings.refine and size.any():
        cutoffs[size > 0] = evidence_cutoffs(observed[size > 0], settings.level)
    row, position, evidence = scored.locate_changes(*settings.noise_model, size, cutoffs)
    if row.size and observed.min() < rows.shape[1]:
        before = np.cumsum(observed) - observed
        position = np.flatnonzero(present)[before[row] + position] % rows.shape[1]
    # The criterion is ragged, so a minimum near the end of its range may not be the true one.
    crowded = (size > 0.9 * largest) & (largest < most_changes(observed))
    return Findings(row, position, evidence, observed, residuals, size, crowded)


CROWDED = "so there may be more changes. Raise --max-changes (max_changes=)."
_REMEDY = "The default method allows for that: leave out --plain, --no-refine and --sigma."
AUTOCORRELATED = f"so some changes may be mere slow noise, trend or season. {_REMEDY}"
OVERDISPERSED = f"so some changes may be false. {_REMEDY}"
WANDERING = (
    "the values wander, with no level to return to. The changes are their largest turns and "
    "shifts, but noise that is slow or smooth enough could have made them."
)
DOUBTFUL = (
    "slow noise with fewer changes fits nearly as well, so the weakest may be false. If you know "
    "the noise to be independent, use --plain (plain=)."
)
