"""What a compressed file or an archive holds, and the stream of each thing in it."""

import bz2
import gzip
import lzma
import os
import posixpath
import re
import struct
import tarfile
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import IO, Any, NamedTuple

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location
from gmrfdask.io._sources import RASTER_SUFFIXES, SIDECARS, suffix_of, uncompressed_name

_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b\x08",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
}
_OTHER_PACKINGS = {
    rb"\x1f\x9d[\x89-\x90]": "gzip -d",
    rb"\x28\xb5\x2f\xfd": "zstd -d",
    rb"7z\xbc\xaf\x27\x1c": "7z x",
    rb"Rar!\x1a\x07": "unrar x",
}
_ENDINGS = {"gz": "gzip", "bz2": "bzip2", "xz": "xz"}
_STREAMS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_ZIP_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and of the extra field
# A year of RADOLAN is a .tar.gz of monthly .tar.gz of .gz files: five layers.
_MOST_LAYERS = 6


class ZipEntry(NamedTuple):
    offset: int
    size: int
    packed_size: int
    method: int
    checksum: int


class TarEntry(NamedTuple):
    offset: int
    size: int


@dataclass(frozen=True)
class Packed:
    """A file inside another. ``way`` is its entry there, a compression, or None for a mere copy.

    ``member`` is only ever shown and matched: no path is made of it.
    """

    holder: "Location | Packed"
    member: str
    way: ZipEntry | TarEntry | str | None
    stamp: tuple[int, str]  # of the outermost file
    sidecars: tuple["Packed", ...] = ()

    def __str__(self) -> str:
        return f"{self.holder}/{self.member}" if isinstance(self.way, tuple) else str(self.holder)

    @property
    def name(self) -> str:
        return posixpath.basename(self.member)

    @property
    def suffix(self) -> str:
        return suffix_of(self.name)

    @property
    def layers(self) -> int:
        return 1 + (self.holder.layers if isinstance(self.holder, Packed) else 0)

    def stream(self, holder: IO[bytes]) -> tuple[IO[bytes], int | None]:
        """Return the contents, from the holder's own, and their length if it is known."""
        if self.way is None:
            return holder, None
        if isinstance(self.way, str):
            return _STREAMS[self.way](holder), None
        holder.seek(self.way.offset)
        if isinstance(self.way, ZipEntry):
            # ZipFile would read the whole directory again for each member.
            holder.seek(sum(_ZIP_HEADER.unpack(holder.read(_ZIP_HEADER.size))), os.SEEK_CUR)
            info = zipfile.ZipInfo(self.name)
            info.file_size, info.compress_size, info.compress_type, info.CRC = self.way[1:]
            return zipfile.ZipExtFile(holder, "r", info), self.way.size  # type: ignore[return-value]
        return holder, self.way.size


File = Location | Packed


def outermost(file: File) -> Location:
    """Return the file on disk or behind a URL that is, or holds, this one."""
    return outermost(file.holder) if isinstance(file, Packed) else file


def inside(holder: File, member: str, way: ZipEntry | TarEntry | str | None) -> Packed:
    stamp = holder.stamp if isinstance(holder, Packed) else holder.stamp()
    packed = Packed(holder, member, way, stamp)
    if packed.layers > _MOST_LAYERS:
        raise InputError(
            f"{outermost(holder)} has more than {_MOST_LAYERS} layers of archives and "
            "compression, which is the limit. Unpack it yourself if you trust it."
        )
    return packed


def decompressed(file: File, start: bytes) -> Packed | None:
    """Return the contents of a file that starts with ``start``, if it is compressed."""
    for way, magic in _COMPRESSIONS.items():
        if re.match(magic, start):
            packed = inside(file, uncompressed_name(file.name), way)
            return replace(packed, sidecars=_sidecars_of_compressed(file))
    for magic, command in _OTHER_PACKINGS.items():
        if re.match(magic, start):
            raise InputError(
                f"{file} is packed in a way that is not read; gzip, bzip2, xz, tar and zip are. "
                f"Unpack it first, with '{command}'."
            )
    return None


def decompressed_by_name(file: File) -> File:
    """Return the contents of a file whose ending says that it is compressed, unread."""
    way = _ENDINGS.get(file.name.rpartition(".")[2].lower())
    return file if way is None else inside(file, uncompressed_name(file.name), way)


def with_sidecars(grids: Sequence[Packed], listing: Sequence[Packed]) -> list[Packed]:
    """Give an archive's rasters the headers and world files that GDAL will look for beside them."""
    by_path = {uncompressed_name(each.member): each for each in listing}

    def own(grid: Packed) -> tuple[Any, ...]:
        paths = _sidecar_paths(grid.member)
        return tuple(decompressed_by_name(by_path[path]) for path in paths if path in by_path)

    return [replace(grid, sidecars=own(grid)) for grid in grids]


def _sidecars_of_compressed(file: File) -> tuple[Packed, ...]:
    if isinstance(file, Packed):
        return file.sidecars
    beside = [file.sibling(name) for name in _sidecar_paths(file.name)]
    return tuple(
        inside(each, each.name, None) for each in beside if not file.remote and each.exists()
    )


def _sidecar_paths(path: str) -> list[str]:
    if suffix_of(path := uncompressed_name(path)) not in {*RASTER_SUFFIXES, ".dat", ".bin"}:
        return []
    return [stem + ending for stem in (path, posixpath.splitext(path)[0]) for ending in SIDECARS]


def members(file: File, readable: Location, start: bytes) -> list[Packed] | None:
    """Return the files in an archive, whose bytes are ``readable``; None if it is no archive."""
    if start[:4] in (b"PK\x03\x04", b"PK\x05\x06"):
        with readable.open() as stream:
            return [inside(file, *entry) for entry in _zip_entries(file, stream)]
    if start[257:262] == b"ustar" or file.suffix == ".tar":
        with readable.open() as stream:
            return [inside(file, *entry) for entry in _tar_entries(file, stream)]
    return None


def _zip_entries(file: File, stream: IO[bytes]) -> list[tuple[str, ZipEntry]]:
    with zipfile.ZipFile(stream) as archive:
        infos = [info for info in archive.infolist() if not info.is_dir()]
    if any(info.flag_bits & 1 for info in infos):
        raise InputError(f"{file} is encrypted. Unpack it with its password first.")
    return [
        (
            i.filename.replace("\\", "/"),
            ZipEntry(i.header_offset, i.file_size, i.compress_size, i.compress_type, i.CRC),
        )
        for i in infos
        if i.external_attr >> 28 != 0o12  # a symbolic link
    ]


def _tar_entries(file: File, stream: IO[bytes]) -> list[tuple[str, TarEntry]]:
    entries: dict[str, TarEntry] = {}  # a name that comes again replaces the first, as in tar
    with tarfile.open(fileobj=stream, mode="r:") as archive:
        for info in archive:
            name = info.name.removeprefix("./")
            if info.issparse():
                raise InputError(f"{file} holds the sparse file {name!r}. Unpack it first.")
            if info.isfile():
                entries[name] = TarEntry(info.offset_data, info.size)
            elif info.islnk() and (target := info.linkname.removeprefix("./")) in entries:
                entries[name] = entries[target]
        # tarfile takes a header that is cut short or damaged for the end of the archive.
        stream.seek(archive.offset)
        if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise EOFError("it lacks the blank block that ends a tar file")
    return list(entries.items())
