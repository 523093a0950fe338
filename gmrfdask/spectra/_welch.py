"""Welch's spectrum of a lattice, from one pass."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from gmrfdask._checks import number, one_of, renamed, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Detrend, Dims, GroupBy, LatticeLike, Spacing, Taper, TransformName
from gmrfdask.engine._blocks import Block
from gmrfdask.engine._statistic import Sums
from gmrfdask.lattice._groups import Grouping, grouping
from gmrfdask.lattice._lattice import as_lattice
from gmrfdask.spectra._frequencies import Frequencies
from gmrfdask.spectra._gaps import correct_rings
from gmrfdask.spectra._result import Spectrum
from gmrfdask.spectra._segments import Segmenter, segment_starts
from gmrfdask.spectra._slope import FEWEST_RINGS, PowerLaw, fit_power_law
from gmrfdask.spectra._units import as_pair, frequencies_of
from gmrfdask.spectra._windows import DETRENDS, WINDOWS

_DEFAULT_SEGMENT = 256
_SHORTEST_SEGMENT, _LONGEST_SEGMENT = 4, 4096
_MOST_VALUES = 2**26  # 512 MiB


def power_spectrum(
    x: LatticeLike,
    *,
    segment: int | tuple[int, int] | None = None,
    overlap: float = 0.5,
    taper: Taper = "hann",
    detrend: Detrend = "constant",
    min_coverage: float = 0.0,
    spacing: Spacing | None = None,
    slope_range: tuple[float, float] | None = None,
    by: GroupBy | None = None,
    transform: TransformName | None = None,
    dims: Dims | None = None,
    window: Taper | None = None,
) -> Spectrum:
    """Estimate how variance is spread over spatial frequency, by Welch's method.

    The periodograms of tapered segments are averaged. The segments are fixed by position, so the
    chunks do not matter. A missing cell counts as lying on its segment's trend, and a segment
    weighs as much as its observed cells. That keeps the total variance but moves some of it from
    strong frequencies to weak ones; the result says how much.

    Parameters
    ----------
    x : array_like
        A NumPy, Dask or xarray lattice, (y, x) or (sample, y, x), with NaN at missing cells.
    segment : int or (rows, columns), optional
        From 4 to 4096 cells. The default is 256, or the frame's or tile's side if that is less.
        A larger one sees longer waves, with more noise. Powers of two are fastest.
    overlap : float
        The share of a segment that the next one repeats, from 0 to 0.9. It is raised just enough
        for the segments to reach the frame's far edge.
    taper : {"hann", "hamming", "blackman", "blackmanharris", "boxcar"}
        Fades each segment out along both axes. A boxcar does not, and so cannot show slopes
        steeper than -3.
    detrend : {"constant", "linear", "none"}
        Removes each segment's mean, its least-squares plane, or nothing.
    min_coverage : float
        Leave out segments of which less than this share is observed. 1 avoids all bias from gaps.
    spacing : float, (dy, dx) or "km", optional
        The size of a cell. By default it comes from the coordinates, and is 1 without them.
        "km" takes the median cell on the ground.
    slope_range : (low, high), optional
        The frequencies to fit the slope to. The default runs from the fourth ring to half the
        Nyquist frequency, and stops where gaps swamp the spectrum.
    by : str or array_like, optional
        One spectrum for each "sample", "tile:N", part of the date (such as "month"), value of a
        coordinate along the samples, or label in an array. Groups times the cells of a segment
        may not exceed 67,108,864. A tile narrower than a segment borrows its neighbour's cells.
    transform : {"log1p", "sqrt", "log", "dB"}, optional
        Applied to the values first.
    dims : pair of names, optional
        The lattice axes, if they are not the last two.
    window : {"hann", "hamming", "blackman", "blackmanharris", "boxcar"}, optional
        The older name of ``taper``.

    Returns
    -------
    Spectrum

    Warns
    -----
    GmrfWarning
        If gaps bias the density by more than a factor of 2 in a tenth of the rings, if a group has
        no slope, or if cells are far from square on the ground.

    See Also
    --------
    periodogram, variogram

    Notes
    -----
    The slope is that of a ring's mean density, with each octave weighted alike. The spectrum of a
    transect, and the energy summed over a ring, have a slope higher by 1: -8/3 here is the -5/3 of
    turbulence. A Matérn field tends to ``-2 - 2 * smoothness``. The default range leaves out the
    first rings, which the taper smears (fewer of them for segments under 64 cells), and the last,
    which aliasing lifts.

    If a share p of the cells is missing at random, ``density`` is 1 - p times the true density,
    plus a white floor that holds p of the variance. A coast or the edge of radar coverage adds a
    tail of slope -3, which hides anything steeper. ``corrected`` divides each lag's sum of products
    by the share of pairs that the gaps left. Where the edges of gaps dominate, it works from the
    steps between neighbours, which spill far less. It assumes that the field beside a gap is like
    the field elsewhere; if it is rougher there, some excess stays at the highest frequencies. A
    segment with gaps takes about three times as long as a complete one, and longer where steps are
    needed.

    Float32 and 16-bit data go through the FFT in single precision, unless there is a ``transform``.
    Sums are always in double.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> x = gd.simulate(gd.Matern(scale=10, smoothness=1), shape=(128, 128), samples=4, seed=0)
    >>> round(float(gd.power_spectrum(x).slope), 1)  # tends to -4 for short waves
    -3.8
    """
    taper = renamed("taper", taper, "window", window, "hann")
    lattice = as_lattice(x, dims, transform)
    groups = grouping(lattice, by)
    shape = _segment_shape(segment, groups)
    overlap = number("overlap", overlap, least=0, most=0.9)
    segmenter = Segmenter(
        shape,
        one_of("taper", taper, WINDOWS),
        one_of("detrend", detrend, DETRENDS),
        number("min_coverage", min_coverage, least=0, most=1),
    )
    warnings = WarningLog()
    grid = frequencies_of(lattice, shape, spacing, warnings)
    rings = None if slope_range is None else _rings_within(slope_range, grid)
    options = {
        "segment": shape,
        "overlap": overlap,
        "window": taper,
        "detrend": detrend,
        "min_coverage": segmenter.min_coverage,
        "by": None if by is None else groups.name,
        "transform": transform,
    }
    starts = [_starts(groups.edges[axis + 1], shape[axis], overlap) for axis in range(2)]
    sums = lattice.reduce(
        _Step(segmenter, grid, groups, starts),
        halo=((0, shape[0] - 1), (0, shape[1] - 1)),
        label="Spectrum",
        options=options | {"steps": grid.steps, "groups": groups.numbers.ravel().tolist()},
        warnings=warnings,
    )
    if not sums:
        raise InputError(
            f"No segment of {shape[0]} x {shape[1]} cells has enough observed cells under its "
            "taper. Lower min_coverage, or use a smaller segment or taper='boxcar'."
        )
    density, radial, power_law = _finish(sums, groups, grid, rings, warnings)
    if grid.km is not None:
        radial = radial.assign_coords(wavelength_km=("frequency", grid.km / grid.radii))
    return Spectrum(
        radial=radial,
        density=density,
        power_law=power_law,
        spacing=grid.steps,
        unit=grid.unit,
        variable=str(lattice.array.name or ""),
        options=options | {"slope_range": None if slope_range is None else tuple(slope_range)},
        warnings=warnings.messages,
    )


@dataclass(frozen=True, eq=False)
class _Step:
    """Sums, by group, over the segments whose first cell is in a block's core."""

    segmenter: Segmenter
    grid: Frequencies
    groups: Grouping
    starts: list[np.ndarray]  # along y and x: where segments start, over their band of tiles

    def __call__(self, block: Block) -> Sums:
        samples = np.arange(*block.box[0])
        runs = np.searchsorted(self.groups.edges[0], samples, side="right") - 1
        axes = [np.array([samples, runs])]
        for starts, (first, stop) in zip(self.starts, block.box[1:], strict=True):
            axes.append(starts[:, (first <= starts[0]) & (starts[0] < stop)])
        corners = np.stack(np.meshgrid(*(axis[0] for axis in axes), indexing="ij"), axis=-1)
        if not corners.size:
            return {}
        corners = corners.reshape(-1, 3) - block.origin
        numbers = self.groups.numbers[np.ix_(*(axis[1] for axis in axes))].ravel()
        order = np.argsort(numbers, kind="stable")
        present, firsts = np.unique(numbers[order], return_index=True)
        values = np.ascontiguousarray(block.values)
        sums: Sums = {}
        for group, members in zip(present, np.split(order, firsts[1:]), strict=True):
            with np.errstate(over="ignore", invalid="ignore"):
                part = self.segmenter.sums(values, corners[members])
            if part.totals.any():
                own = sums[int(group)] = {"power": part.power, "totals": part.totals}
                if part.changes is not None:
                    own["changes"] = np.array(list(map(self.grid.ring_means, part.changes)))
        return sums


