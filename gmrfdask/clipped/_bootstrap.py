"""The parametric bootstrap of a clipped fit: look-alike images and errors of area averages."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr
from scipy import special

from gmrfdask._checks import number, one_of, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Dims, GroupBy, LatticeLike, RegionsLike
from gmrfdask.clipped._areas import Thinned, choose_stride, estimate_persistence, replicates
from gmrfdask.clipped._classes import clip_field
from gmrfdask.clipped._passes import class_totals, padded
from gmrfdask.clipped._regions import (
    by_group,
    class_values,
    smallest_side,
    squares,
    thinned,
    with_equal_cells,
)
from gmrfdask.clipped._result import AreaAverage, ClippedFit
from gmrfdask.engine._replicates import generator, resolve_seed
from gmrfdask.engine._tasks import map_tasks
from gmrfdask.fields._embedding import MAX_TORUS_CELLS, Misfit
from gmrfdask.fields._simulate import simulate
from gmrfdask.fields.fitting._parameters import Parameters
from gmrfdask.io._regions import as_regions
from gmrfdask.lattice._georeference import projection_attributes
from gmrfdask.lattice._groups import Grouping, grouping
from gmrfdask.lattice._lattice import Lattice, as_lattice

# Replicate i uses the parameter draw i modulo this; each draw is one task.
_PARAMETER_DRAWS = 20
_MOST_WEIGHTS = 2**28  # 1 GiB
_MOST_FRAME_CELLS = MAX_TORUS_CELLS // 5  # a frame's torus is up to four times its size, rounded up
_MOST_SHARES = 2**26  # 512 MiB, for look-alikes and true values together
_MOST_BOXES = 2**16


def look_alikes(
    fit: ClippedFit,
    *,
    samples: int | None = None,
    shape: tuple[int, int] | None = None,
    like: LatticeLike | None = None,
    seed: int | None = None,
) -> xr.DataArray:
    """Draw independent class maps from a fit, lazily and at any size.

    Parameters
    ----------
    fit : ClippedFit
        With thresholds for each sample, image ``i`` takes those of sample ``i``, starting again
        after the last.
    samples : int, optional
        By default 1.
    shape : (rows, columns), optional
        By default the fitted frames'.
    like : array_like, optional
        Instead of ``samples`` and ``shape``: a lattice whose shape, coordinates and missing cells
        the images get.
    seed : int, optional
        By default a fresh one, which ``attrs["seed"]`` records.

    Returns
    -------
    xarray.DataArray
        float32 classes, (sample, y, x).

    Examples
    --------
    >>> import gmrfdask as gd
    >>> field = gd.simulate(gd.Exponential(scale=2), shape=(48, 48), samples=8, seed=0)
    >>> classes = gd.clip_field(field, [0.5]).compute()  # dry and wet
    >>> fit = gd.fit_clipped(classes, gd.Exponential, method="pairwise", max_lag=4)
    >>> images = gd.look_alikes(fit, samples=3, shape=(100, 100), seed=1)
    >>> images.shape, round(float(images.mean()), 1)
    ((3, 100, 100), 0.3)
    """
    _require_fit(fit)
    lattice = None if like is None else as_lattice(like)
    if lattice is not None:
        if samples is not None or shape is not None:
            raise InputError("like sets the shape and the samples; give either it or those.")
        samples, shape = lattice.shape[0], lattice.shape[1:]
    fields = simulate(
        fit.covariance,
        shape=fit.shape[1:] if shape is None else shape,
        samples=1 if samples is None else samples,
        seed=seed,
        boundary=fit.options["boundary"],
    )
    thresholds = fit.thresholds.values
    if thresholds.ndim == 2:
        thresholds = thresholds[np.arange(len(fields)) % len(thresholds)]
    images = clip_field(fields, thresholds)
    if lattice is not None:
        images = lattice.like(da.where(da.isnan(lattice.raw), np.float32(np.nan), images.data))
        images.attrs = projection_attributes(images.attrs)
    return images.rename("classes").assign_attrs(fields.attrs)


def area_average(
    classes: LatticeLike,
    fit: ClippedFit,
    *,
    values: LatticeLike | None = None,
    by: GroupBy | None = None,
    box: int | None = None,
    regions: RegionsLike | None = None,
    name_by: str | None = None,
    weights: Literal["area", "equal"] = "area",
    persistence: float | None = None,
    confidence: float = 0.95,
    replicates: int = 1000,
    seed: int | None = None,
    dims: Dims | None = None,
) -> AreaAverage:
    """Return area averages and class fractions, with standard errors and intervals.

    The uncertainty is that of the mean of the process that made the images: how far the average
    would move in another image with the same statistics. Each region keeps its own class
    fractions and missing cells. The covariance is drawn from the fit's uncertainty.
    For the mean of these very images, which is uncertain only in their gaps, use ``region_means``.

    Parameters
    ----------
    classes : array_like
        A lattice of classes, usually the fitted one.
    fit : ClippedFit
        From `fit_clipped`. It gives the covariance.
    values : array_like, optional
        What a cell of each class counts for; or the lattice that was cut into the classes, whose
        mean in each class is then used. By default the class numbers.
    by : str or array_like, optional
        None averages over all samples. "sample", a part of the date such as "month", a
        coordinate, or a label for each sample gives an average for each group.
    box : int, optional
        Average over squares of this many cells a side, instead of the whole frame.
    regions : array_like, polygons or path, optional
        Or over these, as for ``region_means``. Only observed cells count.
    name_by : str, optional
        The attribute that names polygons.
    weights : {"area", "equal"}
        Cells count by their area on the ground, or all alike.
    persistence : float, optional
        The hidden field's correlation between consecutive samples, from 0 (independent) to 1. The
        samples of a group are taken to be consecutive, evenly spaced, and a first-order
        autoregression. By default it is estimated from the frames' wetness.
    confidence : float
        Of the intervals.
    replicates : int
        Of the bootstrap.
    seed : int, optional
        Fixes the draws.
    dims : pair of names, optional
        The lattice axes, if not the last two.

    Returns
    -------
    AreaAverage

    Notes
    -----
    The standard error is the spread of look-alikes, whose covariance is drawn 20 times from the
    fit's uncertainty. The interval inverts them: it collects the thresholds that would clip each
    draw into the observed fractions. So it is skewed for rare classes, and a dry region has a
    standard error of 0 but an upper limit above 0. Neither includes the instrument's error, or
    variation within a class.

    In time the hidden field does not travel. Estimating ``persistence`` needs 8 frames, and a daily
    or seasonal cycle counts as persistence.

    A slowly varying field is drawn on a coarser grid, chosen so that halving its spacing changes a
    region's variance by under 3%. The bootstrap takes 4 million simulated cells a frame and 2**28
    over all samples.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> field = gd.simulate(gd.Exponential(scale=2), shape=(48, 48), samples=8, seed=0)
    >>> classes = gd.clip_field(field, [0.5]).compute()  # dry and wet
    >>> fit = gd.fit_clipped(classes, gd.Exponential, method="pairwise", max_lag=4)
    >>> wet = gd.area_average(classes, fit, persistence=0, replicates=100, seed=0).average
    >>> [round(float(wet[name]), 2) for name in ("lower", "estimate", "upper")]
    [0.29, 0.31, 0.34]
    """
    _require_fit(fit)
    confidence, seed = number("confidence", confidence, above=0, below=1), resolve_seed(seed)
    count = whole_number("replicates", replicates, _PARAMETER_DRAWS)
    if persistence is not None:
        persistence = number("persistence", persistence, least=0, most=1)
    if isinstance(by, str) and by.startswith("tile"):
        raise InputError(f"by is {by!r}, but here it groups samples; use --box (box=) for squares.")
    lattice, warnings = as_lattice(classes, dims), WarningLog(fit.warnings)
    groups = None if by is None else grouping(lattice, by)
    tiles = None if box is None else grouping(lattice, f"tile:{whole_number('box', box, 1)}")
    if box is not None and regions is not None:
        raise InputError("box and regions both say what to average over; give one of them.")
    parts, frame = as_regions(regions, lattice, name_by, warnings), lattice.shape[1:]
    side = box or (max(frame) if regions is None else smallest_side(parts))
    stride = choose_stride(fit.covariance, frame, (min(side, frame[0]), min(side, frame[1])))
    boxes = tiles.count if tiles else len(parts.names)
    _require_room(lattice, stride, groups, boxes, count * len(fit.fractions))
    if fit.options["boundary"] == "torus":
        warnings.add("The fit is of a torus, but the error bars treat each frame as a window.")
    parts = parts if box is None else squares(parts, box)
    if one_of("weights", weights, ("area", "equal")) == "equal":
        parts = with_equal_cells(parts)

    found, (order, starts) = (
        class_totals(lattice, parts, stride, warnings),
        by_group(groups, lattice.shape[0]),
    )
    width = max(found["counts"].shape[1], len(fit.fractions))
    areas = padded(found["areas"], (lattice.shape[0], boxes, width))
    areas, cells = (np.add.reduceat(each[order], starts[:-1]) for each in (areas, found["cells"]))
    if not cells.any():
        raise InputError("No cell of the regions is ever observed. Check them, and --nodata.")
    counts_for = class_values(values, lattice, parts, areas.sum(axis=(0, 1)), dims)
    coarse = thinned(parts, areas, found["seen"], stride, groups)
    by_sample = padded(found["counts"], (lattice.shape[0], width))
    in_time = _time_dependence(by_sample, coarse, persistence, fit, warnings)
    shares = _run(_Plan(coarse, fit, in_time, count, seed), warnings)
    shares[:, :, cells == 0] = np.nan

    if empty := np.count_nonzero(cells == 0):
        warnings.add(f"{empty} of {cells.size} regions have no observed cell, so they are NaN.")
    observed = areas / np.where(cells > 0, areas.sum(axis=-1), np.nan)[..., None]
    draws = np.diff(shares, axis=-1, prepend=np.float32(0), append=np.float32(1))
    coords = {k: v for each in (groups, tiles) if each is not None for k, v in each.coords.items()}
    coords |= {} if regions is None else {"region": parts.names}
    average = _intervals(observed @ counts_for, draws @ counts_for, confidence, coords)
    average["cells"] = average["estimate"].copy(data=cells.reshape(average["estimate"].shape))
    fractions = _intervals(observed, draws, confidence, coords | {"class": np.arange(width)})
    options = {
        "by": groups and groups.name,
        "box": box,
        "confidence": confidence,
        "replicates": count,
    }
    options |= {"seed": seed, "stride": stride, "time": in_time.description, "weights": weights}
    return AreaAverage(
        average,
        fractions,
        counts_for,
        in_time.persistence,
        options=options,
        warnings=warnings.messages,
    )


def _require_fit(fit: Any) -> None:
    if not isinstance(fit, ClippedFit):
        raise InputError(f"fit is a {type(fit).__name__}; pass what fit_clipped returned.")


def _require_room(
    lattice: Lattice, stride: int, groups: Grouping | None, boxes: int, draws: int
) -> None:
    samples, rows, columns = lattice.shape
    cells = -(-rows // stride) * -(-columns // stride)
    sizes = [
        ("cells in a simulated frame", cells, _MOST_FRAME_CELLS, "a smaller region"),
        ("simulated cells", samples * cells, _MOST_WEIGHTS, "a shorter period"),
        ("boxes", boxes, _MOST_BOXES, "larger boxes"),
        ("boxes over all samples", samples * boxes, _MOST_SHARES // 8, "larger boxes"),
        (
            "fractions over all replicates",
            (groups.count if groups else 1) * boxes * draws,
            _MOST_SHARES,
            "fewer regions or replicates",
        ),
    ]
    for what, size, limit, remedy in sizes:
        if size > limit:
            raise InputError(
                f"The bootstrap needs {size:,} {what}, over the limit of {limit:,}. Use {remedy}."
            )


@dataclass(frozen=True)
class _TimeDependence:
    persistence: float
    error: float
    description: str


def _time_dependence(
    totals: np.ndarray, regions: Thinned, given: float | None, fit: ClippedFit, warnings: WarningLog
) -> _TimeDependence:
    if np.diff(regions.starts).max() == 1:
        return _TimeDependence(given or 0.0, 0.0, "no average spans two samples")
    if fit.thresholds.ndim == 2:
        warnings.add(
            "The fit has thresholds for each sample, so its covariance leaves out the changes "
            "from frame to frame, and means over time get too small errors. Fit with global "
            "thresholds for these."
        )
    if given is not None:
        return _TimeDependence(given, 0.0, f"consecutive samples correlate {given:g}, as given")
    if (estimate := estimate_persistence(totals)) is None:
        warnings.add(
            "There are too few different frames to estimate their dependence in time, so they are "
            "taken as independent. If they are not, set --persistence (persistence=)."
        )
        return _TimeDependence(0.0, 0.0, "samples are taken as independent")
    persistence, error = estimate
    if len(totals) * (1 - persistence) / (1 + persistence) < 3:
        warnings.add(
            f"Consecutive frames correlate about {persistence:.3g}, so the {len(totals)} of them "
            "are worth fewer than three independent ones, and the error of a mean over time is "
            "itself rough. Use a longer period, or set --persistence (persistence=)."
        )
    description = (
        f"consecutive samples correlate {persistence:.3g}, estimated from the frames' wetness"
    )
    return _TimeDependence(persistence, error, description)


@dataclass(frozen=True)
class _Plan:
    regions: Thinned
    fit: ClippedFit
    in_time: _TimeDependence
    count: int
    seed: int


def _run(plan: _Plan, warnings: WarningLog) -> np.ndarray:
    ran = map_tasks(_one_draw, range(_PARAMETER_DRAWS), label="Bootstrap", shared=[plan])
    worst = max((misfit for _, misfit in ran), key=float)
    if worst.covariance > 0.01:
        warnings.add(f"The bootstrap's fields are approximate: {worst}.")
    return np.concatenate([shares for shares, _ in ran])


def _one_draw(draw: int, plan: _Plan) -> tuple[np.ndarray, Misfit]:
    """Return the replicates under one draw of the parameters, from a Latin hypercube."""
    fit = plan.fit
    parameters = Parameters(fit.covariance, tuple(fit.standard_errors))
    strata = special.ndtri((np.arange(_PARAMETER_DRAWS) + 0.5) / _PARAMETER_DRAWS)
    strata = np.tile(strata / strata.std(), (len(parameters.names) + 1, 1))
    scores = generator(plan.seed, 0).permuted(strata, axis=1)[:, draw]
    variances, axes = np.linalg.eigh(np.nan_to_num(fit.search_covariance))
    vector = parameters.vector() + axes @ (np.sqrt(variances.clip(0)) * scores[1:])
    covariance = parameters.covariance(np.clip(vector, *parameters.bounds))
    persistence = float(np.clip(plan.in_time.persistence + plan.in_time.error * scores[0], 0, 1))
    rngs = [generator(plan.seed, 1, i) for i in range(draw, plan.count, _PARAMETER_DRAWS)]
    return replicates(plan.regions, covariance, persistence, rngs)


def _intervals(
    estimate: np.ndarray, draws: np.ndarray, confidence: float, coords: dict[Hashable, np.ndarray]
) -> xr.Dataset:
    """Summarise draws (replicate, 2, ...) of look-alikes and of true values."""
    # These plotting positions hold the confidence whatever the number of replicates.
    lower, upper = np.quantile(
        draws[:, 1], [0.5 - confidence / 2, 0.5 + confidence / 2], 0, method="weibull"
    )
    columns = {
        "estimate": estimate,
        "standard_error": (draws[:, 0] - draws[0, 0]).std(axis=0, ddof=1, dtype=float),
        "lower": np.minimum(lower, estimate),
        "upper": np.maximum(upper, estimate),
    }
    shape = [len(labels) for labels in coords.values()]
    return xr.Dataset({k: (tuple(coords), v.reshape(shape)) for k, v in columns.items()}, coords)
