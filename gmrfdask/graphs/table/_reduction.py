"""From a table to a design: the route it takes, its missing values and its odd columns."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._plan import block_cells
from gmrfdask.engine._scratch import Scratch
from gmrfdask.graphs import _designs
from gmrfdask.graphs._designs import BandDesign, DenseDesign, Design
from gmrfdask.graphs._matrices import keep
from gmrfdask.graphs.table import _tall, _wide
from gmrfdask.graphs.table._columns import MOST_SAMPLES, hold
from gmrfdask.graphs.table._input import Table
from gmrfdask.graphs.table._sums import Scaling, Spread, Sums
from gmrfdask.io._tables import listing

FEWEST_SAMPLES = 5
_MOST_VARIABLES = 500_000
_MOST_BAND_CELLS = 2**26
_MOST_CELLS_IN_A_ROW_OF_CHUNKS = 2**26


@dataclass(frozen=True, eq=False)
class Reduced:
    """A design for the columns ``used``, and for every column its moments and its ``status``."""

    design: Design
    used: np.ndarray
    status: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def reduce_table(
    table: Table, options: dict[str, Any], scratch: Scratch, warnings: WarningLog
) -> Reduced:
    """Reduce a table to what the nodewise regressions need, by the options of `select_graph`."""
    transform, missing, within = options["transform"], options["missing"], options["within"]
    samples, count = table.values.shape
    if samples < FEWEST_SAMPLES or count < 2:
        raise InputError(
            f"The table has {samples:,} samples (rows) of {count:,} variables (columns); a graph "
            f"needs at least {FEWEST_SAMPLES} of 2. If the variables are in rows, use --transpose."
        )
    offsets = _offsets(table, within)
    is_wide = offsets is None and count >= samples
    held = None
    if is_wide or transform == "rank" or not _reads_well_by_rows(table):
        held = hold(table, transform, scratch, warnings)
    wide, read = held if is_wide else None, _tall.Reader(table, transform, held, warnings)

    status = np.full(count, "used", object)
    seen = _wide.survey(wide) if wide else read.survey()
    status[seen["low"] >= seen["high"]] = "constant"
    status[2 * seen["count"] < max(seen["rows"], 1)] = "missing"
    columns = _usable(status)
    centre = seen["total"] / np.maximum(seen["count"], 1)
    width = seen["high"][columns].astype(np.float64) - seen["low"][columns]
    scaling = Scaling(columns, centre[columns], width, impute=missing == "mean")

    if wide:
        usable = _wide.usable_rows(wide, scaling)
        _report_missing(samples, int(usable.sum()), seen, columns, missing, warnings)
        sums, matrix = _wide.unit_vectors(wide, scaling, usable)
    else:
        if offsets is None:
            sums, matrix = _tall.all_products(read, scaling, scratch)
        else:
            sums = read.lag_products(scaling, offsets)
        _report_missing(samples, int(sums["rows"]), seen, columns, missing, warnings)

    spread = Spread.of(sums)
    status[columns[spread.squares == 0]] = "constant"  # dropping rows can leave them so
    without_copies = partial(_without_copies, table, status, columns, warnings)
    design: Design
    if wide:
        kept = without_copies(columns[_designs.copies_in_root(matrix)])
        design = DenseDesign.from_root(keep(matrix, kept))
    elif table.frame is None or offsets is None:
        kept = without_copies(columns[_tall.correlate(matrix, spread)])
        gram = keep(matrix, kept, kept)
        if len(gram) <= _designs.CACHED_VARIABLES:
            design = DenseDesign.from_gram(gram[:], spread.rows)
        else:
            draws = options["replicates"], options["seed"]
            noise = _tall.correlate_noise(read, scaling, spread, kept, *draws, scratch)
            design = DenseDesign(gram, True, noise, spread.rows - 1)
    else:
        band = spread.band(sums.pop("products"), offsets, columns)
        kept = without_copies(_designs.copies_in_band(band, offsets)[columns])
        design = BandDesign(band, columns[kept], table.frame, within, spread.rows - 1)
        if not design.candidates.any():
            raise InputError(f"No two usable pixels are within {within:g} cells; raise within.")
    scratch.publish()

    # Pixels that are never observed are a coast or the edge of coverage, and no surprise.
    masked = (seen["count"] == 0) & (table.frame is not None)
    _report_odd_columns(table, np.where(masked, "masked", status), warnings)
    _report_order(table, sums, spread.squares, columns, kept, warnings)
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


def _reads_well_by_rows(table: Table) -> bool:
    """Say whether a table is large enough for blocks, and a row of its chunks fits in memory."""
    values = table.values
    if values.size <= min(block_cells(), MOST_SAMPLES):
        return False
    if not isinstance(values, da.Array) or values.numblocks[1] == 1 or len(values) > MOST_SAMPLES:
        return True
    return max(values.chunks[0]) * values.shape[1] <= _MOST_CELLS_IN_A_ROW_OF_CHUNKS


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
    table: Table,
    status: np.ndarray,
    columns: np.ndarray,
    warnings: WarningLog,
    originals: np.ndarray,
) -> np.ndarray:
    """Set aside the columns that repeat an earlier one; return which of ``columns`` are left."""
    is_copy = originals != columns
    status[columns[is_copy]] = "copy"
    _usable(status)
    if is_copy.any():
        warnings.add(
            f"Variables that repeat another, up to units, were left without edges: "
            f"{listing(table.names(columns[is_copy]))} "
            f"(the same as {listing(table.names(originals[is_copy]))})."
        )
    return status[columns] == "used"


def _report_missing(
    samples: int, rows: int, seen: Sums, columns: np.ndarray, missing: str, warnings: WarningLog
) -> None:
    if rows < FEWEST_SAMPLES or 2 * rows < seen["rows"]:
        raise InputError(
            f"Only {rows:,} of the {samples:,} samples have no missing value. Fill the gaps with "
            'each variable\'s mean (--missing mean, missing="mean"), or drop the gappy variables.'
        )
    if rows < samples:
        which = "a missing value" if missing == "drop" else "no value at all"
        warnings.add(
            f"{samples - rows:,} of the {samples:,} samples have {which} and were left out."
        )
    gaps = rows * len(columns) - seen["count"][columns].sum()
    if missing == "mean" and gaps:
        warnings.add(
            f"{gaps:,} missing values ({100 * gaps / rows / len(columns):.3g}%) were replaced by "
            "their variable's mean, which weakens true edges and can add false ones."
        )


def _report_odd_columns(table: Table, status: np.ndarray, warnings: WarningLog) -> None:
    for kind, words in ("constant", "Constant variables"), ("missing", "Mostly missing variables"):
        if (odd := np.flatnonzero(status == kind)).size:
            warnings.add(f"{words} were left without edges: {listing(table.names(odd))}.")


def _report_order(
    table: Table,
    sums: Sums,
    squares: np.ndarray,
    columns: np.ndarray,
    kept: np.ndarray,
    warnings: WarningLog,
) -> None:
    """Warn of what the order of the rows reveals: a counter, or dependent samples."""
    rows = int(sums["rows"])
    if sums["steps"] < 8:
        return
    step = sums["squared_steps"][kept] / sums["steps"]
    even = ((sums["high"] - sums["low"])[kept] / (rows - 1)) ** 2
    if (counters := columns[kept][np.isclose(step, even, rtol=1e-6, atol=0)]).size:
        warnings.add(
            f"{listing(table.names(counters))} changes in equal steps, like a year or a row "
            "number. If it is not a variable, leave it out with --drop (drop=)."
        )
    serial = np.median(1 - step * rows / (2 * squares[kept]))
    if serial > max(0.3, 3 / np.sqrt(rows)):
        warnings.add(
            "Successive samples are correlated, so more edges are false than the estimate says. "
            "For a time series, use its changes or anomalies, or samples further apart. If the "
            "rows are in groups, such as batches, subtract each group's mean."
        )