def _segment_shape(segment: Any, groups: Grouping) -> tuple[int, int]:
    room = [int(edges[1]) for edges in groups.edges[1:]]
    what = (
        f"{'tile' if groups.name.startswith('tile:') else 'frame'} of {room[0]} x {room[1]} cells"
    )
    if min(room) < _SHORTEST_SEGMENT:
        raise InputError(
            f"A {what} is too small for a spectrum, which needs {_SHORTEST_SEGMENT} cells each "
            "way. Use a larger one, and check that the last two axes are the lattice (dims)."
        )
    sides = [min(_DEFAULT_SEGMENT, side) for side in room] if segment is None else segment
    rows, columns = (
        whole_number("segment", side, _SHORTEST_SEGMENT, _LONGEST_SEGMENT)
        for side in as_pair("segment", sides)
    )
    if rows > room[0] or columns > room[1]:
        raise InputError(
            f"A segment of {rows} x {columns} cells does not fit in a {what}. Use a smaller "
            "segment, or leave the option out."
        )
    if groups.count * rows * columns > _MOST_VALUES:
        raise InputError(
            f"{groups.count:,} spectra of {rows} x {columns} frequencies exceed the limit of "
            f"{_MOST_VALUES:,} values. Use a smaller segment, or fewer groups."
        )
    return rows, columns


