"""Opening files as one lazy (sample, y, x) lattice."""

from __future__ import annotations

import math
import os
import posixpath
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike

from gmrfdask._checks import number
from gmrfdask._errors import InputError, warn
from gmrfdask._types import Polygons
from gmrfdask.engine._plan import block_cells
from gmrfdask.io._archive import (
    Member,
    Samples,
    as_member,
    check_agreement,
    join_samples,
    repeated_times,
)
from gmrfdask.io._axes import Axes
from gmrfdask.io._describe import describe_files
from gmrfdask.io._lazy import lazy_array
from gmrfdask.io._limits import check_cells, check_stored
from gmrfdask.io._selection import apply_selection, in_own_names, require_one_level
from gmrfdask.io._sources import expand, is_list
from gmrfdask.io._versions import Source
from gmrfdask.io.formats._binary import raw_layout
from gmrfdask.io.formats._cf import lasting_attributes
from gmrfdask.io.formats._conventions import apply_conventions, undecoded_warnings
from gmrfdask.io.formats._decoding import from_attributes, with_options
from gmrfdask.io.formats._detect import Request
from gmrfdask.io.formats._field import Field, plain_dims
from gmrfdask.io.masks._quality import noting_flags, open_rules, with_rules
from gmrfdask.io.packed._contents import outermost
from gmrfdask.lattice._georeference import grid_mapping_name

Path = str | os.PathLike[str]


@dataclass(frozen=True)
class Opened:
    """A lattice, the files that it reads, and what was assumed or warned of in opening them."""

    array: xr.DataArray
    members: list[Member]
    notes: list[str]
    warnings: list[str]


