"""Change points of every pixel of an archive, as maps."""

from dataclasses import asdict
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.changepoints._pixels import sweep_pixels
from gmrfdask.changepoints._result import ChangeMaps
from gmrfdask.changepoints._rows import FEWEST_VALUES
from gmrfdask.changepoints._search import (
    CROWDED,
    DEPENDENT,
    OVERDISPERSED,
    USUAL_LARGEST,
    Settings,
    check_noise,
    search,
)
from gmrfdask.changepoints._series import MOST_VALUES, check_time_order
from gmrfdask.changepoints._size import Freedom, length_ladder, most_changes, simulate_freedom
from gmrfdask.lattice._lattice import Lattice

MOST_PIXELS = 2**25
# Among many pixels a few fail any check by chance.
_DOUBTFUL_SHARE = 0.02
_CHANGE_FIELDS = ("position", "before", "after", "evidence")


def archive_change_points(lattice: Lattice, settings: Settings, warnings: WarningLog) -> ChangeMaps:
    """Analyse each pixel's series, with one simulated null for all of them."""
    length = lattice.shape[0]
    _check_archive(lattice, settings)
    times = lattice.array[lattice.array.dims[0]].to_numpy()
    check_time_order(times, warnings)
    largest = min(int(most_changes(length)), settings.max_changes or USUAL_LARGEST)
    replicates = settings.replicates_for(length)
    ladder = length_ladder(length)
    freedom = simulate_freedom(ladder, largest, settings.balance, replicates, settings.seed)
    options = asdict(settings) | {"replicates": replicates}
    step = partial(_search_pixels, settings, freedom)
    found = sweep_pixels(lattice, step, label="Finding changes", options=options, warnings=warnings)
    _doubt_the_fits(found, largest, warnings)

    order = np.lexsort((found["position"], found["changed_pixel"]))
    row, column = np.divmod(found["changed_pixel"][order], lattice.shape[2])
    fields = {name: found[name][order] for name in _CHANGE_FIELDS}
    changes = pd.DataFrame({"row": row, "column": column, **fields})
    times = times.astype(str) if times.dtype.kind == "O" else times
    changes.insert(3, "time", times[fields["position"]])
    observed = np.empty(lattice.shape[1:], np.int32)
    observed.flat[found["pixel"]] = found["observed"]
    maps = _maps(lattice, changes, observed, times)
    return ChangeMaps(maps, changes, times, options=options, warnings=warnings.messages)


def _check_archive(lattice: Lattice, settings: Settings) -> None:
    length, rows, columns = lattice.shape
    if not FEWEST_VALUES <= length <= MOST_VALUES:
        raise InputError(
            f"The archive has {length:,} time steps; finding changes needs from {FEWEST_VALUES} "
            f"to {MOST_VALUES:,}. Give more files, or check --dims and --sel."
        )
    if rows * columns > MOST_PIXELS:
        raise InputError(
            f"A frame has {rows * columns:,} pixels; the maps are held in memory, and their limit "
            f"is {MOST_PIXELS:,}. Take one region at a time with --sel, or .isel()."
        )
    if settings.criterion == "soft":
        raise InputError("The soft-threshold baseline is for one series; use 'mirror' or 'gcv'.")


def _search_pixels(
    settings: Settings, freedom: Freedom, series: np.ndarray, pixels: np.ndarray
) -> dict[str, np.ndarray]:
    check_noise(series, settings)
    found = search(series, settings, freedom)
    doubtful = [found.crowded, found.dependent, found.overdispersed]
    return {
        "pixel": pixels.astype(np.int32),
        "observed": found.observed.astype(np.int32),
        "doubtful": np.count_nonzero(doubtful, axis=1)[None],
        "changed_pixel": pixels[found.changes.row],
        **{name: getattr(found.changes, name).copy() for name in _CHANGE_FIELDS},
    }


def _doubt_the_fits(found: dict[str, np.ndarray], largest: int, warnings: WarningLog) -> None:
    searched = np.count_nonzero(found["observed"] >= FEWEST_VALUES)
    if not searched:
        raise InputError(
            f"No pixel has the {FEWEST_VALUES} observed values that finding a change needs. "
            "Take a longer period, or check --nodata."
        )
    crowded, dependent, overdispersed = found["doubtful"].sum(0)
    among = f"of {searched:,} pixels"
    if crowded:
        warnings.add(f"In {crowded:,} {among} the search stopped at {largest:,} splits, {CROWDED}")
    if dependent > _DOUBTFUL_SHARE * searched:
        warnings.add(f"In {dependent:,} {among} successive residuals are correlated, {DEPENDENT}")
    if overdispersed > _DOUBTFUL_SHARE * searched:
        warnings.add(
            f"In {overdispersed:,} {among} the counts vary more than Poisson's, {OVERDISPERSED}"
        )


def _maps(
    lattice: Lattice, changes: pd.DataFrame, observed: np.ndarray, times: np.ndarray
) -> xr.Dataset:
    """Summarise the changes, sorted by pixel and time, on the grid of the archive."""
    pixel = np.ravel_multi_index((changes["row"], changes["column"]), observed.shape)
    changed, first, count = np.unique(pixel, return_index=True, return_counts=True)
    strongest = np.lexsort((-changes["evidence"].to_numpy(), pixel))[first]

    def on_grid(values: np.ndarray) -> np.ndarray:
        dated = values.dtype.kind in "mM"
        grid = np.full(observed.shape, "NaT" if dated else np.nan, values.dtype if dated else float)
        grid.flat[changed] = values
        return grid

    # Only numbers and NumPy dates have a value for "none"; other labels give way to positions.
    dates = changes["time" if times.dtype.kind in "iufmM" else "position"].to_numpy()
    maps = {
        "count": np.where(observed < FEWEST_VALUES, np.nan, np.nan_to_num(on_grid(count))),
        "strongest": on_grid(dates[strongest]),
        "step": on_grid((changes["after"] - changes["before"]).to_numpy()[strongest]),
        "first": on_grid(dates[first]),
        "last": on_grid(dates[first + count - 1]),
        "observed": observed,
    }
    time_dim, *dims = lattice.array.dims
    coords = {
        name: each for name, each in lattice.array.coords.items() if time_dim not in each.dims
    }
    mapping = lattice.given.encoding.get("grid_mapping", lattice.given.attrs.get("grid_mapping"))
    attrs = {"grid_mapping": mapping} if mapping in coords else {}
    return xr.Dataset({name: (dims, each, attrs) for name, each in maps.items()}, coords).compute()
