"""Saying what was understood of some files, before any analysis rests on it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import PathLike
from gmrfdask.engine._workers import require_on_workers
from gmrfdask.io._axes import label_text
from gmrfdask.io._location import Location, reading
from gmrfdask.io._open import Opened, open_archive
from gmrfdask.io._survey import Survey, survey
from gmrfdask.io.formats._decoding import is_usual_code
from gmrfdask.lattice._extremes import Extremes, sentinel_messages, suspect_sentinels
from gmrfdask.lattice._georeference import crs_of
from gmrfdask.lattice.geography._sizes import cell_size
from gmrfdask.results._base import Result, Summary
from gmrfdask.results._figures import Canvas, literal, panels
from gmrfdask.storage._secrets import redact

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Inspection(Result):
    """What was understood of a lattice's files, and what its cells hold.

    Attributes
    ----------
    files : int
        How many files or stores there are.
    first_file, last_file, format, variable : str
    units, crs : str or None
    dims, shape, chunks : tuple
        The names and sizes of the (sample, y, x) axes, and the block that one task reads.
    axes : pandas.DataFrame
        For each axis its first and last label, its usual step, and whether all steps are equal.
    stored_dtype : str
    stored_chunks : tuple or None
        The first file's chunks along (sample, y, x); None if it is contiguous.
    decoding : tuple of str
        The rules that turn stored numbers into values.
    notes : tuple of str
        What was assumed.
    share_read : float
        The share of the cells that the figures below rest on.
    share_missing, share_zero : float
        Each of all the cells read.
    minimum, maximum, mean : float
        Of the finite cells.
    empty_samples, dry_samples : int or None
        How many samples are all missing, and how many are zero wherever observed. None unless
        all cells were read.
    sentinels : tuple of float
        Values that look like undeclared codes for missing data.
    conventions : tuple of str
        The producers' conventions that were applied, each with what it means.
    cell : str or None
        The median cell's height and width on the ground.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/frames.npy", np.arange(24.0).reshape(2, 3, 4))
    ...     found = gd.inspect_lattice(f"{folder}/frames.npy")
    >>> found.shape, found.maximum
    ((2, 3, 4), 23.0)
    """

    files: int
    first_file: str
    last_file: str
    format: str
    variable: str
    units: str | None
    crs: str | None
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    axes: pd.DataFrame
    stored_dtype: str
    stored_chunks: tuple[int, ...] | None
    decoding: tuple[str, ...]
    notes: tuple[str, ...]
    share_read: float
    share_missing: float
    share_zero: float
    minimum: float
    maximum: float
    mean: float
    empty_samples: int | None
    dry_samples: int | None
    sentinels: tuple[float, ...]
    _mean_map: xr.DataArray
    _by_sample: xr.Dataset
    conventions: tuple[str, ...] = ()
    cell: str | None = None

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the mean over the samples, and each sample's share of missing and zero cells.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure, (left, *others) = panels(ax, 2 if self.shape[0] > 1 else 1)
        rows, columns = (self._mean_map[dim].values for dim in ("y", "x"))
        values = self._mean_map.values
        low, high = np.nanpercentile(values, [1, 99]) if np.isfinite(values).any() else (0, 1)
        mesh = left.pcolormesh(columns, rows, values, vmin=low, vmax=high, rasterized=True)
        left.set(xlabel=literal(self.dims[2]), ylabel=literal(self.dims[1]), facecolor="0.85")
        left.set_title(literal(f"Mean of {self.variable}"))
        left.locator_params(nbins=4)
        if 0.2 * np.ptp(columns) < np.ptp(rows) < 5 * np.ptp(columns):
            left.set_aspect("equal")
        if self.axes["first"].isna().iloc[1]:
            left.invert_yaxis()  # with no coordinates, the first row is at the top
        left.figure.colorbar(mesh, ax=left, label=literal(self.units or ""), extend="both")
        for right in others:
            for name, shares in self._by_sample.items():
                right.plot(shares["sample"], shares, ".-", markersize=2, linewidth=0.7, label=name)
            right.set(xlabel=literal(f"{self.dims[0]} (position)"), ylim=(-0.02, 1.02))
            right.set_title("Share of cells")
            right.legend()
        return figure

    def summary(self) -> Summary:
        samples, rows, columns = self.shape
        units = f" ({self.units})" if self.units else ""
        finding = (
            f"{self.variable}{units}: {samples:,} sample{'s' * (samples > 1)} of {rows:,} x "
            f"{columns:,} cells, {100 * self.share_missing:.3g}% missing and "
            f"{100 * self.share_zero:.3g}% zero."
        )
        stored = "contiguous" if self.stored_chunks is None else _times(self.stored_chunks)
        facts: dict[str, object] = {"file": self.first_file}
        if self.files > 1:
            facts = {"files": f"{self.files:,}", "first": self.first_file, "last": self.last_file}
        facts |= {
            "format": f"{self.format}, {self.stored_dtype}",
            "decoding": "; ".join(self.decoding) or "none",
            "convention": "; ".join(self.conventions) or "none",
            "chunks": f"{stored}, read in blocks of {_times(self.chunks)}",
            "CRS": self.crs or "none",
            "cell": self.cell or "of unknown size",
            "values": f"{self.minimum:.6g} to {self.maximum:.6g}, mean {self.mean:.6g}"
            if self.share_missing < 1
            else "none",
            "suspect sentinels": ", ".join(f"{value:.8g}" for value in self.sentinels) or "none",
        }
        if self.share_read < 1:
            facts["read"] = f"{100 * self.share_read:.3g}% of the cells; --full reads all"
        elif samples > 1:
            facts["samples"] = f"{self.empty_samples:,} all missing, {self.dry_samples:,} dry"
        facts |= {f"note {i}": note for i, note in enumerate(self.notes, 1)}
        axes = self.axes.assign(even=self.axes["even"].map({True: "yes", False: "no"}))
        return Summary(
            finding, facts, {"Axes (a stencil's +dy and +dx go from first to last)": axes}
        )


def inspect_lattice(
    source: PathLike | Iterable[PathLike], *, full: bool = False, **options: Any
) -> Inspection:
    """Report how files are understood, and look for missing, zero and suspect values.

    Parameters
    ----------
    source : str, path, or list of them
        As for ``open_lattice``.
    full : bool
        Read every cell. By default, blocks drawn from all over an archive of more than about
        270 million cells stand for the rest.
    **options
        The options of ``open_lattice``.

    Returns
    -------
    Inspection

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/rain.npy", [[0.0, 2.0], [0.0, -99.0]])
    ...     found = gd.inspect_lattice(f"{folder}/rain.npy", nodata=-99)
    >>> found.share_missing, found.share_zero
    (0.25, 0.5)
    """
    if isinstance(source, xr.DataArray | xr.Dataset | np.ndarray):
        raise InputError("inspect_lattice looks at files: give their path, not an array.")
    opened, warnings = open_archive(source, **options), WarningLog()
    x, first = opened.array, opened.members[0]
    warnings.add(*opened.warnings, *_unwritten_chunks(opened))
    require_on_workers(x.encoding["sources"])
    stored, decodings = first.field.stored, _distinct_decodings(opened)
    packed = len(decodings) == 1 and decodings[0].packed and stored.dtype.kind in "iu"
    seen = survey(x.data, (decodings[0].scale, decodings[0].offset) if packed else None, full)
    cells, known, zero, total = seen.samples.sum(axis=1).tolist()
    read, finite, dry, _ = seen.samples
    complete = cells == x.size
    sentinels = _sentinels(seen, int(cells), stored.dtype, warnings)
    if seen.infinite:
        warnings.add(
            f"{seen.infinite:,} cells are infinite, which analyses refuse. Declare them missing "
            "with --nodata inf or --nodata=-inf (nodata=)."
        )
    if not known:
        warnings.add("All the cells read are missing. Check the variable, --nodata and --sel.")
    axes = _axes(x)
    if not axes["even"].iloc[1:].all():
        warnings.add("The cells are not evenly spaced, but analyses count distances in cells.")
    sizes = dict(zip(stored.dims, stored.chunks or (), strict=False))
    own = (first.axes.sample, first.axes.y, first.axes.x)
    rules = [f"{len(decodings)} different ones, of which the first"] * (len(decodings) > 1)
    options.pop("storage_options", None)  # they may hold credentials
    recorded = {name: redact(str(value)) for name, value in options.items() if value is not None}
    return Inspection(
        files=len(opened.members),
        first_file=str(first.location),
        last_file=str(opened.members[-1].location),
        format=", ".join(dict.fromkeys(member.field.format for member in opened.members)),
        variable=str(x.name),
        units=str(x.attrs["units"]) if x.attrs.get("units") else None,
        crs=_crs_name(x),
        dims=tuple(map(str, x.dims)),
        shape=x.shape,
        chunks=x.data.chunksize,
        axes=axes,
        stored_dtype=stored.dtype.name,
        stored_chunks=tuple(int(sizes.get(dim or "", 1)) for dim in own) if sizes else None,
        decoding=(*rules, *decodings[0].describe()),
        notes=tuple(opened.notes),
        share_read=cells / x.size,
        share_missing=(cells - known - seen.infinite) / cells,
        share_zero=zero / cells,
        minimum=seen.extremes.low if known else math.nan,
        maximum=seen.extremes.high if known else math.nan,
        mean=total / known if known else math.nan,
        empty_samples=int((finite == 0).sum()) if complete else None,
        dry_samples=int(((dry == finite) & (finite > 0)).sum()) if complete else None,
        sentinels=sentinels,
        conventions=tuple(dict.fromkeys(c for m in opened.members for c in m.field.conventions)),
        cell=None if (size := cell_size(x)) is None else str(size),
        _mean_map=_mean_map(x, seen),
        _by_sample=xr.Dataset(
            {
                "missing": ("sample", 1 - finite[read > 0] / read[read > 0]),
                "zero": ("sample", dry[read > 0] / read[read > 0]),
            },
            {"sample": np.flatnonzero(read)},
        ),
        options=recorded | {"full": full},
        warnings=warnings.messages,
    )


def _times(sizes: tuple[int, ...]) -> str:
    return " x ".join(map(str, sizes))


def _distinct_decodings(opened: Opened) -> list[Any]:
    return list(dict.fromkeys(d for member in opened.members for d in member.field.decodings))


def _sentinels(
    seen: Survey, cells: int, dtype: np.dtype, warnings: WarningLog
) -> tuple[float, ...]:
    """Name suspects as ``nodata`` takes them: unpacking turns 65535 into a harmless 655.35."""
    stored = suspect_sentinels(seen.stored_extremes, cells)
    extremes: Extremes = seen.extremes
    if stored and all(is_usual_code(value, dtype) for value in stored):
        extremes = seen.stored_extremes
    warnings.add(*sentinel_messages(extremes, cells))
    return tuple(suspect_sentinels(extremes, cells))


def _unwritten_chunks(opened: Opened) -> list[str]:
    """Another program's Zarr store cannot say that it is incomplete, so look for signs of it."""
    for member in opened.members:
        zeros = (
            member.field.format.startswith("Zarr") and 0 not in member.field.decodings[0].missing
        )
        if zeros and isinstance(member.location, Location):
            from gmrfdask.io.formats._zarr import chunks_read_as_zero

            with reading(member.location):
                absent, total = chunks_read_as_zero(member.location, member.field.stored.name)
            if absent:
                return [
                    f"{absent:,} of the {total:,} chunks of {member.location} are not stored and "
                    "read as 0. That is right if they are dry; if its writing was stopped, "
                    "write it again."
                ]
    return []


