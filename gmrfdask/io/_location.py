"""Where data live: paths, URLs, folders and patterns, and the bytes behind them."""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import fsspec

from gmrfdask._errors import InputError

ZARR_MARKS = ("zarr.json", ".zarray", ".zmetadata", ".zgroup")
TEXT_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".dat", ".prn"}
_GRID_SUFFIXES = {
    *(".nc", ".nc3", ".nc4", ".cdf", ".h5", ".hdf", ".hdf5", ".he5", ".zarr", ".npy"),
    *(".tif", ".tiff", ".asc", ".bil", ".bsq", ".bip", ".img", ".jp2", ".grd", ".xyz", ".hgt"),
    *(".grb", ".grb2", ".grib", ".grib2"),
}
_SIDECARS = (".aux.xml", ".ovr", ".msk", ".prj", ".tfw", ".hdr", ".idx", ".md5", ".sha256")


@dataclass(frozen=True)
class Location:
    """An absolute local path, or a URL with the options that fsspec needs to reach it."""

    path: str
    options: Mapping[str, Any] | None = field(default=None, repr=False)  # may hold secrets

    def __str__(self) -> str:
        return self.path

    @property
    def remote(self) -> bool:
        return "://" in self.path

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    @property
    def suffix(self) -> str:
        """The ending in lower case, looking through that of a compressed file."""
        return os.path.splitext(re.sub(r"\.(gz|bz2|xz)$", "", self.name.lower()))[1]

    def filesystem(self) -> tuple[Any, str]:
        try:
            return fsspec.core.url_to_fs(self.path, **(self.options or {}))
        except ImportError as error:
            remedy = "gmrfdask[s3]" if self.path.startswith("s3") else "the package it names"
            raise InputError(f"{self} cannot be reached: {error}. Install {remedy}.") from error

    def open(self) -> IO[bytes]:
        if not self.remote:
            return open(self.path, "rb")
        system, path = self.filesystem()
        return system.open(path, "rb", block_size=2**20, cache_type="blockcache")

    def child(self, name: str) -> "Location":
        return replace(self, path=f"{self.path}/{name}" if name else self.path)

    def exists(self) -> bool:
        return self._ask("exists") if self.remote else os.path.exists(self.path)

    def is_folder(self) -> bool:
        return self._ask("isdir") if self.remote else os.path.isdir(self.path)

    def is_zarr(self) -> bool:
        if not self.remote and not self.is_folder():
            return False
        if self.remote and self.suffix in (_GRID_SUFFIXES | TEXT_SUFFIXES) - {".zarr"}:
            return False
        return any(self.child(mark).exists() for mark in ZARR_MARKS)

    def stamp(self) -> tuple[int, str]:
        """Return the size, and a text that changes when the file does."""
        if not self.remote:
            status = os.stat(self.path)
            return status.st_size, str(status.st_mtime_ns)
        info = self._ask("info")
        return info["size"], str([info.get(key) for key in ("ETag", "etag", "mtime", "created")])

    def _ask(self, question: str) -> Any:
        system, path = self.filesystem()
        return getattr(system, question)(path)


def locate(source: Any, options: Mapping[str, Any] | None = None) -> Location:
    """Return the location of one path or URL."""
    if isinstance(source, Location):
        return source
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        given = repr(source) if isinstance(source, str) else f"a {type(source).__name__}"
        raise InputError(f"The source is {given}; give a path, a URL, a pattern or a list of them.")
    path = os.fspath(source).removeprefix("file://")
    if "://" in path:
        return Location(path.rstrip("/"), options)
    return Location(os.path.abspath(os.path.expanduser(path)))


@contextmanager
def reading(location: Location) -> Iterator[None]:
    """Turn the many errors of file libraries into one that names the file."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except FileNotFoundError as error:
        raise InputError(
            f"{location} does not exist. Check the path; on a cluster, every worker must see it."
        ) from error
    except PermissionError as error:
        raise InputError(
            f"{location} may not be read ({error}). Check its permissions or your credentials."
        ) from error
    except Exception as error:
        cause = error.__cause__ or error  # rasterio keeps GDAL's own words there
        remedy = "Check the address and storage_options; if" if location.remote else "If"
        raise InputError(
            f"{location} cannot be read ({type(cause).__name__}: {cause}). "
            f"{remedy} it is damaged or cut short, fetch it again or leave it out."
        ) from error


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
        if location.path in seen:
            raise InputError(f"{location} is given twice; give each file once.")
        seen.add(location.path)
    return found


def natural_key(text: str) -> list[Any]:
    """Sort key that puts 2.nc before 10.nc."""
    return [int(p) if i % 2 else p.lower() for i, p in enumerate(re.split(r"([0-9]+)", text))]


def _expand_one(location: Location) -> list[Location]:
    if location.is_zarr():
        return [location]
    if location.exists():
        web = location.path.startswith("http")  # to fsspec, any page is a folder of its links
        return _folder(location) if not web and location.is_folder() else [location]
    if not glob.has_magic(location.path):
        if location.remote:
            location.stamp()  # `exists` hides a refusal or a dead server; this raises it
        raise FileNotFoundError(location.path)
    if location.remote:
        system, pattern = location.filesystem()
        paths = [system.unstrip_protocol(path) for path in system.glob(pattern)]
    else:
        paths = glob.glob(location.path, recursive=True)
    matches = [replace(location, path=path.rstrip("/")) for path in sorted(paths, key=natural_key)]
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
    if folder.remote:
        system, path = folder.filesystem()
        listed = [(e["name"].rstrip("/"), e["type"]) for e in system.ls(path, detail=True)]
        entries = [(os.path.basename(n), kind == "directory") for n, kind in listed if n != path]
    else:
        entries = [(entry.name, entry.is_dir()) for entry in Path(folder.path).iterdir()]
    for name, is_folder in entries:
        child = folder.child(name)
        if name.startswith("."):
            continue
        if is_folder and child.suffix != ".zarr":
            yield from _walk(child)
        else:
            yield child
