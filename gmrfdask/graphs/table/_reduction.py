"""From a table to a design: the route it takes, its missing values and its odd columns."""

from dataclasses import dataclass, replace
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
from gmrfdask.graphs.corrections._plan import Plan
from gmrfdask.graphs.table import _tall, _wide
from gmrfdask.graphs.table._assumptions import Excerpt
from gmrfdask.graphs.table._columns import MOST_SAMPLES, Columns, copy_by_columns
from gmrfdask.graphs.table._correction import correct
from gmrfdask.graphs.table._input import Table
from gmrfdask.graphs.table._subsamples import Subsamples, check_size
from gmrfdask.graphs.table._sums import Moments, Scaling, Sums
from gmrfdask.io._tables import listing

_FEWEST_SAMPLES = 5  # a path of two neighbours then leaves a residual to measure
_MOST_VARIABLES = 500_000  # the time grows with their square, to days on a laptop
_MOST_BAND_CELLS = 2**26  # 512 MiB, which goes to every worker
_MOST_CELLS_IN_A_ROW_OF_CHUNKS = 2**26  # the same, which a pass over rows needs at once
# To leave out so small a share of the rows costs less than the copy that imputation needs.
_NEGLIGIBLE_ROWS = 1e-3
_MANY_TIES = 0.25  # from here on, the order within ties is over 6% of a normal score's variance


@dataclass(frozen=True, eq=False)
class Reduced:
    """A design for the columns ``used``, and for every column its moments and its ``status``.

    ``plan`` is what was done to the table, and ``samples`` the number of its rows that were used.
    """

    design: Design
    used: np.ndarray
    status: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    plan: Plan
    samples: int
    subsamples: Subsamples | None


def reduce_table(
    table: Table, options: dict[str, Any], scratch: Scratch, warnings: WarningLog
) -> Reduced:
    """Reduce a table to what the nodewise regressions need, by the options of `select_graph`."""
    transform, within = options["transform"], options["within"]
    samples, count = table.values.shape
    if samples < _FEWEST_SAMPLES or count < 2:
        raise InputError(
            f"The table has {samples:,} samples (rows) of {count:,} variables (columns); a graph "
            f"needs at least {_FEWEST_SAMPLES} of 2. If the variables are in rows, use --transpose."
        )
    offsets = _offsets(table, within)
    is_wide = offsets is None and count >= samples
    if options["subsamples"] and offsets is None:
        check_size(samples, count, options["criterion"])
    needs_copy = transform == "rank" or options["subsamples"] or options["factors"]
    copy = None
    if is_wide or needs_copy or table.covariates is not None or not _reads_well_by_rows(table):
        copy = copy_by_columns(table, transform, scratch, warnings)
    read = _tall.Reader(table, transform, copy, warnings)

    status = np.full(count, "used", object)
    seen = _wide.survey(copy) if copy and is_wide else read.survey()
    status[seen["low"] >= seen["high"]] = "constant"
    status[2 * seen["count"] < max(seen["rows"], 1)] = "missing"
    # Pixels that are never observed are a coast or the edge of coverage, and no surprise.
    masked = (seen["count"] == 0) & (table.frame is not None)
    scaling = _scaling(seen, status, options["missing"])
    means = np.where(seen["count"] > 0, seen["total"] / np.maximum(seen["count"], 1), np.nan)

    plan, copy = _plan(table, copy, seen, scaling, options, scratch, warnings)
    missing = "drop" if options["missing"] == "impute" and not plan.impute else options["missing"]
    report_missing = partial(
        _report_missing, samples, int(seen["rows"]), len(scaling.columns), missing, warnings
    )
    is_corrected = replace(plan, checked=False) != Plan() or table.covariates is not None
    usable, units = None, np.ones(count)
    if copy and (is_corrected or is_wide or options["subsamples"]):
        gaps = _wide.gaps_by_row(copy, scaling)
        usable = 2 * gaps <= len(scaling.columns) if plan.impute else scaling.keeps(gaps)
        report_missing(samples := int(usable.sum()), int(gaps[usable].sum()))
        if is_corrected:
            done = correct(copy, table, scaling, usable, plan, options["seed"], scratch)
            copy, units, plan = done.columns, done.units, done.plan
            recipe = plan, table.covariates, table.days, missing, options["seed"]
            read = replace(read, copy=copy, corrections=recipe)
            seen, usable = _wide.survey(copy), np.ones(copy.shape[0], bool)
            status[(status == "used") & (seen["low"] >= seen["high"])] = "constant"
            scaling = _scaling(seen, status, "drop")
            if plan.scores_before or plan.scores_after:
                means[scaling.columns] = 0.0
    columns = scaling.columns

    if copy and usable is not None and is_wide:
        spare = scratch if options["subsamples"] else None
        sums, matrix = _wide.unit_vectors(copy, scaling, usable, spare)
    elif offsets is None:
        sums, matrix = _tall.all_products(read, scaling, scratch)
    else:
        sums = read.lag_products(scaling, offsets)
    if usable is None:
        samples = int(sums["rows"])
        report_missing(samples, int(samples * len(columns) - seen["count"][columns].sum()))

    moments = Moments.of(sums)
    status[columns[moments.squares == 0]] = "constant"  # dropping rows can leave them so
    without_copies = partial(_without_copies, table, status, columns, warnings)
    design: Design
    if is_wide:
        kept = without_copies(columns[_designs.copies_in_root(matrix)])
        design = DenseDesign.from_root(keep(matrix, kept))
    elif table.frame is None or offsets is None:
        kept = without_copies(columns[_tall.correlate(matrix, moments)])
        gram = keep(matrix, kept, kept)
        if len(gram) <= _designs.CACHED_VARIABLES:
            design = DenseDesign.from_gram(gram[:], moments.rows)
        else:
            draws = options["replicates"], options["seed"]
            noise = _tall.correlate_noise(read, scaling, moments, kept, *draws, scratch)
            design = DenseDesign(gram, True, noise, moments.rows - 1)
    else:
        band = moments.band(sums.pop("products"), offsets, columns)
        kept = without_copies(_designs.copies_in_band(band, offsets)[columns])
        design = BandDesign(band, columns[kept], table.frame, within, moments.rows - 1)
        if not design.candidates.any():
            raise InputError(f"No two usable pixels are within {within:g} cells; raise within.")
    scratch.publish()

    _report_odd_columns(table, np.where(masked, "masked", status), warnings)
    variances = np.zeros(count)
    means[columns] += moments.mean * scaling.width
    with np.errstate(over="ignore"):
        variances[columns] = moments.squares / moments.rows * (scaling.width * units[columns]) ** 2
    variances[status == "missing"] = np.nan
    subsamples = None
    if options["subsamples"] and copy and usable is not None:
        band_of = None if within is None or table.frame is None else (table.frame, within)
        subsamples = Subsamples(copy, scaling, np.flatnonzero(usable), kept, band_of)
    return Reduced(design, columns[kept], status, means, variances, plan, samples, subsamples)


