"""A store in a zip file, with or without its outer folder."""

import io
import posixpath
import struct
import zipfile
from dataclasses import dataclass
from functools import lru_cache

from gmrfdask._errors import InputError
from gmrfdask.io._location import ZARR_MARKS, Location
from gmrfdask.io.stores._base import Store, names_in

_HEADER = struct.Struct("<26xHH")  # a member's own header, which ends with two further lengths


def is_zipped_zarr(location: Location) -> bool:
    """Say whether a zip file holds a Zarr store."""
    return bool(_members(location, location.stamp()))


@dataclass(frozen=True)
class Zip(Store):
    location: Location
    stamp: tuple[int, str]
    kind = ", zipped"

    def get(self, key: str, start: int = 0, stop: int | None = None) -> bytes | None:
        if (member := _members(self.location, self.stamp).get(key)) is None:
            return None
        # ZipFile would read the whole directory again, or be shared by the threads.
        at = member.header_offset + _HEADER.size
        at += sum(_HEADER.unpack(self.location.read(member.header_offset, at)))
        if member.compress_type == zipfile.ZIP_STORED and (start, stop) != (0, None):
            end = member.file_size if stop is None else min(stop, member.file_size)
            return self.location.read(at + start, at + end)
        packed = io.BytesIO(self.location.read(at, at + member.compress_size))
        return zipfile.ZipExtFile(packed, "r", member).read()[start:stop]  # checks the CRC

    def size(self, key: str) -> int | None:
        member = _members(self.location, self.stamp).get(key)
        return None if member is None else member.file_size

    def names(self, folder: str) -> list[str]:
        keys = _members(self.location, self.stamp)
        return names_in(filter(None, map(posixpath.dirname, keys)), folder)


@lru_cache(maxsize=16)
def _members(location: Location, stamp: object) -> dict[str, zipfile.ZipInfo]:
    """Return the store's files by their keys; nothing if there is no store."""
    with location.open() as file, zipfile.ZipFile(file) as archive:
        members = {
            member.filename: member
            for member in archive.infolist()
            if not member.is_dir() and not member.filename.startswith("__MACOSX/")
        }
    marked = {posixpath.dirname(n) for n in members if posixpath.basename(n) in ZARR_MARKS}
    if not marked:
        return {}
    root = posixpath.commonpath(list(marked))
    if root not in marked:
        raise InputError(f"{location} holds several Zarr stores. Unpack it, and give a pattern.")
    prefix = f"{root}/" if root else ""
    return {name[len(prefix) :]: m for name, m in members.items() if name.startswith(prefix)}
