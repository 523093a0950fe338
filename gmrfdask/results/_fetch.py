"""Finding a saved result, on a disk or in an object store."""

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from gmrfdask._errors import InputError
from gmrfdask.results._atomic import Options
from gmrfdask.storage._destination import Destination, for_each, is_url
from gmrfdask.storage._secrets import redact

_WEB = ("http://", "https://")


def is_result(path: str | os.PathLike[str]) -> bool:
    """Tell a saved result, even a damaged one, from data."""
    name = os.fspath(path)
    may_be_store = Path(name).suffix in ("", ".zarr") and not glob.has_magic(name)
    with suppress(OSError, InputError):  # which the reader of data will explain
        return (may_be_store or not is_url(name)) and _has_description(Destination.of(name))
    return False


def _has_description(store: Destination) -> bool:
    return b'"gmrfdask_version"' in ((store / ".zattrs").read() or b"")


@contextmanager
def local_copy(path: str | os.PathLike[str], options: Options) -> Iterator[Path]:
    """Yield a result's folder. One behind a URL is fetched, but never a store of data."""
    if os.fspath(path).startswith(_WEB):
        raise InputError(
            f"{redact(os.fspath(path))} is a web address, whose files cannot be listed. Download "
            "the result, or give its address in an object store, as in s3://bucket/fit.zarr."
        )
    if not (store := Destination.of(path, options)).remote:
        yield Path(store.path)
        return
    with TemporaryDirectory() as folder:
        copy = Path(folder, "result")

        def fetch(name: str) -> None:
            if (file := copy / name).resolve().is_relative_to(copy.resolve()):
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes((store / name).read() or b"")

        try:
            if _has_description(store):
                for_each(fetch, store.files())
            elif store.kind() is not None:
                copy.mkdir()
        except OSError as error:
            raise InputError(
                f"{store} cannot be fetched ({error}). Check the address, the connection, "
                "credentials and storage_options."
            ) from error
        yield copy
