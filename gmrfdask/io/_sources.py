"""The files that a path, a folder, a pattern or a list of them stands for."""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location, locate, reading

TEXT_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".dat", ".prn"}
RASTER_SUFFIXES = {
    *(".tif", ".tiff", ".asc", ".bil", ".bsq", ".bip", ".img", ".jp2", ".grd", ".xyz", ".hgt"),
}
PICTURE_SUFFIXES = {".pgm", ".png", ".gif"}
BINARY_SUFFIXES = {".dat", ".bin", ".grd", ".gra", ".raw", ".img", ""}
ARCHIVE_SUFFIXES = {".zip", ".tar"}
SIDECARS = (
    *(".aux.xml", ".ovr", ".msk", ".prj", ".hdr", ".stx", ".idx", ".md5", ".sha256"),
    *(".tfw", ".blw", ".j2w", ".pgw", ".wld"),
)
_GRID_SUFFIXES = RASTER_SUFFIXES | {
    *(".nc", ".nc3", ".nc4", ".cdf", ".h5", ".hdf", ".hdf5", ".he5", ".zarr", ".npy"),
    *(".grb", ".grb2", ".grib", ".grib2", ".grb1", ".grib1", ".hdf4", ".h4", ".he4"),
}
# A folder stands for its files of the first of these kinds that it has: an index, a preview or
# the download that was unpacked there is not a frame.
_KINDS = (
    _GRID_SUFFIXES,
    {".ctl"},
    {".csv", ".tsv"},
    {".pgm", ".bin"},
    TEXT_SUFFIXES,
    ARCHIVE_SUFFIXES,
)
_DOCUMENT = re.compile(
    r"(read_?me|licen[cs]e|citation|manifest|checksums?|(md5|sha\d+)sums?)\b.*"
    r"|.*\.(xml|json|ya?ml|html?|pdf|md|docx?|log|safe|rels|py|sh|r|jpe?g|kml|gml|xsd)",
    re.IGNORECASE,
)

T = TypeVar("T")


def expand(source: Any, options: Mapping[str, Any] | None = None) -> list[Location]:
    """Return the files and stores meant by a path, folder, pattern or list of them."""
    found = []
    for item in source if is_list(source) else [source]:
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


def is_list(source: Any) -> bool:
    one = isinstance(source, str | bytes | os.PathLike) or hasattr(source, "shape")
    return hasattr(source, "__iter__") and not one


def uncompressed_name(name: str) -> str:
    name = re.sub(r"\.(tgz|tbz2?|txz)$", ".tar", name, flags=re.IGNORECASE)
    return re.sub(r"\.(gz|bz2|xz)$", "", name, flags=re.IGNORECASE)


def suffix_of(name: str) -> str:
    return os.path.splitext(uncompressed_name(name).lower())[1]


def is_document(name: str) -> bool:
    return name.lower().endswith(SIDECARS) or bool(_DOCUMENT.fullmatch(name))


def grids_among(where: object, files: Mapping[str, T], remedy: str) -> list[T]:
    """Return the grids among a folder's or an archive's files, given by their paths.

    They must be of one kind. ``remedy`` says how to choose one, with ``{}`` for its ending.
    """
    kinds: dict[str, list[str]] = {}
    for path in files:
        name, plain = os.path.basename(path), uncompressed_name(path)
        # Names of digits alone are the chunks of a Zarr store.
        hidden = name.startswith(".") or re.fullmatch(r"\d{1,5}(\.\d+)*", name)
        unpacked_beside = plain != path and plain in files
        if not (hidden or unpacked_beside or is_document(os.path.basename(plain))):
            kinds.setdefault(suffix_of(name), []).append(path)
    if ".ctl" in kinds:  # it leads to the bare numbers beside it
        kinds = {suffix: paths for suffix, paths in kinds.items() if suffix not in BINARY_SUFFIXES}
    known = next(filter(None, (sorted(kind & set(kinds)) for kind in _KINDS)), [])
    if len(known) > 1:
        first = kinds[known[0]][0]
        raise InputError(
            f"{where} holds files of several kinds ({', '.join(known)}). "
            + remedy.replace("{}", first[first.lower().rindex(known[0]) :])
        )
    # Names such as RADOLAN's and NCEP's have no ending, or one that is a date or a step.
    unknown = sorted(set(kinds) - PICTURE_SUFFIXES) or sorted(kinds)
    paths = [path for suffix in known or unknown for path in kinds[suffix]]
    return [files[path] for path in sorted(paths, key=natural_key)]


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
    matches = [match for match in matches if not match.name.lower().endswith(SIDECARS)]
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
    files = {location.path: location for location in _walk(folder)}
    remedy = f"Give one file or a pattern, such as '{folder}/**/*{{}}'."
    if not (grids := grids_among(folder, files, remedy)):
        raise InputError(
            f"{folder} is not a Zarr store and holds no file with a known ending "
            f"(.nc, .h5, .tif, .npy, .csv and others). Give a pattern, such as '{folder}/*'."
        )
    return grids


def _walk(folder: Location) -> Iterator[Location]:
    for child, is_folder in folder.entries():
        if child.name.startswith(".") or (is_folder and child.suffix == ".checkpoint"):
            continue
        if is_folder and child.suffix != ".zarr":
            yield from _walk(child)
        else:
            yield child
