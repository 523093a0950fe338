"""A frame as other dates suggest it, without its own values, and how far that can be trusted."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from gmrfdask.fields.multiscale._time import TimeModel
from gmrfdask.gapfill.field._terms import KNOWN_MEAN, KNOWN_ROUGHNESS, LOWEST_NEARBY
from gmrfdask.gapfill.temporal._neighbours import REACH, Neighbours, gather
from gmrfdask.gapfill.temporal._pyramid import BANDS, TINY, blurred, joined
from gmrfdask.gapfill.temporal._smoother import Persistence, krige_in_time
from gmrfdask.gapfill.temporal._usual import usual_values

# The names of a guess's maps among a window's arrays.
MEAN, SHARE, LOWEST = KNOWN_MEAN, "share of time", LOWEST_NEARBY
BEFORE, AFTER = GAPS = "steps since seen", "steps until seen"
MEASURES = tuple(f"{KNOWN_ROUGHNESS}in time {number}" for number in range(3))

_LOCAL_WIDTH = 1.5  # in a band's own cells
_HANDOVER = 1.5  # the spatial model has taken over before the frame's own data are the nearer


class Guess:
    """From ``frames`` at ``lags`` steps; with the ``coefficients`` of a usual value, ``phases``
    has the date's own share of the cycle and then theirs."""

    def __init__(
        self,
        model: TimeModel,
        frames: np.ndarray,
        lags: np.ndarray,
        coefficients: np.ndarray | None,
        phases: np.ndarray,
    ) -> None:
        self.model, self.usual = model, np.zeros(frames.shape[1:], np.float32)
        if coefficients is not None:
            usual = usual_values(coefficients, phases)
            self.usual, frames = usual[0], frames - usual[1:]
        self.around: Neighbours = gather(frames, lags, model.velocity)
        self._visited = self.around.covered[0] > 0.25
        self._known = self._visited | (coefficients is not None and coefficients[0] > 0)
        self._kriged: list[tuple[np.ndarray, np.ndarray]] = []

    @property
    def bands(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The mean of each band of the anomaly, and its variance in the smoother's units."""
        around = self.around
        self._kriged = self._kriged or [
            krige_in_time(Persistence(*row), around.lags, values, seen)
            for row, values, seen in zip(
                self.model.persistence, around.values, around.seen, strict=True
            )
        ]
        return self._kriged

    def mean(self) -> np.ndarray:
        return self.usual + joined([mean for mean, _ in self.bands])

    def measures(self, variances: np.ndarray, growth: float) -> np.ndarray:
        """Return three maps that the error's variance may follow: its expectation from the
        distance in time, that times the local activity, and how much the dates disagree."""
        around, (energies, units) = self.around, variances.astype(np.float32)
        parts = []
        for band, (mean, variance) in enumerate(self.bands):
            values, seen = around.values[band], around.seen[band]
            squares = np.stack([(seen * each**2).sum(axis=0) for each in (values, values - mean)])
            energy, discord = blurred(squares / (seen.sum(axis=0) + TINY), _LOCAL_WIDTH)
            expected = np.minimum(units[band] * variance**growth, energies[band])
            # The size of the longest waves says nothing of how fast they change.
            activity = energy / (energies[band] + TINY) if band < BANDS - 1 else 0
            parts.append(np.stack([expected, expected * activity, discord]))
        found = joined(parts)
        if not self._visited.all():
            # A band is unknown once the nearest cell that any date saw is a wavelength away.
            reach = np.append(0, 2.0 ** np.arange(1, BANDS + 1))
            found[:2] += np.interp(_distance(self._visited), reach, np.append(0, energies.cumsum()))
        return np.maximum(found, 0)

    def share(self, observed: np.ndarray) -> np.ndarray:
        """Return the weight of the fill that uses the guess; the spatial model has the rest.

        That takes over where no other date knows a cell, and the frame's own data are as near.
        """
        if not self._known.any() or (self.model.frames_only and observed.any()):
            return np.zeros(observed.shape, np.float32)
        if not observed.any() or (self._known | observed).all():
            return np.ones(observed.shape, np.float32)
        ratio = _distance(self._known) / np.maximum(_distance(observed), 1)
        return np.where(observed, 1, np.clip(1 - _HANDOVER * ratio, 0, 1)).astype(np.float32)

    def gaps(self) -> np.ndarray:
        """Return about how many steps ago each cell was last observed, and in how many it is next;
        REACH at the most."""
        lags, found = self.around.lags, np.full((2, *self._known.shape), REACH, np.float32)
        for frame in np.argsort(-np.abs(lags)):
            side, distance = found[int(lags[frame] >= 0)], np.float32(min(abs(lags[frame]), REACH))
            side += self.around.seen[0][frame] * self._visited * (distance - side)
        return blurred(found, 2.0)

    def arrays(
        self, model: TimeModel, observed: np.ndarray, names: list[str]
    ) -> dict[str, np.ndarray]:
        """Return those of the maps that are named; the mean is on the model's scale, centred."""
        found = {MEAN: np.float32(model.scale) * self.mean()}
        if SHARE in names:
            found[SHARE] = self.share(observed)
        if MEASURES[0] in names:
            assert model.variances is not None
            assert model.typical is not None
            measures = self.measures(model.variances, model.growth) / model.typical[:, None, None]
            found |= dict(zip(MEASURES, measures.astype(np.float32), strict=True))
        return found | (dict(zip(GAPS, self.gaps(), strict=True)) if BEFORE in names else {})


def _distance(marked: np.ndarray) -> np.ndarray:
    return (
        ndimage.distance_transform_edt(~marked) if marked.any() else np.full(marked.shape, np.inf)
    )
