"""Loading any saved result."""

import importlib
import os
from collections.abc import Iterator
from typing import Any

from gmrfdask._errors import InputError
from gmrfdask.results._base import Storable
from gmrfdask.results._store import read_store


def load(path: str | os.PathLike[str]) -> Any:
    """Load a result, a model or statistics that were saved with ``.save(path)``.

    Parameters
    ----------
    path : str or path
        The Zarr store.

    Returns
    -------
    object
        Of the class that was saved.

    Raises
    ------
    InputError
        If the store is not a saved result, is damaged, or comes from a newer format.
    """
    return read_store(path, _find_class)


def _find_class(kind: str) -> type:
    # Looking a public name up imports its module, and with it the classes of its parts.
    getattr(importlib.import_module("gmrfdask"), kind, None)
    for candidate in _descendants(Storable):
        if candidate.__name__ == kind:
            return candidate
    raise InputError(f"The store holds a {kind!r}, which is unknown here. Upgrade gmrfdask.")


def _descendants(base: type[Storable]) -> Iterator[type]:
    for child in base.__subclasses__():
        yield child
        yield from _descendants(child)
