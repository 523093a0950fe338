"""HDF5 datasets whose values lie in other files. HDF5 reads what it cannot find there as fill."""

import os
from contextlib import ExitStack
from typing import Any

import h5py

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location, reading, require_length

_MOST_NESTING = 8  # virtual datasets may be made of others, and a damaged one of itself


def check_sources(
    dataset: h5py.Dataset, location: Location, region: tuple[slice, ...] | None, depth: int = 0
) -> list[Any]:
    """Refuse a virtual or external dataset that lacks part of a region; else return the stamps."""
    if not dataset.is_virtual and not dataset.external:
        return []
    if depth > _MOST_NESTING:
        raise InputError(f"{location}: the virtual dataset {dataset.name} is made of itself.")
    stamps, left = [], dataset.nbytes
    for name, offset, size in dataset.external or ():
        source = _find(name, location, [os.getenv("HDF5_EXTFILE_PREFIX", "")])
        require_length(source, offset + min(size, left))
        stamps.append(source.stamp())
        left -= min(size, left)
    for mapping in dataset.virtual_sources() if dataset.is_virtual else ():
        # A numbered series of files ends where one is absent, and the dataset with it.
        if "%b" in mapping.file_name + mapping.dset_name or not _meets(mapping.vspace, region):
            continue
        with ExitStack() as stack:
            source, file = location, dataset.file
            if mapping.file_name != ".":
                folders = filter(None, os.getenv("HDF5_VDS_PREFIX", "").split(os.pathsep))
                source = _find(mapping.file_name, location, [*folders, "${ORIGIN}", ""])
                stack.enter_context(reading(source))
                file = stack.enter_context(h5py.File(source.path, "r"))
            if not isinstance(inner := file.get(mapping.dset_name), h5py.Dataset):
                raise InputError(
                    f"{source} lacks {mapping.dset_name}, a part of the virtual dataset in "
                    f"{location}. Restore it."
                )
            stamps += [source.stamp(), *check_sources(inner, source, None, depth + 1)]
    return stamps


def _find(name: str, location: Location, folders: list[str]) -> Location:
    """Look for a file where HDF5 does: by its whole path, and then by name in some folders."""
    if location.remote:
        raise InputError(
            f"{location} takes its values from {name}, which HDF5 cannot follow behind a URL. "
            "Copy both to a disk."
        )
    here, name = os.path.dirname(location.path), name.replace("%%", "%")
    short = os.path.basename(name) if os.path.isabs(name) and len(folders) > 1 else name
    paths = [os.path.join(folder.replace("${ORIGIN}", here), short) for folder in folders]
    for path in [name] * os.path.isabs(name) + paths:
        if os.path.isfile(path):
            return Location(os.path.abspath(path))
    raise InputError(
        f"{location} takes values from {name}, which does not exist. Restore that file; on a "
        "cluster, every worker must see it."
    )


def _meets(selection: Any, region: tuple[slice, ...] | None) -> bool:
    try:
        first, last = selection.get_select_bounds()
    except (TypeError, RuntimeError, ValueError):  # empty, or unlimited
        return True
    spans = zip(region or (), first, last, strict=False)
    return all(span.start <= high and low < span.stop for span, low, high in spans)