def _starts(edges: np.ndarray, length: int, overlap: float) -> np.ndarray:
    """Return where segments start along one axis, and below that the band of each."""
    bands = [segment_starts(first, stop, length, overlap) for first, stop in pairwise(edges)]
    return np.array([np.concatenate(bands), np.repeat(range(len(bands)), list(map(len, bands)))])


def _rings_within(slope_range: Any, grid: Frequencies) -> np.ndarray:
    if np.shape(slope_range) != (2,):
        raise InputError(f"slope_range is {slope_range!r}; give a lowest and a highest frequency.")
    low, high = (number("slope_range", end, least=0) for end in slope_range)
    radii = grid.radii
    rings = np.flatnonzero((low <= radii) & (radii <= high))
    if len(rings) < FEWEST_RINGS:
        raise InputError(
            f"slope_range holds {len(rings)} rings and a slope needs {FEWEST_RINGS}. The rings run "
            f"from {radii[0]:.4g} to {radii[-1]:.4g} cycles per {grid.unit}."
        )
    return rings


def _finish(
    sums: Sums, groups: Grouping, grid: Frequencies, rings: np.ndarray | None, warnings: WarningLog
) -> tuple[xr.DataArray, xr.Dataset, xr.Dataset]:
    """Turn sums into densities, radial spectra and slopes, labelled by group."""
    radii, numbers = grid.radii, range(groups.count)
    energy, segments, cells = np.array(
        [sums[g]["totals"] if g in sums else np.zeros(3) for g in numbers]
    ).T
    factor = grid.cell_area / np.where(segments > 0, energy, np.nan)
    whole = np.full((groups.count, *grid.shape), np.nan)
    plain, corrected = np.full((2, groups.count, len(radii)), np.nan)
    trusted = np.zeros(plain.shape, bool)
    for g in np.flatnonzero(segments):
        power = sums[g].pop("power")
        if not np.isfinite(power).all():
            raise InputError(
                "The values are so large that their spectrum overflows. If some of them mean "
                "missing, say so with --nodata (nodata=); otherwise rescale them."
            )
        whole[g], plain[g] = grid.two_sided(power) * factor[g], grid.ring_means(power) * factor[g]
        changes = sums[g].get("changes", np.zeros((3, 1))) * factor[g]
        corrected[g], trusted[g] = correct_rings(plain[g], changes)
    laws = [fit_power_law(radii, corrected[g], trusted[g], rings) for g in numbers]

    coverage = cells / np.maximum(segments, 1) / math.prod(grid.shape)
    columns = dict(zip(PowerLaw._fields, map(np.array, zip(*laws, strict=True)), strict=True))
    columns |= {"segments": segments.astype(np.int64), "coverage": coverage}
    warnings.add(*_gap_warnings(plain, corrected, trusted), *_slope_warnings(columns["outcome"]))
    radial = xr.Dataset(
        {
            "density": groups.label(plain, "frequency"),
            "corrected": groups.label(corrected, "frequency"),
            "trusted": groups.label(trusted, "frequency"),
            "ordinates": ("frequency", grid.ordinates.astype(np.int64)),
        },
        {"frequency": ("frequency", radii, grid.attrs)},
    )
    return (
        groups.label(whole, "ky", "kx").assign_coords(grid.coords).rename("density"),
        radial,
        xr.Dataset({name: groups.label(each) for name, each in columns.items()}),
    )


def _gap_warnings(plain: np.ndarray, corrected: np.ndarray, trusted: np.ndarray) -> list[str]:
    unsure = ~trusted & ~np.isnan(plain)
    biased = (plain > 2 * corrected) | unsure
    if not (affected := biased.mean(axis=1) >= 0.1).any():
        return []
    where = f" of {affected.sum():,} of the {len(plain):,} groups" if len(plain) > 1 else ""
    return [
        f"Gaps change the density more than twofold in {biased[affected].mean():.0%} of the rings"
        f"{where}. Read the corrected spectrum, as the slope does"
        + (f"; it is unsure in {unsure[affected].mean():.0%}" if unsure.any() else "")
        + ". Or avoid the gaps, with min_coverage=1 and a smaller segment."
    ]


def _slope_warnings(outcomes: np.ndarray) -> list[str]:
    messages, several = [], len(outcomes) > 1
    causes = {
        "no data": "no segment has enough observed cells",
        "constant": "every segment is constant, as when frames are dry",
        "too few frequencies": "the segments are too small or too gappy for it",
    }
    for outcome, cause in causes.items():
        if count := np.count_nonzero(outcomes == outcome):
            where = f" for {count:,} of {len(outcomes):,} groups" if several else ""
            messages.append(f"There is no slope{where}: {cause}.")
    return messages
