"""Change points of every pixel of an archive, as maps."""

from dataclasses import asdict
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.changepoints._analyse import analyse
from gmrfdask.changepoints._haar import FEWEST_VALUES
from gmrfdask.changepoints._pixels import sweep_pixels
from gmrfdask.changepoints._result import ChangeMaps
from gmrfdask.changepoints._search import (
    AUTOCORRELATED,
    CROWDED,
    DOUBTFUL,
    OVERDISPERSED,
    USUAL_LARGEST,
    WANDERING,
    Settings,
    check_noise,
    search,
)
from gmrfdask.changepoints._series import MOST_VALUES
from gmrfdask.changepoints._size import length_ladder, most_changes, simulate_freedom
from gmrfdask.changepoints._time_axis import time_axis
from gmrfdask.changepoints.noise._checks import FEWEST_CHECKED
from gmrfdask.changepoints.noise._correct import Corrector
from gmrfdask.changepoints.noise._season import given_period
from gmrfdask.engine._statistic import Sums
from gmrfdask.lattice._lattice import Lattice

MOST_PIXELS = 2**25  # the maps then take about 2.5 GiB
# Among many pixels, up to this share fail a check by chance.
_CHANCE_SHARE = 0.02
# The corrections hold a dozen copies of a batch. Smaller ones would spend their time in Python.
_BATCH_CELLS = 2**21
_COLUMNS = (
    "position",
    "before",
    "after",
    "evidence",
    "earliest",
    "latest",
    "slope_before",
    "slope_after",
)


def archive_change_points(lattice: Lattice, settings: Settings, warnings: WarningLog) -> ChangeMaps:
    """Analyse each pixel's series, with one simulated null for all of them."""
    length = lattice.shape[0]
    _check_archive(lattice, settings)
    times = lattice.array[lattice.array.dims[0]].to_numpy()
    axis = time_axis(times, warnings)
    if settings.season is not None and settings.season != "auto":
        given_period(settings.season, axis)  # refuse it before reading
    largest = min(int(most_changes(length)), settings.max_changes or USUAL_LARGEST)
    replicates = settings.replicates_for(length)
    ladder = length_ladder(length)
    freedom = simulate_freedom(ladder, largest, settings.balance, replicates, settings.seed)
    options = asdict(settings) | {"replicates": replicates}
    step = partial(_search_pixels, Corrector(settings, freedom, axis))
    found = sweep_pixels(lattice, step, _BATCH_CELLS, options, warnings)
    _warn_of_the_fits(found, settings, largest, warnings)

    order = np.argsort(found["pixel"])
    pixels = {
        name: found[name][order].reshape(lattice.shape[1:])
        for name in ("observed", "p_value", "autocorrelation", "period")
    }
    searched = pixels["observed"] >= FEWEST_VALUES
    q_value = np.full(searched.shape, np.nan)
    if settings.refine:
        q_value[searched] = _q_values(pixels["p_value"][searched])
    del pixels["p_value"]
    for name in ("autocorrelation", "period"):
        pixels[name][~searched] = np.nan

    order = np.lexsort((found["position"], found["changed_pixel"]))
    if settings.fdr is not None:
        order = order[q_value.flat[found["changed_pixel"][order]] <= settings.fdr]
    row, column = np.divmod(found["changed_pixel"][order], lattice.shape[2])
    changes = pd.DataFrame({"row": row, "column": column})
    changes = changes.assign(**{name: found[name][order] for name in _COLUMNS})
    times = times.astype(str) if times.dtype.kind == "O" else times
    maps = _maps(lattice, changes, pixels | {"q_value": q_value}, times)
    changes.insert(3, "time", times[changes["position"]])
    changes = changes.assign(**{name: times[changes[name]] for name in ("earliest", "latest")})
    corrections = {name: int(found["corrected", name].sum()) for name in _names(found, "corrected")}
    return ChangeMaps(
        maps,
        changes,
        times,
        corrections if settings.checked else None,
        options=options,
        warnings=warnings.messages,
    )


def _names(found: Sums, group: str) -> list[str]:
    return [key[1] for key in found if isinstance(key, tuple) and key[0] == group]


def _q_values(p_values: np.ndarray) -> np.ndarray:
    """Return the least false discovery rate at which Benjamini and Hochberg's rule takes each."""
    order = np.argsort(p_values)[::-1]
    q_values = np.empty(order.size)
    q_values[order] = np.minimum.accumulate(
        p_values[order] * order.size / np.arange(order.size, 0, -1)
    )
    return q_values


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


