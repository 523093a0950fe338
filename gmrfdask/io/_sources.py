"""The files that a path, a folder, a pattern or a list of them stands for."""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location, locate, reading

TEXT_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".dat", ".prn"}
_GRID_SUFFIXES = {
    *(".nc", ".nc3", ".nc4", ".cdf", ".h5", ".hdf", ".hdf5", ".he5", ".zarr", ".npy"),
    *(".tif", ".tiff", ".asc", ".bil", ".bsq", ".bip", ".img", ".jp2", ".grd", ".xyz", ".hgt"),
    *(".grb", ".grb2", ".grib", ".grib2"),
}
_SIDECARS = (".aux.xml", ".ovr", ".msk", ".prj", ".tfw", ".hdr", ".idx", ".md5", ".sha256")


def expand(source: Any, options: Mapping[str, Any] | None = None) -> list[Location]:
    """Return the files and stores meant by a path, folder, pattern or list of them."""
    several = hasattr(source, "__iter__") and not isinstance(source, str | bytes | os.PathLike)
    found = []
    for item in source if several and not hasattr(source, "shape") else [source]:
        location = locate(item, options)
        with reading(location):
            found += _expand_one(location)
    if not found:
        raise InputError("The list of sources is empty; give at least one file.")
    seen = set()
    for location in found:
        if location.url in seen:
            raise InputError(f"{location} is given twice; give each file once.")
        seen.add(location.url)
    return found


def natural_key(text: str) -> list[Any]:
    """Sort key that puts 2.nc before 10.nc."""
    return [int(p) if i % 2 else p.lower() for i, p in enumerate(re.split(r"([0-9]+)", text))]


def _expand_one(location: Location) -> list[Location]:
    pattern = glob.has_magic(location.path)
    # A server may refuse, or answer anything to, a request for a name with a star in it.
    if not pattern or (not (location.remote and "*" in location.path) and location.exists()):
        if location.is_zarr():
            return [location]
        return _folder(location) if location.status().is_folder else [location]
    matches = sorted(location.matches(), key=lambda match: natural_key(match.path))
    matches = [match for match in matches if not match.name.lower().endswith(_SIDECARS)]
    if not matches:
        raise InputError(f"No file matches {location}; check the pattern.")
    found = []
    for match in matches:
        if not match.is_folder() or match.is_zarr():
            found.append(match)
        elif "**" not in location.path:
            found += _folder(match)
    return found


def _folder(folder: Location) -> list[Location]:
    """Return the grids in a folder and below it, which must all be of one kind."""
    kinds: dict[str, list[Location]] = {}
    for location in _walk(folder):
        kinds.setdefault(location.suffix, []).append(location)
    # A README or an index beside binary grids is not a frame.
    known = [suffix for suffix in kinds if suffix in _GRID_SUFFIXES]
    known = known or [suffix for suffix in kinds if suffix in {".csv", ".tsv"}]
    known = known or [suffix for suffix in kinds if suffix in TEXT_SUFFIXES]
    if not known:
        raise InputError(
            f"{folder} is not a Zarr store and holds no file with a known ending "
            f"(.nc, .h5, .tif, .npy, .csv and others). Give a pattern, such as '{folder}/*'."
        )
    if len(known) > 1:
        raise InputError(
            f"{folder} holds files of several kinds ({', '.join(sorted(known))}). "
            f"Give one file or a pattern, such as '{folder}/**/*{min(known)}'."
        )
    return sorted(kinds[known[0]], key=lambda location: natural_key(location.path))


def _walk(folder: Location) -> Iterator[Location]:
    for child, is_folder in folder.entries():
        if child.name.startswith("."):
            continue
        if is_folder and child.suffix != ".zarr":
            yield from _walk(child)
        else:
            yield child