def _axes(x: xr.DataArray) -> pd.DataFrame:
    rows = []
    for role, dim in zip(("sample", "y", "x"), x.dims, strict=True):
        first, last, step, even = None, None, "", True
        if dim in x.coords:
            labels = x[dim].values
            first, last = label_text(labels[0]), label_text(labels[-1])
            if labels.size > 1 and labels.dtype.kind in "iufM":
                dated = labels.dtype.kind == "M"
                steps = np.diff(labels) / np.timedelta64(1, "s") if dated else np.diff(1.0 * labels)
                usual = float(np.median(steps))
                # Rounded coordinates and Gaussian latitudes are even to within a twentieth.
                even = bool(np.abs(steps - usual).max() <= 0.05 * abs(usual))
                units = str(x[dim].attrs.get("units", "")).partition("_")[0]
                step = _duration(usual) if dated else f"{usual:.5g} {units}".strip()
        rows.append((role, str(dim), x.sizes[dim], first, last, step, even))
    return pd.DataFrame(rows, columns=["axis", "name", "size", "first", "last", "step", "even"])


def _duration(seconds: float) -> str:
    units = (("days", 86400), ("h", 3600), ("min", 60))
    name, length = next(((n, s) for n, s in units if abs(seconds) >= s), ("s", 1))
    return f"{seconds / length:.4g} {name}"


def _crs_name(x: xr.DataArray) -> str | None:
    if (crs := crs_of(x.coords)) is None:
        return None
    if crs.name not in ("unknown", "unnamed", "undefined") or not crs.coordinate_operation:
        return str(crs.name)
    return str(crs.coordinate_operation.method_name)


def _mean_map(x: xr.DataArray, seen: Survey) -> xr.DataArray:
    _, known, _, total = seen.map
    coords = {}
    for name, dim in zip("yx", x.dims[1:], strict=True):
        numeric = x[dim].dtype.kind in "iuf"
        coords[name] = (x[dim].values if numeric else np.arange(x.sizes[dim]))[:: seen.stride]
    return xr.DataArray(total / np.where(known > 0, known, np.nan), coords, ("y", "x"))
