"""The one pass over the observed cells: what they add to each region in each period."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._blocks import Block
from gmrfdask.engine._plan import panels
from gmrfdask.engine._statistic import Sums
from gmrfdask.gapfill.regions._tables import Tables
from gmrfdask.lattice._lattice import Lattice
from gmrfdask.lattice.geography._weights import Regions


@dataclass(frozen=True)
class Observed:
    """``counts`` has each sample's observed cells in any region, and ``ever`` marks those cells."""

    counts: np.ndarray
    ever: np.ndarray


def observe(
    lattice: Lattice, regions: Regions, periods: np.ndarray, tables: Tables, warnings: WarningLog
) -> Observed:
    """Read a lattice once. ``periods`` numbers each sample's period. The observed cells' totals of
    area times value go to the table "estimate", and their areas to "observed"."""
    counts, ever = np.zeros(len(periods), np.int64), np.zeros(lattice.shape[1:], bool)
    lattice.begin(warnings)
    known = warnings.messages
    for batch in tables.batches:
        samples = np.flatnonzero((periods >= batch.start) & (periods < batch.stop))
        # A code for missing data is named once, and not in every batch.
        log = warnings if warnings.messages == known else WarningLog(quiet=True)
        sums = _sums(lattice, samples, regions, periods[samples] - batch.start, log)
        both = np.zeros((2, batch.stop - batch.start, len(regions.names)))
        # In a fixed order, so that the digits do not depend on which task ended first.
        for key in sorted(sums.get("periods", ())):
            both[:, list(key)] += sums["periods"].pop(key)
        tables.layers["estimate"][batch], tables.layers["observed"][batch] = both
        for (start, stop), part in sums.get("counts", {}).items():
            counts[samples[start:stop]] += part
        for (rows, columns), part in sums.get("ever", {}).items():
            ever[slice(*rows), slice(*columns)] |= part
    return Observed(counts, ever)


def part_of(lattice: Lattice, array: xr.DataArray) -> Lattice:
    """Return cells that come from a lattice's, and so from its files."""
    array = array.copy(deep=False)
    array.encoding = lattice.given.encoding
    return replace(lattice, given=array, array=array)


def _sums(
    lattice: Lattice, samples: np.ndarray, regions: Regions, periods: np.ndarray, log: WarningLog
) -> Sums:
    first, last = samples[[0, -1]].tolist()
    if len(samples) < lattice.shape[0]:
        in_a_row = last - first == len(samples) - 1
        lattice = part_of(lattice, lattice.array[slice(first, last + 1) if in_a_row else samples])
    try:
        return lattice.reduce(
            partial(_step, regions, periods),
            label="Averaging regions",
            options={"regions": regions, "periods": periods},
            warnings=log,
            must_vary=False,
        )
    except InputError as error:
        if first and "infinite" in str(error):
            raise InputError(f"Counting from sample {first}: {error}") from error
        raise


def _step(regions: Regions, periods: np.ndarray, block: Block) -> Sums:
    samples, rows, columns = block.box
    weights = regions.weights(slice(*rows), slice(*columns))
    if not weights.nnz:
        return {}
    values = block.core.reshape(len(block.core), -1)
    known = ~np.isnan(values)
    own, which = np.unique(periods[slice(*samples)], return_inverse=True)
    sums = np.zeros((2, len(own), len(regions.names)))
    for frame, seen, period, same in zip(values, known, which, _repeats(known), strict=True):
        if not same:
            area, complete = weights @ seen, seen.all()
        sums[0, period] += weights @ (frame if complete else np.where(seen, frame, 0))
        sums[1, period] += area
    weighed = np.zeros(values.shape[1], bool)
    weighed[weights.indices] = True
    known &= weighed
    return {
        "periods": {tuple(own.tolist()): sums},
        "counts": {samples: np.count_nonzero(known, axis=1)},
        "ever": {(rows, columns): known.any(axis=0).reshape(block.shape[1:])},  # these add as "or"
    }


def _repeats(known: np.ndarray) -> np.ndarray:
    """Mark the frames that have the gaps of the one before, as most of an archive's do."""
    return np.append(False, (known[1:] == known[:-1]).all(axis=1))


def areas_of(regions: Regions, cells: np.ndarray) -> np.ndarray:
    """Return the area of each region among the marked cells."""
    across = slice(0, cells.shape[1])
    bands = panels(*cells.shape)
    return np.sum([regions.weights(band, across) @ cells[band].ravel() for band in bands], axis=0)