def open_lattice(
    source: Path | Iterable[Path],
    *,
    var: str | None = None,
    dims: Sequence[str | int] | None = None,
    nodata: float | Sequence[float] | None = None,
    scale_factor: float | None = None,
    add_offset: float | None = None,
    band: int | str | None = None,
    group: str | None = None,
    sel: Mapping[str, Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    raw_shape: Sequence[int] | None = None,
    raw_dtype: DTypeLike | None = None,
    conventions: bool = True,
    polygon: Polygons | None = None,
    keep_where: str | Sequence[str] | None = None,
    drop_where: str | Sequence[str] | None = None,
) -> xr.DataArray:
    """Open gridded files as one lazy lattice.

    Reads Zarr, NetCDF, HDF4 and HDF5, GRIB, ODIM, KNMI and RADOLAN radar, GeoTIFF and other GDAL
    grids, .npy, headerless binary grids, and text holding a matrix or a long table; also
    compressed, or in a zip or tar file. Only text is read at once; of the rest, only the metadata
    and coordinates.

    Parameters
    ----------
    source : str, path, or list of them
        A file, store, folder, pattern or fsspec URL. Files are joined along the samples: by time
        if they have times, and otherwise in natural order, or a list's own.
    var : str, optional
        The variable, radar quantity, layer of a scene or value column. Needed only if there are
        several.
    dims : sequence, optional
        The lattice axes (y, x), or (sample, y, x), by name or position. By default, those that
        the coordinates or names point to, and otherwise the last two.
    nodata : float or sequence of float, optional
        Values that mean missing, besides those that the file declares.
    scale_factor, add_offset : float, optional
        value = scale_factor * stored + add_offset. They replace the file's own.
    band : int or str, optional
        One band of a raster, counted from 1 or by its description.
    group : str, optional
        The group to look in, in an HDF5, NetCDF or Zarr file; the type of level in GRIB; or a
        folder or pattern of the members of an archive.
    sel : mapping, optional
        For each coordinate to cut, a label, a list of them, or a slice that includes both ends,
        in either order: ``{"time": slice("2015-07", "2015-08"), "lat": slice(50, 55)}``.
        Longitudes wrap. On a grid with other axes, "lat" and "lon" keep the cells in that box.
    storage_options : mapping, optional
        Passed to fsspec for URLs: an endpoint, credentials.
    raw_shape : (rows, columns), optional
        The files are bare numbers: one or more frames of this shape, row after row.
    raw_dtype : dtype, optional
        The type of those numbers, such as ``">i2"``. By default, little-endian float32.
    conventions : bool
        Apply what is known of producers whose files do not declare their codes, packing or
        layers, such as MRMS, FMI, Sentinel-2 and LSA SAF. ``inspect_lattice`` says which.
    polygon : path or shapely geometry, optional
        Keep the cells that these polygons touch; see ``region_means`` for their forms.
    keep_where, drop_where : str or list of str, optional
        Rules by which cells become missing: another variable, band or file, a comparison, and
        numbers, ranges or CF flag names, as in "DQF=0,1", "flags=land,cloud" or "qi.tif>=0.8".

    Returns
    -------
    xarray.DataArray
        Float cells along (sample, y, x), under the file's own names, NaN where missing.
        ``encoding["sources"]`` lists the files, and ``encoding["warnings"]`` any warnings, which
        results then keep.

    Raises
    ------
    InputError
        If a file is unreadable, ambiguous, or unlike the others. The message names it.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for day in 1, 2, 3:
    ...         np.save(f"{folder}/day{day}.npy", [[day, -99], [0, 0]])
    ...     x = gd.open_lattice(f"{folder}/day*.npy", nodata=-99).compute()
    >>> x.values[:, 0]
    array([[ 1., nan],
           [ 2., nan],
           [ 3., nan]])
    """
    opened = open_archive(
        source,
        var=var,
        dims=dims,
        nodata=nodata,
        scale_factor=scale_factor,
        add_offset=add_offset,
        band=band,
        group=group,
        sel=sel,
        storage_options=storage_options,
        raw_shape=raw_shape,
        raw_dtype=raw_dtype,
        conventions=conventions,
        polygon=polygon,
        keep_where=keep_where,
        drop_where=drop_where,
    )
    for warning in opened.warnings:
        warn(warning)
    opened.array.encoding["warnings"] = tuple(opened.warnings)
    return opened.array


def open_archive(
    source: Any,
    *,
    var: str | None = None,
    dims: Any = None,
    nodata: Any = None,
    scale_factor: float | None = None,
    add_offset: float | None = None,
    band: int | str | None = None,
    group: str | None = None,
    sel: Mapping[str, Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    raw_shape: Any = None,
    raw_dtype: Any = None,
    conventions: bool = True,
    polygon: Any = None,
    keep_where: Any = None,
    drop_where: Any = None,
) -> Opened:
    """Do the work of ``open_lattice``, keeping what ``inspect_lattice`` reports."""
    dims, codes, sel = _dims(dims), _codes(nodata), _checked_sel(sel, band)
    if scale_factor is not None and number("scale_factor", scale_factor) == 0:
        raise InputError("scale_factor is 0, which would erase the data; give another number.")
    add_offset = None if add_offset is None else number("add_offset", add_offset)

    by_band = bool({"band", "band_name"} & set(sel)) or var == "band_data"
    request = Request(
        var, group, dims, raw_layout(raw_shape, raw_dtype), by_band, bool(conventions)
    )

    members: list[Member] = []
    locations = expand(source, storage_options)
    for file, found in describe_files(locations, request, is_list(source)):
        check_stored(outermost(file), found.stored)
        own_sel = in_own_names(sel, found)
        if conventions:
            apply_conventions(file.name, found, own_sel)
        _apply_options(found, codes, scale_factor, add_offset)
        if scale_factor is None and add_offset is None:
            found.warnings += undecoded_warnings(file, found)
        found.tags = {}
        members.append(as_member(file, found, dims, own_sel))
        _share_grid(members[-1], members[0])
    check_agreement(members)
    sel = in_own_names(sel, members[0].field)
    notes = list(dict.fromkeys(note for member in members for note in member.field.notes))
    warnings = next((member.field.warnings for member in members if member.field.warnings), [])
    samples, place = apply_selection(members, join_samples(members, notes), sel, warnings)
    require_one_level(members[0], samples, sel)
    warnings += repeated_times(members, samples)

    def open_flags(other: str | None, **options: Any) -> xr.DataArray:
        own = {} if other else {"dims": dims, "group": group, "conventions": conventions}
        files = other or (locations if is_list(source) else source)
        return open_archive(files, storage_options=storage_options, **own, **options).array

    along = {name: wanted for name, wanted in sel.items() if name not in place.names}
    rules = open_rules(keep_where, drop_where, open_flags, along)
    frame = members[0].sizes[members[0].axes.y], members[0].sizes[members[0].axes.x]
    read = with_rules(partial(_labelled, members, samples), rules, frame, warnings)
    array = place.cut(read, polygon, storage_options, warnings)
    notes = noting_flags(notes, rules, locations, [outermost(m.location) for m in members])
    if members[0].field.stored.dims == plain_dims(3) and not members[0].field.coords:
        array = _name_plain_axes(array, dims, warnings)
    used = [members[i] for i in pd.unique(samples.member).tolist()]
    sources = [Source.of(outermost(each.location), each.field.stored.read) for each in used]
    sources += [name for rule in rules for name in rule.variable.encoding["sources"]]
    array.encoding["sources"] = tuple(dict.fromkeys(sources))
    return Opened(array, used, notes, warnings)


def _dims(dims: Any) -> tuple[Any, ...] | None:
    if dims is None:
        return None
    names = [name.strip() for name in dims.split(",")] if isinstance(dims, str) else dims
    if not isinstance(names, Sequence) or len(names) not in (2, 3):
        raise InputError(f"dims is {dims!r}; name two axes, y then x, or three: sample, y, x.")
    return tuple(names)


def _codes(nodata: Any) -> list[float]:
    codes = [] if nodata is None else np.ravel(nodata).tolist()
    if not all(isinstance(code, Real) for code in codes):
        raise InputError(f"nodata is {nodata!r}; give a number or a list of numbers.")
    return [code for code in codes if not math.isnan(code)]


def _checked_sel(sel: Any, band: int | str | None) -> dict[str, Any]:
    if not isinstance(sel, Mapping | None):
        raise InputError(f"sel is {sel!r}; give a mapping such as {{'lat': slice(50, 55)}}.")
    sel = dict(sel or {})
    if band is not None:
        sel["band_name" if isinstance(band, str) and not band.isdigit() else "band"] = band
    return sel


def _apply_options(
    found: Field, codes: list[float], scale: float | None, offset: float | None
) -> None:
    own = found.decodings[0]
    if found.warning_about_zero and 0 not in codes:
        found.warnings.append(found.warning_about_zero)
    found.decodings = tuple(
        with_options(decoding, found.stored.dtype, codes, scale, offset)
        for decoding in found.decodings
    )
    if own.packed and (own.scale, own.offset) != (
        found.decodings[0].scale,
        found.decodings[0].offset,
    ):
        found.warnings.append(
            f"The file's own packing (scale {own.scale:g}, offset {own.offset:g}) was replaced by "
            "yours, not combined with it. Leave yours out to use the file's."
        )


def _share_grid(member: Member, first: Member) -> None:
    """Keep one copy of coordinates that thousands of files repeat."""
    own, shared = member.field.coords, first.field.coords
    for dim in {member.axes.y, member.axes.x} & set(own) & set(shared):
        if np.array_equal(own[dim].values, shared[dim].values):
            own[dim] = shared[dim]


def _moves(member: Member) -> bool:
    """Say whether a (time, y, x) coordinate changes, as those of a moving nest do."""
    stored, corner = member.field.stored, slice(0, 1)
    ends = Samples("", np.zeros(2, int), np.array([0, stored.shape[0] - 1]), {})
    cells = lazy_array([replace(member, axes=Axes(*stored.dims))], ends, corner, corner)
    return bool(np.ptp(cells.compute(scheduler="sync")))


def _labelled(members: list[Member], samples: Samples, rows: slice, columns: slice) -> xr.DataArray:
    check_cells(len(samples.index), rows.stop - rows.start, columns.stop - columns.start)
    first = members[0]
    y, x, stored = first.axes.y, first.axes.x, first.field.stored
    coords = {
        name: coord.isel({y: rows, x: columns}, missing_dims="ignore")
        for name, coord in first.coords().items()
        if set(coord.dims) <= {y, x}
    }
    only = Samples("", np.zeros(1, int), np.zeros(1, int), {})
    for other in first.field.maps:
        if set(other.dims[-2:]) == {y, x}:
            found = Field(
                "", other, (from_attributes(other.attrs, other.dtype, []),), stamp=first.field.stamp
            )
            if len(other.dims) == 3 and _moves(replace(first, field=found)):
                continue
            values = lazy_array(
                [replace(first, field=found, axes=Axes(None, y, x))], only, rows, columns
            )[0]
            small = values.size <= block_cells() // 4  # a few MB, which results can carry
            values = values.compute(scheduler="sync") if small else values
            coords[posixpath.basename(other.name)] = xr.Variable(
                (y, x), values, lasting_attributes(other.attrs)
            )
    attrs = lasting_attributes(stored.attrs)
    if mapping := grid_mapping_name(coords):
        attrs["grid_mapping"] = mapping
    return xr.DataArray(
        lazy_array(members, samples, rows, columns),
        dims=(samples.dim, y, x),
        coords=coords | samples.coords,
        name=posixpath.basename(stored.name),
        attrs=attrs,
    )


def _name_plain_axes(array: xr.DataArray, dims: Any, warnings: list[str]) -> xr.DataArray:
    """Call the axes of a bare array sample, y and x, whichever positions they were given by."""
    # Pictures are stored with their one to four channels last.
    if dims is None and array.shape[2] <= 4 < array.shape[0] // 4:
        warnings.append(
            f"The array has shape {array.shape} and no axis names, so its frames were taken to be "
            f"{array.shape[2]} cells wide. If the last axis holds bands, give dims=(0, 1) "
            "(--dims 0,1)."
        )
    if dims is None or all(dim in array.dims for dim in dims):
        return array
    return array.rename(dict(zip(array.dims, plain_dims(3), strict=True)))
