"""The size of a lattice's cells, and its unit, from the coordinates."""

from typing import Any

import numpy as np

from gmrfdask._checks import number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask.lattice._lattice import Lattice
from gmrfdask.spectra._frequencies import Frequencies

_SPELLINGS = {"metre": "m", "meter": "m", "kilometre": "km", "kilometer": "km"}


def frequencies_of(
    lattice: Lattice, shape: tuple[int, int], spacing: Any, warnings: WarningLog
) -> Frequencies:
    """Return the Fourier grid of ``shape`` cells, by ``spacing``, the coordinates, or in cells."""
    if spacing is not None:
        height, width = (number("spacing", each, above=0) for each in as_pair("spacing", spacing))
        return Frequencies(shape, (height, width), "unit of spacing")
    array, (height, width) = lattice.array, lattice.steps
    axes = [array[dim] for dim in array.dims[1:] if dim in array.coords]
    units = {_unit(axis.attrs) for axis in axes} - {""}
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


def _unit(attrs: dict[Any, Any]) -> str:
    unit = str(attrs.get("units", "")).strip()
    if unit.lower().startswith("degree"):
        return "degree"
    return _SPELLINGS.get(unit.lower().removesuffix("s"), unit)
