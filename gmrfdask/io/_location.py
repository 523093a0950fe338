"""Where data live: a path or a URL, and the bytes behind it."""

import fnmatch
import glob
import hashlib
import os
import re
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import IO, Any, cast

from gmrfdask._errors import InputError
from gmrfdask.engine._tasks import local_memory
from gmrfdask.io.remote._file import RemoteFile
from gmrfdask.storage._objects import ObjectStore, Status
from gmrfdask.storage._retries import RequestError
from gmrfdask.storage._secrets import lasting_parameters, redact

ZARR_MARKS = ("zarr.json", ".zarray", ".zmetadata", ".zgroup")
# The main branch, in format 1; and the first snapshot, which has this name in every repository.
ICECHUNK_MARKS = ("refs/branch.main/ref.json", "snapshots/1CECHNKREP0F1RSTCMT0")
_WEB = ("http://", "https://")


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute local path, or a URL with the options that fsspec needs to reach it.

    A URL's ``login`` and ``query`` are kept apart from its ``path``, since they may be secret.
    A failed request is repeated, and then raised: only the server's word makes a file absent.
    """

    path: str
    options: Mapping[str, Any] | None = field(default=None, compare=False)
    login: str = ""
    query: str = ""

    def __str__(self) -> str:
        return redact(self.url) if self.remote else self.path

    def __repr__(self) -> str:
        """The same for the same file under a new signature: arrays are named after it."""
        digest = hashlib.sha256("&".join(lasting_parameters(self.query)).encode()).hexdigest()
        return f"Location({redact(self.path)!r}{f', query {digest[:16]}' if self.query else ''})"

    @property
    def url(self) -> str:
        """The whole address, secrets included."""
        address = self.path.replace("://", f"://{self.login}@", 1) if self.login else self.path
        return f"{address}?{self.query}" if self.query else address

    @property
    def remote(self) -> bool:
        return "://" in self.path

    @property
    def web(self) -> bool:
        """Whether it is on a web server, which has no folders, only pages of links."""
        return self.path.startswith(_WEB)

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    @property
    def suffix(self) -> str:
        """The ending in lower case, looking through that of a compressed file."""
        return os.path.splitext(re.sub(r"\.(gz|bz2|xz)$", "", self.name.lower()))[1]

    def child(self, name: str) -> "Location":
        return replace(self, path=f"{self.path}/{name}" if name else self.path)

    def sibling(self, name: str) -> "Location":
        return replace(self, path=f"{self.path.rpartition('/')[0]}/{name}")

    def open(self) -> IO[bytes]:
        if not self.remote:
            return open(self.path, "rb")
        server = self._server()
        return cast(IO[bytes], RemoteFile(server.read, server.status().size))

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        """Return the bytes, or a range of them, in one request."""
        if self.remote:
            return b"" if start == stop else self._server().read(start, stop)
        with self.open() as file:
            file.seek(start)
            return file.read(-1 if stop is None else stop - start)

    def status(self) -> Status:
        """Return the size and version, or raise FileNotFoundError. A server is asked once."""
        if not self.remote:
            found = os.stat(self.path)
            return Status(found.st_size, str(found.st_mtime_ns), stat.S_ISDIR(found.st_mode))
        if "_status" not in vars(self):
            self._remember(self._server().status())
        return vars(self)["_status"]

    def afresh(self) -> "Location":
        """Return it without what a server has said of it."""
        return replace(self)

    def stamp(self) -> tuple[int, str]:
        """Return the size, and a text that changes when the file does."""
        return self.status()[:2]

    def exists(self) -> bool:
        try:
            self.status()
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def is_folder(self) -> bool:
        return not self.web and self.exists() and self.status().is_folder

    def is_zarr(self) -> bool:
        """Say whether it is the folder of a Zarr store, of references or of Icechunk."""
        if not self.web:
            return (self.suffix == ".zarr" or self.is_folder()) and self._has_zarr_mark()
        # A server may answer for a store's folder with a page, a refusal or nothing.
        try:
            if self.suffix != ".zarr" and self.exists() and not self._is_page():
                return False
        except RequestError as error:
            if not error.refused or not self._has_zarr_mark():
                raise
        return self._has_zarr_mark()

    def entries(self) -> list[tuple["Location", bool]]:
        """Return what is in a folder now, each with whether it is a folder itself."""
        if not self.remote:
            with os.scandir(self.path) as found:
                return [(self.child(entry.name), entry.is_dir()) for entry in found]
        return [
            (self.child(name)._remember(status), bool(status and status.is_folder))
            for name, status in self._server().entries().items()
        ]

    def files(self) -> dict[str, Status]:
        """Return all the files below a folder of an object store, by their relative paths."""
        return self._server().files()

    def matches(self) -> list["Location"]:
        """Return what the path matches as a pattern, in which ``**`` descends."""
        if not self.remote:
            paths = glob.glob(self.path, recursive=True)
            return [replace(self, path=path.rstrip("/")) for path in paths]
        root = re.split(r"[*?[]", self.path)[0].rpartition("/")[0]
        found = replace(self, path=root)._matches(self.path[len(root) + 1 :].split("/"))
        return list(dict.fromkeys(found))

    def _matches(self, parts: list[str]) -> Iterator["Location"]:
        first, *rest = parts
        if rest and not glob.has_magic(first):
            yield from self.child(first)._matches(rest)
            return
        if first == "**" and rest:
            yield from self._matches(rest)
        try:
            entries = self.entries()
        except (FileNotFoundError, NotADirectoryError):
            return
        for entry, is_folder in entries:
            if fnmatch.fnmatchcase(entry.name, first):
                if not rest:
                    yield entry
                if is_folder and (rest or first == "**"):
                    yield from entry._matches(parts if first == "**" else rest)

    def _has_zarr_mark(self) -> bool:
        marks = map(self.child, ZARR_MARKS + ICECHUNK_MARKS)
        return any(mark.exists() and not (self.web and mark._is_page()) for mark in marks)

    def _is_page(self) -> bool:
        return self.read(0, 256).lstrip().startswith(b"<")

    def _remember(self, status: Status | None) -> "Location":
        if status is not None:
            vars(self)["_status"] = status
        return self

    def _server(self) -> Any:
        options = {k: v for k, v in (self.options or {}).items() if k != "remote_options"}
        try:
            if not self.web:
                return ObjectStore(self.url, options)
            from gmrfdask.io.remote._http import WebServer

            return WebServer(self.url, options)
        except ImportError as error:
            s3 = "s3" in self.path.partition("://")[0]
            remedy = "Run: pip install 'gmrfdask[s3]'" if s3 else "Install the package it names."
            raise InputError(f"{self} cannot be reached: {error}. {remedy}") from error


def locate(source: Any, options: Mapping[str, Any] | None = None) -> Location:
    """Return the location of one path or URL."""
    if isinstance(source, Location):
        return source
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        given = repr(source) if isinstance(source, str) else f"a {type(source).__name__}"
        raise InputError(f"The source is {given}; give a path, a URL, a pattern or a list of them.")
    path, login, query = os.fspath(source).removeprefix("file://"), "", ""
    if "://" not in path:  # its options are for the remote files that it may refer to
        return Location(os.path.abspath(os.path.expanduser(path)), options)
    if path.startswith(_WEB):
        path, _, query = path.partition("?")
    if parts := re.fullmatch(r"(\w+://)([^/]+)@(.*)", path):
        path, login = parts[1] + parts[3], parts[2]
    return Location(path.rstrip("/"), options, login, query)


@contextmanager
def reading(location: Location) -> Iterator[None]:
    """Turn the many errors of file libraries into one that names the file."""
    try:
        yield
    except (InputError, Warning):
        raise
    except MemoryError as error:
        raise InputError(
            f"Reading {location} needs more than the {local_memory() / 2**30:,.1f} GiB of memory "
            "here. Store it in smaller chunks, or use fewer threads or a larger machine."
        ) from error
    except RequestError as error:
        remedy = (
            "Check your credentials and storage_options; for a public S3 bucket, set "
            "FSSPEC_S3_ANON=true or storage_options={'anon': True}."
            if error.refused
            else "Check the address and the connection, and try again."
        )
        raise InputError(redact(f"{location} cannot be fetched ({error}). {remedy}")) from None
    except FileNotFoundError as error:
        raise InputError(
            f"{location} does not exist. Check the path; on a cluster, every worker must see it."
        ) from error
    except PermissionError as error:
        raise InputError(f"{location} may not be read ({error}). Check its permissions.") from error
    except Exception as error:
        cause = error.__cause__ or error  # rasterio keeps GDAL's own words there
        remedy = "Check the address and storage_options; if" if location.remote else "If"
        raise InputError(
            f"{location} cannot be read ({type(cause).__name__}: {redact(str(cause))}). "
            f"{remedy} it is damaged or cut short, fetch it again or leave it out."
        ) from error


def require_length(location: Location, needed: int) -> None:
    if (length := location.stamp()[0]) < needed:
        raise InputError(
            f"{location} is cut short: it has {length:,} bytes of {needed:,}. "
            "Fetch it again or leave it out."
        )
