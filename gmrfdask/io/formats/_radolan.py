"""RADOLAN and RADKLIM: the German weather service's radar composites, in its binary format."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache

import numpy as np
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location
from gmrfdask.io.formats._decoding import Decoding
from gmrfdask.io.formats._field import Field, Region, Stored, choose_variable
from gmrfdask.lattice._georeference import crs_coordinate, regular_axes

# A cell of two bytes holds a value in its low twelve bits, below four flags.
_VALUE, _NO_DATA, _NEGATIVE, _CLUTTER = 0x0FFF, 0x2000, 0x4000, 0x8000
_MISSING = -32768
_BYTE_CODES = (249, 250)  # clutter and no data, in the products of one byte a cell
_REFLECTIVITIES = ("RX", "WX", "EX", "WN")
_WITHOUT_CLUTTER_FLAG = ("RE", "FS", "FQ")  # there the bit marks where the forecast has radar data
# By a grid's rows and columns, how many km its first corner lies south and west of 51 N, 9 E.
_CORNERS = {
    (900, 900): (450, 450),
    (1100, 900): (550, 370),
    (1200, 1100): (600, 470),
    (1500, 1400): (800, 600),
}
_PROJECTION = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +units=m"
_FIRST_ON_WGS84 = 5  # the version of the format that left the sphere


def radolan_field(location: Location, start: bytes, var: str | None) -> Field:
    """Describe the file whose first bytes are ``start``."""
    header = start.partition(b"\x03")[0].decode("latin-1")
    product, entries = header[:2], header[17:].partition("MS")[0]  # free text follows MS

    def entry(pattern: str, default: int) -> int:
        return int(found[1]) if (found := re.search(pattern, entries)) else default

    shape = entry(r"GP *(\d+)x", 0), entry(r"GP *\d+x *(\d+)", 0)
    cells, length = shape[0] * shape[1], entry(r"BY *(\d+)", 0)
    width = (length - len(header) - 1) / cells if cells else 0
    if width not in (1, 2):
        raise InputError(
            f"{location} is the RADOLAN product {product}, which holds classes or a picture and "
            "not measurements on a grid. Use one such as RW, RY, YW, SF or RX."
        )
    if (size := location.stamp()[0]) < length:
        raise EOFError(f"it has {size:,} bytes of {length:,}")
    choose_variable(location, {product: ""}, var)
    scale = 10.0 ** entry(r"PR *E([-+]\d+)", 0)
    decoding = Decoding(_BYTE_CODES if width == 1 else (_MISSING,), scale=scale)
    units = "%" if product[0] == "%" else "1" if product == "RE" else "mm"
    if product in _REFLECTIVITIES:
        decoding, units = Decoding(decoding.missing, scale=scale / 2, offset=-32.5), "dBZ"
    read = _Cells(
        location, len(header) + 1, shape[1], int(width), product not in _WITHOUT_CLUTTER_FLAG
    )
    dtype = np.dtype("u1" if width == 1 else "i2")
    stored = Stored(product, ("y", "x"), shape, dtype, None, {"units": units}, read)
    time = datetime.strptime(header[2:8] + header[13:17], "%d%H%M%m%y")
    time += timedelta(minutes=entry(r"VV *(\d+)", 0))  # a nowcast's lead
    coords = _grid(shape, entry(r"VS *(\d+)", 0) >= _FIRST_ON_WGS84) | {
        "time": xr.Variable((), np.datetime64(time, "ns"))
    }
    return Field("RADOLAN", stored, (decoding,), coords)


@cache
def _grid(shape: tuple[int, int], on_wgs84: bool) -> dict[str, xr.Variable]:
    if shape not in _CORNERS:
        return {}
    import pyproj

    definition = f"{_PROJECTION} {'+ellps=WGS84' if on_wgs84 else '+R=6370040'}"
    (x, y), (south, west) = pyproj.Proj(definition)(9, 51), _CORNERS[shape]
    corner = y - 1000 * south, x - 1000 * west
    return crs_coordinate(definition) | regular_axes(shape, corner, (1000, 1000), "m")


@dataclass(frozen=True)
class _Cells:
    location: Location
    start: int
    columns: int
    width: int
    flags_clutter: bool

    def __call__(self, region: Region) -> np.ndarray:
        rows, line = region[0], self.columns * self.width
        content = self.location.read(self.start + rows.start * line, self.start + rows.stop * line)
        cells = np.frombuffer(content, f"<u{self.width}")
        cells = cells.reshape(rows.stop - rows.start, self.columns)[:, region[1]]
        if self.width == 1:
            return cells.copy()
        numbers = (cells & _VALUE).astype(np.int16)
        np.negative(numbers, out=numbers, where=cells & _NEGATIVE != 0)
        numbers[cells & (_NO_DATA | _CLUTTER * self.flags_clutter) != 0] = _MISSING
        return numbers