def _scaling(seen: Sums, status: np.ndarray, missing: str) -> Scaling:
    columns = _usable(status)
    centre = seen["total"][columns] / seen["count"][columns]
    width = seen["high"][columns].astype(np.float64) - seen["low"][columns]
    return Scaling(columns, centre, width, fills_mean=missing == "mean")


def _plan(
    table: Table,
    copy: Columns | None,
    seen: Sums,
    scaling: Scaling,
    options: dict[str, Any],
    scratch: Scratch,
    warnings: WarningLog,
) -> tuple[Plan, Columns | None]:
    """Return what is to be done to the table, and a copy of it if that needs one."""
    excerpt = Excerpt(table, copy, options["transform"], scaling)
    excerpt.warn_of_counters(warnings)
    plan = replace(excerpt.plan(seen, options["seed"]), checked=True)
    failed = ", ".join(plan.remedies)
    if options["plain"]:
        plan = Plan()
    gaps = seen["rows"] * len(scaling.columns) - seen["count"][scaling.columns].sum()
    if options["missing"] == "impute" and gaps > _NEGLIGIBLE_ROWS * seen["rows"]:
        plan = replace(plan, impute="all" if options["within"] is None else "nearby")
    plan = replace(plan, factors=options["factors"])
    remedy = "Leave out --plain (plain=True) to correct for that."
    if copy is None and (plan.remedies or plan.impute):
        try:
            copy = copy_by_columns(table, options["transform"], scratch, warnings)
        except InputError as error:
            plan, remedy = Plan(), f"The corrections need a copy of the table. {error}"
            if not failed:
                warnings.add(f"Missing values were not imputed, which needs a copy. {error}")
    if plan.tied > _MANY_TIES:
        warnings.add(
            f"About {plan.tied:.0%} of the values are tied at an end, as zeros are. They hide how "
            "strong the dependence is, so a variable can also be joined to its neighbours' "
            "neighbours. Sums over longer times or larger groups have fewer ties."
        )
    if failed and not plan.checked:
        warnings.add(
            f"The samples are not independent and Gaussian ({failed}), so more edges may be "
            f"false than the estimate says. {remedy}"
        )
    return plan, copy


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
    samples: int,
    observed: int,
    variables: int,
    missing: str,
    warnings: WarningLog,
    rows: int,
    gaps: int,
) -> None:
    """Say what became of the samples, of which ``observed`` have a value and ``rows`` are kept."""
    if rows < _FEWEST_SAMPLES or 2 * rows < observed:
        kept = "at least half their values" if missing == "impute" else "no missing value"
        other = "mean" if missing == "impute" else "impute"
        raise InputError(
            f"Only {rows:,} of the {samples:,} samples have {kept}. Drop the gappy variables, or "
            f'fill the gaps with --missing {other} (missing="{other}").'
        )
    if rows < samples:
        which = {"drop": "a missing value", "mean": "no value at all", "impute": "mostly gaps"}
        warnings.add(
            f"{samples - rows:,} of the {samples:,} samples have {which[missing]} and were "
            "left out."
        )
    share = gaps / rows / variables
    counted = f"{gaps:,} missing values ({100 * share:.3g}%) were"
    if gaps > 0 and missing == "mean":
        warnings.add(
            f"{counted} replaced by their variable's mean, which weakens true edges and can add "
            "false ones."
        )
    elif gaps > 0 and missing == "impute":
        warnings.add(
            f"{counted} drawn from regressions on other variables. That assumes that they are "
            "missing at random, and not for being small or large."
        )


def _report_odd_columns(table: Table, status: np.ndarray, warnings: WarningLog) -> None:
    for kind, words in ("constant", "Constant variables"), ("missing", "Mostly missing variables"):
        if (odd := np.flatnonzero(status == kind)).size:
            warnings.add(f"{words} were left without edges: {listing(table.names(odd))}.")
