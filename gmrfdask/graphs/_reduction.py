"""From a table to a design: missing values, odd columns, and the passes over a large table."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import dask
import dask.array as da
import numpy as np
import xarray as xr

from gmrfdask._errors import Doubts, InputError
from gmrfdask.engine._blocks import Block
from gmrfdask.engine._cluster import require_on_workers
from gmrfdask.engine._plan import block_cells
from gmrfdask.engine._tasks import compute, thread_count
from gmrfdask.graphs import _designs, _sums
from gmrfdask.graphs._designs import BandDesign, DenseDesign, Design
from gmrfdask.graphs._sums import Scaling, Spread, Sums
from gmrfdask.graphs._table import Table
from gmrfdask.io._census import sentinel_messages, take_census
from gmrfdask.io._lattice import as_lattice
from gmrfdask.io._tables import listing
from gmrfdask.io._transforms import find_transform

FEWEST_SAMPLES = 5
_MOST_CELLS_HELD = 2**27
_MOST_TALL_VARIABLES = 8192
_MOST_VARIABLES = 500_000
_MOST_BAND_CELLS = 2**26
_SUMS_IN_FLIGHT = 2**26


@dataclass(frozen=True, eq=False)
class Reduced:
    """A design for the columns ``used``, and for every column its moments and its ``status``."""

    design: Design
    used: np.ndarray
    status: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def reduce_table(
    table: Table, transform: str | None, missing: str, within: float | None, doubts: Doubts
) -> Reduced:
    """Reduce a table to what the nodewise regressions need."""
    samples, count = table.values.shape
    if samples < FEWEST_SAMPLES or count < 2:
        raise InputError(
            f"The table has {samples:,} samples (rows) of {count:,} variables (columns); a graph "
            f"needs at least {FEWEST_SAMPLES} of 2. If the variables are in rows, use --transpose."
        )
    offsets = _offsets(table, within)
    is_wide = offsets is None and (count >= samples or count > _MOST_TALL_VARIABLES)
    if is_wide or transform == "rank" or samples * count <= block_cells():
        table, transform = _load(table, transform, is_wide, doubts), None
        read = partial(_read_at_once, table)
    else:
        read = partial(_read_in_blocks, table, transform, doubts)

    status = np.full(count, "used", object)
    seen = read(_sums.survey, 4 * count, "Surveying columns", "")
    status[seen["low"] >= seen["high"]] = "constant"
    status[2 * seen["count"] < max(seen["rows"], 1)] = "missing"
    columns = _usable(status)
    centre = seen["total"] / np.maximum(seen["count"], 1)
    width = seen["high"][columns].astype(np.float64) - seen["low"][columns]
    scaling = Scaling(columns, centre[columns], width, impute=missing == "mean")

    recipe = f"{missing} {within} {hashlib.sha256(columns.tobytes()).hexdigest()[:16]}"
    if is_wide:
        scaled = scaling(np.asarray(table.values))
        sums = _sums.moments(scaled) | {"scaled": scaled}
    elif offsets is None:
        sums = read(partial(_sums.all_products, scaling), count**2, "Correlating", recipe)
    else:
        step = partial(_sums.lag_products, scaling, offsets)
        sums = read(step, count * len(offsets), "Correlating", recipe)
    _report_missing(samples, int(sums["rows"]), seen, columns, missing, doubts)

    spread = Spread.of(sums)
    status[columns[spread.squares == 0]] = "constant"  # dropping rows can leave them so
    without_copies = partial(_without_copies, table, status, columns, doubts)
    design: Design
    if is_wide:
        rows = spread.unit_rows(sums.pop("scaled"))
        kept = without_copies(columns[_designs.copies_in_samples(rows)])
        design = DenseDesign.from_samples(rows if kept.all() else rows[kept])
    elif table.frame is None or within is None or offsets is None:
        gram = spread.gram(sums.pop("products"))
        kept = without_copies(columns[_designs.copies_in_gram(gram)])
        design = DenseDesign.from_gram(gram if kept.all() else gram[kept][:, kept], spread.rows)
    else:
        band = spread.band(sums.pop("products"), offsets, columns)
        kept = without_copies(_designs.copies_in_band(band, offsets)[columns])
        design = BandDesign(band, columns[kept], table.frame, within, spread.rows - 1)
        if not design.candidates.any():
            raise InputError(f"No two usable pixels are within {within:g} cells; raise within.")

    # Pixels that are never observed are a coast or the edge of coverage, and no surprise.
    masked = (seen["count"] == 0) & (table.frame is not None)
    _report_odd_columns(table, np.where(masked, "masked", status), doubts)
    _report_order(table, sums, spread.squares, columns, kept, doubts)
    means, variances = np.where(seen["count"] > 0, centre, np.nan), np.zeros(count)
    means[columns] += spread.mean * width
    with np.errstate(over="ignore"):
        variances[columns] = spread.squares / spread.rows * width**2
    variances[status == "missing"] = np.nan
    return Reduced(design, columns[kept], status, means, variances)


def _offsets(table: Table, within: float | None) -> np.ndarray | None:
    count = table.values.shape[1]
    if within is None:
        if count > _MOST_VARIABLES:
            raise InputError(
                f"There are {count:,} variables, and all pairs can be searched for at most "
                f"{_MOST_VARIABLES:,}. Use fewer or, for pixels, give a distance with --within."
            )
        return None
    if table.frame is None:
        raise InputError("within needs a stack of lattices (sample, y, x); this is a table.")
    offsets = _designs.band_offsets(table.frame, within)
    if count * len(offsets) > _MOST_BAND_CELLS:
        raise InputError(
            f"{count:,} pixels with candidates within {within:g} cells need "
            f"{count * len(offsets):,} correlations; the limit is {_MOST_BAND_CELLS:,}. "
            "Lower within, or cut a region with --sel."
        )
    return offsets


def _load(table: Table, transform: str | None, is_wide: bool, doubts: Doubts) -> Table:
    samples, count = table.values.shape
    if samples * count > _MOST_CELLS_HELD:
        why = "a table this wide" if is_wide else "the rank transform"
        raise InputError(
            f"The table has {samples:,} x {count:,} values, and {why} needs them all in memory; "
            f"the limit is {_MOST_CELLS_HELD:,}. Use fewer samples or variables, "
            + ("or --within for pixels." if is_wide else "or another transform.")
        )
    values = table.values
    if isinstance(values, da.Array):
        require_on_workers(table.sources)
        (values,) = compute(values)
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise InputError(
            f"Variable {listing(table.names([column]))} is infinite in sample {row}. "
            "Set such values to NaN, or drop the variable."
        )
    doubts.add(*sentinel_messages(take_census(values), values.size))
    if transform == "rank":
        values = _sums.normal_scores(values)
    elif function := find_transform(transform):
        values = function(values)
    return replace(table, values=values)


def _read_at_once(table: Table, step: Callable[[np.ndarray], Sums], *_: object) -> Sums:
    return step(np.asarray(table.values))


def _read_in_blocks(
    table: Table,
    transform: str | None,
    doubts: Doubts,
    step: Callable[[np.ndarray], Sums],
    size: int,
    label: str,
    recipe: str,
) -> Sums:
    """Make one pass over whole rows, keeping few sums of this ``size`` in memory at a time."""
    count = table.values.shape[1]
    cells = max(block_cells(), count, min(size, 2**24))
    if isinstance(table.values, da.Array):
        values = table.values.rechunk({1: -1})
    else:
        values = da.from_array(table.values, chunks=(cells // count, -1), name=False)
    strips = xr.DataArray(values[:, None, :], dims=("sample", "y", "x"))
    strips.encoding["sources"] = table.sources
    settings = {"gmrfdask.block-cells": cells}
    if size > 2**20:
        settings["gmrfdask.wave-blocks"] = max(thread_count(), _SUMS_IN_FLIGHT // size)
    with dask.config.set(settings):
        return as_lattice(strips, transform=transform).reduce(
            partial(_on_rows, step),
            combine=_sums.merge,
            label=label,
            options={"recipe": recipe},
            doubts=doubts,
        )


def _on_rows(step: Callable[[np.ndarray], Sums], block: Block) -> Sums:
    return step(block.values[:, 0])


def _usable(status: np.ndarray) -> np.ndarray:
    columns = np.flatnonzero(status == "used")
    if len(columns) < 2:
        kinds, counts = np.unique(status[status != "used"].astype(str), return_counts=True)
        words = {"missing": "mostly missing", "constant": "constant", "copy": "copies of another"}
        causes = ", ".join(f"{n:,} {words[kind]}" for kind, n in zip(kinds, counts, strict=True))
        raise InputError(
            f"Fewer than two of the {len(status):,} variables can be used ({causes}). "
            "Check the columns and --nodata."
        )
    return columns


def _without_copies(
    table: Table, status: np.ndarray, columns: np.ndarray, doubts: Doubts, originals: np.ndarray
) -> np.ndarray:
    """Set aside the columns that repeat an earlier one; return which of ``columns`` are left."""
    is_copy = originals != columns
    status[columns[is_copy]] = "copy"
    _usable(status)
    if is_copy.any():
        doubts.add(
            f"Variables that repeat another, up to units, were left without edges: "
            f"{listing(table.names(columns[is_copy]))} "
            f"(the same as {listing(table.names(originals[is_copy]))})."
        )
    return status[columns] == "used"


def _report_missing(
    samples: int, rows: int, seen: Sums, columns: np.ndarray, missing: str, doubts: Doubts
) -> None:
    if rows < FEWEST_SAMPLES or 2 * rows < seen["rows"]:
        raise InputError(
            f"Only {rows:,} of the {samples:,} samples have no missing value. Fill the gaps with "
            'each variable\'s mean (--missing mean, missing="mean"), or drop the gappy variables.'
        )
    if rows < samples:
        which = "a missing value" if missing == "drop" else "no value at all"
        doubts.add(f"{samples - rows:,} of the {samples:,} samples have {which} and were left out.")
    gaps = rows * len(columns) - seen["count"][columns].sum()
    if missing == "mean" and gaps:
        doubts.add(
            f"{gaps:,} missing values ({100 * gaps / rows / len(columns):.3g}%) were replaced by "
            "their variable's mean, which weakens true edges and can add false ones."
        )


def _report_odd_columns(table: Table, status: np.ndarray, doubts: Doubts) -> None:
    for kind, words in ("constant", "Constant variables"), ("missing", "Mostly missing variables"):
        if (odd := np.flatnonzero(status == kind)).size:
            doubts.add(f"{words} were left without edges: {listing(table.names(odd))}.")


def _report_order(
    table: Table,
    sums: Sums,
    squares: np.ndarray,
    columns: np.ndarray,
    kept: np.ndarray,
    doubts: Doubts,
) -> None:
    """Warn of what the order of the rows reveals: a counter, or dependent samples."""
    rows = int(sums["rows"])
    if sums["steps"] < 8:
        return
    step = sums["squared_steps"][kept] / sums["steps"]
    even = ((sums["high"] - sums["low"])[kept] / (rows - 1)) ** 2
    if (counters := columns[kept][np.isclose(step, even, rtol=1e-6, atol=0)]).size:
        doubts.add(
            f"{listing(table.names(counters))} changes in equal steps, like a year or a row "
            "number. If it is not a variable, leave it out with --drop (drop=)."
        )
    serial = np.median(1 - step * rows / (2 * squares[kept]))
    if serial > max(0.3, 3 / np.sqrt(rows)):
        doubts.add(
            "Successive samples are correlated, so more edges are false than the estimate says. "
            "For a time series, use its changes or anomalies, or samples further apart."
        )
