"""The unit in which a spectrum counts its frequencies."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gmrfdask._checks import number, one_of
from gmrfdask._errors import InputError, WarningLog
from gmrfdask.lattice._georeference import metres_per_axis_unit
from gmrfdask.lattice._lattice import Lattice
from gmrfdask.lattice.geography._sizes import cell_size
from gmrfdask.spectra._frequencies import Frequencies


def frequencies_of(
    lattice: Lattice, shape: tuple[int, int], spacing: Any, warnings: WarningLog
) -> Frequencies:
    """Return the Fourier grid of ``shape`` cells, by ``spacing``, the coordinates, or in cells."""
    if spacing is not None and not isinstance(spacing, str):
        height, width = (number("spacing", each, above=0) for each in as_pair("spacing", spacing))
        return Frequencies(shape, (height, width), "unit of spacing")
    size = cell_size(lattice.array)
    if spacing is None:
        grid = _by_coordinates(lattice, shape, warnings)
    elif one_of("spacing", spacing, ["km"]) and size is not None:
        down, across = np.nan_to_num(np.sign(lattice.steps), nan=1).tolist()
        grid = Frequencies(shape, (down * size.height, across * size.width), "km")
    else:
        raise InputError("The coordinates give no size of a cell in km. Give spacing as numbers.")
    if size is None:
        return grid
    unit = replace(
        size, height=size.height / abs(grid.steps[0]), width=size.width / abs(grid.steps[1])
    )
    if not size.is_uniform:
        warnings.add(*size.warnings(""))
    elif not unit.is_square:
        remedy = " Use --spacing km (spacing='km')." * replace(size, height=1, width=1).is_square
        warnings.add(
            f"One {grid.unit} along y and x is {unit} on the ground, so a ring of equal frequency "
            f"mixes different wavelengths.{remedy}"
        )
    return replace(grid, km=unit.side)


def _by_coordinates(lattice: Lattice, shape: tuple[int, int], warnings: WarningLog) -> Frequencies:
    array, (height, width) = lattice.array, lattice.steps
    axes = [array[dim] for dim in array.dims[1:] if dim in array.coords]
    units = set(map(_unit, axes)) - {""}
    if np.isfinite(height * width) and len(units) < 2:
        return Frequencies(shape, (height, width), units.pop() if units else "coordinate unit")
    if axes:
        cause = "have different units" if len(units) > 1 else "are not both evenly spaced numbers"
        warnings.add(
            f"The coordinates {array.dims[1]} and {array.dims[2]} {cause}, so frequencies are in "
            "cycles per cell. Give the size of a cell with --spacing (spacing=)."
        )
    return Frequencies(shape, (1.0, 1.0), "cell")


def as_pair(name: str, value: Any) -> tuple[Any, Any]:
    """Return one value for y and one for x, given either one for both or the two."""
    values = list(value) if isinstance(value, tuple | list) or np.ndim(value) else [value] * 2
    if len(values) != 2:
        raise InputError(f"{name} is {value!r}; give one number, or one for y and one for x.")
    return values[0], values[1]


def _unit(axis: xr.DataArray) -> str:
    unit = str(axis.attrs.get("units", "")).strip()
    if unit.lower().startswith("degree"):
        return "degree"
    return {1.0: "m", 1e3: "km"}.get(metres_per_axis_unit(axis) or 0, unit)