def _search_pixels(corrector: Corrector, series: np.ndarray, pixels: np.ndarray) -> Sums:
    check_noise(series, corrector.settings)
    found = search(series, corrector.settings, corrector.freedom)
    analysis = analyse(series, found, corrector)
    changes = analysis.change_columns(corrector.axis.times)
    flags = {"corrected": analysis.corrections, "uncorrected": analysis.uncorrected}
    return {
        "pixel": pixels.astype(np.int32),
        "observed": found.observed.astype(np.int32),
        "p_value": analysis.p_values(found.observed),
        "autocorrelation": analysis.autocorrelation.astype(np.float32),
        "period": analysis.period.astype(np.float32),
        "crowded": analysis.fit.crowded.sum(keepdims=True),
        **{(g, name): each.sum(keepdims=True) for g in flags for name, each in flags[g].items()},
        "changed_pixel": pixels[changes["row"]],
        **{name: changes[name].copy() for name in _COLUMNS},
    }


def _warn_of_the_fits(found: Sums, settings: Settings, largest: int, warnings: WarningLog) -> None:
    searched = np.count_nonzero(found["observed"] >= FEWEST_VALUES)
    if not searched:
        raise InputError(
            f"No pixel has the {FEWEST_VALUES} observed values that finding a change needs. "
            "Take a longer period, or check --nodata."
        )
    among = f"of {searched:,} pixels"
    if crowded := found["crowded"].sum():
        warnings.add(f"In {crowded:,} {among} the search stopped at {largest:,} splits, {CROWDED}")
    faults = {
        "wandering": WANDERING,
        "doubt": DOUBTFUL,
        "autocorrelation": f"successive residuals are correlated, {AUTOCORRELATED}",
        "overdispersion": f"the counts vary more than Poisson's, {OVERDISPERSED}",
    }
    for name, fault in faults.items():
        if (count := found["uncorrected", name].sum()) > _CHANCE_SHARE * searched:
            warnings.add(f"In {count:,} {among} {fault}")
    short = np.count_nonzero((found["observed"] < FEWEST_CHECKED) & (found["p_value"] < 1))
    if settings.checked and short > _CHANCE_SHARE * searched:
        warnings.add(
            f"{short:,} {among} change within fewer than {FEWEST_CHECKED} observed values, too few "
            "to check their noise, so those changes may be false. Take a longer period."
        )


def _maps(
    lattice: Lattice, changes: pd.DataFrame, pixels: dict[str, np.ndarray], times: np.ndarray
) -> xr.Dataset:
    """Summarise the changes, sorted by pixel and position, on the grid of the archive."""
    observed = pixels["observed"]
    pixel = np.ravel_multi_index((changes["row"], changes["column"]), observed.shape)
    changed, first, count = np.unique(pixel, return_index=True, return_counts=True)
    strongest = np.lexsort((-changes["evidence"].to_numpy(), pixel))[first]

    def on_grid(values: np.ndarray) -> np.ndarray:
        dated = values.dtype.kind in "mM"
        grid = np.full(observed.shape, "NaT" if dated else np.nan, values.dtype if dated else float)
        grid.flat[changed] = values
        return grid

    # Only numbers and NumPy dates have a value for "none"; other labels give way to positions.
    labels = times if times.dtype.kind in "iufmM" else np.arange(times.size)
    dates = labels[changes["position"]]
    maps = {
        "count": np.where(observed < FEWEST_VALUES, np.nan, np.nan_to_num(on_grid(count))),
        "strongest": on_grid(dates[strongest]),
        "step": on_grid((changes["after"] - changes["before"]).to_numpy()[strongest]),
        "first": on_grid(dates[first]),
        "last": on_grid(dates[first + count - 1]),
        **{name: on_grid(labels[changes[name]][strongest]) for name in ("earliest", "latest")},
        **pixels,
    }
    time_dim, *dims = lattice.array.dims
    coords = {
        name: each for name, each in lattice.array.coords.items() if time_dim not in each.dims
    }
    mapping = lattice.given.encoding.get("grid_mapping", lattice.given.attrs.get("grid_mapping"))
    attrs = {"grid_mapping": mapping} if mapping in coords else {}
    return xr.Dataset({name: (dims, each, attrs) for name, each in maps.items()}, coords).compute()
