"""Loading any saved result."""

import importlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

from gmrfdask._errors import InputError
from gmrfdask.results._base import Storable
from gmrfdask.results._fetch import local_copy
from gmrfdask.results._store import kind_of, read_store
from gmrfdask.storage._secrets import redact


def load(path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Load a result, a model or statistics that were saved with ``.save(path)``.

    Parameters
    ----------
    path : str or path
        The Zarr store, on a disk or in an object store.
    storage_options : mapping, optional
        Passed to fsspec for a URL: an endpoint, credentials.

    Returns
    -------
    object
        Of the class that was saved.

    Raises
    ------
    InputError
        If the store is not a saved result, is damaged, comes from a newer format, or is of a
        class from outside the package that has not been imported.

    Examples
    --------
    >>> import tempfile
    >>> import gmrfdask as gd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gd.Matern(scale=3, smoothness=2).save(f"{folder}/model.zarr")
    ...     print(gd.load(f"{folder}/model.zarr"))
    Matern(scale=3, smoothness=2)
    """
    with local_copy(path, storage_options) as store:
        return read_store(store, redact(os.fspath(path)), _find_class)


def _find_class(kind: str) -> type:
    # Looking a public name up imports its module, and with it the classes of its parts.
    getattr(importlib.import_module("gmrfdask"), kind, None)
    module, _, name = kind.rpartition(".")
    known = {kind_of(each): each for each in _descendants(Storable)}  # the latest definition wins
    # A script's classes are in "__main__" while it runs, and under its name when it is imported.
    moved = [key for key in known if key.endswith(f".{name}") and "__main__" in (kind + key)]
    if kind in known or (module and moved):
        return known.get(kind) or known[moved[-1]]
    if module:
        source = "the script that defines it" if module == "__main__" else repr(module)
        raise InputError(
            f"The store holds a {name!r}, a result from outside gmrfdask. Loading runs no code, so "
            f"import {source} first, then call gmrfdask.load in Python."
        )
    raise InputError(f"The store holds a {kind!r}, which is unknown here. Upgrade gmrfdask.")


def _descendants(base: type[Storable]) -> Iterator[type]:
    for child in base.__subclasses__():
        yield child
        yield from _descendants(child)
