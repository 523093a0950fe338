"""Applying ``sel`` to an archive: which samples, rows and columns are kept."""

from typing import Any

import numpy as np
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.io._archive import (
    Member,
    Samples,
)
from gmrfdask.io._axes import is_time, label_text, role, role_of_name, select
from gmrfdask.io.formats._field import Field
from gmrfdask.io.masks._places import Place
from gmrfdask.lattice.geography._cuts import Stretch


def in_own_names(sel: dict[str, Any], found: Field) -> dict[str, Any]:
    """Let "time", "level", "member", "y" and "x" stand for whatever a file calls them."""
    if not sel:
        return sel
    dates = [name for name, coord in found.coords.items() if is_time(coord)]
    dates = ["time"] if "time" in dates else dates
    usual = {
        "time": dates,
        "valid_time": dates,
        "level": found.levels[:1],
        "member": [name for name in found.coords if name == "number"],
    } | {axis: [dim] for axis, dim in zip("yx", found.lattice_dims or (), strict=False)}
    own = {*found.coords, *found.stored.dims}
    meant = {name: names[0] for name, names in usual.items() if len(names) == 1 and name not in own}
    return {meant.get(name, name): wanted for name, wanted in sel.items()}


def require_one_level(first: Member, samples: Samples, sel: dict[str, Any]) -> None:
    for name in set(first.field.levels) & set(samples.coords) - set(sel):
        if len(labels := np.unique(samples.coords[name].values)) > 1:
            raise InputError(
                f"{first.location}: {first.field.stored.name!r} has {len(labels)} entries along "
                f"{name}, from {label_text(labels[0])} to {label_text(labels[-1])}. Pick one with "
                f"sel= (--sel {name}={label_text(labels[0])}), or a range to take them for samples."
            )


def apply_selection(
    members: list[Member], samples: Samples, sel: dict[str, Any], warnings: list[str]
) -> tuple[Samples, Place]:
    first = members[0]
    coords, (y, x) = first.coords(), (first.axes.y, first.axes.x)
    place = Place(slice(0, first.sizes[y]), [Stretch(slice(0, first.sizes[x]))])
    if samples.dim in sel and samples.dim not in samples.coords:  # positions, before the rest
        samples = samples.take(select(samples.dim, np.arange(len(samples.index)), sel[samples.dim]))
        sel = {name: wanted for name, wanted in sel.items() if name != samples.dim}
    for given, wanted in sel.items():
        # "lat" serves for "latitude", and for a raster's y if that is in degrees.
        alike = [dim for dim in (y, x) if _stands_for(given, dim, coords)]
        name = given if given in (*samples.coords, *first.sizes) or not alike else alike[0]
        if name in (y, x):
            place.names.add(given)
            labels = coords[name].values if name in coords else np.arange(first.sizes[name])
            longitudes = name == x and _in_degrees(name, coords)
            if longitudes and place.takes_longitudes(labels, wanted, warnings):
                continue
            kept = select(name, labels, wanted)
            if (np.diff(kept) != 1).any():
                raise InputError(
                    f"The selection along {name} is not one stretch of neighbouring cells, so it "
                    "is no lattice. Give one range."
                )
            span = slice(int(kept[0]), int(kept[-1]) + 1)
            if name == y:
                place.rows = span
            else:
                place.stretches = [Stretch(span)]
        elif name in samples.coords:
            samples = samples.take(select(name, samples.coords[name].values, wanted))
        elif name in coords and coords[name].size == 1:
            select(name, coords[name].values.reshape(1), wanted)
        elif name not in first.fixed and not place.takes_box(name, wanted):
            known = ", ".join(dict.fromkeys([samples.dim, *samples.coords, *first.fixed, y, x]))
            raise InputError(f"There is no axis {name!r} to select along; choose from {known}.")
    return samples, place


def _in_degrees(dim: str, coords: dict[str, xr.Variable]) -> bool:
    units = str(coords[dim].attrs.get("units")) if dim in coords else ""
    return dim in coords and (units.startswith("degree") or dim.lower().startswith(("lat", "lon")))


def _stands_for(given: str, dim: str, coords: dict[str, xr.Variable]) -> bool:
    geographic = str(given).lower().startswith(("lat", "lon")) and given not in coords
    rotated = dim in coords and str(coords[dim].attrs.get("standard_name")).startswith("grid_")
    same = role_of_name(given) == role(dim, coords)
    return geographic and same and _in_degrees(dim, coords) and not rotated
