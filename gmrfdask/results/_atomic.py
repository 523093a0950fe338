"""Writing a file or a small store so that the old one survives until the new one is whole."""

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gmrfdask.engine._checkpoint import has_past, resuming
from gmrfdask.storage._destination import Destination, for_each
from gmrfdask.storage._outputs import (
    discard,
    left_incomplete,
    put_in_place,
    require_writable,
    staging,
)

Options = Mapping[str, Any] | None


def check_target(
    path: str | os.PathLike[str], overwrite: bool, storage_options: Options = None
) -> Destination:
    """Refuse an output path or URL that cannot or may not be written, before any work is done."""
    target = Destination.of(path, storage_options)
    # An output that a stopped run finished is no obstacle. Its writer still refuses any other.
    require_writable(target, overwrite or has_past(), resuming())
    return target


@contextmanager
def replacing(
    path: str | os.PathLike[str], overwrite: bool, storage_options: Options = None
) -> Iterator[Path]:
    """Yield a local path of the same name, and move it to ``path`` once it is written."""
    target = check_target(path, overwrite, storage_options)
    with staging(target) as beside, TemporaryDirectory() as temporary:
        own = beside / uuid.uuid4().hex
        local = Destination(temporary if target.remote else own.path) / target.name
        try:
            Path(local.path).parent.mkdir(parents=True, exist_ok=True)
            yield Path(local.path)
            new = own if target.remote and local.kind() == "folder" else local
            if new.remote:
                for_each(lambda name: (own / name).upload(Path(local.path, name)), local.files())
            put_in_place(new, target, overwrite, resuming())
        finally:
            if not (target.remote and left_incomplete(target)):  # else it is the only whole copy
                discard(own)
            with suppress(OSError):  # a URL, or it holds the work of a stopped run
                os.rmdir(beside.path)
