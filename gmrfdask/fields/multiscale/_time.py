"""What a FieldModel knows of time: persistence, motion, and the usual value of each pixel."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask.results._base import Storable

_UNITS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_COMPASS = [
    "north",
    "north-east",
    "east",
    "south-east",
    "south",
    "south-west",
    "west",
    "north-west",
]


@dataclass(frozen=True, eq=False)
class TimeModel(Storable):
    """How a frame is guessed from other dates. Values are on the model's scale, less ``centre``
    and over ``scale``.

    Attributes
    ----------
    clock : {"dates", "numbers", "order"}
        What placed the samples in time.
    step : float
        Their typical spacing: in seconds for dates.
    persistence : numpy.ndarray
        A row for each band: details of 1, 2, 4, 8 and 16 cells, and all that is longer. A band is
        a part that fades, a part that lasts, and noise. The columns are the first part's memory in
        steps and, over its variance, those of the lasting part, of the noise, and of the error of
        a value that is half guessed.
    velocity : (float, float) or None
        The mean motion in rows and columns a step; None if frames are not moved. Each date has
        its own field of motion estimated when it is filled.
    northwards : int
        1 if rows run north, -1 if south, and 0 if the coordinates do not say.
    has_negatives : bool
        Whether the data had any, so that a frame with no cells of its own may have them too.
    cycle : {None, "year", "day"}
        The period of the usual value's harmonics.
    variances : numpy.ndarray
        For each band, that of the anomalies; and that of the guess's error over the smoother's
        to the power ``growth``.
    growth : float
        Above 1 where errors grow faster with the distance in time than the smoother expects, as
        they do when the motion is a little off.
    typical : numpy.ndarray
        The means of the measures of a guess's uncertainty, for a single lost frame.
    coherence : float
        The share of the errors' variance, in totals, that the dates of one gap have in common.
    frames_only : bool
        Other dates serve only frames with no observed cell.
    candidates : pandas.DataFrame
        The terms that were tried, with their error on hidden frames over that of the chosen.
    """

    clock: str
    step: float
    centre: float
    scale: float
    persistence: np.ndarray
    velocity: tuple[float, float] | None = None
    northwards: int = 0
    has_negatives: bool = False
    cycle: str | None = None
    variances: np.ndarray | None = None
    growth: float = 1.0
    typical: np.ndarray | None = None
    coherence: float = 0.0
    frames_only: bool = False
    candidates: pd.DataFrame | None = None
    # Each pixel's sums for its usual value, if that is used, and the times that they are over.
    _sums: xr.DataArray | None = None
    _times: np.ndarray | None = None

    def correlations(self, steps: float) -> np.ndarray:
        """Return each band's correlation over so many steps, following the motion."""
        memory, lasting, noise, _ = self.persistence.T
        shared = lasting + np.exp(-abs(steps) / memory) + noise * (steps == 0)
        return shared / (lasting + 1 + noise)

    def described(self) -> str:
        usual = {None: "the usual value", "year": "the seasons", "day": "the daily cycle"}
        near = "nearby " + ("samples" if self.clock == "order" else "dates")
        terms = [usual[self.cycle]] * (self._sums is not None)
        terms.append(near + ", moved" * (self.velocity is not None))
        return " and ".join(terms) + ", for empty frames" * self.frames_only

    def facts(self) -> dict[str, object]:
        """Return lines for a summary."""
        facts: dict[str, object] = {"from time": self.described(), "step": self._step_in_words()}
        if self.velocity is not None:
            down, across = self.velocity
            way = f"{down:+.1f} rows, {across:+.1f} columns"
            if self.northwards:
                bearing = math.degrees(math.atan2(across, down * self.northwards))
                way = f"towards the {_COMPASS[round(bearing / 45) % 8]} ({way})"
            facts["mean motion"] = f"{math.hypot(down, across):.1f} cells a step, {way}"
        fine, *_, coarse = self.correlations(1)
        facts["correlation over a step"] = (
            f"{fine:.2f} for the finest details, {coarse:.2f} for long waves"
        )
        return facts

    def _step_in_words(self) -> str:
        if self.clock != "dates":
            return "one sample" if self.clock == "order" else f"{self.step:.4g}"
        unit = next((name for name, length in _UNITS.items() if self.step >= length), "second")
        count = f"{self.step / _UNITS[unit]:.3g}"
        return f"{count} {unit}{'s' * (count != '1')}"
